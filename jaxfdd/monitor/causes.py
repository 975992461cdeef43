"""What could have changed: each declared fault, then each state's equation and each output that none stands for."""

from itertools import compress
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model import checks
from jaxfdd.model.faults import Fault
from jaxfdd.model.layout import StateLayout
from jaxfdd.model.plant import Plant
from jaxfdd.model.structure import is_in_transit
from jaxfdd.numerics.arrays import Scalar


class Causes(eqx.Module):
    """How a unit step in each cause enters the plant. Causes are along the last axis.

    The unit of a declared fault is its typical size. That of an undeclared cause only keeps its sums in range.
    """

    levels: Float[Array, "faults causes"]  # What it adds to the level of each declared fault.
    states: Float[Array, "physical causes"]  # What it adds to each state in one dt.
    outputs: Float[Array, "outputs causes"]  # What it adds to each output.
    sizes: Float[Array, " faults"]
    min_sizes: Float[Array, " faults"]
    bounds: Float[Array, "2 faults"] | None  # Low and high for each declared fault, if any has bounds.
    undeclared: tuple[str, ...] = eqx.field(static=True)  # Such as "state:level".
    layout: StateLayout = eqx.field(static=True)  # Of the monitor's filters: with a level and a slope for each fault.

    def __init__(self, plant: Plant, layout: StateLayout) -> None:
        numbers, undeclared = jnp if checks.is_traced(plant) else np, undeclared_causes(plant)
        faults, physical, others = plant.faults, layout.physical, list(undeclared.values())
        self.undeclared, self.layout = tuple(undeclared), layout
        variances = numbers.concatenate([numbers.diag(plant.P0) + numbers.diag(plant.Q), numbers.diag(plant.R)])
        units = numbers.diag(numbers.sqrt(numbers.where(variances > 0, variances, 1)))[:, np.array(others, int)]
        effects = numbers.pad(units, ((0, 0), (len(faults), 0)))
        sizes = numbers.array([fault.size for fault in faults])
        self.levels = checks.stored(numbers.pad(numbers.diag(sizes), ((0, 0), (0, len(others)))))
        self.states, self.outputs = checks.stored(effects[:physical]), checks.stored(effects[physical:])
        self.sizes = checks.stored(sizes)
        self.min_sizes = checks.stored(numbers.array([_dead_zone(plant, fault, numbers) for fault in faults]))
        self.bounds = None
        if any(fault.bounds is not None for fault in faults):
            self.bounds = checks.stored(numbers.array([fault.range for fault in faults]).T)

    def room(self, mean: Float[Array, " states"]) -> Float[Array, "2 faults"]:
        """The least and the greatest step in each declared fault from the estimate `mean`, in units."""
        assert self.bounds is not None
        return (self.bounds - mean[self.layout.levels][None]) / self.sizes[None]

    def feasible(self, steps: Float[Array, " causes"], mean: Float[Array, " states"]) -> Float[Array, " causes"]:
        """`steps`, one for each cause, cut so that the faults in the estimate `mean` stay within their bounds."""
        if self.bounds is None:
            return steps
        (low, high), others = self.room(mean), (0, len(steps) - len(self.sizes))
        low, high = jnp.pad(low, others, constant_values=-np.inf), jnp.pad(high, others, constant_values=np.inf)
        return jnp.clip(steps, low, high)


def undeclared_causes(plant: Plant) -> dict[str, int]:
    """The states and outputs that no additive fault stands for: by name, the place of each among the signals."""
    covered = {(fault.category, fault.target) for fault in plant.faults if fault.kind == "additive"}
    # An algebraic state is solved for, so nothing can be added to it.
    covered |= {("state", name) for name in (*plant.algebraic, *compress(plant.states, is_in_transit(plant)))}
    sites = [("state", name) for name in plant.states] + [("sensor", name) for name in plant.outputs]
    return {":".join(site): place for place, site in enumerate(sites) if site not in covered}


def _dead_zone(plant: Plant, fault: Fault, numbers: ModuleType) -> Scalar:
    """A logger may round or cut off, so an offset within half a sensor's step is no fault."""
    if (fault.category, fault.kind) != ("sensor", "additive") or fault.target not in plant.resolution:
        return fault.min_size
    return numbers.where(fault.min_size > 0, numbers.maximum(fault.min_size, plant.resolution[fault.target] / 2), 0)


def padding(layout: StateLayout, places: slice) -> tuple[int, int]:
    """The widths by which `jnp.pad` makes a whole state of values that belong at these `places`."""
    return places.start, layout.size - places.stop
