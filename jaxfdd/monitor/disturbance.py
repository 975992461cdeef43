"""The explanation of last resort: extra noise on the outputs, as wide as it has to be.

It fits anything, loosely. A declared fault that fits closely beats it within a few rows; if none does, it takes
the lead, the verdict is "unexplained", and the filter is shielded from the rows that it cannot account for. A rival
holds the extra variance of each output, which is all zero unless it assumes such a disturbance.
"""

import jax.numpy as jnp
from jax import Array

_MEMORY = 0.85
# No innovation of a disturbed rival counts as more than this many standard deviations.
_CLIPPED_AT = 3.0
# A disturbance is worth an alarm from this multiple of the usual variance, and is over below one.
_ALARMING = 3.0


def _squares(innovation: Array) -> Array:
    return jnp.where(jnp.isnan(innovation), 0, innovation) ** 2


def start(innovation: Array, quiet_variance: Array, white: Array) -> tuple[Array, Array]:
    """The variance of a disturbance that begins with this row, and the log-likelihood that it gains there."""
    ratio = jnp.maximum(_squares(innovation) / quiet_variance, 1)
    cost = jnp.sum(jnp.log(ratio) + jnp.minimum(_squares(innovation) / quiet_variance, 1)) / 2
    return (ratio - 1) * quiet_variance, jnp.sum(white**2) / 2 - cost


def widened(noise: Array, innovation: Array, sensor_variance: Array) -> Array:
    """The extra variance to use for this row."""
    return jnp.where(jnp.any(noise > 0), jnp.maximum(noise, _squares(innovation) / _CLIPPED_AT**2 - sensor_variance), 0)


def follow(noise: Array, innovation: Array, quiet_variance: Array) -> Array:
    """The extra variance after this row."""
    recent = jnp.where(jnp.isnan(innovation), noise, _squares(innovation) - quiet_variance)
    followed = jnp.maximum(_MEMORY * noise + (1 - _MEMORY) * recent, 0)
    return jnp.where(jnp.any(noise > 0) & jnp.any(followed > quiet_variance), followed, 0)


def alarming_variance(quiet_variance: Array, direct_effect: Array, min_sizes: Array) -> Array:
    """The extra variance that is worth an alarm. What a sensor fault in its dead zone could cause is not."""
    return _ALARMING * quiet_variance + direct_effect**2 @ min_sizes**2
