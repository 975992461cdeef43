import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal
from support import assert_close, central_difference, random_covariance

from jaxfdd.numerics.normal_box import box_probability

probability = jax.jit(box_probability)


def by_scipy(half_widths, cov):
    return multivariate_normal(cov=cov, seed=0).cdf(half_widths, lower_limit=-half_widths)


@pytest.mark.parametrize(("size", "tolerance"), [(2, 1e-4), (5, 2e-3)])
@pytest.mark.slow
def test_matches_scipy_with_and_without_an_entry(size, tolerance):
    rng = np.random.default_rng(size)
    cov = random_covariance(rng, size) + 0.5
    half_widths = rng.uniform(0.5, 2.5, size) * np.sqrt(np.diag(cov))
    assert abs(probability(half_widths, cov, np.ones(size, bool)) - by_scipy(half_widths, cov)) < tolerance
    without_first = probability(half_widths, cov, np.arange(size) > 0)
    assert abs(without_first - by_scipy(half_widths[1:], cov[1:, 1:])) < tolerance


@pytest.mark.slow
def test_extreme_boxes_and_gradient():
    cov, counted = np.array([[1.0, 0.9], [0.9, 2.0]]), np.ones(2, bool)
    slope = jax.jit(jax.grad(box_probability))
    for half_widths, expected in (([0.0, 1.0], 0), ([1e3, 1e3], 1)):
        assert probability(np.array(half_widths), cov, counted) == pytest.approx(expected, abs=1e-12)
        assert np.isfinite(slope(np.array(half_widths), cov, counted)).all()
    at = np.array([0.7, 1.5])
    assert_close(slope(at, cov, counted), central_difference(lambda h: probability(h, cov, counted), at), 1e-6)
