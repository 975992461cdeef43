"""The monitor on plants with dead time, angles and coarse sensors, and on faults that are no bias."""

import jax
import numpy as np
import pytest
from generated import SANITIZED, built, needs_cc, printed
from support import assert_close

import jaxfdd as fdd
from benchmarks.monitor.declared_features import CASES, sticking
from jaxfdd.io.logs import write_log

STICKING, SWAYING = sticking()
ONSET = 400


def events(*faults, plant=STICKING, seed=0):
    return fdd.diagnose(plant, fdd.simulate(plant, SWAYING.replace(faults=faults), seed=seed)).events


def test_a_plant_that_may_stick_is_quiet_while_it_is_healthy():
    assert not any(events(seed=seed) for seed in range(4))


@pytest.mark.parametrize("factor", [0.1, 2, 3, 10])
def test_a_change_of_noise_is_one_lasting_event_and_no_bias(factor):
    [event] = events(fdd.Step("noise:level", factor - 1, onset=ONSET))
    assert (event.fault, event.end_time) == ("noise:level", None)
    assert ONSET - 10 < event.onset_time <= event.alarm_time < ONSET + 60 and 1 + event.size == pytest.approx(
        factor, rel=0.2
    )


@pytest.mark.parametrize("name", ["stuck:level", "stuck:pump", "noise:level"])
def test_such_a_fault_is_named_and_ends_with_its_repair(name):
    spell = {"onset": ONSET, "duration": 300}
    [event] = events(fdd.Step(name, 3, **spell) if name == "noise:level" else fdd.Stuck(name, **spell))
    assert event.fault == name and ONSET <= event.alarm_time < ONSET + 80 and 700 <= event.end_time < 800


@pytest.mark.parametrize("reading", [0.0, 0.3, 2.0])
def test_a_sensor_that_sticks_at_a_value_is_named_for_it(reading):
    [event] = events(fdd.Stuck("stuck:level", at=reading, onset=ONSET))
    assert (event.fault, event.end_time) == ("stuck:level", None)
    assert ONSET <= event.alarm_time < ONSET + 10


def test_an_actuator_that_sticks_elsewhere_is_found_at_once():
    [event] = events(fdd.Stuck("stuck:pump", at=0.02, onset=ONSET))
    assert event.fault == "stuck:pump" and event.alarm_time < ONSET + 10


@pytest.mark.parametrize(("name", "size"), [("sensor:level", 0.1), ("parameter:leak", 0.01)])
def test_other_faults_keep_their_names_beside_them(name, size):
    [event] = events(fdd.Step(name, size, onset=ONSET))
    assert event.fault == name and abs(event.size - size) < 4 * event.size_std


def test_a_leak_is_found_through_a_sensor_that_has_grown_noisy():
    found = events(fdd.Step("noise:level", 2, onset=200), fdd.Step("parameter:leak", 0.015, onset=600))
    assert [event.fault for event in found] == ["noise:level", "parameter:leak"]


def test_check_says_how_soon_they_are_found():
    limits = fdd.check(STICKING, SWAYING).faults
    assert limits["stuck:level"].detection_time <= 6 and limits["noise:level"].detection_time <= 30


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_campaigns_are_quiet_and_name_each_fault(case):
    plant, scenario = CASES[case]()
    runs = fdd.campaign(plant, scenario, runs=16 * (len(plant.faults) + 1)).to_frame()
    assert runs.false_alarm_time.isna().all()
    assert runs[runs.case != "healthy"].right_at_end.mean() > 0.85
    assert fdd.check(plant, scenario).faults[plant.fault_names[0]].detection_time < 20 * plant.dt


def with_everything():
    settings = {"resolution": {"level": 0.005}, "saturation": {"level": (None, 0.45)}, "accuracy": {"level": "sd"}}
    plant, scenario = sticking(delays={"pump": 2.5, "level": 1.5}, **settings)
    return plant, fdd.simulate(plant, scenario.replace(faults=fdd.Step("parameter:leak", 0.015, onset=ONSET)))


@pytest.mark.slow
@pytest.mark.slowest
def test_both_engines_agree_with_everything_declared():
    plant, log = with_everything()
    with fdd.engine("generated"):
        fast = fdd.run(fdd.Monitor(plant), log.y, log.u)
    with fdd.engine("jax"):
        plain = fdd.run(fdd.Monitor(plant), log.y, log.u)
    assert plain.named[-1].tolist() == [name == "parameter:leak" for name in plant.fault_names]
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-7), fast, plain)


@needs_cc
@pytest.mark.slow
@pytest.mark.slowest
def test_so_does_exported_c(tmp_path):
    plant, log = with_everything()
    fdd.export(plant, tmp_path)
    write_log(tmp_path / "log.csv", log, plant)
    named = log.t[np.argmax(fdd.run(fdd.Monitor(plant), log.y, log.u).named[:, 1])]
    text = printed(built(tmp_path, *SANITIZED), (tmp_path / "log.csv").read_text())
    assert f"[t = {named:g}] named: parameter:leak" in text
