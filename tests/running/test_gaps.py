"""Absent rows equal rows of NaN, and a batch equals a single run equals a live loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import two_tanks
from blocks import BLOCKS, PLANT
from support import assert_close, assert_same_fields, central_difference, every_filter, kalman_filter, walk

import jaxfdd as fdd

ROWS = 40


def with_pauses(seed, rows=ROWS, dt=PLANT.dt):
    """(y, u, t) with NaN in some stretches of rows, through which u is held, and the other rows."""
    rng = np.random.default_rng(seed)
    kept = np.sort(np.append([0, rows - 1], 1 + rng.permutation(rows - 12)[: rows // 2]))
    y, u = np.full((rows, 2), np.nan), rng.normal(size=(len(kept), 1))
    y[kept] = 0.4 * rng.normal(size=(len(kept), 2)) + np.where(kept > rows // 2, 1.5, 0)[:, None] * [1, 0]
    return (y, u[np.searchsorted(kept, np.arange(rows), "right") - 1], 3 + dt * np.arange(rows)), kept


def picked(tree, rows):
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def assert_same_trees(actual, expected, tolerance=1e-8):
    for ours, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_close(ours, theirs, tolerance)


@every_filter
def test_a_pause_carries_the_noise_through_the_dynamics(kind):
    A, C = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]])
    plant = walk(
        states=("place", "speed"), transition=lambda x, u, p, t: A @ x, measure=lambda x, u, p, t: C @ x, x0=[0, 0]
    )
    y, u = np.where(np.arange(40) % 13 == 0, 1.0, np.nan)[:, None], np.zeros((40, 1))
    expected = kalman_filter(plant, y, u, A=A, B=np.zeros((2, 1)), C=C, D=np.zeros((1, 1)))
    assert_same_fields(fdd.run(kind(plant), y[::13], t=np.arange(0, 40, 13)), picked(expected, slice(None, None, 13)))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in ("UKF", "IMM") else pytest.mark.slow) for name in BLOCKS]
)
def test_absent_rows_equal_rows_of_nan_in_a_run_a_batch_and_a_loop(name):
    block, logs = BLOCKS[name](), [with_pauses(seed) for seed in range(3)]
    sparse = [picked(log, kept) for log, kept in logs]
    batch = fdd.run_batch(block, *map(np.stack, zip(*sparse, strict=True)))
    for number, ((log, kept), rows) in enumerate(zip(logs, sparse, strict=True)):
        expected = picked(fdd.run(block, *log), kept)
        assert not np.any(expected.status)
        assert_same_trees(fdd.run(block, *rows), expected)
        assert_same_trees(picked(batch, number), expected)
    state, outputs = block.init(), []
    for row in zip(*rows, strict=True):
        state, output = block.step(state, *row)
        outputs.append(output)
    assert_same_trees(jax.tree.map(lambda *leaves: np.stack(leaves), *outputs), expected)


def test_the_smoother_crosses_pauses():
    log, kept = with_pauses(0)
    whole, sparse = fdd.smooth(fdd.EKF(PLANT), *log), fdd.smooth(fdd.EKF(PLANT), *picked(log, kept))
    assert_same_trees((sparse.mean, sparse.cov), picked((whole.mean, whole.cov), kept))


@pytest.mark.slow
def test_a_gradient_crosses_pauses():
    log, kept = with_pauses(1)

    @jax.jit
    def likelihood(numbers, y, u, t):
        plant = PLANT.replace(Q=numbers[0], params={"gravity": numbers[1]})
        return jnp.sum(fdd.run(fdd.EKF(plant), y, u, t).log_likelihood)

    at = np.array([0.02, 2.0])
    expected = central_difference(lambda numbers: likelihood(numbers, *log), at)
    assert_close(jax.grad(likelihood)(at, *picked(log, kept)), expected, 1e-6)


@pytest.mark.slow
def test_diagnosis_forecast_and_tuning_cross_pauses():
    plant = two_tanks.plant.replace(limits={"lower": (1.5, None)})
    log = two_tanks.recording(pump=two_tanks.during(-0.3, 305))
    kept = np.flatnonzero(np.arange(two_tanks.ROWS) % 50 >= 20)
    kept = np.append(0, kept)
    y = np.full_like(log.y, np.nan)
    y[kept] = log.y[kept]
    logs = fdd.Log(t=log.t, y=y, u=log.u), fdd.Log(t=log.t[kept], y=y[kept], u=log.u[kept])

    whole, sparse = (fdd.diagnose(plant, each, horizon=100.0) for each in logs)
    assert [event.fault for event in sparse.events] == ["actuator:pump"]
    assert sparse.events[0].onset_time == whole.events[0].onset_time
    assert_close(sparse.events[0].size, whole.events[0].size)
    assert_close(sparse.outlook.high, whole.outlook.high)

    whole, sparse = (
        fdd.tune(plant.replace(faults=()), each[:rows]) for each, rows in zip(logs, (300, 181), strict=True)
    )
    assert_close(sparse.plant.Q, whole.plant.Q, 1e-6)
    assert_close(sparse.log_likelihood, whole.log_likelihood)


@pytest.mark.parametrize("late", [0.5, np.nan, 1e9])
def test_a_late_row_can_be_left_out(late):
    ekf, times = fdd.EKF(walk()), [0.0, 1.0, late, 4.0]
    state, outputs = ekf.init(), []
    for k, t in enumerate(times):
        state, output = ekf.step(state, [float(k)], t=t, skip_late=True)
        outputs.append(output)
    assert [int(output.status) for output in outputs] == [0, 0, fdd.Status.TIME, 0]
    assert_same_trees(outputs[-1], picked(fdd.run(ekf, [0.0, 1.0, 3.0], t=[0, 1, 4]), -1))
