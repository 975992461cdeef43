import json
import subprocess
import sys

import pandas as pd
import pytest
import two_tanks

import jaxfdd as fdd
from jaxfdd.cli.options import parse_faults

USERS_RIG = """
import jax.numpy as jnp
import jaxfdd as fdd

print("loading")

def q(z):
    return z / (z**2 + 1e-4) ** 0.25

def derivative(x, u, p, t):
    h1, h2, h3 = x
    return [
        p["b1"] * u[0] - p["a1"] * q(h1 - h2) - p["leak1"] * q(h1),
        p["a1"] * q(h1 - h2) + p["a2"] * q(h3 - h2) - p["leak2"] * q(h2),
        p["b3"] * u[1] - p["a2"] * q(h3 - h2) - p["leak3"] * q(h3),
    ]

levels = ("h1", "h2", "h3")
plant = fdd.Plant(
    states=levels, inputs=("u1", "u3"), outputs=levels,
    params=dict(a1=0.01654, a2=0.02017, b1=0.03517, b3=0.03501, leak1=0, leak2=0, leak3=0),
    derivative=derivative, measure=lambda x, u, p, t: x,
    dt=1, x0=[0.156] * 3, P0=1e-4, Q=0.0037**2, R=0.0034**2,
    faults=[fdd.ParameterFault(f"leak{i}", size=0.02) for i in (1, 2, 3)]
    + [fdd.SensorFault(h, size=0.05) for h in levels]
    + [fdd.ActuatorFault(u, size=0.2) for u in ("u1", "u3")],
)
"""


