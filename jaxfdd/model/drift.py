"""Drifting faults: a level and a slope appended to the state, so that any filter follows and extrapolates ramps."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.augment import WANDER_ROWS, append_faults, chosen_faults, per_fault
from jaxfdd.model.equations import ONSET, KnownOnset
from jaxfdd.model.faults import Fault
from jaxfdd.model.plant import Plant, derived, require_plant, with_params
from jaxfdd.model.structure import equations_of, roles_of

# A fault that declares no rate is taken to reach its typical size in this many rows.
_RAMP_ROWS = 100


def augment_drift(
    plant: Plant,
    faults: str | Fault | Iterable[str | Fault] | None = None,
    *,
    variance: Any = None,
    rate_variance: Any = None,
    onset: Any = None,
) -> Plant:
    """A plant with a level a and a slope b appended for each of `faults`, both random walks that start at zero.

        fault = a,   da/dt = b                    or, with a known onset,        fault = a + b (t - onset)

    The levels come first, named as the faults; then the slopes, as "name:rate", per unit of time. They start with
    the variances `size`² and `rate`². A fault without a `rate` is taken to reach its `size` in 100 rows.

    Args:
        faults: names of declared faults, or `Fault` objects. All declared faults by default.
        variance, rate_variance: what one dt adds to the variance of a level and of a slope: one number, or a dict
            by fault name. By default they wander by `size` and by `rate` in 10,000 rows.
        onset: selects the second form, that of Tian, Cao and Chen (2011), and becomes the parameter "drift_onset".
            The slope's noise is multiplied by t - onset, before the onset too, so the filter's bandwidth changes
            with time. The first form needs no onset and has no such effect.
    """
    chosen = chosen_faults(require_plant(plant, "augment_drift"), faults)
    if not chosen:
        raise InputError("There is no fault to append. Declare some, or pass one such as StateFault('level', 0.1).")
    sizes = [fault.size for fault in chosen]
    rates = [fault.size / (_RAMP_ROWS * plant.dt) if fault.rate is None else fault.rate for fault in chosen]
    noise = []
    for typical, asked, what in ((sizes, variance, "variance"), (rates, rate_variance, "rate_variance")):
        named = per_fault(asked, chosen, what, or_zero=True)
        noise += [named.get(fault.name, scale**2 / WANDER_ROWS) for fault, scale in zip(chosen, typical, strict=True)]
    wide = append_faults(plant, chosen, drifting=True, prior=jnp.array(sizes + rates) ** 2, noise=jnp.array(noise))
    return wide if onset is None else _with_onset(wide, checks.scalar(onset, "onset"))


def _with_onset(wide: Plant, onset: Any) -> Plant:
    if ONSET in wide.params:
        raise InputError(f"The plant already has a parameter {ONSET!r}. Append all faults with an onset in one call.")
    wide = with_params(wide, {ONSET: onset})
    return derived(wide, **{role: KnownOnset(equations_of(wide, role)) for role in roles_of(wide)})
