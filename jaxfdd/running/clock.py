"""The time from one row to the next."""

import enum
import functools
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxfdd.errors import InputError
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals.delays import Past, Switch, ahead, arriving, no_past, noted
from jaxfdd.model.signals.sensors import usable_inputs
from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.numerics.linalg import eps_of

STRETCH = 1.1
"""A gap of up to this many dt is crossed in one step, so jitter in the time stamps costs nothing."""
LONGEST_GAP = 1e6
"""In units of dt. A longer gap is nearly always a time column in the wrong unit."""
COARSEST_STAMP = 1.0
"""In units of dt. Past this, rounding can hide a whole row, so not even regular gaps can be recognised."""

Blocks = TypeVar("Blocks")


class Spacing(enum.Enum):
    """What is known of the gaps between rows before they are seen. Knowing more compiles to faster code."""

    REGULAR = "every gap is dt"
    SHORT = "no gap is much longer than dt"
    ANY = "nothing is known"


class Tick(NamedTuple):
    """What a block remembers of the previous row."""

    started: Flag
    t: Scalar
    u: Float[Array, " inputs"]
    past: Past | None = None  # Only for inputs with a dead time.


class Gap(NamedTuple):
    """The time that leads up to a row. It is never much longer than dt: a longer one is filled with empty rows.

    Attributes:
        start: the time of the row before.
        spans: its length, in units of dt.
        u: the inputs that reach the plant in it, which is later than they are logged if they have a dead time.
    """

    started: Flag  # False at the first row, where the gap is a placeholder whose result is dropped.
    start: Scalar
    spans: Scalar | float
    u: Float[Array, " inputs"]
    valid: Flag | bool
    row: Tick  # The row that it leads to.
    last_u: Float[Array, " inputs"]  # At the row before.
    switch: Switch | None


class Clock(eqx.Module):
    """Works out the gap before each row. The drivers tell every clock in a block how its rows are spaced."""

    spacing: Spacing = eqx.field(static=True, default=Spacing.ANY)

    def init(self, plant: Plant) -> Tick:
        """The tick before the first row."""
        return Tick(jnp.asarray(False), jnp.zeros(()), jnp.zeros(len(plant.inputs)), no_past(plant))

    def tick(self, plant: Plant, last: Tick, u: Float[Array, " inputs"], t: Scalar | None) -> tuple[Tick, Gap]:
        """This row's tick, and the gap that led to it."""
        regular = t is None or self.spacing is Spacing.REGULAR
        t = jnp.where(last.started, last.t + plant.dt, 0) if t is None else t
        start, held = jnp.where(last.started, last.t, t), usable_inputs(plant, jnp.where(last.started, last.u, u))
        spans, valid = (1.0, True) if regular else gap_length(plant, last, t, longest=2 * STRETCH)
        now = Tick(jnp.asarray(True), t, u, noted(plant, last.past, u, spans))
        row, (during, switch) = Tick(now.started, t, arriving(plant, now.past, u)), ahead(plant, last.past, held, spans)
        before = held if last.past is None else jnp.where(last.started, arriving(plant, last.past, held), row.u)
        if switch is not None:
            during = jnp.where(last.started, during, held)
        return now, Gap(last.started, start, spans, during, valid, row, before, switch)


def tick_after(plant: Plant, u: np.ndarray, t: np.ndarray) -> Tick:
    """What a block remembers after rows with these inputs and times."""
    reach = max((float(delay) for delay in plant.delays.values()), default=0.0) + 3 * plant.dt
    past, first = no_past(plant), int(np.searchsorted(t, t[-1] - reach))
    if past is not None:
        for now, spans in zip(u[first:], np.diff(t[first:], prepend=t[first]) / plant.dt, strict=True):
            past = _noted(plant, past, now, spans)
    return Tick(np.asarray(True), t[-1], u[-1], past)  # type: ignore[arg-type]


_noted = jax.jit(noted)


def gap_length(plant: Plant, last: Tick, t: Scalar, longest: float = LONGEST_GAP) -> tuple[Scalar, Flag]:
    """The time from `last` to `t` in units of dt, and whether that is valid. If not, and at the first row, it is 1."""
    spans = jnp.where(last.started, (t - last.t) / plant.dt, 1)
    # A gap that is a whole number of dt but for the rounding of its stamps counts as exactly that.
    whole, blur = jnp.round(spans), stamp_error(t, plant.dt, eps_of(t))
    spans = jnp.where(jnp.abs(spans - whole) <= blur, whole, spans)
    valid = (spans >= 0) & (spans <= longest) & (blur <= COARSEST_STAMP)
    return jnp.where(valid, spans, 1), valid


def stamp_error(t: Any, dt: float, eps: float) -> Any:
    """How far rounding can move a gap that ends at `t`, in units of dt."""
    return 2 * eps * (abs(t) / dt + 1)


@functools.cache
def _precision(x64: bool) -> tuple[Any, float]:
    dtype: Any = np.dtype(np.float64 if x64 else np.float32)
    return dtype, float(np.finfo(dtype).eps)


def check_resolution(t: float, dt: float, coarsest: float) -> None:
    """Refuse a time at which the current precision blurs gaps by more than `coarsest` × dt."""
    precision, eps = _precision(jax.config.read("jax_enable_x64"))
    # A stamp that is not even finite is for the status to report.
    if coarsest < stamp_error(t, dt, eps) < np.inf:
        remedy = ", or switch on float64: jax.config.update('jax_enable_x64', True)" if precision == np.float32 else ""
        raise InputError(
            f"{precision} cannot resolve gaps of dt = {dt:g} at t = {t:g}. Count time from the first row{remedy}."
        )


def with_spacing(block: Blocks, spacing: Spacing) -> Blocks:
    """`block` with every clock in it set to `spacing`."""
    return jax.tree.map(lambda node: Clock(spacing) if _is_clock(node) else node, block, is_leaf=_is_clock)


def spacing_of(block: PyTree) -> Spacing | None:
    """What the clocks in `block` have been told, if it has any."""
    return next((node.spacing for node in jax.tree.leaves(block, is_leaf=_is_clock) if _is_clock(node)), None)


def last_tick(state: PyTree) -> Tick | None:
    """What a block's `state` remembers of the previous row, however deep in it."""
    return next(filter(_is_tick, jax.tree.leaves(state, is_leaf=_is_tick)), None)


def _is_clock(node: object) -> bool:
    return isinstance(node, Clock)


def _is_tick(node: object) -> bool:
    return isinstance(node, Tick)
