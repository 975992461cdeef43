"""Drifting faults: a level and a slope appended to the state, so that any filter follows and extrapolates ramps."""

import warnings
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import PerName
from jaxfdd.model.core.equations import ONSET, KnownOnset
from jaxfdd.model.core.structure import equations_of, roles_of
from jaxfdd.model.faults import Fault
from jaxfdd.model.layout import carried_from
from jaxfdd.model.plant import Plant, derived, require_plant, with_params
from jaxfdd.model.variants.augment import WANDER_ROWS, append_faults, bounds_by_name, chosen_faults, per_fault
from jaxfdd.numerics.arrays import AnyArray

# A fault that declares no rate is taken to reach its typical size in this many rows.
_RAMP_ROWS = 100


def augment_drift(
    plant: Plant,
    faults: str | Fault | Iterable[str | Fault] | None = None,
    *,
    variance: PerName | None = None,
    rate_variance: PerName | None = None,
    onset: ArrayLike | None = None,
) -> Plant:
    """Append a level a and a slope b for each fault, both random walks that start at zero.

    ```text
    fault = a,   da/dt = b                    or, with a known onset,        fault = a + b (t - onset)
    ```

    Any filter then follows a ramp without lag, and a forecast extrapolates it. The level and the slope start with the
    variances `size`² and `rate`². A fault without a `rate` is taken to reach its `size` in 100 rows. Its `bounds`
    become those of its level.

    Args:
        plant: the model.
        faults: names of declared faults, or `Fault` objects. By default all that are additive or gains.
        variance: what one `dt` adds to the variance of a level: one number for all, or a dict by fault name. By
            default it wanders by `size` in 10,000 rows.
        rate_variance: the same for a slope, which by default wanders by `rate` in 10,000 rows.
        onset: selects the second form, that of Tian, Cao and Chen (2011), and becomes the parameter "drift_onset".
            The slope's noise is multiplied by t - onset, before the onset too, so the filter's bandwidth changes
            with time. The first form needs no onset and has no such effect.

    Returns:
        A plant with more states: the levels, named as the faults, then the slopes, as "name:rate", per unit of time.

    Raises:
        InputError: if there is no fault to append, or one is unknown, or neither additive nor a gain.

    Warns:
        UserWarning: if a fault has a `time_constant` and no `variance` is given for it; or if it has `bounds` and there
            is an `onset`, since the fault is then no state that could be bounded.

    Examples:
        >>> plant = fdd.from_system(([[-1]], [[1]], [[1]], [[0]]), dt=0.1, Q=1e-4, R=1e-2)
        >>> fdd.augment_drift(plant).states
        ('x1', 'sensor:y1', 'sensor:y1:rate')
    """
    chosen = chosen_faults(require_plant(plant, "augment_drift"), faults)
    if not chosen:
        raise InputError("There is no fault to append. Declare some, or pass one such as StateFault('level', 0.1).")
    given = per_fault(variance, chosen, "variance", or_zero=True)
    if timed := [fault.name for fault in chosen if fault.time_constant is not None and fault.name not in given]:
        warnings.warn(
            f"augment_drift does not use the time_constant of {', '.join(timed)}. Give a variance in its place, or use "
            "augment.",
            stacklevel=2,
        )
    sizes = [fault.size for fault in chosen]
    rates = [fault.size / (_RAMP_ROWS * plant.dt) if fault.rate is None else fault.rate for fault in chosen]
    noise = []
    for typical, asked, what in ((sizes, variance, "variance"), (rates, rate_variance, "rate_variance")):
        named = per_fault(asked, chosen, what, or_zero=True)
        pairs = zip(chosen, typical, strict=True)
        noise.append(jnp.array([named.get(fault.name, scale**2 / WANDER_ROWS) for fault, scale in pairs]))
    prior = carried_from(jnp.array(sizes), jnp.array(rates)) ** 2
    wide = append_faults(plant, chosen, drifting=True, prior=prior, noise=carried_from(*noise), as_declared=True)
    return wide if onset is None else _with_onset(wide, chosen, checks.scalar(onset, "onset"))


def _with_onset(wide: Plant, faults: Sequence[Fault], onset: Float[AnyArray, ""]) -> Plant:
    if ONSET in wide.params:
        raise InputError(f"The plant already has a parameter {ONSET!r}. Append all faults with an onset in one call.")
    if bounded := bounds_by_name(faults):
        warnings.warn(
            f"With an onset, the estimate of {', '.join(bounded)} is a + b (t - onset), which is not held within the "
            "fault's bounds. Leave out the onset, or the bounds.",
            stacklevel=3,
        )
    bounds = {state: pair for state, pair in wide.bounds.items() if state not in bounded}
    wide = with_params(wide, {ONSET: onset})
    return derived(wide, bounds=bounds, **{role: KnownOnset(equations_of(wide, role)) for role in roles_of(wide)})
