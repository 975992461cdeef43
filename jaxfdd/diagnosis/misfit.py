"""The test that no declared fault explains the data: a CUSUM for innovations that stay far too large."""

import math

import jax.numpy as jnp
from jax import Array

from jaxfdd.filters.gaussian import Correction
from jaxfdd.numerics.linalg import diagonal

# The alternative under test: innovations this many times as wide as predicted.
_WIDTH = 3.0
# Added to the monitor's threshold, so that this test adds little to the rate of false alarms.
_EXTRA_THRESHOLD = 3.0


def update(last: Array, correction: Correction, explained: Array, min_sizes: Array, threshold: Array) -> Array:
    """The statistic as a share of its threshold. A jump has `explained` this much of the log-likelihood."""
    measured, faults = ~jnp.isnan(correction.innovation), len(min_sizes)
    squares = jnp.where(measured, correction.innovation, 0) ** 2
    # An innovation that a sensor fault within its dead zone could cause is tolerated here too.
    variances = diagonal(correction.innovation_cov) + correction.jacobian[:, -2 * faults : -faults] ** 2 @ min_sizes**2
    left = jnp.clip(1 - 2 * explained / jnp.maximum(jnp.sum(correction.white**2), 1), 0, 1)
    gain = left * jnp.sum(squares / variances) * (1 - _WIDTH**-2) / 2 - jnp.sum(measured, dtype=float) * math.log(
        _WIDTH
    )
    # No single row, however wild, may raise the alarm, and a long misfit must not take as long to forget.
    return jnp.clip(last + jnp.minimum(gain / (threshold + _EXTRA_THRESHOLD), 0.35), 0, 2)
