"""A continuous plant seen as a discrete one."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jax import Array

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.plant import Plant, require_plant


@dataclasses.dataclass(frozen=True)
class _Advance:
    """`plant.advance` as a transition. Those of equal plants compare equal, and so share compiled code."""

    structure: Any
    bounds: tuple[float, ...]

    def __call__(self, x: Array, u: Array, p: Any, t: Array) -> Array:
        # Of a plant's numbers, only the parameters and the bounds bear on where it moves.
        plant = jax.tree.unflatten(self.structure, [0.0] * self.structure.num_leaves)
        if self.bounds:
            plant = eqx.tree_at(lambda whole: whole.bounds, plant, _filled(plant.bounds, self.bounds))
        if plant.params:
            plant = eqx.tree_at(lambda whole: whole.params, plant, dict(p))
        return plant.advance(x, u, t)


def _filled(tree: Any, leaves: tuple[float, ...]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def discretise(plant: Plant) -> Plant:
    """The plant with a `transition` that integrates its `derivative` over one dt. A discrete plant stays as it is.

    A `StateFault` then adds to the state once per step, not to its rate of change, and a drifting fault is held over
    each step. The present dt, integrator and bounds are built in, so change those first; parameters stay free.
    """
    if require_plant(plant, "discretise").derivative is None:
        return plant
    if plant.algebraic:
        raise InputError("A plant with algebraic states cannot be discretised. Use it as it is, or give a transition.")
    if checks.is_traced(plant.bounds):
        raise InputError("A plant with bounds cannot be discretised inside jit, vmap or grad. Do it before.")
    bounds = tuple(float(bound) for bound in jax.tree.leaves(plant.bounds))
    return plant.replace(derivative=None, transition=_Advance(jax.tree.structure(plant), bounds))
