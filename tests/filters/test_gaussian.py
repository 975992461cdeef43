"""Precision, bounds and settings of the Gaussian filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROWS, assert_close, assert_same_fields, every_filter, kalman_filter, linear_plant, random_log, walk

import jaxfdd as fdd
from jaxfdd.filters.moments import Cubature, Linearised, Unscented


@every_filter
def test_a_plant_declared_in_float64_runs_in_float32(kind):
    plant = linear_plant()
    block, (y, u) = kind(plant), random_log(plant)
    y[3, 1] = np.nan
    with jax.enable_x64(False):
        out = fdd.run(block, y, u)
    assert out.mean.dtype == out.cov.dtype == out.log_likelihood.dtype == np.float32
    assert_same_fields(out, kalman_filter(plant, y, u), 1e-5)


@every_filter
def test_a_vague_prior_does_not_cancel_the_posterior(kind):
    # P - K S Kᵀ would give zero here.
    out = fdd.run(kind(walk(P0=1e18)), np.ones(ROWS), np.zeros(ROWS))
    assert_close([out.mean[0, 0], out.cov[0, 0, 0]], [1, 1])


def _root(x, u, p, t):
    return jnp.sqrt(x)


@every_filter
def test_bounds_keep_estimates_and_points_in_the_models_domain(kind):
    plant = walk(transition=_root, measure=_root, x0=[0.5], P0=4.0, R=0.01, bounds={"x": (0.01, 2.0)})
    out = jax.device_get(fdd.run(kind(plant), np.repeat([-3.0, 5.0], ROWS // 2)))
    assert not out.status.any()
    assert (out.mean.min(), out.mean.max()) == (0.01, 2.0)


def test_moments_of_a_square():
    def moments(rule):
        return rule.transform(jnp.square, jnp.array([3.0]), jnp.array([[0.25]]))[:3]

    # For x ~ N(m, v), x² has mean m² + v, variance 4 m² v + 2 v², and covariance 2 m v with x.
    assert_close(np.concatenate(moments(Unscented(1.0, 2.0, 0.0)), axis=None), [9.25, 9.125, 1.5])
    assert_close(np.concatenate(moments(Cubature()), axis=None), [9.25, 9.0, 1.5])
    assert_close(np.concatenate(moments(Linearised()), axis=None), [9.0, 9.0, 1.5])


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"alpha": 0}, "alpha must be positive"), ({"kappa": -1}, "kappa plus"), ({"beta": np.nan}, "beta must be")],
)
def test_bad_unscented_settings_are_refused(settings, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.UKF(walk(), **settings)


def test_a_small_alpha_is_refused_in_float32():
    with jax.enable_x64(False), pytest.raises(fdd.InputError, match="lost to rounding in float32"):
        fdd.UKF(walk(), alpha=1e-3)


@every_filter
def test_a_filter_needs_a_plant(kind):
    with pytest.raises(fdd.InputError, match="needs a Plant"):
        kind(fdd.plants.three_tank)
