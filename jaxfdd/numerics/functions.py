"""Elementary functions whose derivatives stay finite where plants really operate."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float


def signed_sqrt(x: ArrayLike, *, smoothing: ArrayLike | None = None) -> Float[Array, "..."]:
    """sign(x) √|x|: the flow through an opening under a head of either sign, as in Torricelli's law.

    The true slope is infinite at zero; here the derivative at exactly zero is zero, so an empty tank or two
    equal levels give finite gradients.

    Args:
        x: the head, of any shape.
        smoothing: a head, in the units of `x`, below which the flow turns linear. The result is then
            x / (x² + smoothing²)^¼. Give it if the plant dwells near zero.

    Returns:
        The signed root of each entry.

    Examples:
        >>> print(fdd.signed_sqrt(jnp.array([-4.0, 0.0, 0.25])))
        [-2.   0.   0.5]
    """
    x = jnp.asarray(x, dtype=float)
    head = jnp.abs(x) if smoothing is None else safe_sqrt(x * x + jnp.square(smoothing))
    zero = head == 0
    return jnp.where(zero, 0, x * lax.rsqrt(jnp.where(zero, 1, head)))


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """√x for x > 0 and zero, with a zero derivative, otherwise."""
    flat = x <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, x)))
