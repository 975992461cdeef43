"""The report of a night's log, with a pause and a change to summer time, as the plant's engineer reads it."""

import re

import numpy as np
import pandas as pd
import pytest
import two_tanks
from two_tanks import during, recording

import jaxfdd as fdd
from jaxfdd.reports.folders import save_diagnosis
from jaxfdd.reports.page import diagnosis_pictures, figure_of

pytestmark = pytest.mark.slow

DESCRIPTION = "=the <b>gauge</b> is bent"
plant = two_tanks.plant.replace(
    faults=[fdd.SensorFault("upper", 0.08, description=DESCRIPTION), fdd.ActuatorFault("pump", 0.15)],
    units={"upper": "m", "pump": "L/s"},
    limits={"lower": (None, 2.3)},
    time_unit="min",
)
DATES = pd.date_range("2026-03-28 19:07", periods=700, freq="min", tz="Europe/Berlin")


def date(t):
    return str(DATES[round(t)])


@pytest.fixture(scope="module")
def result():
    y = recording(upper=during(0.1, 80, 160), lower=during(0.15, 380, 440), pump=during(0.2, 585)).y
    y[470:500, 0] = 1.0
    kept = np.r_[:220, 300:600]
    return fdd.diagnose(plant, fdd.Log(t=DATES[kept], y=y[kept], u=np.ones(len(kept))), horizon=50)


@pytest.fixture(scope="module")
def pictures(result):
    return {picture.caption: figure_of(picture, aligned=True).axes[0] for picture in diagnosis_pictures(result)}


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    save_diagnosis(folder := tmp_path_factory.mktemp("report"), result)
    return folder


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_every_time_in_the_text_is_a_date(result):
    text, [crossing] = str(result), result.forecasts
    assert [event.fault for event in result.events] == ["sensor:upper", None, "actuator:pump"]
    assert f"Still present: actuator:pump since {date(585)}. By {date(649)}, it is likely" in text.splitlines()[0]
    assert f"sensor:upper ({DESCRIPTION}) since {date(80)}," in text
    assert re.search(rf"unexplained change +{re.escape(date(380))} ", text)
    assert f"median {date(crossing.time_median)}, 90 % from {date(crossing.time_interval[0])}" in text
    assert f"pauses from {date(219)} to {date(300)}" in text and f"exactly 1 from {date(470)} to {date(499)}" in text
    assert re.findall(r"t = \S+", text) == ["t = 0"] and "t = " not in str(result.outlook)


def test_the_tables_have_dates_and_every_digit(result, folder):
    events, [crossing] = pd.read_csv(folder / "events.csv", converters={"size": str}), result.forecasts
    assert events["alarm_stamp"].tolist() == [date(event.alarm_time) for event in result.events]
    assert float(events["size"][0]) == result.events[0].size and events["description"][0] == f"'{DESCRIPTION}"
    assert events["candidates"][2].split()[1] == repr(result.events[2].candidates["actuator:pump"])
    [row] = pd.read_csv(folder / "forecasts.csv").itertuples()
    assert (row.stamp_median, row.stamp_late) == (date(crossing.time_median), date(crossing.time_interval[1]))


def test_a_description_stays_text(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in page and "The size of sensor:upper (=the &lt;b&gt;gauge" in page


def test_the_time_axes_line_up_and_show_dates(pictures):
    *over_time, _, close_up = pictures.values()
    assert len(over_time) == 7
    places = {tuple(ax.transData.transform([(0, 0), (649, 0)])[:, 0].round(6)) for ax in over_time}
    assert len(places) == 1 and len({ax.get_xlim() for ax in over_time}) == 1
    for ax in over_time:
        assert ax.get_xlabel() == "time (UTC+01:00, then UTC+02:00)"
        assert "00:00\n2026-03-29" in [tick.get_text() for tick in ax.get_xticklabels()]
        assert ax.get_tightbbox().x0 >= 0 and ax.get_tightbbox().x1 <= ax.figure.bbox.x1
    assert close_up.get_xlim() == (499, 649)


def test_the_pictures_show_what_the_text_says(result, pictures):
    first, [crossing] = result.events[0], result.forecasts
    size = re.search(r"size (\S+ ± \S+ m)\.", str(result))[1]
    drawn = lines(pictures[f"The size of sensor:upper ({DESCRIPTION})"])
    assert drawn[f"reported: {size}"].tolist() == [[first.onset_time, first.size], [first.end_time, first.size]]
    drawn = lines(pictures["The forecast of lower"])
    chance = re.search(r"lower crosses 2.3 with (probability .+? %)", str(result))[1]
    assert drawn["median"].tolist() == [[crossing.time_median, 2.3]] and f"limit 2.3: {chance}" in drawn
    passed = lines(pictures["The test for a change"])["passed"][:, 0]
    [note] = (picture.note for picture in diagnosis_pictures(result) if picture.caption == "The test for a change")
    assert f"passed {len(passed)} times" in note and first.onset_time <= passed[0] <= first.alarm_time


def test_no_line_crosses_the_pause(pictures):
    t = lines(pictures["upper, measured and predicted"])["predicted, 95 % band"][:, 0]
    assert np.nanmax(np.diff(t)) == 1 and np.isnan(t).sum() == 1
