"""Appending faults to a plant's state, so that any filter estimates them."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.analysis.linearise import linearise
from jaxfdd.model.analysis.observability import fault_model, invisible_directions
from jaxfdd.model.analysis.time_constant import fault_variances, paper_variances, steady_covariance
from jaxfdd.model.analysis.unobservable import warn_if_unobservable
from jaxfdd.model.arguments.forms import PerName
from jaxfdd.model.core.equations import FIXED_SIZES, SELECTION, Equations, SomeFaults
from jaxfdd.model.core.structure import (
    appended_states,
    equations_of,
    function_of,
    layers_of,
    layout_of,
    layout_with,
    roles_of,
)
from jaxfdd.model.delay_lines import with_delay_lines
from jaxfdd.model.faults import Fault
from jaxfdd.model.hidden_states import with_hidden_states
from jaxfdd.model.layout import Site
from jaxfdd.model.plant import Plant, derived, require_plant, with_params
from jaxfdd.numerics.arrays import AnyArray

# Without a time constant, a fault's state wanders by its typical size in this many rows.
WANDER_ROWS = 10_000


def augment(
    plant: Plant,
    faults: str | Fault | Iterable[str | Fault] | None = None,
    *,
    time_constant: PerName | None = None,
    variance: PerName | None = None,
    rule: Literal["exact", "paper"] = "exact",
    steady: bool = False,
) -> Plant:
    """Append faults to the state as random walks that start at zero, so that any filter estimates them.

    Each new state has its fault's name. Its process noise comes from the first of these that is given:
    `variance`, `time_constant`, the fault's own `time_constant`. With a time constant, the estimate covers
    63 % of a step in that time (near `x0`), and starts with the matching steady uncertainty. Otherwise it
    starts with the variance `size`², and by default wanders by `size` in 10,000 rows. A fault's `bounds` become those
    of its state. A random walk has no slope, so its `rate` counts only for what a campaign injects; `augment_drift`
    follows a ramp.

    Setting the noise by a time constant is the idea of El Sayed et al. (2021). The default rule solves for it in the
    steady state of the linearised filter.

    Args:
        plant: the model.
        faults: names of declared faults, or `Fault` objects. By default all that are additive or gains.
        time_constant: one time for all, or a dict by fault name.
        variance: what one `dt` adds to a fault's variance: one number for all, or a dict by fault name.
        rule: "exact", or "paper", which turns time constants into variances by eqs. 31-32 of that paper. These hold
            only where the states are measured almost exactly, and are undefined for sensor faults.
        steady: whether the whole of `P0`, the plant's own states included, becomes the covariance at which the
            filter settles. The filter then responds from its first row as it would after a long healthy run.

    Returns:
        A plant whose last states are the faults. Its own `faults` are those that were not appended.

    Raises:
        InputError: if a fault is unknown, or neither additive nor a gain; if the paper's rule is undefined for one; or
            if `steady` is asked of a filter that never settles.

    Warns:
        UserWarning: if the outputs cannot reveal the faults at `x0` and `u0`, or a time constant cannot be met.

    Examples:
        >>> plant = fdd.from_system(([[-1]], [[1]], [[1]], [[0]]), dt=0.1, Q=1e-4, R=1e-2, u0=[0.0])
        >>> fdd.augment(plant, "sensor:y1").states
        ('x1', 'sensor:y1')
    """
    position(rule, ("exact", "paper"), "rule")
    plant = with_delay_lines(require_plant(plant, "augment"))
    chosen = chosen_faults(plant, faults)
    variances = per_fault(variance, chosen, "variance", or_zero=True)
    betas = per_fault(time_constant, chosen, "time_constant", or_zero=False)
    timed = {
        i: beta
        for i, fault in enumerate(chosen)
        if fault.name not in variances and (beta := betas.get(fault.name, fault.time_constant)) is not None
    }
    wide, met = append_walks(plant, chosen, timed, variances, rule=rule, steady=steady)
    if not checks.is_traced(met):
        for i in np.array(list(timed), dtype=int)[~np.asarray(met)]:
            warnings.warn(
                f"No process noise gives {chosen[i].name} that time constant: at x0 and u0 the outputs do not "
                "respond to it, or not that soon. Declare u0, raise time_constant, or pass variance=.",
                stacklevel=2,
            )
    warn_if_unobservable(wide)
    return wide


def append_walks(
    plant: Plant,
    faults: Sequence[Fault],
    timed: Mapping[int, ArrayLike],
    variances: Mapping[str, ArrayLike],
    *,
    rule: str = "exact",
    steady: bool = False,
) -> tuple[Plant, Any]:
    """`augment` for checked arguments, and whether each time constant in `timed`, by fault number, could be met."""
    prior = jnp.array([fault.size**2 for fault in faults])
    noise = jnp.array([variances.get(fault.name, fault.size**2 / WANDER_ROWS) for fault in faults])
    met: Any = np.ones(len(timed), bool)
    if timed and rule == "paper":
        noise, prior = _follow_paper(plant, faults, timed, noise, prior)
    elif timed:
        noise, prior, met = _follow_time_constants(_as_settled(plant), faults, timed, noise, prior)
    wide = append_faults(plant, faults, prior=prior, noise=noise, as_declared=True)
    if steady:
        cov, settled = steady_covariance(linearise(wide), wide.P0)
        if not checks.under_transformation(wide) and (not settled or _has_invisible_fault(wide)):
            raise InputError(
                "steady=True needs a filter that settles, but here a variance grows for ever, because the outputs "
                "do not reveal every state and fault. Append fewer faults; check(plant) says which go together."
            )
        wide = derived(wide, P0=cov)
    return wide, met


def append_faults(
    plant: Plant,
    faults: Sequence[Fault],
    *,
    drifting: bool = False,
    prior: Float[AnyArray, "*#appended"] | float = 0.0,
    noise: Float[AnyArray, "*#appended"] | float = 0.0,
    as_declared: bool = False,
    names: Sequence[str] | None = None,
) -> Plant:
    """Append a level per fault, and a slope if `drifting`, with the diagonal variances `prior` and `noise`.

    With `as_declared` the plant keeps the faults' declarations, and holds the levels within their bounds. That is for
    a plant that the user gets. A monitor and a simulation have their own ways of doing so. `names` are for the
    new states, in place of the faults' own.
    """
    plant = with_delay_lines(plant)
    size, added = len(plant.states), [fault.name for fault in faults]
    layout = layout_with(plant, faults, drifting=drifting)
    states = layout.carried_names(added if names is None else names)
    numbers: Any = jnp if checks.is_traced((plant, prior, noise)) else np

    def extended(covariance: Array, variances: ArrayLike) -> AnyArray:
        appended = numbers.pad(numbers.asarray(variances) * np.ones(len(states)), (size, 0))
        return numbers.pad(checks.square(covariance, size), (0, len(states))) + numbers.diag(appended)

    declared = tuple(faults) if as_declared else ()
    functions = {
        role: Equations(function_of(plant, role), role, layout, declared if role == "measure" else ())
        for role in roles_of(plant)
    }
    return derived(
        plant,
        states=(*plant.states, *states),
        x0=numbers.pad(plant.x0, (0, len(states))),
        P0=extended(plant.P0, prior),
        Q=extended(plant.Q, noise),
        faults=[fault for fault in plant.faults if fault.name not in added],
        bounds=plant.bounds | bounds_by_name(declared),
        **functions,
    )


def bounds_by_name(faults: Iterable[Fault]) -> dict[str, checks.Interval]:
    """The bounds of those faults that have any, as a plant takes them for the states of their levels."""
    return {fault.name: fault.bounds for fault in faults if fault.bounds is not None}


def with_some_faults(wide: Plant, kept: Sequence[int]) -> tuple[Plant, Int[np.ndarray, " states"]]:
    """A drifting plant from `append_faults` with only the faults of these numbers, and the places of its states."""
    whole = layout_of(wide)
    layout = dataclasses.replace(whole, sites=(Site("any", None, "additive"),) * len(kept))
    every = np.arange(whole.size)
    places = np.r_[: whole.physical, every[whole.levels][list(kept)], every[whole.slopes][list(kept)]]
    numbers: Any = jnp if checks.is_traced(wide) else np
    choice = {SELECTION: np.eye(whole.faults)[:, list(kept)], FIXED_SIZES: np.zeros(whole.faults)}
    narrow = derived(
        with_params(wide, {name: checks.stored(value) for name, value in choice.items()}),
        states=(*wide.states[: whole.physical], *(f"fault:{i}" for i in range(layout.size - layout.physical))),
        x0=numbers.asarray(wide.x0)[places],
        P0=numbers.asarray(wide.P0)[np.ix_(places, places)],
        Q=numbers.asarray(wide.Q)[np.ix_(places, places)],
        **{role: SomeFaults(equations_of(wide, role), role, layout) for role in roles_of(wide)},
    )
    return narrow, places


def without_appended_faults(plant: Plant) -> Plant:
    """The plant that `augment` or `augment_drift` was given."""
    if not (appended := appended_states(plant)):
        return plant
    layers, size = {role: layers_of(plant, role) for role in roles_of(plant)}, len(plant.states) - len(appended)
    if not all(layers.values()):
        raise InputError("The faults are built into this plant's transition. Use discretise first, then append them.")
    return derived(
        plant,
        states=plant.states[:size],
        x0=plant.x0[:size],
        P0=plant.P0[:size, :size],
        Q=plant.Q[:size, :size],
        angles={name: period for name, period in plant.angles.items() if name not in appended},
        bounds={state: pair for state, pair in plant.bounds.items() if state not in appended},
        limits={name: pair for name, pair in plant.limits.items() if name in plant.outputs or name not in appended},
        **{role: own[-1].function for role, own in layers.items()},
    )


def chosen_faults(plant: Plant, faults: str | Fault | Iterable[str | Fault] | None) -> list[Fault]:
    """The faults that were named or given; by default all the declared ones that a filter can estimate."""
    if faults is None:
        return [fault for fault in plant.faults if fault.is_shift]
    given = [faults] if isinstance(faults, str | Fault) else faults
    chosen = [fault if isinstance(fault, Fault) else plant.fault(fault) for fault in given]
    if other := [fault.name for fault in chosen if not fault.is_shift]:
        raise InputError(f"{other[0]} is no bias or gain, so only a Monitor can follow it. Leave it out here.")
    return chosen


def per_fault(given: object, faults: Sequence[Fault], what: str, *, or_zero: bool) -> dict[str, AnyArray]:
    """A positive setting, given as one number or by name, for each of `faults` that has one."""
    values = checks.per_name(given, [fault.name for fault in faults], f"fault in {what}:")
    return {name: checks.positive(value, f"{what} of {name}", or_zero=or_zero) for name, value in values.items()}


def _as_settled(plant: Plant) -> Plant:
    """As a filter runs it in the long run, when it has learnt whatever is uncertain but constant."""
    if not plant.uncertainty:
        return plant
    varying = [entry for entry in plant.uncertainty if entry.time_constant is not None]
    return with_hidden_states(derived(plant, uncertainty=varying))


def _has_invisible_fault(wide: Plant) -> bool:
    """Rounding alone can make such a fault's variance seem to settle, at a huge value."""
    layout = layout_of(wide)
    return layout.faults > 0 and bool(invisible_directions(fault_model(wide))[:, layout.levels].any())


