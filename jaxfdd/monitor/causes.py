"""What could have changed: each declared fault, then each state's equation and each output that none stands for."""

from itertools import compress
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model import checks
from jaxfdd.model.core.structure import is_added, is_hidden
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.faults import Fault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar


class Causes(eqx.Module):
    """The unit of each cause, and the limits on its size.

    The unit of a declared fault is its typical size. That of an undeclared cause only keeps its
    sums in range.
    """

    sizes: Float[Array, " faults"]
    min_sizes: Float[Array, " faults"]
    bounds: Float[Array, "2 faults"] | None  # Low and high for each declared fault, if any has bounds.
    signal_units: Float[Array, " undeclared"]
    signals: tuple[int, ...] = eqx.field(static=True)  # Where each undeclared cause acts.
    physical: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    is_exact: bool = eqx.field(static=True)  # Whether nothing says that the model errs on some days.

    def __init__(self, plant: Plant) -> None:
        numbers = jnp if checks.is_traced(plant) else np
        faults = plant.faults
        self.physical = len(plant.states)
        self.outputs = len(plant.outputs)
        self.is_exact = not (is_hidden(plant).any() or (plant.levels is not None and plant.levels.min_sizes))
        self.sizes = checks.stored(numbers.array([fault.size for fault in faults]))
        self.min_sizes = checks.stored(numbers.array([_dead_zone(plant, fault, numbers) for fault in faults]))
        self.bounds = None
        if any(fault.bounds is not None for fault in faults):
            self.bounds = checks.stored(numbers.array([fault.range for fault in faults]).T)
        self.signals = tuple(undeclared_causes(plant).values())
        variances = numbers.concatenate([numbers.diag(plant.P0) + numbers.diag(plant.Q), numbers.diag(plant.R)])
        units = numbers.sqrt(numbers.where(variances > 0, variances, 1))
        self.signal_units = checks.stored(units[np.array(self.signals, int)])

    @property
    def faults(self) -> int:
        """How many are declared."""
        return len(self.sizes)

    @property
    def undeclared_effects(self) -> Float[Array, "signals undeclared"]:
        """What a unit of each undeclared cause adds to each state in one dt, then to each output."""
        acts = np.arange(self.physical + self.outputs)[:, None] == np.array(self.signals, int)
        return jnp.where(acts, self.signal_units[None], 0)

    def absorbed(self, sizes: Float[Array, " faults"]) -> Float[Array, " faults"]:
        """As much of these `sizes` as a step may be counted from. A return to zero must stay well within the zone."""
        return jnp.clip(sizes, -self.min_sizes / 2, self.min_sizes / 2)

    def room(self, sizes: Float[Array, " faults"]) -> Float[Array, "2 faults"] | None:
        """The least and the greatest step in each declared fault from these `sizes`, in units."""
        if self.bounds is None:
            return None
        return (self.bounds - sizes[None]) / self.sizes[None]


def undeclared_causes(plant: Plant) -> dict[str, int]:
    """The states and outputs that no additive fault stands for: by name, the place of each among the signals."""
    covered = {(fault.category, fault.target) for fault in plant.faults if kind_of(fault).is_offset}
    # An algebraic state is solved for, so nothing can be added to it.
    covered |= {("state", name) for name in (*plant.algebraic, *compress(plant.states, is_added(plant)))}
    sites = [("state", name) for name in plant.states] + [("sensor", name) for name in plant.outputs]
    return {":".join(site): place for place, site in enumerate(sites) if site not in covered}


def _dead_zone(plant: Plant, fault: Fault, numbers: ModuleType) -> Scalar:
    """A logger may round or cut off, so an offset within half a sensor's step is no fault."""
    if fault.category != "sensor" or not kind_of(fault).is_offset or fault.target not in plant.resolution:
        return fault.min_size
    return numbers.where(fault.min_size > 0, numbers.maximum(fault.min_size, plant.resolution[fault.target] / 2), 0)
