"""How results print. Those that need a monitor to be compiled are in reports/test_pictures.py."""

from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from two_tanks import plant

import jaxfdd as fdd
from jaxfdd.diagnosis.wording import describe_event
from jaxfdd.display import Account, Table, number, percent, plus_minus


def test_a_table_lines_up_with_names_on_the_left_and_figures_on_the_right():
    table = Table("Levels", ["tank", "m"], [["水槽", 1.5], ["b", 10.25]], "At rest.")
    assert Account("All is well.", ["Two tanks."], ["Few rows."], [table]).text().splitlines() == [
        "All is well.",
        "  Two tanks.",
        "  Note: Few rows.",
        "",
        "Levels. At rest.",
        "  tank      m",
        "  ----  -----",
        "  水槽    1.5",
        "  b     10.25",
    ]


def test_a_users_text_stays_text_everywhere():
    name, shown = "<b>a&b</b>\x1b[2J\n", r"<b>a&b</b>\x1b[2J\n"
    account = Account(name, [name], [name], [Table(name, [name], [[name]], name)])
    assert account.text().count(shown) == 7 and "\x1b" not in account.text()
    page = ElementTree.fromstring(account.html())
    assert "".join(page.itertext()).count(shown) == 7 and page.find(".//b") is None


@pytest.mark.parametrize(
    ("value", "text"), [(None, "-"), (0.012345, "0.0123"), (12345.0, "12300"), (2e7, "2e+07"), (np.inf, "inf")]
)
def test_numbers(value, text):
    assert number(value) == text


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [
        (0.0240912, 0.00046, "0.0241 ± 0.0005"),
        (0.0995088, 0.00141, "0.0995 ± 0.0014"),
        (123456.7, 812.0, "123500 ± 800"),
        (-0.0004, 0.07, "0.00 ± 0.07"),
        (3.14159e-9, 5.2e-11, "3.14e-09 ± 5e-11"),
        (0.30000000000000004, 0.0, "0.3 ± 0"),
        (1.5, np.inf, "1.5 ± inf"),
    ],
)
def test_a_size_has_the_digits_that_its_uncertainty_supports(value, uncertainty, text):
    assert plus_minus(value, uncertainty) == text


def test_a_probability_is_never_rounded_to_a_certainty():
    assert list(map(percent, [0, 0.004, 0.374, 0.996])) == ["under 1 %", "under 1 %", "37 %", "over 99 %"]


def test_plants_and_logs_are_brief():
    assert repr(plant.replace(name="pair")).splitlines() == [
        "Plant 'pair', dt = 1 s",
        "  states   upper, lower",
        "  inputs   pump",
        "  outputs  upper, lower",
        "  params   gain",
        "  faults   sensor:upper, sensor:lower, actuator:pump",
    ]
    traced = []
    jax.eval_shape(lambda own: traced.append(repr(own)), plant)
    assert traced == [repr(plant)]
    rows = {"t": [5, 6, 8], "y": [[1, np.nan]] * 3, "u": [0, 0, 0]}
    assert repr(fdd.Log(**rows)) == "<Log: 3 rows of 2 outputs and 1 input; t = 5 to 8; 3 missing values>"
    assert repr(fdd.Log(y=[1.0])) == "<Log: 1 row of 1 output>"
    run = fdd.Simulation(**rows, x=np.zeros((3, 2)), faults={"sensor:upper": np.ones(3)}, status=np.array([0, 1, 1]))
    assert repr(run).endswith("; injected: 'sensor:upper'; broke down at row 1>")


@pytest.mark.parametrize(
    ("fault", "candidates", "words"),
    [
        ("sensor:upper", {"sensor:upper": 1.0}, "sensor:upper since t = 3 s, size 0.100 ± 0.010 m. Alarm at t = 5 s"),
        (None, {"sensor:upper": 0.6, "actuator:pump": 0.4}, "Candidates: sensor:upper (60 %), actuator:pump (40 %)."),
        (None, {}, "Something that no declared fault explains, since t = 3 s. Alarm at t = 5 s, over by t = 9 s."),
    ],
)
def test_events_in_words(fault, candidates, words):
    event = fdd.Event(5.0, 3.0, 9.0, fault, candidates, 0.1, 0.01, 0.0, None)
    assert words in describe_event(event, plant.replace(units={"upper": "m"}))


def test_a_description_stands_beside_its_name():
    told = plant.replace(faults=[fdd.SensorFault("upper", 0.1, description="a bent float"), plant.faults[2]])
    odds = {"sensor:upper": 0.6, "actuator:pump": 0.4}
    named, unnamed = (fdd.Event(5.0, 3.0, None, name, odds, 0.1, 0.01, 0.0, None) for name in ("sensor:upper", None))
    assert describe_event(named, told).startswith("sensor:upper (a bent float) since t = 3 s")
    assert "sensor:upper (a bent float: 60 %), actuator:pump (40 %)." in describe_event(unnamed, told)


def test_a_check_leads_with_its_verdict():
    twins = plant.replace(faults=[fdd.ActuatorFault("pump", 0.15), fdd.StateFault("upper", 0.015)], u0=1.0)
    result = fdd.check(twins)
    verdict = "plant: at their typical sizes, 2 of 2 faults can be detected, and 0 of 1 pair told apart."
    assert str(result).splitlines()[0] == verdict
    assert ElementTree.fromstring(result._repr_html_()).find("p/strong").text == verdict
    assert str(fdd.check(twins.replace(faults=()))).startswith("plant: no fault is declared.")


def test_a_forecast_leads_with_its_verdict():
    # With the pump off, the upper level is 0.9ᵏ: 0.53 at row 6 and 0.48 at row 7.
    limited = plant.replace(Q=0.0, limits={"upper": (0.5, 2.0)}, units={"upper": "m"})
    lines = str(fdd.forecast(limited, (limited.x0, 0.0), u=0.0, horizon=10, paths=2)).splitlines()
    assert lines[0] == "By t = 10 s, it is likely that upper crosses 0.5 m."
    assert "median t = 7 s" in lines[1] and lines[2] == "  upper crosses 2 m with probability under 1 %."
    assert lines[-2].split() == ["upper", "(m)", *[f"{0.9**10:.6f}"] * 3]
