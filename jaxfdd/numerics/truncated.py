"""A standard normal that is known to lie in an interval. The formulas hold however narrow or far out that is."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc
from jaxtyping import Float

# Less than 10⁻¹¹ of the mass lies further out than this.
EDGE = 7.0
# Below this width, times the distance from zero, differences cancel and a series is exact.
_NARROW = 0.1
# From here on the Mills ratio comes from Laplace's continued fraction, since erfc soon underflows in float32.
_FRACTION_FROM, _FRACTION_TERMS = 5.0, 12


class Truncated(NamedTuple):
    """The distribution within the interval."""

    mean: Float[Array, "*batch"]
    variance: Float[Array, "*batch"]
    log_density: Float[Array, "*batch"]  # Of the interval's probability over its width.


def truncated_normal(centre: Float[Array, "*#batch"], width: Float[Array, "*#batch"]) -> Truncated:
    """The moments of z ~ N(0, 1), given that it is within `width` / 2 of `centre`. The width may be zero."""
    sign, away = jnp.where(centre < 0, -1, 1), jnp.where(centre < 0, -centre, centre)
    narrow = width * (1 + away) < _NARROW
    wide = jnp.where(narrow, 1, width)
    near, far = jnp.maximum(away - wide / 2, -EDGE), away + wide / 2
    # All in units of the density at the near end.
    ratio = jnp.exp(-(far - near) * (far + near) / 2)
    mass = _mills_ratio(near) - ratio * _mills_ratio(far)
    mean = (1 - ratio) / mass
    # Far out the variance cancels, and these two bounds on it are then tight.
    most = jnp.minimum(wide**2 / 12, 1 / jnp.maximum(near, 1) ** 2)
    variance = jnp.clip(1 + (near - far * ratio) / mass - mean**2, 0, most)
    log_density = jnp.where(narrow, (width**2 * (away**2 - 1) / 12 - away**2) / 2, jnp.log(mass / wide) - near**2 / 2)
    return Truncated(
        sign * jnp.where(narrow, away * (1 - width**2 / 12), mean),
        jnp.where(narrow, width**2 / 12, variance),
        log_density - math.log(2 * math.pi) / 2,
    )


def _mills_ratio(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The probability beyond x over the density at x."""
    close, far = jnp.minimum(x, _FRACTION_FROM), jnp.maximum(x, _FRACTION_FROM)
    fraction = far
    for term in range(_FRACTION_TERMS, 0, -1):
        fraction = far + term / fraction
    direct = math.sqrt(math.pi / 2) * erfc(close / math.sqrt(2)) * jnp.exp(close**2 / 2)
    return jnp.where(x < _FRACTION_FROM, direct, 1 / fraction)
