"""Small rules of the monitor, each in a case that goes wrong without it."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter
from two_tanks import ROWS, during, plant, recording

import jaxfdd as fdd
from benchmarks.monitor.declared_features import CASES
from jaxfdd.monitor.faults.jumps import Jumps, shift_of

pytestmark = pytest.mark.slow


def test_model_error_that_the_healthy_logs_had_takes_no_credit_for_a_fault():
    peaks = {name: [300.0] * 12 for name in plant.fault_names}
    undeclared = {"state:upper": 300.0, "state:lower": 300.0}
    levels = {"peaks": peaks, "undeclared": undeclared, "noise": {}, "heavy_tails": False, "smallest": {}}
    monitor = fdd.Monitor(plant.replace(alarm_level=300.0, levels=levels))
    seepage = lfilter([1], [1, -0.95], np.full(ROWS, 0.002))
    for seed in range(30):
        log = recording(seed, lower=seepage + during(0.04, 300))
        found = fdd.run(monitor, log.y, log.u, save=("alarm", "named"))
        assert found.named[-1].tolist() == [False, True, False] and not found.alarm[:300].any()


def test_a_coarse_sensor_does_not_make_a_size_look_better_known_than_it_is():
    coarse, scenario = CASES["stuck-and-coarse"]()
    runs = fdd.campaign(coarse, scenario, faults=[fdd.Stuck("stuck:pump")], runs=256, healthy=False).to_frame()
    assert np.mean(runs.wrong_name >= 0) <= 0.03


def test_no_fault_is_blamed_for_moving_a_state_past_its_bound():
    """The upper tank overflows, so its pump cannot raise the lower one. It is the sensor that creeps."""
    overflowing = fdd.Plant(
        **{"states": ("upper", "lower"), "inputs": "pump", "outputs": "lower", "dt": 1.0, "x0": (1, 1), "u0": 0.15},
        **{"P0": 1e-4, "Q": 1e-5, "R": 1e-4, "bounds": {"upper": (0, 1), "lower": (0, 2)}},
        transition=lambda x, u, p, t: jnp.array([0.9 * x[0] + u[0], 0.9 * x[1] + 0.1 * x[0]]),
        measure=lambda x, u, p, t: x[1:],
        faults=(fdd.SensorFault("lower", 0.05), fdd.ActuatorFault("pump", 0.02)),
    )
    monitor = fdd.Monitor(overflowing)
    creeping = 1 + 0.05 * np.clip((np.arange(ROWS) - 300) / 20, 0, 1)
    readings = [creeping + np.random.default_rng(seed).normal(0, 0.01, ROWS) for seed in range(30)]
    named = np.array([fdd.run(monitor, y, np.full(ROWS, 0.15), save=("named",)).named.any(axis=0) for y in readings])
    assert named[:, 0].sum() >= 25 and not named[:, 1].any()


def test_an_uncertain_onset_does_not_make_a_clear_step_doubtful():
    """Either a step of 1 came just now, or one of 0.1 long ago. Each is ten standard deviations from none."""
    sizes = jnp.array([1.0, 0.1])
    rows = jnp.array([1.0, 100])
    jump = Jumps(jnp.zeros(2), sizes, (sizes / 10) ** 2, slot_onset=100 - rows, rows=rows, rarity=jnp.zeros(2))
    shift = shift_of(jump, jnp.ones((1, 2)), jnp.zeros(1), jnp.zeros(1))
    assert shift.mean[0] == pytest.approx(0.55) and shift.mean[0] > 3 * np.linalg.norm(shift.factor)


def test_under_model_error_an_absorbed_change_leaves_no_trailing_hypothesis():
    """One would gain on rows that pass no level, and then raise an alarm."""
    alike = [fdd.ActuatorFault("pump", 0.15), fdd.StateFault("upper", 0.05)]
    monitor = fdd.Monitor(plant.replace(faults=alike, alarm_level=40.0))
    absorbed = 0
    for seed in range(10):
        log = recording(seed, pump=during(0.015, 100))
        state = monitor.init()
        for y, u in zip(log.y, log.u, strict=True):
            state, finding = monitor.step(state, y, u)
            history = state.mixture.stack.history
            if state.change.until_settled <= 0 and finding.size_std.any() and not history.present[0].any():
                absorbed += 1
                assert finding.alarm or np.all(history.log_odds[np.isfinite(history.log_odds)] >= 0)
    assert absorbed > 1000
