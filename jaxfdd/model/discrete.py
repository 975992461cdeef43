"""A continuous plant seen as a discrete one."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxfdd.errors import InputError
from jaxfdd.model.plant import Plant, require_plant


@dataclasses.dataclass(frozen=True)
class _Advance:
    """`plant.advance` as a transition. Its numbers show in its trace, so only the structure need be compared."""

    plant: Plant = dataclasses.field(compare=False)
    structure: Any

    def __call__(self, x: Array, u: Array, p: Any, t: Array) -> Array:
        return self.plant.replace(params={name: p[name] for name in self.plant.params}).advance(x, u, t)


def discretise(plant: Plant) -> Plant:
    """The plant with a `transition` that integrates its `derivative` over one dt. A discrete plant stays as it is.

    A `StateFault` then adds to the state once per step, not to its rate of change, and a drifting fault is held over
    each step. The present dt, integrator and bounds are built in, so change those first; parameters stay free.
    """
    if require_plant(plant, "discretise").derivative is None:
        return plant
    if plant.algebraic:
        raise InputError("A plant with algebraic states cannot be discretised. Use it as it is, or give a transition.")
    return plant.replace(derivative=None, transition=_Advance(plant, jax.tree.structure(plant)))
