"""The explanation of last resort: extra noise on the outputs, as wide as it has to be.

It fits anything, loosely. A fault that fits closely beats it within a few rows; if none does, it takes the lead, the
event is "unexplained", and the filter is shielded from the rows that it cannot account for. A hypothesis holds the
extra variance of each output, which is all zero unless it assumes such a disturbance. Innovations are given in units
of the noise level in use, and their *nominal* variance is that without a disturbance.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfdd.numerics.arrays import Scalar

# The forgetting factor of the variance. It averages about seven rows, so a disturbance is soon over.
_FORGETTING = 0.85
# No innovation of a disturbed hypothesis counts as more than this many standard deviations.
_CLIPPED_AT = 3.0
# A disturbance is worth an alarm from this multiple of the usual variance, and is over below one.
_ALARMING = 3.0


def _squares(innovation: Float[Array, " outputs"]) -> Float[Array, " outputs"]:
    return jnp.where(jnp.isnan(innovation), 0, innovation) ** 2


def start(
    innovation: Float[Array, " outputs"], nominal_variance: Float[Array, " outputs"]
) -> tuple[Float[Array, " outputs"], Scalar]:
    """The variance of a disturbance that begins with this row, and the misfit of the row under it."""
    ratio = _squares(innovation) / nominal_variance
    misfit = jnp.sum(jnp.log(jnp.maximum(ratio, 1)) + jnp.minimum(ratio, 1)) / 2
    return jnp.maximum(ratio - 1, 0) * nominal_variance, misfit


def widened(
    variance: Float[Array, " outputs"], innovation: Float[Array, " outputs"], sensor_variance: Float[Array, " outputs"]
) -> Float[Array, " outputs"]:
    """The extra variance to use for this row."""
    needed = _squares(innovation) / _CLIPPED_AT**2 - sensor_variance
    return jnp.where(jnp.any(variance > 0), jnp.maximum(variance, needed), 0)


def update(
    variance: Float[Array, " outputs"], innovation: Float[Array, " outputs"], nominal_variance: Float[Array, " outputs"]
) -> Float[Array, " outputs"]:
    """The extra variance after this row."""
    recent = jnp.where(jnp.isnan(innovation), variance, _squares(innovation) - nominal_variance)
    followed = jnp.maximum(_FORGETTING * variance + (1 - _FORGETTING) * recent, 0)
    return jnp.where(jnp.any(variance > 0) & jnp.any(followed > nominal_variance), followed, 0)


def alarming_variance(
    nominal_variance: Float[Array, " outputs"],
    direct_effect: Float[Array, "outputs faults"],
    min_sizes: Float[Array, " faults"],
) -> Float[Array, " outputs"]:
    """The extra variance that is worth an alarm. What a sensor fault in its dead zone could cause is not."""
    return _ALARMING * nominal_variance + direct_effect**2 @ min_sizes**2
