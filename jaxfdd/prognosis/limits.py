"""The limits that a forecast watches, on outputs and on states, and when paths first cross them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.model.core.structure import layout_of, sensor_fault_states
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.simulation.simulate import SimulatedRow


class Limit(NamedTuple):
    """One side of the limits of an output or a state."""

    name: str
    column: int  # Among the `watched_values`.
    upper: bool


def limits_of(plant: Plant) -> list[Limit]:
    """Every limit of `plant`, in the order of its outputs and then of its states."""
    return [
        Limit(name, column, bool(side))
        for column, name in enumerate((*plant.outputs, *_limited_states(plant)))
        for side, value in enumerate(plant.limits.get(name, ()))
        if value is not None
    ]


def _limited_states(plant: Plant) -> list[str]:
    """A name that an output and a state share stands for the output."""
    return [name for name in plant.states if name in plant.limits and name not in plant.outputs]


def true_outputs(
    plant: Plant, x: Float[Array, " states"], u: Float[Array, " inputs"], t: Scalar
) -> Float[Array, " outputs"]:
    """What sound sensors would read. A tank overflows at its true level, whatever a biased sensor says."""
    return plant.observe(jnp.where(np.isin(np.arange(len(x)), sensor_fault_states(plant)), 0, x), u, t)


def watched_values(real: Plant, row: SimulatedRow) -> Float[Array, " watched"]:
    """The true outputs in a row of the simulated plant `real`, and then the states that have limits."""
    # A stuck actuator is already part of the inputs that act.
    levels = jnp.where(np.array([kind_of(site).sticks for site in layout_of(real).sites], bool), 0, row.faults)
    state = jnp.concatenate([row.x, levels, jnp.zeros_like(levels)])
    limited = [state[real.states.index(name)][None] for name in _limited_states(real)]
    return jnp.concatenate([true_outputs(real, state, row.acting, row.t), *limited])


def beyond_limits(plant: Plant, values: Float[Array, "*batch watched"]) -> Bool[Array, "*batch limits"]:
    """Whether the watched `values`, on their last axis, are past each limit."""
    beyond = [
        (jnp.greater if upper else jnp.less)(values[..., column], plant.limits[name][upper])
        for name, column, upper in limits_of(plant)
    ]
    return jnp.stack(beyond, axis=-1) if beyond else jnp.zeros((*values.shape[:-1], 0), bool)


def first_crossings(
    plant: Plant, paths: Float[Array, "paths rows watched"]
) -> tuple[Float[Array, " limits"], Float[Array, "limits 3"]]:
    """For each limit, the probability of crossing it, and the rows by which 5, 50 and 95 % of `paths` have.

    A quantile that lies past the horizon is infinite. A path that broke down before crossing counts for nothing.
    """
    beyond, rows = beyond_limits(plant, paths), jnp.arange(paths.shape[1], dtype=float)
    first = jnp.min(jnp.where(beyond, rows[None, :, None], np.inf), axis=1)
    counted = jnp.sum(jnp.isfinite(first) | jnp.all(jnp.isfinite(paths), axis=(1, 2))[:, None], axis=0, dtype=float)
    reached = jnp.sum(first[:, None] <= rows[None, :, None], axis=0, dtype=float) / counted[None]
    enough = reached[None] >= np.array([0.05, 0.5, 0.95])[:, None, None] - 1e-6
    return reached[-1], jnp.min(jnp.where(enough, rows[None, :, None], np.inf), axis=1).T
