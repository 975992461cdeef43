"""Elementary functions whose derivatives stay finite where plants really operate."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def signed_sqrt(x: ArrayLike, *, smoothing: ArrayLike | None = None) -> Array:
    """sign(x) √|x|: the flow through an opening under a head `x` of either sign.

    The true slope is infinite at zero; here the derivative at exactly zero is zero, so an empty tank or two
    equal levels give finite gradients. If the plant dwells near zero, give `smoothing`, a head in the units
    of `x` below which the flow turns linear: the result is then x / (x² + smoothing²)^¼.
    """
    x = jnp.asarray(x, dtype=float)
    head = jnp.abs(x) if smoothing is None else safe_sqrt(x * x + jnp.square(smoothing))
    zero = head == 0
    return jnp.where(zero, 0, x * lax.rsqrt(jnp.where(zero, 1, head)))


def safe_sqrt(x: Array) -> Array:
    """√x for x > 0 and zero, with a zero derivative, otherwise."""
    flat = x <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, x)))
