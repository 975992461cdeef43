"""A plant's `uncertainty` as states, so that every filter, simulation and forecast treats it alike.

They lie after the plant's own states, and before any appended faults. No result shows them. Each has a prior that no
setting changes: a variation is z, of unit variance, and a timing is a white z with the input as it was of late, ū:

    u + spread × z × (u - ū),        ū[k+1] = φ ū[k] + (1 - φ) u[k]
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model import checks
from jaxfdd.model.core.equations import Equations, Function, KnownOnset, Params, Role, Wrapping
from jaxfdd.model.core.structure import HIDDEN, appended_states, function_of, is_hidden, layout_with, roles_of
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.uncertainty import Uncertainty, as_faults, is_timing
from jaxfdd.numerics.arrays import AnyArray, Scalar

_LATELY = " of late"


class _Uncertain(Wrapping):
    """A function of the plant's own states, on those and the hidden ones. The dynamics also give those one row on."""

    equations: Equations  # With a site for each target.
    uncertainty: tuple[Uncertainty, ...]

    def __call__(
        self, x: Float[Array, " states"], u: Float[Array, " inputs"], p: Params, t: Scalar
    ) -> Float[Array, " results"]:
        layout = self.equations.layout
        hidden = iter(x[layout.physical :])
        sizes: list[Scalar] = []
        later: list[Scalar] = []
        for entry in self.uncertainty:
            z = next(hidden)
            kept = _kept_share(entry, layout.dt)
            if is_timing(entry):
                command = u[layout.sites[len(sizes)].target]
                move = command - next(hidden)
                sizes.append(entry.spread[0] * z * move)
                later += [jnp.zeros_like(z), command - kept * move]
            else:
                sizes += [jnp.expm1(spread * z) if entry.kind == "gain" else spread * z for spread in entry.spread]
                later.append(kept * z)
        values = self.equations.physical(x[: layout.physical], jnp.stack(sizes), u, p, t)
        if self.equations.role in ("measure", "constraint"):
            return values
        return jnp.concatenate([values, x[layout.physical :] if self.equations.role == "project" else jnp.stack(later)])


def _kept_share(uncertainty: Uncertainty, dt: float, numbers: Any = jnp) -> Any:
    """φ."""
    if (time := uncertainty.time_constant) is None:
        return np.exp(-1) if is_timing(uncertainty) else 1.0
    time = numbers.asarray(time)
    return numbers.where(time > 0, numbers.exp(-dt / numbers.where(time > 0, time, 1)), 0)


def with_hidden_states(plant: Plant) -> Plant:
    """`plant` with its `uncertainty` in its states, as filters run it. Without any, it stays as it is."""
    if not plant.uncertainty:
        return plant
    numbers: Any = jnp if checks.is_traced(plant) else np
    own = len(plant.states) - len(appended_states(plant))
    names, starts, variances, noises = zip(*_hidden_states(plant, numbers), strict=True)
    layout = layout_with(plant, [fault for entry in plant.uncertainty for fault in as_faults(entry)])
    layout = dataclasses.replace(layout, physical=own)
    order = np.r_[:own, len(plant.states) : len(plant.states) + len(names), own : len(plant.states)]

    def widened(covariance: Array, added: tuple[Scalar, ...]) -> AnyArray:
        whole = numbers.pad(checks.square(covariance, len(plant.states)), (0, len(names)))
        whole += numbers.diag(numbers.pad(numbers.array(added), (len(plant.states), 0)))
        return whole[np.ix_(order, order)]

    def inside_faults(function: Function, role: Role) -> Any:
        if isinstance(function, KnownOnset):
            return dataclasses.replace(function, equations=inside_faults(function.equations, role))
        if isinstance(function, Equations):
            wider = dataclasses.replace(function.layout, physical=function.layout.physical + len(names))
            return dataclasses.replace(function, function=inside_faults(function.function, role), layout=wider)
        return _Uncertain(Equations(function, role, layout), plant.uncertainty)

    return derived(
        plant,
        states=(*plant.states[:own], *names, *plant.states[own:]),
        x0=numbers.concatenate([plant.x0, numbers.array(starts)])[order],
        P0=widened(plant.P0, variances),
        Q=widened(plant.Q, noises),
        uncertainty=(),
        **{role: inside_faults(function_of(plant, role), role) for role in roles_of(plant)},
    )


def _hidden_states(plant: Plant, numbers: Any) -> list[tuple[str, Any, Any, Any]]:
    """The name of each, with its entries of x0, P0 and Q."""
    states: list[tuple[str, Any, Any, Any]] = []
    for number, entry in enumerate(plant.uncertainty):
        name = f"{HIDDEN}{number}"
        if is_timing(entry):
            signal = as_faults(entry)[0].target
            usual = 0.0 if plant.u0 is None else numbers.asarray(plant.u0)[plant.inputs.index(signal)]
            states += [(name, 0.0, 1.0, 1.0), (f"{name}:{signal}{_LATELY}", usual, 0.0, 0.0)]
        else:
            states.append((name, 0.0, 1.0, 1 - _kept_share(entry, plant.dt, numbers) ** 2))
    return states


def with_inputs_at_rest(plant: Plant, x: Float[Array, " leading"], u: Float[Array, " inputs"]) -> Array:
    """`x` as if the inputs had long been `u`."""
    for place, name in enumerate(plant.states[: len(x)]):
        if name.startswith(HIDDEN) and name.endswith(_LATELY):
            signal = name.removeprefix(HIDDEN).partition(":")[2].removesuffix(_LATELY)
            x = jnp.where(np.arange(len(x)) == place, u[plant.inputs.index(signal)], x)
    return x


def with_hidden_prior(
    plant: Plant, mean: Float[AnyArray, " shown"], cov: Float[AnyArray, "shown shown"], u: Float[Array, " inputs"]
) -> tuple[Float[Array, " states"], Float[Array, "states states"]]:
    """An estimate of the states that results show, with the prior for the hidden states of `plant`."""
    shown = ~is_hidden(plant)
    whole_mean = with_inputs_at_rest(plant, plant.x0.at[shown].set(mean), u)
    return whole_mean, plant.P0.at[np.ix_(shown, shown)].set(cov)


def shown_part(plant: Plant, values: Array, axes: int = 1) -> Array:
    """`values` without the hidden states of `plant` along their last `axes`. Entries past its states are kept."""
    hidden = np.flatnonzero(is_hidden(plant))
    if not len(hidden):
        return values
    for axis in range(-axes, 0):
        before, _, after = jnp.split(values, [int(hidden[0]), int(hidden[-1]) + 1], axis=axis)
        values = jnp.concatenate([before, after], axis=axis)
    return values
