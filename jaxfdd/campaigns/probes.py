"""The points at which a user's functions are compared. Stored files hold the values there, so they cannot change."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxfdd.model.core.structure import function_of, roles_of
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.description import Call
from jaxfdd.numerics.frozen import Frozen
from jaxfdd.simulation.controllers import Controller

_POINTS = 8


def times(rows: int, dt: float) -> Float[np.ndarray, " points"]:
    """Times that span so many rows."""
    return np.linspace(0, (rows - 1) * dt, _POINTS, dtype=jnp.result_type(float))


def states_and_inputs(plant: Plant) -> tuple[Float[np.ndarray, "points states"], Float[np.ndarray, "points inputs"]]:
    """Points around `x0` and `u0`."""
    usual = np.ones(len(plant.inputs)) if plant.u0 is None else plant.u0
    return _around(plant.x0), _around(usual)


def equations(plant: Plant, t: Float[np.ndarray, " points"]) -> list[Call]:
    """The calls of each of the plant's functions."""
    x, u = states_and_inputs(plant)
    params = jax.tree.map(lambda value: np.broadcast_to(value, (_POINTS, *value.shape)), plant.params)
    return [(function_of(plant, role), (x, u, params, t)) for role in roles_of(plant)]


def control(law: Frozen, controller: Controller) -> Call:
    """The call of a controller's first step."""
    y = _around(np.ones(len(controller.measures)))
    feedforward = _around(np.ones(len(controller.drives)))
    return Partial(_first_step, law, controller), (y, feedforward)


def _first_step(
    law: Frozen, controller: Controller, y: Float[Array, " measured"], feedforward: Float[Array, " driven"]
) -> PyTree[Array]:
    return law(controller, y, y[::-1] / 2, feedforward)


def _around(centre: ArrayLike) -> Float[np.ndarray, "points size"]:
    # Spread out without a random generator, whose stream could change with NumPy.
    wobble = 0.1 * np.sin(np.arange(_POINTS * np.size(centre)) ** 2 + 1).reshape(_POINTS, -1)
    return (np.asarray(centre) * (1 + wobble) + 1e-3 * np.abs(wobble)).astype(jnp.result_type(float))