@pytest.mark.parametrize("own_file", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_real_leak_is_found(jaxfdd, recorded, tmp_path, own_file):
    (tmp_path / "rig.py").write_text(USERS_RIG)
    name = tmp_path / "rig.py" if own_file else "leak-rig"
    result = jaxfdd("diagnose", name, recorded / "leak-rig" / "leak.csv", "--json").json
    [event] = result["events"]
    assert (result["rows"], event["fault"], event["end_time"]) == (217, "parameter:leak2", None)
    assert 61 <= event["alarm_time"] <= 66
    assert abs(event["onset_time"] - 61) <= 2
    assert 0.020 <= event["size"] <= 0.034


def test_a_simulated_fault_is_diagnosed(jaxfdd, tmp_path):
    log = tmp_path / "log.csv"
    assert jaxfdd("simulate", "leak-rig", "--fault", "sensor:h3=-0.1@80+40", "--out", log).status == 0
    text = jaxfdd("diagnose", "leak-rig", log, "--out", tmp_path / "found").out
    assert "1 event in 217 rows: sensor:h3." in text and " since t = 80 s, size" in text
    stored = json.loads((tmp_path / "found" / "diagnosis.json").read_text())
    assert stored["version"] == 1 and 120 <= stored["events"][0]["end_time"] <= 123


def test_a_report_is_written_even_if_the_verdict_cannot_be_printed(jaxfdd, tmp_path, monkeypatch):
    def closed(_):
        raise BrokenPipeError("closed")

    assert jaxfdd("simulate", "leak-rig", "--out", tmp_path / "log.csv").status == 0
    monkeypatch.setattr("jaxfdd.cli.diagnose.print", closed, raising=False)
    assert jaxfdd("diagnose", "leak-rig", tmp_path / "log.csv", "--out", tmp_path / "found").status == 1
    assert "No fault found" in (tmp_path / "found" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_three_tank_campaign_meets_its_targets(jaxfdd, tmp_path):
    outcome = jaxfdd("campaign", "three-tank", "--runs", 48, "--duration", 90, "--out", tmp_path)
    assert outcome.status == 0 and "0 of 8 runs alarmed" in outcome.out
    result = json.loads((tmp_path / "campaign.json").read_text())
    assert list(result["faults"]) == list(fdd.plants.three_tank().fault_names)
    for name, case in result["faults"].items():
        assert case["isolated"] == case["runs"] == 8
        assert case["naming_delay_median"] <= (3 if name.startswith("sensor") else 25)
    assert len(pd.read_parquet(tmp_path / "runs")) == 48


@pytest.mark.slow
def test_a_campaign_on_a_users_file_takes_simultaneous_faults(jaxfdd):
    faults = ["--fault", "sensor:upper=0.1,actuator:pump=-0.2@30"]
    result = jaxfdd("campaign", two_tanks.__file__, "--runs", 8, "--duration", 100, *faults, "--json").json
    assert result["plant"] == "two_tanks"
    assert result["faults"]["sensor:upper+actuator:pump"]["isolated"] == 4


def test_an_interrupted_tuning_is_written_and_exits_as_interrupted(jaxfdd, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxfdd.tuning.later_steps.held_out_levels", interrupt)
    log, tuned = tmp_path / "log.csv", tmp_path / "tuned.json"
    pd.DataFrame(two_tanks.recording().y, columns=["upper", "lower"]).assign(pump=1).to_csv(log, index_label="time")
    assert jaxfdd("tune", two_tanks.__file__, log, "--out", tuned).status == 130
    assert json.loads(tuned.read_text())["report"]["interrupted"]


def test_the_catalogue_is_listed(jaxfdd):
    assert jaxfdd("plants", "--json").json["three-tank"]["inputs"] == ["q1", "q2"]
    assert "parameter:leak2" in jaxfdd("plants").out


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sensor:a", fdd.Step("sensor:a")),
        ("actuator:q1=1.75e-5@250", fdd.Step("actuator:q1", 1.75e-5, onset=250)),
        ("state:x=-1e+2@1e+1+5", fdd.Step("state:x", -100, onset=10, duration=5)),
        ("state:x=0.1..0.5@10..75", fdd.Step("state:x", fdd.Uniform(0.1, 0.5), onset=fdd.Uniform(10, 75))),
        ("sensor:a=ramp(2)", fdd.Ramp("sensor:a", 2)),
        ("sensor:a=intermittent(1,20)@3", fdd.Intermittent("sensor:a", 1, period=20, onset=3)),
        ("sensor:a=stuck@3", fdd.Stuck("sensor:a", onset=3)),
        ("parameter:A[0,1]=intermittent(1,20)", fdd.Intermittent("parameter:A[0,1]", 1, period=20)),
        ("sensor:a=dropout", fdd.Dropout("sensor:a")),
    ],
)
def test_fault_syntax(text, expected):
    assert parse_faults(text) == [expected]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["campaign", "three-tanks"], "catalogue plant (three-tank"),
        (["campaign", "three-tank", "--fault", "sensor:L1=big"], "Cannot read --fault"),
        (["campaign", "three-tank", "--fault", "sensor:L9=1"], "Unknown output 'L9'"),
        (["campaign", "three-tank", "--duration", "-5"], "duration must be positive"),
        (["campaign", "three-tank", "--runs", "many"], "--runs"),
        (["diagnose", "three-tank", "absent.csv"], "absent.csv"),
        (["diagnose", "three-tank", "absent.csv", "--column", "L1"], "NAME=HEADER"),
        (["simulate", "three-tank", "--out", "."], "is a folder"),
    ],
)
def test_bad_input_exits_with_status_2_and_a_message(jaxfdd, arguments, message):
    outcome = jaxfdd(*arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err and "Traceback" not in outcome.err


@pytest.mark.parametrize(
    ("source", "message"),
    [("x = 1\ny = (", "line 2: SyntaxError"), ("\n\n1 / 0", "line 3: ZeroDivisionError"), ("x = 1", "must define")],
)
def test_errors_in_a_plant_file_point_to_the_line(jaxfdd, tmp_path, source, message):
    (tmp_path / "mine.py").write_text(source)
    outcome = jaxfdd("campaign", tmp_path / "mine.py")
    assert outcome.status == 2 and message in outcome.err


def test_importing_is_light_and_leaves_the_precision_alone():
    code = "import sys, jax, jaxfdd; print(jax.config.jax_enable_x64, {'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False set()\n"


@pytest.mark.slow
def test_the_command_tells_which_engine_ran(jaxfdd):
    told = jaxfdd("campaign", "leak-rig", "--runs", 9, "--json", "--engine", "generated")
    assert told.json["runs"] == 9 and "Engine for a campaign: generated code." in told.err
    assert jaxfdd("campaign", "leak-rig", "--engine", "fast").status == 2
