"""The user's equations, wrapped so that faults can act on them."""

from collections.abc import Callable, Mapping
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxfdd.model.layout import Site, StateLayout
from jaxfdd.numerics.arrays import Scalar

Params = Mapping[str, PyTree]
Function = Callable[[Float[Array, " states"], Float[Array, " inputs"], PyTree, Scalar], PyTree]
"""The signature of `derivative`, `transition` and `measure`: (x, u, p, t). It gives an array, or a list of numbers."""
Role = Literal["derivative", "transition", "measure", "constraint", "project"]

ONSET = "drift_onset"
"""The parameter that holds a known onset."""


class Wrapping(eqx.Module):
    """The base of the package's own functions of (x, u, p, t) that are built around a user's, which is frozen."""


class Equations(Wrapping):
    """A user's function with faults applied, callable as (x, u, p, t) on the whole state."""

    function: Function
    role: Role = eqx.field(static=True)
    layout: StateLayout = eqx.field(static=True)

    def physical(
        self,
        x: Float[Array, " physical"],
        carried: Float[Array, " carried"],
        u: Float[Array, " inputs"],
        p: Params,
        t: Scalar,
    ) -> Float[Array, " results"]:
        """The function's own values, at physical states `x` and under the faults in `carried`."""
        p = dict(p)
        for i, site in enumerate(self.layout.sites):
            if site.category == "parameter":
                p[site.target] = _disturb(p[site.target], carried[i], site)
        values = self.function(x, self._disturb_vector(u, carried, "actuator"), p, t)
        values = jnp.atleast_1d(jnp.asarray(values, dtype=x.dtype))
        category = {"derivative": "state", "transition": "state", "measure": "sensor"}.get(self.role, self.role)
        return self._disturb_vector(values, carried, category)

    def __call__(self, x: Array, u: Array, p: Params, t: Array) -> Float[Array, " results"]:
        x, layout = jnp.asarray(x, dtype=float), self.layout
        carried = x[layout.carried]
        values = self.physical(x[: layout.physical], carried, jnp.asarray(u, dtype=float), p, t)
        if self.role in ("measure", "constraint"):
            return values
        if self.role == "project":
            return jnp.concatenate([values, carried])
        if self.role == "transition":
            return jnp.concatenate([values, layout.carry(carried, layout.dt)])
        return jnp.concatenate([values, layout.slopes_of(carried), jnp.zeros(layout.faults, x.dtype)])

    def _disturb_vector(
        self, vector: Float[Array, " entries"], carried: Float[Array, " carried"], category: str
    ) -> Float[Array, " entries"]:
        hits = [(i, site) for i, site in enumerate(self.layout.sites) if site.category == category]
        if not hits:
            return vector
        entries = [vector[i] for i in range(len(vector))]
        for i, site in hits:
            entries[site.target] = _disturb(entries[site.target], carried[i], site)
        return jnp.stack(entries)


class SomeFaults(Equations):
    """Equations that carry only some of the faults of `function`. Which is data, so another choice compiles nothing."""

    function: Equations
    numbers: Float[Array, " kept"]  # Of those that are carried.

    def physical(
        self,
        x: Float[Array, " physical"],
        carried: Float[Array, " carried"],
        u: Float[Array, " inputs"],
        p: Params,
        t: Scalar,
    ) -> Float[Array, " results"]:
        chosen = jnp.arange(self.function.layout.faults)[:, None] == self.numbers[None]
        levels = jnp.sum(jnp.where(chosen, self.layout.levels_of(carried)[None], 0), axis=1)
        return self.function.physical(x, levels, u, p, t)


class KnownOnset(Wrapping):
    """Drifting equations in which levels and slopes stand still, and the fault is a + b (t - onset)."""

    equations: Equations

    def __call__(
        self, x: Float[Array, " states"], u: Float[Array, " inputs"], p: Params, t: Scalar
    ) -> Float[Array, " results"]:
        role, layout = self.equations.role, self.equations.layout
        carried = x[layout.carried]
        faults, own = layout.carry(carried, t - p[ONSET]), {name: p[name] for name in p if name != ONSET}
        values = self.equations.physical(x[: layout.physical], faults, u, own, t)
        if role in ("measure", "constraint"):
            return values
        return jnp.concatenate([values, jnp.zeros_like(carried) if role == "derivative" else carried])


def _disturb(value: Scalar, level: Scalar, site: Site) -> Scalar:
    """A stuck actuator is off its command by `level`. A stuck or noisy sensor changes readings, not equations."""
    if site.category == "sensor" and site.kind in ("stuck", "noise"):
        return value
    return value * (1 + level) if site.kind == "gain" else value + level
