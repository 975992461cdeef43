"""Running a block over a log in pieces of fixed length, so that a log of another length compiles nothing."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfdd.errors import position
from jaxfdd.running.block import Block, at_precision, default_inputs
from jaxfdd.running.tiles import Tiled

PIECE = 256
BRIEF = 8192
"""Up to this many rows, a large block such as the monitor takes longer to optimise than to run."""

Saved = tuple[str, ...] | None


class Rows(NamedTuple):
    """Checked data for a scan. Without `u`, the plant's default inputs apply."""

    y: Any
    u: Any
    t: Any

    def part(self, start: int, stop: int | None = None) -> "Rows":
        """The rows from `start` up to `stop`."""
        return Rows(*(None if column is None else column[start:stop] for column in self))


def padded(rows: Rows, length: int, dt: float) -> Rows:
    """`rows` filled up to `length` with copies of the last row, dt apart. What follows from those is dropped."""
    count = len(rows.y)
    if count == length:
        return rows
    picks = np.minimum(np.arange(length), count - 1)
    filled = jax.tree.map(lambda column: column[picks], rows)
    return filled._replace(t=filled.t + (np.arange(length) - picks) * dt)


def pieces(rows: Rows, dt: float, length: int = PIECE) -> Iterator[tuple[Rows, int]]:
    """Each piece of `rows`, and how many of its rows are real."""
    rows = jax.tree.map(lambda column: np.asarray(column, dtype=jnp.result_type(float)), rows)
    for start in range(0, len(rows.y), length):
        piece = rows.part(start, start + length)
        yield padded(piece, length, dt), len(piece.y)


def scan(block: Block, state: Any, rows: Rows, save: Saved = None, count: Any = None) -> tuple[Any, Any]:
    """The state of `block` after `rows`, or the first `count`, and its stacked outputs with the fields to `save`."""
    block, rows = at_precision((block, rows))

    def step(state: Any, row: Rows) -> tuple[Any, Any]:
        state, output = block.step(state, row.y, default_inputs(block.plant) if row.u is None else row.u, row.t)
        if save is None:
            return state, output
        for name in save:
            position(name, output._fields, "field to save:")
        return state, output._replace(**{name: None for name in output._fields if name not in (*save, "status")})

    def step_if_real(state: Any, numbered: tuple[Any, Rows]) -> tuple[Any, Any]:
        after, output = step(state, numbered[1])
        return jax.tree.map(lambda new, old: jnp.where(numbered[0] < count, new, old), after, state), output

    if count is None:
        return lax.scan(step, state, rows)
    return lax.scan(step_if_real, state, (jnp.arange(len(rows.y)), rows))


@jax.jit
def initial_state(block: Block) -> Any:
    """`block.init()`, in one compiled call and with the types that a scan would give it."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.result_type(leaf)), at_precision(block).init())


@functools.cache
def _piece_runner(save: Saved) -> Tiled:
    return Tiled(lambda shared, own: scan(shared[0], own[0], own[1], save, shared[1]))


def run_pieces(
    block: Block, rows: Rows, save: Saved = None, *, state: Any = None, length: int = PIECE, brief: bool = False
) -> Iterator[tuple[Any, Any]]:
    """For each piece, the state after it and the outputs over it, as NumPy arrays.

    A `brief` run is not optimised: it compiles in half the time and runs at under half the speed.
    """
    runner = _piece_runner(save).alone_briefly if brief else _piece_runner(save).alone
    state = initial_state(block) if state is None else state
    for piece, count in pieces(rows, block.plant.dt, length):
        state, outputs = runner((block, np.int32(count)), (state, piece))
        yield state, jax.tree.map(lambda leaf, count=count: np.asarray(leaf)[:count], outputs)


def joined(outputs: list[Any]) -> Any:
    """The outputs of consecutive pieces as one."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)
