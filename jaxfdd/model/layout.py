"""The augmented state. This is the only place that knows its order:

    [ physical states | a level for each fault | a slope for each, if they drift ]

The physical states are those that the user declared, then any that hold delayed outputs, then the hidden ones of its
uncertainty. Levels and slopes are *carried*: they move linearly and by themselves, so filters need not push them
through the model.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfdd.numerics.arrays import Scalar


class Site(NamedTuple):
    """Where a fault acts: an index into the outputs, inputs or states, or a parameter's name."""

    category: str
    target: Any
    kind: str
    entry: tuple[int, ...] = ()  # Within a parameter that is an array.


@dataclasses.dataclass(frozen=True)
class StateLayout:
    """Where the parts of a state vector lie. `layout_of(plant)` gives a plant's."""

    physical: int
    dt: float
    sites: tuple[Site, ...] = ()
    drifting: bool = False

    @property
    def faults(self) -> int:
        """How many faults are appended."""
        return len(self.sites)

    @property
    def size(self) -> int:
        """The length of the whole state."""
        return self.physical + self.faults * (2 if self.drifting else 1)

    @property
    def levels(self) -> slice:
        """The places of the faults' sizes."""
        return slice(self.physical, self.physical + self.faults)

    @property
    def slopes(self) -> slice:
        """The places of their rates of change; none unless they drift."""
        return slice(self.levels.stop, self.size)

    @property
    def carried(self) -> slice:
        """The places of the levels and the slopes together."""
        return slice(self.physical, None)

    def levels_of(self, carried: Float[Array, " carried *columns"]) -> Float[Array, " faults *columns"]:
        """The levels among the carried states."""
        return carried[: self.faults]

    def slopes_of(self, carried: Float[Array, " carried *columns"]) -> Float[Array, " slopes *columns"]:
        """The slopes among the carried states."""
        return carried[self.faults :]

    def carried_names(self, faults: Sequence[str]) -> list[str]:
        """The names of the carried states, given those of the faults."""
        return [*faults, *(f"{name}:rate" for name in faults if self.drifting)]

    def carry(
        self, carried: Float[Array, " carried *columns"], elapsed: Scalar | float
    ) -> Float[Array, " carried *columns"]:
        """The carried states after `elapsed` time."""
        if not self.drifting:
            return carried
        levels, slopes = self.levels_of(carried), self.slopes_of(carried)
        return carried_from(levels + elapsed * slopes, slopes)


def carried_from(
    levels: Float[Array, " faults *columns"], slopes: Float[Array, " faults *columns"]
) -> Float[Array, " carried *columns"]:
    """The carried states of drifting faults, or any other values that go with them."""
    return jnp.concatenate([levels, slopes])
