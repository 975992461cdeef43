"""Tuning and diagnosis on recordings of real rigs."""

import numpy as np
import pytest

import jaxfdd as fdd

TCLAB_LOGS = ("tclab_sine_test_5min_period.csv", "tclab_step_test.csv")


@pytest.mark.parametrize("names", [TCLAB_LOGS, TCLAB_LOGS[::-1]])
@pytest.mark.slow
def test_tuned_on_one_tclab_log_the_other_is_quiet_until_a_sensor_is_biased(jaxfdd, recorded, tmp_path, names):
    own, other = (recorded / "tclab" / name for name in names)
    tuned = tmp_path / "tuned.json"
    assert (
        "Converged" in jaxfdd("tune", "tclab", own, "--fit", "Q,R,Ua,Uc,CH,CS", "--no-sensitivity", "--out", tuned).out
    )
    assert jaxfdd("diagnose", "tclab", other, "--tuned", tuned, "--json").json["events"] == []
    plant = fdd.load_tuning(tuned, fdd.plants.tclab())
    log = fdd.read_log(other, plant)
    [event] = fdd.diagnose(plant, fdd.Log(t=log.t, u=log.u, y=log.y + np.outer(log.t >= 500, [3, 0]))).events
    assert event.fault == "sensor:T1" and 500 <= event.named_time <= 510
    refusal = jaxfdd("diagnose", "leak-rig", other, "--tuned", tuned)
    assert refusal.status == 2 and "'tclab'" in refusal.err


@pytest.mark.slow
def test_the_leak_is_found_after_tuning_on_the_first_55_rows(recorded):
    authors = fdd.plants.leak_rig().replace(params={"a1": 0.0247, "a2": 0.0248, "b1": 0.0306, "b3": 0.0306})
    log = fdd.read_log(recorded / "leak-rig" / "leak.csv", authors)
    tuned = fdd.tune(authors, [log[:55]], fit=("Q", "R", "a1", "a2", "b1", "b3"), sensitivity=False).plant
    [event] = fdd.diagnose(tuned, log).events
    assert event.fault == "parameter:leak2" and 61 <= event.alarm_time <= 66
    assert abs(event.onset_time - 61) <= 2 and 0.020 <= event.size <= 0.034


@pytest.mark.slow
def test_faults_added_to_a_recording_that_was_not_tuned_on_are_named(jaxfdd, recorded, tmp_path):
    own, other = (recorded / "tclab" / name for name in TCLAB_LOGS)
    tuned = tmp_path / "tuned.json"
    settings = ("--fit", "Q,R,Ua,Uc,CH,CS", "--prior", "Ua=0.033,0.01", "--hold", "R[T2]", "--no-sensitivity")
    assert "R[T2]" not in jaxfdd("tune", "tclab", own, *settings, "--out", tuned, "--json").json["estimates"]
    assert jaxfdd("check", "tclab", "--tuned", tuned, "--log", other, "--json").json["inputs"]["Q1"] == 50
    result = jaxfdd("campaign", "tclab", "--tuned", tuned, "--log", other, "--json").json
    assert (result["logs"], result["healthy"]["false_alarms"]) == (1, 0)
    assert result["faults"]["sensor:T1"]["isolation_rate"] >= 0.9
