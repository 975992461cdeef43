"""The user's equations, wrapped so that faults can act on them."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxfdd.model.core.disturbances import LONGEST_TAKEN_APART, Hit, disturbed
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.faults import Fault
from jaxfdd.model.layout import StateLayout
from jaxfdd.numerics.arrays import Scalar

Params = Mapping[str, PyTree]
Function = Callable[[Float[Array, " states"], Float[Array, " inputs"], PyTree, Scalar], PyTree]
"""The signature of `derivative`, `transition` and `measure`: (x, u, p, t). It gives an array, or a list of numbers."""
Role = Literal["derivative", "transition", "measure", "constraint", "project"]

ONSET = "drift_onset"
"""The parameter that holds a known onset."""
SELECTION = "faults:carried"
"""The parameter of `SomeFaults` that has a one in the row of each fault, in the column of its place."""
FIXED_SIZES = "faults:fixed"
"""Its parameter that holds the size of each fault that it does not carry."""


class Wrapping(eqx.Module):
    """The base of the package's own functions of (x, u, p, t) that are built around a user's, which is frozen."""


class Equations(Wrapping):
    """A user's function with faults applied, callable as (x, u, p, t) on the whole state."""

    function: Function
    role: Role = eqx.field(static=True)
    layout: StateLayout = eqx.field(static=True)
    # The faults as the user appended them, which only `measure` keeps. No equation reads them.
    declared: tuple[Fault, ...] = ()

    def physical(
        self,
        x: Float[Array, " physical"],
        carried: Float[Array, " carried"],
        u: Float[Array, " inputs"],
        p: Params,
        t: Scalar,
    ) -> Float[Array, " results"]:
        """The function's own values, at physical states `x` and under the faults in `carried`."""
        p = self._faulty_params(p, carried)
        u = disturbed(u, carried, self._hits("actuator"))
        values = jnp.atleast_1d(jnp.asarray(self.function(x, u, p, t), dtype=x.dtype))
        category = {"derivative": "state", "transition": "state", "measure": "sensor"}.get(self.role, self.role)
        return disturbed(values, carried, self._hits(category))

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

    def _hits(self, category: str) -> list[Hit]:
        sites = enumerate(self.layout.sites)
        return [Hit(number, site.target, kind_of(site)) for number, site in sites if site.category == category]

    def _faulty_params(self, p: Params, carried: Float[Array, " carried"]) -> Params:
        faulty = dict(p)
        in_arrays = defaultdict(list)
        on_numbers = []
        for number, site in enumerate(self.layout.sites):
            if site.category != "parameter":
                continue
            if site.entry:
                place = int(np.ravel_multi_index(site.entry, jnp.shape(p[site.target])))
                in_arrays[site.target].append(Hit(number, place, kind_of(site)))
            else:
                on_numbers.append((number, site))
        for name, hits in in_arrays.items():
            faulty[name] = disturbed(jnp.ravel(p[name]), carried, hits).reshape(jnp.shape(p[name]))
        places = {name: place for place, name in enumerate(dict.fromkeys(site.target for _, site in on_numbers))}
        if len(places) > LONGEST_TAKEN_APART and not any(jnp.ndim(faulty[name]) for name in places):
            # XLA would compile a kernel for each of them, at every call of the equations.
            hits = [Hit(number, places[site.target], kind_of(site)) for number, site in on_numbers]
            values = disturbed(jnp.array([faulty[name] for name in places]), carried, hits)
            return faulty | {name: values[place] for name, place in places.items()}
        for number, site in on_numbers:
            faulty[site.target] = kind_of(site).apply(faulty[site.target], carried[number])
        return faulty


class SomeFaults(Equations):
    """Equations that carry only some of the faults of `function`, and hold the others at fixed sizes.

    Which, and at what sizes, are two parameters of the plant. So another choice compiles nothing.
    """

    function: Equations

    def physical(
        self,
        x: Float[Array, " physical"],
        carried: Float[Array, " carried"],
        u: Float[Array, " inputs"],
        p: Params,
        t: Scalar,
    ) -> Float[Array, " results"]:
        sizes = p[FIXED_SIZES] + p[SELECTION] @ carried[: self.layout.faults]
        declared = {name: p[name] for name in p if name not in (FIXED_SIZES, SELECTION)}
        return self.function.physical(x, sizes, u, declared, t)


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
