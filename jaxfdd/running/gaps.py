"""Long gaps between rows. Absent rows tell the same as rows that measure nothing, so they are taken as such.

A block's own equations then never meet more than about one dt, and whatever it carries, be it a covariance, a fault's
signature or the chance of a switch, crosses the gap as it would cross those rows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxfdd.errors import Status
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.loops import repeat
from jaxfdd.running.clock import STRETCH, Spacing, gap_length, last_tick, spacing_of, with_spacing

RowMethod = Callable[[Any, Any, Array, Array, Array | None], tuple[PyTree, PyTree]]
"""(block, state, y, u, t) to the next state and the row's output."""


def divided(plant: Plant, spans: Any, numbers: Any = jnp) -> tuple[PyTree, PyTree]:
    """Into how many steps a gap of `spans` × dt is divided, and how long in time each but the last is.

    A continuous plant divides it evenly. A discrete one takes whole steps, and what is left in the last.
    """
    count = numbers.maximum(1, numbers.ceil(spans - (STRETCH - 1)))
    return count, plant.dt * (numbers.ones_like(count) if plant.derivative is None else spans / count)


def take_row(
    method: RowMethod, block: Any, state: PyTree, y: Array, u: Array, t: Array | None
) -> tuple[PyTree, PyTree]:
    """`method` for a row, after the empty rows that the gap before it stands for."""
    if t is None or spacing_of(block) is not Spacing.ANY or (last := last_tick(state)) is None:
        return method(block, state, y, u, t)
    count, length = divided(block.plant, gap_length(block.plant, last, t)[0])

    def step(shared: PyTree, state: PyTree, number: Array) -> tuple[PyTree, PyTree]:
        block, real, last, count, length = shared
        empty = np.nan, last.u, last.t + number * length
        return method(block, state, *(jnp.where(number < count, *pair) for pair in zip(empty, real, strict=True)))

    return repeat(step, (with_spacing(block, Spacing.SHORT), (y, u, t), last, count, length), state, count)


def take_row_unless_late(
    method: RowMethod, block: Any, state: PyTree, y: Array, u: Array, t: Array | None, skip: Array
) -> tuple[PyTree, PyTree]:
    """`take_row`. But if `skip` holds and `t` is not valid, the state stays, and the output is of the last moment."""
    if t is None or (last := last_tick(state)) is None:
        return take_row(method, block, state, y, u, t)
    late = skip & ~gap_length(block.plant, last, t)[1]
    row = jnp.where(late, np.nan, y), jnp.where(late, last.u, u), jnp.where(late, last.t, t)
    after, output = take_row(method, block, state, *row)
    status = jnp.where(late & (output.status == 0), jnp.int8(Status.TIME), output.status)
    return jax.tree.map(lambda old, new: jnp.where(late, old, new), state, after), output._replace(status=status)
