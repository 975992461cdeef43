"""A filter with a few places, and tests that stay local, against the whole filter and the one test on all states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfdd as fdd
from benchmarks.monitor.large_plants import SCENARIO, pack
from jaxfdd.model.lowered import lower
from jaxfdd.monitor import carrier, reach
from jaxfdd.tuning.healthy_scores import HealthyScores

CELLS = 9


def final_sums(plant, log):
    test = HealthyScores(plant, fdd.EKF)
    state = jax.jit(lambda: jax.lax.scan(lambda state, row: test.step(state, *row), test.init(), (log.y, log.u))[0])()
    return test.detection.step_test.sums(state[0].steps)


def test_each_cell_of_a_pack_is_a_part_of_its_own():
    [group] = reach.groups_of(lower(pack(CELLS)), undeclared=())
    assert group.states == tuple((cell, CELLS + cell) for cell in range(CELLS))
    assert group.causes == tuple((cell, CELLS + cell) for cell in range(CELLS))


@pytest.mark.slow
@pytest.mark.parametrize(("pack_variance", "tolerance"), [(1e6, 1e-6), (1e-4, 0.02)], ids=["apart", "joined"])
def test_local_tests_score_as_the_one_on_all_states_does(monkeypatch, pack_variance, tolerance):
    plant = pack(CELLS).replace(R=[4e-6] * CELLS + [pack_variance])
    log = fdd.simulate(plant, SCENARIO)[:108]
    local = final_sums(plant, log)
    monkeypatch.setattr(reach, "_LARGEST_UNIT", 100)
    whole = final_sums(plant, log)
    declared = slice(2 * CELLS)
    highest = [np.max(sums.scores[:, declared], axis=0) for sums in (local, whole)]
    assert np.argmax(highest[0]) == 1 and highest[0][1] > 30
    np.testing.assert_allclose(*highest, atol=tolerance * highest[1][1])


def sensors(count):
    """One state that many sensors read."""
    outputs = [f"y{i}" for i in range(count)]
    return fdd.Plant(
        **{"states": "x", "outputs": outputs, "dt": 1.0, "x0": 0.0, "P0": 0.01, "Q": 0.002, "R": 0.01},
        transition=lambda x, u, p, t: 0.9 * x,
        measure=lambda x, u, p, t: x * np.ones(count),
        faults=[fdd.SensorFault(name, 1.0) for name in outputs],
    )


@pytest.mark.slow
def test_more_faults_than_places_are_all_named_sized_and_ended(monkeypatch):
    plant = sensors(8)
    y = fdd.simulate(plant, fdd.Scenario(duration=999)).y.copy()
    sizes = np.array([1.0, -1.2, 0.8, 1.5, -0.9, 1.1, 0, 0])
    y += sizes * (np.arange(1000)[:, None] >= 100 + 80 * np.arange(8))
    y[700:, 0] += 1.0  # It has had to give up its place by then.
    y[800:] -= sizes + np.eye(8)[0]
    few = fdd.run(fdd.Monitor(plant), y)
    monkeypatch.setattr(carrier, "_FEW_FAULTS", 8)
    whole = fdd.run(fdd.Monitor(plant), y)
    for found in (few, whole):
        assert found.named[799].tolist() == (sizes != 0).tolist() and not found.alarm[820:].any()
        np.testing.assert_allclose(found.size[799], sizes + np.eye(8)[0], atol=0.04)
    assert few.cov.shape == whole.cov.shape
    np.testing.assert_allclose(few.mean[110:179], whole.mean[110:179], atol=0.01)


@pytest.mark.slow
@pytest.mark.slowest
def test_a_pack_names_its_short_and_its_sensor_fault():
    plant = pack(CELLS)
    short, bias = fdd.diagnose(plant, fdd.simulate(plant, SCENARIO)).events
    assert (short.fault, bias.fault) == ("parameter:short[1]", "sensor:v2")
    assert (short.onset_time, bias.onset_time) == pytest.approx((100, 200), abs=2)
    assert abs(short.size - 0.1) < 4 * short.size_std and abs(bias.size - 0.02) < 4 * bias.size_std


def test_faults_on_many_scalar_parameters_each_reach_their_own():
    names = [f"k{i}" for i in range(20)]
    random = np.random.default_rng(0)
    values, gains, offsets = random.uniform(0.5, 1.5, (3, len(names)))
    is_gain = np.arange(len(names)) % 2 == 0
    plant = fdd.Plant(
        **{
            "states": "x",
            "outputs": [f"y{i}" for i in range(len(names))],
            "dt": 1.0,
            "x0": 0.0,
            "P0": 1,
            "Q": 1,
            "R": 1,
        },
        params=dict(zip(names, values, strict=True)),
        transition=lambda x, u, p, t: x / 2,
        measure=lambda x, u, p, t: x + jnp.array([p[name] for name in names]),
        faults=[
            fdd.ParameterFault(name, 1.0, kind="gain" if gain else "additive")
            for name, gain in reversed(list(zip(names, is_gain, strict=True)))
        ],
    )
    wide = fdd.augment(plant, plant.faults)
    sizes = np.where(is_gain, gains, offsets)
    outputs = wide.observe(np.r_[0.0, sizes[::-1]], np.zeros(0), 0.0)
    np.testing.assert_allclose(outputs, np.where(is_gain, values * (1 + gains), values + offsets))
