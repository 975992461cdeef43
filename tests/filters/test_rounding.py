"""Where rounding spoils a result the user is told, and otherwise left in peace."""

import re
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


def line(P0, **changes):
    declared = {"transition": _climb, "measure": _level, "x0": [0, 0], "P0": P0, "Q": 0.0, "R": 0.01}
    return walk(states=("a", "b"), **declared | changes)


def least_squares(P0, R=0.01):
    """The variances of the line's first level and its slope."""
    design = np.c_[np.ones(30), STEPS]
    return np.diag(np.linalg.inv(design.T @ design / R + np.eye(2) / P0))


@pytest.mark.parametrize(("x64", "widest"), [(False, 6), (True, 23)])
def test_a_straight_line_has_the_variances_of_least_squares_and_beyond_the_factors_a_warning(x64, widest):
    with jax.enable_x64(x64):
        for power in range(-2, widest + 6):
            plant, exact = line(10.0**power), least_squares(10.0**power)
            filtered, of_filter = told(lambda: fdd.run(fdd.EKF(plant), LINE))  # noqa: B023
            smoothed, of_smoother = told(lambda: fdd.smooth(fdd.EKF(plant), LINE))  # noqa: B023
            assert of_filter or np.isclose(filtered.cov[-1, 1, 1], exact[1], rtol=0.004, atol=0)
            assert of_smoother or np.allclose(np.diag(smoothed.cov[0]), exact, rtol=0.004, atol=0)
            assert bool(of_smoother) == (power > widest)
    assert "P0 is too wide" in of_filter and "smoothed variance of 'b' is lost" in of_smoother


@pytest.mark.parametrize("wide", ["P0", "Q"])
def test_the_advised_factor_ends_the_warning(wide):
    with jax.enable_x64(False):
        _, message = told(lambda: fdd.EKF(line(1.0).replace(**{wide: 1e14})))
        factor = float(re.search(rf"Make {wide} smaller by a factor of ([\d.e+]*\d)", message)[1])
        assert not told(lambda: fdd.EKF(line(1.0).replace(**{wide: 1e14 / factor})))[1]
        assert told(lambda: fdd.EKF(line(1.0).replace(**{wide: 1e16 / factor})))[1]


def _level_twice(x, u, p, t):
    return jnp.stack([x[0], x[0]])


class _Fading(fdd.EKF):
    def time_update(self, belief, gap):
        return super().time_update(belief._replace(cov=1.01 * belief.cov), gap)


def test_blocks_that_hold_matrices_or_amplify_rounding_still_warn():
    with jax.enable_x64(False):
        plant = line(1e6, faults=fdd.SensorFault("y", 1.0))
        twice = line(1e6, outputs=("y", "z"), measure=_level_twice)
        fused = {"first": "y", "second": "z"}
        for make in (
            lambda: fdd.IMM(plant),
            lambda: _Fading(plant),
            lambda: fdd.UKF(plant, alpha=0.01),
            lambda: fdd.Federated(fdd.EKF(twice), fused),
            lambda: fdd.ChiSquare(fdd.EKF(twice)),
        ):
            assert "P0 is too wide" in told(make)[1]
        assert not told(lambda: (fdd.EKF(twice), fdd.ChiSquare(fdd.EKF(plant)), fdd.LikelihoodBank(plant)))[1]


def test_a_filter_that_was_made_for_float64_warns_in_float32():
    ekf = fdd.EKF(line(1e6))
    with jax.enable_x64(False):
        assert "P0 is too wide" in told(lambda: fdd.run(ekf, LINE))[1]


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
