"""A small network that adds to a plant's dynamics and outputs what its equations leave out. `tune` trains it.

It sees the states and the inputs, never the readings, so a fault in those cannot reach it. It levels off beyond the
range that it was trained on.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.model.core.equations import Function, Params, Wrapping
from jaxfdd.model.core.structure import dynamics_role, function_of, roles_of
from jaxfdd.model.plant import Plant, derived, with_params
from jaxfdd.model.signals.angles import periods_of
from jaxfdd.numerics.arrays import Scalar

CORRECTION = "learnt_correction"
"""The parameter that holds its weights and scales."""
# Of its one hidden layer. Few, because it is trained through a filter and is to leave the physics to the equations.
_UNITS = 16


class _Corrected(Wrapping):
    function: Function
    entries: tuple[int, int] | None = eqx.field(static=True)  # Those of the network's results that it takes.
    periods: tuple[float, ...] = eqx.field(static=True)

    def __call__(
        self, x: Float[Array, " states"], u: Float[Array, " inputs"], p: Params, t: Scalar
    ) -> Float[Array, " results"]:
        values = self.function(x, u, {key: p[key] for key in p if key != CORRECTION}, t)
        values = jnp.atleast_1d(jnp.asarray(values, dtype=x.dtype))
        if self.entries is None:
            return values
        net = p[CORRECTION]
        centre, spread, scale = lax.stop_gradient((net["centre"], net["spread"], net["scale"]))
        hidden = jnp.tanh(net["inner"] @ ((features(x, u, np.array(self.periods)) - centre) / spread) + net["bias"])
        return values + (scale * (net["outer"] @ hidden))[slice(*self.entries)]


def features(
    x: Float[Array, " states"], u: Float[Array, " inputs"], periods: Float[np.ndarray, " states"]
) -> Float[Array, " features"]:
    """What the network sees. An angle is its sine and its cosine."""
    if not periods.any():
        return jnp.concatenate([x, u])
    turns = x * (2 * np.pi / np.where(periods > 0, periods, 1))
    return jnp.concatenate([jnp.where(periods > 0, jnp.sin(turns), x), jnp.cos(turns)[np.flatnonzero(periods)], u])


def untrained(seen: Float[np.ndarray, "rows features"], scale: Float[np.ndarray, " results"]) -> dict[str, np.ndarray]:
    """A network that adds nothing yet, for the `features` in the rows `seen`, and results of about this `scale`."""
    random, spread = np.random.default_rng(0), seen.std(axis=0)
    # A signal that never moved has taught nothing, and must not act when it does.
    moved = spread > 1e-9 * np.abs(seen).max(axis=0)
    return {
        "centre": seen.mean(axis=0),
        "spread": np.where(moved, spread, np.finfo(np.float32).max ** 0.5),
        "scale": scale,
        "inner": random.normal(size=(_UNITS, seen.shape[1])) / np.sqrt(max(moved.sum(), 1)),
        "bias": random.normal(size=_UNITS),
        "outer": np.zeros((len(scale), _UNITS)),
    }


def with_correction(plant: Plant, network: object) -> Plant:
    """`plant` with this network, in place of any that it has."""
    dynamic, periods = len(plant.states) - len(plant.algebraic), periods_of(plant, plant.states)
    seen, results = len(plant.states) + np.count_nonzero(periods) + len(plant.inputs), dynamic + len(plant.outputs)
    shapes = {"centre": (seen,), "spread": (seen,), "scale": (results,), "inner": (_UNITS, seen), "bias": (_UNITS,)}
    shapes["outer"] = results, _UNITS
    if not isinstance(network, dict) or {key: np.shape(value) for key, value in network.items()} != shapes:
        raise InputError(f"The learnt correction does not fit the signals of {plant.name}. Tune it again.")
    if CORRECTION in plant.params:
        return derived(plant, params={CORRECTION: network})
    entries = {dynamics_role(plant): (0, dynamic), "measure": (dynamic, results)}
    functions = {
        role: _Corrected(function_of(plant, role), entries.get(role), tuple(periods.tolist()))
        for role in roles_of(plant)
    }
    return derived(with_params(plant, {CORRECTION: network}), **functions)
