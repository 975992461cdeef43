"""Appending faults to a plant's state, so that any filter estimates them."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfdd.errors import position
from jaxfdd.model import checks
from jaxfdd.model.equations import Equations, Layout
from jaxfdd.model.faults import Fault
from jaxfdd.model.linearise import linearise
from jaxfdd.model.observability import warn_if_unobservable
from jaxfdd.model.plant import Plant
from jaxfdd.model.time_constant import fault_variances

# Without a time constant, a fault's state wanders by its typical size in this many rows.
_WANDER_ROWS = 10_000


def augment(
    plant: Plant,
    faults: str | Fault | Iterable[str | Fault] | None = None,
    *,
    time_constant: Any = None,
    variance: Any = None,
) -> Plant:
    """A plant with `faults` appended to the state as random walks that start at zero.

    Each new state has its fault's name. Its process noise comes from the first of these that is given:
    `variance`, `time_constant`, the fault's own `time_constant`. With a time constant, the estimate covers
    63 % of a step in that time (near `x0`), and starts with the matching steady uncertainty. Otherwise it
    starts with the variance `size`², and by default wanders by `size` in 10,000 rows.

    Args:
        faults: names of declared faults, or `Fault` objects. All declared faults by default.
        time_constant, variance: one number, or a dict by fault name. A variance is per dt.
    """
    given = plant.faults if faults is None else [faults] if isinstance(faults, str | Fault) else faults
    chosen = [fault if isinstance(fault, Fault) else plant.fault(fault) for fault in given]
    variances = _per_fault(variance, chosen, "variance", or_zero=True)
    betas = _per_fault(time_constant, chosen, "time_constant", or_zero=False)
    timed = {
        i: beta
        for i, fault in enumerate(chosen)
        if fault.name not in variances and (beta := betas.get(fault.name, fault.time_constant)) is not None
    }
    prior = jnp.array([fault.size**2 for fault in chosen])
    noise = jnp.array([variances.get(fault.name, fault.size**2 / _WANDER_ROWS) for fault in chosen])
    if timed:
        noise, prior = _follow_time_constants(plant, chosen, timed, noise, prior)
    wide = append_faults(plant, chosen, prior=prior, noise=noise)
    warn_if_unobservable(wide, len(chosen))
    return wide


def append_faults(
    plant: Plant, faults: Sequence[Fault], *, drifting: bool = False, prior: Any = 0.0, noise: Any = 0.0
) -> Plant:
    """Append a level per fault, and a slope if `drifting`, with the diagonal variances `prior` and `noise`."""
    size, added = len(plant.states), [fault.name for fault in faults]
    layout = Layout(size, plant.dt, tuple(plant.site(fault) for fault in faults), drifting)
    states = [*added, *(f"{name}:rate" for name in added)] if drifting else added
    numbers: Any = jnp if checks.is_traced((plant, prior, noise)) else np

    def extended(covariance: Array, variances: Any) -> Any:
        appended = numbers.pad(numbers.asarray(variances) * np.ones(len(states)), (size, 0))
        return numbers.pad(checks.square(covariance, size), (0, len(states))) + numbers.diag(appended)

    return plant.replace(
        states=(*plant.states, *states),
        x0=numbers.pad(plant.x0, (0, len(states))),
        P0=extended(plant.P0, prior),
        Q=extended(plant.Q, noise),
        faults=[fault for fault in plant.faults if fault.name not in added],
        **{role: Equations(getattr(plant, role), role, layout) for role in (plant.dynamics_role, "measure")},
    )


def _per_fault(given: Any, faults: Sequence[Fault], what: str, *, or_zero: bool) -> dict[str, Any]:
    names = [fault.name for fault in faults]
    values = {} if given is None else given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name in values:
        position(name, names, f"fault in {what}:")
    return {name: checks.positive(value, f"{what} of {name}", or_zero=or_zero) for name, value in values.items()}


def _follow_time_constants(
    plant: Plant, faults: Sequence[Fault], timed: Mapping[int, Any], noise: Array, prior: Array
) -> tuple[Array, Array]:
    """`noise` and `prior` with the entries of the `timed` faults solved for, jointly where possible."""
    places = np.array(list(timed))
    rows = jnp.array(list(timed.values())) / plant.dt
    rows = jnp.where(rows < 1, 1, rows)
    wide = append_faults(plant, faults, prior=prior, noise=noise.at[places].set(0))
    states = len(plant.states) + places
    solved, settled, found = fault_variances(linearise(wide), wide.P0, states, rows)
    if len(faults) == 1:
        fallback = noise[places], prior[places]
        if not checks.is_traced(found) and not found:
            warnings.warn(
                f"No process noise gives {faults[0].name} that time constant: at x0 and u0 the outputs do not "
                "respond to it, or not that soon. Declare u0, raise time_constant, or pass variance=.",
                stacklevel=4,
            )
    elif checks.is_traced(found) or not found:
        # Faults that cannot be told apart have no joint solution; each then gets the value it has alone.
        alone = [
            _follow_time_constants(plant, [faults[i]], {0: beta}, noise[i : i + 1], prior[i : i + 1])
            for i, beta in timed.items()
        ]
        fallback = jnp.concatenate([pair[0] for pair in alone]), jnp.concatenate([pair[1] for pair in alone])
    else:
        fallback = solved, solved
    return (
        noise.at[places].set(jnp.where(found, solved, fallback[0])),
        prior.at[places].set(jnp.where(found, jnp.diag(settled)[states], fallback[1])),
    )
