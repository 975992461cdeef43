"""Picking the largest numbers so that rounding does not decide among those that are equal in theory.

A single row often fits several explanations exactly alike. The first then wins, on every engine and in every batch.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfdd.numerics.linalg import eps_of


def exceeds(value: Float[Array, "*#batch"], other: Float[Array, "*#batch"]) -> Bool[Array, "*#batch"]:
    """Whether the log-likelihood `value` is larger than `other` by more than rounding explains."""
    slack = eps_of(value) ** 0.75
    return jnp.minimum(value * (1 - slack), value * (1 + slack)) - slack > other


def is_largest(values: Float[Array, "*batch size"]) -> Bool[Array, "*batch size"]:
    """True at the first of the largest values along the last axis."""
    places = np.arange(values.shape[-1]).reshape(*[1] * (values.ndim - 1), -1)
    level = ~exceeds(jnp.max(values, axis=-1, keepdims=True), values)
    return jnp.argmax(level, axis=-1)[..., None] == places


def largest(values: Float[Array, " size"], count: int) -> tuple[Float[Array, " count"], Int[Array, " count"]]:
    """So many of the largest values, and their places. NaN counts as the lowest."""
    index, values = np.arange(len(values), dtype=np.int32), jnp.where(jnp.isnan(values), -np.inf, values)

    # A sort would keep XLA from compiling the loop around it as one function.
    def take_next(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.max(jnp.where(left, values, -np.inf))
        place = jnp.min(jnp.where(left & ~exceeds(best, values), index, len(values) - 1))
        return left & (index != place), (jnp.sum(jnp.where(index == place, values, 0)), place)

    return lax.scan(take_next, jnp.ones(len(values), bool), length=count)[1]
