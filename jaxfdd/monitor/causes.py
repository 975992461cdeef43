"""What could have changed: each declared fault, then each state's equation and each output that none stands for."""

from itertools import compress
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfdd.model import checks
from jaxfdd.model.faults import Fault
from jaxfdd.model.plant import Plant
from jaxfdd.model.structure import is_in_transit


class Causes(eqx.Module):
    """How a unit step in each cause enters the plant. Causes are along the last axis.

    The unit of a declared fault is its typical size. That of an undeclared cause only keeps its sums in range.
    """

    levels: Array  # What it adds to the level of each declared fault.
    states: Array  # What it adds to each state in one dt.
    outputs: Array  # What it adds to each output.
    sizes: Array
    min_sizes: Array
    bounds: Array | None  # Low and high for each declared fault, if any has bounds.
    undeclared: tuple[str, ...] = eqx.field(static=True)  # Such as "state:level".

    def __init__(self, plant: Plant) -> None:
        numbers: Any = jnp if checks.is_traced(plant) else np
        faults, physical = plant.faults, len(plant.states)
        covered = {(fault.category, fault.target) for fault in faults if fault.kind == "additive"}
        # An algebraic state is solved for, so nothing can be added to it.
        covered |= {("state", name) for name in (*plant.algebraic, *compress(plant.states, is_in_transit(plant)))}
        sites = [("state", name) for name in plant.states] + [("sensor", name) for name in plant.outputs]
        others = [i for i, site in enumerate(sites) if site not in covered]
        self.undeclared = tuple(":".join(sites[i]) for i in others)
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

    def room(self, mean: Array) -> Array:
        """The least and the greatest step in each declared fault from the estimate `mean`: [2, faults], in units."""
        assert self.bounds is not None
        return (self.bounds - fault_levels(mean, len(self.sizes))[None]) / self.sizes[None]

    def feasible(self, steps: Array, mean: Array) -> Array:
        """`steps`, one for each cause, cut so that the faults in the estimate `mean` stay within their bounds."""
        if self.bounds is None:
            return steps
        (low, high), others = self.room(mean), (0, len(steps) - len(self.sizes))
        low, high = jnp.pad(low, others, constant_values=-np.inf), jnp.pad(high, others, constant_values=np.inf)
        return jnp.clip(steps, low, high)


def _dead_zone(plant: Plant, fault: Fault, numbers: Any) -> Any:
    """A logger may round or cut off, so an offset within half a sensor's step is no fault."""
    if (fault.category, fault.kind) != ("sensor", "additive") or fault.target not in plant.resolution:
        return fault.min_size
    return numbers.where(fault.min_size > 0, numbers.maximum(fault.min_size, plant.resolution[fault.target] / 2), 0)


def level_places(faults: int) -> slice:
    """Where the faults' levels are in the monitor's state, which is the plant's own, then levels, then slopes."""
    return slice(-2 * faults, -faults)


def fault_levels(state: Array, faults: int) -> Array:
    """The faults' levels along the last axis."""
    return state[..., level_places(faults)]


def fault_slopes(state: Array, faults: int) -> Array:
    """The faults' slopes along the last axis."""
    return state[..., -faults:]
