"""A continuous plant seen as a discrete one."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.model.core.equations import Params
from jaxfdd.model.plant import Plant, require_plant
from jaxfdd.model.uncertainty import Uncertainty
from jaxfdd.numerics.arrays import Scalar


@dataclasses.dataclass(frozen=True)
class _Advance:
    """`plant.advance` as a transition. Its numbers show in its trace, so only the structure need be compared."""

    plant: Plant = dataclasses.field(compare=False)
    structure: PyTreeDef

    def __call__(
        self, x: Float[Array, " states"], u: Float[Array, " inputs"], p: Params, t: Scalar
    ) -> Float[Array, " states"]:
        return self.plant.replace(params={name: p[name] for name in self.plant.params}).advance(x, u, t)


def discretise(plant: Plant) -> Plant:
    """Turn a plant's `derivative` into a `transition` that integrates it over one `dt`.

    A `StateFault` then adds to the state once per step, not to its rate of change, and a drifting fault is held over
    each step. The present `dt`, integrator and bounds are built in, so change those first; parameters stay free.

    Args:
        plant: the model. Filters take a continuous one as it is, so they do not need this.

    Returns:
        The discrete plant. One that is already discrete comes back as it is.

    Raises:
        InputError: if a continuous plant has algebraic states.
    """
    if require_plant(plant, "discretise").derivative is None:
        return plant
    if plant.algebraic:
        raise InputError("A plant with algebraic states cannot be discretised. Use it as it is, or give a transition.")
    uncertainty = [_per_step(entry, plant.dt) for entry in plant.uncertainty]
    return plant.replace(
        uncertainty=uncertainty, derivative=None, transition=_Advance(plant, jax.tree.structure(plant))
    )


def _per_step(entry: Uncertainty, dt: float) -> Uncertainty:
    """What was added to a state's rate of change is now added to the state."""
    on_states = np.array([target.startswith("state:") for target in entry.targets])
    if on_states.any() and entry.kind == "gain":
        raise InputError(f"The gain on {entry.name} is one on a rate of change, which a discrete plant has not.")
    return eqx.tree_at(lambda own: own.spread, entry, entry.spread * np.where(on_states, dt, 1))
