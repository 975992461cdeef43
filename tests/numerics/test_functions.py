import jax
import numpy as np
from support import assert_close

from jaxfdd import signed_sqrt
from jaxfdd.numerics.functions import safe_sqrt


def with_slopes(function, x):
    return jax.jit(jax.vmap(jax.value_and_grad(function)))(np.array(x))


def test_signed_sqrt_is_odd_and_flat_at_exactly_zero():
    values, slopes = with_slopes(signed_sqrt, [-4.0, 0.0, 0.25])
    assert_close(values, [-2, 0, 0.5])
    assert_close(slopes, [0.25, 0, 1])
    assert jax.jit(jax.grad(jax.grad(signed_sqrt)))(0.0) == 0


def test_smoothing_makes_small_heads_linear_and_leaves_large_ones():
    values, slopes = with_slopes(lambda x: signed_sqrt(x, smoothing=0.01), [0.0, 1e-7, -1e4])
    assert_close(slopes[:2], [10, 10])
    assert_close(values, [0, 1e-6, -100])


def test_signed_sqrt_takes_integers_and_hides_no_nan():
    assert_close(signed_sqrt([9, -1]), [3, -1])
    assert np.isnan(signed_sqrt(np.array([np.nan, np.nan]))).all()


def test_safe_sqrt_is_zero_and_flat_from_zero_down():
    values, slopes = with_slopes(safe_sqrt, [-1.0, 0.0, 4.0])
    assert (values.tolist(), slopes.tolist()) == ([0, 0, 2], [0, 0, 0.25])
