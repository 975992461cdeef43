"""Campaigns that add faults to recordings."""

import numpy as np
import pytest
from two_tanks import during, plant, recording, scenario

import jaxfdd as fdd

pytestmark = pytest.mark.slow

LOGS = [recording(0), fdd.Log(t=1000 + np.arange(400), y=recording(1).y[:400], u=np.ones(400))]
CASES = [
    fdd.Step("sensor:lower", 0.08, onset=100),
    fdd.Step("actuator:pump", 0.15, onset=100),
    fdd.Step("parameter:gain", -0.2, onset=100),
    fdd.Step("sensor:upper"),
]


@pytest.fixture(scope="module")
def result():
    return fdd.campaign(plant, logs=LOGS, faults=CASES, runs=66)


def test_each_log_is_run_once_as_it_is_and_then_with_each_fault(result):
    frame, summary = result.to_frame(), result.to_dict()
    assert frame["case"][:3].tolist() == ["healthy", "healthy", "sensor:lower"]
    assert frame[2:].groupby(["case", "log"], observed=True).size().tolist() == [8] * 8
    assert (summary["logs"], summary["healthy"]["runs"], summary["healthy"]["false_alarms"]) == (2, 2, 0)
    assert all(case["detection_rate"] == 1 for case in summary["faults"].values())
    drawn = frame[frame["case"] == "sensor:upper"]
    shares = (drawn["onset"] - 1000 * drawn["log"]) / np.where(drawn["log"], 399, 599)
    assert shares.between(0.2, 0.7).all() and shares.nunique() == 16


def test_a_changed_recording_is_what_the_faulty_plant_would_have_logged(result):
    np.testing.assert_array_equal(result.replay(1).y, LOGS[1].y)
    np.testing.assert_allclose(result.replay(2).y, recording(0, lower=during(0.08, 100)).y, atol=1e-12)
    np.testing.assert_allclose(result.replay(4).y, recording(0, pump=during(-0.2, 100)).y, atol=1e-12)
    # The plant got the recorded input, so it is the command that must have been lower.
    pump = result.replay(3)
    np.testing.assert_allclose(np.c_[pump.y, pump.u], np.c_[LOGS[0].y, 1 - during(0.15, 100)], atol=1e-12)


def test_a_recorded_sensor_sticks_at_a_value_and_its_gaps_stay():
    log = recording()[:60]
    log.y[40, 1] = np.nan
    stuck = fdd.Stuck("sensor:lower", at=0.3, onset=30, duration=20)
    expected = log.y.copy()
    expected[30:40, 1] = expected[41:50, 1] = 0.3
    result = fdd.campaign(fdd.ChiSquare(fdd.EKF(plant)), logs=log, faults=stuck, healthy=False, runs=1)
    np.testing.assert_allclose(result.replay(0).y, expected, atol=1e-12)
    assert result.to_frame()["alarm_time"].tolist() == [30]


@pytest.mark.parametrize("run", [3, 9, 65])
def test_a_replayed_run_gives_what_the_campaign_kept(result, run):
    [event], kept = fdd.diagnose(plant, result.replay(run)).events, result.to_frame().loc[run]
    assert (event.fault, event.alarm_time) == (kept["case"], kept["alarm_time"])


def test_a_folder_knows_its_recordings(result, tmp_path):
    fdd.campaign(plant, logs=LOGS, faults=CASES, runs=66, out=tmp_path)
    assert fdd.load_campaign(tmp_path).to_frame().equals(result.to_frame())
    with pytest.raises(fdd.InputError, match="other recordings"):
        fdd.campaign(plant, logs=[recording(2), LOGS[1]], faults=CASES, runs=66, out=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": scenario}, "not both"),
        ({"logs": []}, "log"),
        ({"logs": "monday.csv"}, "Log"),
        ({"faults": [fdd.Step("sensor:upper", onset=500)]}, "the shortest lasts 399"),
        ({"runs": 4}, "one for each healthy log and each fault"),
    ],
)
def test_bad_campaigns_on_recordings_are_refused(arguments, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.campaign(plant, **{"logs": LOGS, **arguments})
