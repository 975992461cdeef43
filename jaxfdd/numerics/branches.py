"""Branches that stay rare in a batch. `vmap` turns a `lax.cond` on each run's own condition into both branches."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


@custom_vmap
def _any_run(condition: Array) -> Array:
    return condition & True


@_any_run.def_vmap
def _over_runs(size: int, batched: list[bool], conditions: Array) -> tuple[Array, bool]:
    return _any_run(jnp.any(conditions)), False


@jax.jit
def in_any_run(condition: Array) -> Array:
    """`condition` itself, but in a batch true for all runs if it is true for one.

    It is for a `lax.cond` that only skips needless work: the runs' results then need not be merged.
    """
    return _any_run(condition)


def rarely(condition: Array, rare: Callable[[], Any], usual: Any) -> Any:
    """`rare()` if `condition`, else `usual`. A batch in which no run needs `rare` does not compute it."""
    return lax.cond(in_any_run(condition), lambda: lax.cond(condition, rare, lambda: usual), lambda: usual)
