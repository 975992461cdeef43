"""States and outputs that wrap around. Each function changes nothing in a plant that declares no angles."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfdd.errors import position
from jaxfdd.model import checks
from jaxfdd.model.core.state_space import StateSpace
from jaxfdd.numerics.arrays import Integer


def checked_angles(given: str | Iterable[str] | Mapping[str, float], signals: Sequence[str]) -> dict[str, float]:
    """The period of each angle, by name."""
    periods = given if isinstance(given, Mapping) else dict.fromkeys(checks.names(given, "angles"), 2 * math.pi)
    for name in periods:
        position(name, list(dict.fromkeys(signals)), "state or output in angles:")
    return {name: float(checks.positive(period, f"The period of {name}")) for name, period in periods.items()}


def periods_of(plant: StateSpace, names: Sequence[str]) -> Float[np.ndarray, " names"]:
    """The period of each of these signals, or zero."""
    declared = plant.angles
    return np.array([declared.get(name, 0.0) for name in names])


def wrapped(
    values: Float[Array, "*batch leading"], periods: Float[np.ndarray, " signals"]
) -> Float[Array, "*batch leading"]:
    """`values`, with each angle along the last axis brought within half a period of zero."""
    if not periods.any():
        return values
    periods = periods[: values.shape[-1]].reshape(*[1] * (values.ndim - 1), -1)
    turns = lax.stop_gradient(jnp.round(values / np.where(periods > 0, periods, 1)))
    return jnp.where(periods > 0, values - turns * periods, values)


def wrapped_states(plant: StateSpace, x: Float[Array, "*batch leading"]) -> Float[Array, "*batch leading"]:
    """A state, its leading entries, or a difference of two, wrapped."""
    return wrapped(x, periods_of(plant, plant.states))


def wrapped_outputs(plant: StateSpace, y: Float[Array, "*batch outputs"]) -> Float[Array, "*batch outputs"]:
    """Outputs, or a difference of them, wrapped."""
    return wrapped(y, periods_of(plant, plant.outputs))


def on_one_turn(
    plant: StateSpace, states: Float[Array, "members states"], first: Integer | int
) -> Float[Array, "members states"]:
    """A stack of states with each angle on the turn of that in state number `first`, so that they can be averaged."""
    if not (periods := periods_of(plant, plant.states)).any():
        return states
    near = states[first][None]
    return jnp.where(periods[None] > 0, near + wrapped(states - near, periods), states)


def without_jumps(
    function: Callable[[Array], Array], at: Float[Array, " states"], periods: Float[np.ndarray, " signals"]
) -> Callable[[Array], Array]:
    """`function`, with each angle on the turn nearest to its tangent at `at`, so that its values can be averaged."""
    if not periods.any():
        return function
    slopes, value = lax.stop_gradient(jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(at))

    def continuous(x: Array) -> Array:
        values = function(x)
        off = lax.stop_gradient(values - value - slopes @ (x - at))
        return jnp.where(periods[: len(values)] > 0, values + (wrapped(off, periods) - off), values)

    return continuous
