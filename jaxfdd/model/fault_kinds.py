"""What each kind of fault is: how it is declared, how it acts on a value, and how its size is told."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
from jax import Array

# An actuator that has lost more than this cannot be made up for by a command that the plant could have had.
_LEAST_GAIN = 0.25
_Action = Callable[[Array, Array], Array]


def _unchanged(value: Array, size: Array) -> Array:
    return value


def _added(value: Array, size: Array) -> Array:
    return value + size


@dataclasses.dataclass(frozen=True, kw_only=True)
class FaultKind:
    """One row of the table below. `kind_of` finds a fault's."""

    # Declaring it.
    name: str  # As in `kind=`.
    category: str | None = None  # That of its target, if it cannot have any other.
    default_size: float | None = None
    refused: tuple[str, ...] = ()  # The arguments of `Fault` that mean nothing for it.

    # What it does.
    apply: _Action  # Of a value and a size, as the equations see it. A size of zero must change nothing.
    undo: _Action | None = None  # Its inverse, if it has one.
    is_shift: bool = False  # Whether any filter can estimate it as a state.
    is_offset: bool = False  # Whether it adds the same whatever the value is.
    spoils_readings: bool = False
    sticks: bool = False  # Whether it holds its target where it is, so that the log decides how far off that gets.

    # Injecting it.
    can_be_injected: bool = True
    least_size: float = -math.inf  # Below it, a size has no meaning.

    # Telling it.
    has_size: bool = True
    phrase: str = "size {size}"  # In the sentence about an event.
    in_target_units: bool = False
    multiple_of_healthy: str | None = None  # If its size is told as the factor 1 + f, the words after that figure.


ADDITIVE = FaultKind(
    name="additive",
    apply=_added,
    undo=lambda value, size: value - size,
    is_shift=True,
    is_offset=True,
    in_target_units=True,
)
GAIN = FaultKind(
    name="gain",
    apply=lambda value, size: value * (1 + size),
    undo=lambda value, size: value / jnp.maximum(1 + size, _LEAST_GAIN),
    is_shift=True,
)
STUCK_ACTUATOR = FaultKind(
    name="stuck",
    category="actuator",
    refused=("rate", "time_constant", "bounds"),
    apply=_added,  # Its size is how far it stands off its command.
    sticks=True,
    phrase="{size} off its command",
    in_target_units=True,
)
STUCK_SENSOR = FaultKind(
    name="stuck",
    category="sensor",
    default_size=1.0,  # Stuck or not.
    refused=("rate", "time_constant", "bounds", "size", "min_size"),
    apply=_unchanged,
    spoils_readings=True,
    sticks=True,
    has_size=False,
    phrase="repeating its reading",
)
NOISE = FaultKind(
    name="noise",
    category="sensor",
    default_size=2.0,  # Three times as noisy.
    refused=("rate", "time_constant"),
    apply=_unchanged,
    spoils_readings=True,
    least_size=-1.0,
    phrase="{size}",
    multiple_of_healthy="times as noisy",
)
LEARNT = FaultKind(
    name="learnt",
    category="learnt",
    apply=_unchanged,
    can_be_injected=False,
    has_size=False,
    phrase="like the logs that it was learnt from",
)
_KINDS = (ADDITIVE, GAIN, STUCK_ACTUATOR, STUCK_SENSOR, NOISE, LEARNT)
NAMED_BY_KIND = {kind.name for kind in _KINDS if kind.can_be_injected and not kind.is_shift}
"""Faults of these kinds are called "kind:target", and the others "category:target"."""


class _FaultOrSite(Protocol):
    @property
    def category(self) -> str: ...
    @property
    def kind(self) -> str: ...


def kind_of(fault: _FaultOrSite) -> FaultKind:
    """The kind of a `Fault`, or of the `Site` at which one acts."""
    return kinds_on(fault.category)[fault.kind]


@functools.cache
def kinds_on(category: str) -> dict[str, FaultKind]:
    """The kinds that a target of this category can have, by name."""
    return {kind.name: kind for kind in _KINDS if kind.category in (None, category)}
