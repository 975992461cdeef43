"""Where rounding spoils a result the user is told, and otherwise left in peace."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, walk

import jaxfdd as fdd

STEPS = np.arange(30.0)
LINE = 50 + STEPS + 0.1 * np.random.default_rng(0).normal(size=30)


def told(work):
    """What `work` returns, and all that it warns of."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        return work(), " ".join(str(each.message) for each in seen)


def _climb(x, u, p, t):
    return jnp.array([x[0] + x[1], x[1]])


def _level(x, u, p, t):
    return x[:1]


@pytest.mark.parametrize("x64", [False, True])
def test_a_straight_line_has_the_variances_of_least_squares_or_a_warning(x64):
    design, warned = np.c_[np.ones(30), STEPS], []
    with jax.enable_x64(x64):
        for P0 in 10.0 ** np.arange(-2, 20 if x64 else 10):
            exact = np.diag(np.linalg.inv(design.T @ design / 0.01 + np.eye(2) / P0))
            line = walk(states=("a", "b"), transition=_climb, measure=_level, x0=[0, 0], P0=P0, Q=0.0, R=0.01)
            filtered, of_filter = told(lambda line=line: fdd.run(fdd.EKF(line), LINE))
            smoothed, of_smoother = told(lambda line=line: fdd.smooth(fdd.EKF(line), LINE))
            assert "P0 is too wide" in of_filter or np.isclose(filtered.cov[-1, 1, 1], exact[1], rtol=0.01, atol=0)
            assert of_smoother or np.allclose(np.diag(smoothed.cov[0]), exact, rtol=0.05, atol=0)
            warned.append(bool(of_filter))
    assert warned == sorted(warned) and warned.count(False) >= (14 if x64 else 6)


def test_a_wide_state_that_does_not_cancel_is_no_cause_for_a_warning():
    with jax.enable_x64(False):
        out, message = told(lambda: fdd.run(fdd.EKF(walk(P0=1e4, Q=0.0)), np.ones(4)))
    assert not message
    assert_close(out.cov[-1], [[1 / 4.0001]], 1e-5)


def test_a_state_that_float32_cannot_follow_is_told_of():
    rng, rows, warned = np.random.default_rng(0), 2000, []
    for _ in range(40):
        offset, rate, Q = 10 ** rng.uniform(0, 6), rng.uniform(0, 0.1), 10 ** rng.uniform(-8, -2)
        y, u = offset + rate * np.arange(rows) + rng.normal(size=rows), np.full(rows, rate)
        # Half of the plants learn only from the log how large their state is.
        start = {"x0": [offset], "P0": 1.0} if rng.random() < 0.5 else {"x0": [0.0], "P0": offset**2}
        exact = fdd.run(fdd.EKF(walk(Q=Q, **start)), y, u)
        with jax.enable_x64(False):
            coarse, message = told(lambda: fdd.run(fdd.EKF(walk(Q=Q, **start)), y, u))  # noqa: B023
        error = np.abs(np.asarray(coarse.mean) - exact.mean)[:, 0] / np.sqrt(exact.cov[:, 0, 0])
        assert "float32" in message or error.max() < 1
        assert not message or offset > 100
        warned.append(bool(message))
    assert 5 < sum(warned) < 30


@pytest.mark.slow
def test_a_diagnosis_and_a_simulation_tell_of_it_too():
    with jax.enable_x64(False):
        plant = walk(x0=[101325.0], Q=1e-6, faults=fdd.SensorFault("y", 5.0))
        log, message = told(lambda: fdd.simulate(plant, fdd.Scenario(duration=50, inputs={"u": 0.1})))
        assert "float32 cannot resolve the changes of 'x'" in message
        assert "float32 cannot resolve" in told(lambda: fdd.diagnose(plant, log))[0].warnings[0]
