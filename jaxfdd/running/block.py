"""Blocks: anything that runs over time, one row at a time."""

import abc
import enum
import functools
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfdd.errors import InputError, Status
from jaxfdd.model.log import channels, named_rows
from jaxfdd.model.plant import Plant
from jaxfdd.model.times import in_unit, time_kind
from jaxfdd.numerics.linalg import rounding
from jaxfdd.running.flattening import flattened

LONGEST_GAP = 1e6
"""In units of dt. A longer gap is nearly always a time column in the wrong unit."""

# In units of dt. Past this, rounding can hide a whole row, so not even regular gaps can be recognised.
_COARSEST_STAMP = 1.0


class Block(eqx.Module):
    """The interface that `run`, `run_batch` and a live stream drive.

    A block has a `plant`, which fixes the shapes of its rows. Its output is a `NamedTuple` of arrays.
    """

    if TYPE_CHECKING:  # A field or a property will do, which type checkers cannot tell from AbstractVar.

        @property
        def plant(self) -> Plant: ...
    else:
        plant: eqx.AbstractVar[Plant]

    @abc.abstractmethod
    def init(self) -> Any:
        """The state before the first row."""

    @abc.abstractmethod
    def step(self, state: Any, y: Any, u: Any = None, t: Any = None) -> tuple[Any, Any]:
        """Take one row; return the next state and that row's output. A pure function.

        Without `t`, the row comes one dt after the last. Without `u`, it has the plant's `u0`, or zeros.
        """


class _Method:
    """A method that binds as a pytree, as Equinox's do, but without building a module, which costs more than a row."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __get__(self, block: Block | None, owner: type | None = None) -> Callable[..., Any]:
        return self._function if block is None else jax.tree_util.Partial(self._function, block)


def row_step(method: Callable[[Any, Any, Array, Array, Array | None], Any]) -> Any:
    """Decorate a block's `step`: compile it, and let it take rows as users have them."""

    @jax.jit(static_argnums=1)
    def compiled(leaves: list[Any], structure: Any, state: Any, y: Any, u: Any, t: Any) -> Any:
        self = jax.tree.unflatten(structure, leaves)
        plant = self.plant
        y = channels(jnp.asarray(y, dtype=float), plant.outputs, "y", ())
        u = default_inputs(plant) if u is None else channels(jnp.asarray(u, dtype=float), plant.inputs, "u", ())
        return method(at_precision(self), state, y, u, None if t is None else jnp.asarray(t, dtype=float))

    @functools.wraps(method)
    def step(self: Block, state: Any, y: Any, u: Any = None, t: Any = None) -> Any:
        if t is not None and type(t) is not float and time_kind(t):
            t = float(in_unit(t, self.plant.time_unit, "t"))
        if t is not None and isinstance(t, numbers.Real):
            check_resolution(float(t), self.plant.dt, _COARSEST_STAMP)
        return compiled(*flattened(self), state, _row(self, y, "y"), _row(self, u, "u"), t)

    return _Method(step)


def _row(block: Block, values: Any, what: str) -> Any:
    ready = values is None or (type(values) is np.ndarray and values.dtype.kind == "f") or isinstance(values, Array)
    return values if ready else named_rows(values, block.plant.outputs if what == "y" else block.plant.inputs, what, 0)


def default_inputs(plant: Plant) -> Array:
    """The inputs of a row that gives none."""
    return jnp.zeros(len(plant.inputs)) if plant.u0 is None else jnp.asarray(plant.u0, dtype=float)


def at_precision(tree: Any) -> Any:
    """`tree` with its floats at the current precision, which may have changed since it was built."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype=float) if jnp.issubdtype(jnp.result_type(leaf), np.floating) else leaf,
        tree,
    )


@jax.jit
def initial_state(block: Block) -> Any:
    """`block.init()`, in one compiled call and with the types that a scan would give it."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.result_type(leaf)), at_precision(block).init())


class Spacing(enum.Enum):
    """What is known of the gaps between rows before they are seen. Knowing more compiles to faster code."""

    REGULAR = "every gap is dt"
    SHORT = "no gap is much longer than dt"
    ANY = "nothing is known"


class Tick(NamedTuple):
    """What a block remembers of the previous row."""

    started: Array
    t: Array
    u: Array


class Gap(NamedTuple):
    """The stretch of time that leads up to a row: `spans` × dt from `start`, with the input `u` held."""

    started: Array  # False at the first row, where the gap is a placeholder whose result is dropped.
    start: Array
    spans: Array | float
    u: Array
    short: bool
    valid: Array | bool
    row: Tick  # The row that it leads to.


class Clock(eqx.Module):
    """Works out the gap before each row. The drivers tell every clock in a block how its rows are spaced."""

    spacing: Spacing = eqx.field(static=True, default=Spacing.ANY)

    def init(self, plant: Plant) -> Tick:
        """The tick before the first row."""
        return Tick(jnp.asarray(False), jnp.zeros(()), jnp.zeros(len(plant.inputs)))

    def tick(self, plant: Plant, last: Tick, u: Array, t: Array | None) -> tuple[Tick, Gap]:
        """This row's tick, and the gap that led to it."""
        regular = t is None or self.spacing is Spacing.REGULAR
        t = jnp.where(last.started, last.t + plant.dt, 0) if t is None else t
        start, held = jnp.where(last.started, last.t, t), jnp.where(last.started, last.u, u)
        now = Tick(jnp.asarray(True), t, u)
        if regular:
            return now, Gap(last.started, start, 1.0, held, True, True, now)
        spans = jnp.where(last.started, (t - start) / plant.dt, 1)
        # A gap that is a whole number of dt but for the rounding of its stamps counts as exactly that.
        whole, blur = jnp.round(spans), stamp_error(t, plant.dt, rounding(t))
        spans = jnp.where(jnp.abs(spans - whole) <= blur, whole, spans)
        valid = (spans >= 0) & (spans <= LONGEST_GAP) & (blur <= _COARSEST_STAMP)
        return now, Gap(
            last.started, start, jnp.where(valid, spans, 1), held, self.spacing is Spacing.SHORT, valid, now
        )


def stamp_error(t: Any, dt: float, eps: float) -> Any:
    """How far rounding can move a gap that ends at `t`, in units of dt."""
    return 2 * eps * (abs(t) / dt + 1)


def check_resolution(t: float, dt: float, coarsest: float) -> None:
    """Refuse a time at which the current precision blurs gaps by more than `coarsest` × dt."""
    precision = jnp.result_type(float)
    # A stamp that is not even finite is for the status to report.
    if coarsest < stamp_error(t, dt, float(jnp.finfo(precision).eps)) < np.inf:
        remedy = ", or switch on float64: jax.config.update('jax_enable_x64', True)" if precision == np.float32 else ""
        raise InputError(
            f"{precision} cannot resolve gaps of dt = {dt:g} at t = {t:g}. Count time from the first row{remedy}."
        )


def with_spacing(block: Any, spacing: Spacing) -> Any:
    """`block` with every clock in it set to `spacing`."""

    def is_clock(node: Any) -> bool:
        return isinstance(node, Clock)

    return jax.tree.map(lambda node: Clock(spacing) if is_clock(node) else node, block, is_leaf=is_clock)


def first_failure(status: Array, *checks: tuple[Array | bool, Status]) -> Array:
    """`status` if it is already a failure, else the code of the first (sound, code) pair that is not sound."""
    for sound, code in checks:
        status = jnp.where((status == 0) & ~jnp.asarray(sound), jnp.int8(code), status)
    return status