def _rows(timed: Mapping[int, ArrayLike], dt: float) -> Float[Array, " timed"]:
    """The time constants in rows. No estimate can follow in less than one."""
    rows = jnp.array(list(timed.values())) / dt
    return jnp.where(rows < 1, 1, rows)


def _follow_time_constants(
    plant: Plant,
    faults: Sequence[Fault],
    timed: Mapping[int, ArrayLike],
    noise: Float[Array, " faults"],
    prior: Float[Array, " faults"],
) -> tuple[Float[Array, " faults"], Float[Array, " faults"], Bool[Array, " timed"]]:
    """`noise` and `prior` with the `timed` faults' entries solved for, jointly where possible, and which were."""
    places = np.array(list(timed))
    wide = append_faults(plant, faults, prior=prior, noise=noise.at[places].set(0))
    states = layout_of(wide).levels.start + places
    solved, settled, found = fault_variances(linearise(wide), wide.P0, states, _rows(timed, plant.dt))
    fallback = [noise[places], prior[places], jnp.zeros(len(places), bool)]
    if len(faults) > 1 and (checks.is_traced(found) or not found):
        # Faults that cannot be told apart have no joint solution; each then gets the value it has alone.
        alone = [
            _follow_time_constants(plant, [faults[i]], {0: beta}, noise[i : i + 1], prior[i : i + 1])
            for i, beta in timed.items()
        ]
        fallback = [jnp.concatenate(parts) for parts in zip(*alone, strict=True)]
    return (
        noise.at[places].set(jnp.where(found, solved, fallback[0])),
        prior.at[places].set(jnp.where(found, jnp.diag(settled)[states], fallback[1])),
        found | fallback[2],
    )


def _follow_paper(
    plant: Plant,
    faults: Sequence[Fault],
    timed: Mapping[int, ArrayLike],
    noise: Float[Array, " faults"],
    prior: Float[Array, " faults"],
) -> tuple[Float[Array, " faults"], Float[Array, " faults"]]:
    """`noise` and `prior` with the entries of the `timed` faults from the paper's rule."""
    places = np.array(list(timed))
    wide = append_faults(plant, faults, prior=prior, noise=noise)
    model, states = linearise(wide), layout_of(wide).levels.start + places
    solved = paper_variances(model, layout_of(plant).physical, states, _rows(timed, plant.dt))
    for i, variance in zip(places.tolist(), solved, strict=True):
        if faults[i].category == "sensor" or (not checks.is_traced(variance) and not 0 < variance < np.inf):
            raise InputError(
                f"The paper's rule is undefined for {faults[i].name}. It needs a fault that moves the states, "
                "and a positive Q on those that it moves. Use the default rule, or pass variance= for this fault."
            )
    cov, settled = steady_covariance(model._replace(Q=model.Q.at[states, states].set(solved)), wide.P0)
    return noise.at[places].set(solved), prior.at[places].set(jnp.where(settled, jnp.diag(cov)[states], prior[places]))
