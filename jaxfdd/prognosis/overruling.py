"""Where a forecast's scenario and its estimate speak of the same quantity, so that it does not count twice.

The scenario prevails: an estimated fault gives way to a parameter that it states, and to an injection of that fault
which is already under way. But if such an injection's numbers are drawn, the log has told more than the scenario does.
Either way, it settles a monitor's doubt between that fault and others that would explain the same readings.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.model import checks
from jaxfdd.model.core.structure import appended_states, layers_of
from jaxfdd.model.layout import Site
from jaxfdd.model.plant import Plant
from jaxfdd.prognosis.origin import Origin
from jaxfdd.simulation.injection_plan import Drawing, Plan, elapsed
from jaxfdd.simulation.signals import OfTime, Schedule
from jaxfdd.simulation.simulate import Truth

# Hypotheses that are less likely than this have been ruled out, as they are when a monitor names a fault by default.
_RULED_OUT = 0.01


class Overruling(NamedTuple):
    """Which of the estimated states a scenario speaks of."""

    stated_from: Float[Array, " states"]  # When a parameter's value takes the place of each; infinite if never.
    injected: Bool[Array, "injections states"]  # Whether an injection gives the size of the same fault.

    def on_path(
        self, plan: Plan, drawing: Drawing, origin: Origin, dt: float
    ) -> tuple[Origin, Drawing, Float[Array, " states"]]:
        """The estimate and the injections that are left on one path, and from when each state is zero there."""
        now = origin.t
        under_way = (elapsed(drawing, now - dt, dt) >= 0) & (elapsed(drawing, now, dt) < drawing.duration)
        twice = self.injected & under_way[:, None] & (self.stated_from > now)[None, :]
        is_estimated = (origin.means != 0) | (jnp.diagonal(origin.covs, axis1=1, axis2=2) > 0)
        holds = jnp.any(is_estimated[:, None, :] & twice[None], axis=2)  # For each hypothesis and injection.

        shares = jax.nn.softmax(origin.weights)
        is_found = jnp.sum(jnp.where(holds, shares[:, None], 0), axis=0) > _RULED_OUT
        agrees = jnp.all(holds | ~is_found[None, :], axis=1)
        can_choose = jnp.sum(jnp.where(agrees, shares, 0)) > _RULED_OUT
        weights = jnp.where(agrees | ~can_choose, origin.weights, -np.inf)

        low, high, either_sign = jnp.moveaxis(plan.ranges, -1, 0)
        left_out = is_found & jnp.any((low != high) | (either_sign > 0), axis=1)
        replaced = jnp.any(twice & ~left_out[:, None], axis=0)
        return (
            origin._replace(weights=weights),
            drawing._replace(duration=jnp.where(left_out, 0, drawing.duration)),
            jnp.where(replaced, -np.inf, self.stated_from),
        )


def overruling_of(plant: Plant, truth: Truth, fixed: Sequence[str], injected: Sequence[str]) -> Overruling | None:
    """For an estimate of `plant`. `fixed` names the scenario's plain parameters, and `injected` each of its faults."""
    stated_from = _stated_from(plant, dict.fromkeys(fixed) | truth.params)
    same = np.zeros((len(truth.plan.duty), len(plant.states)), bool)
    for row, name in enumerate(injected):
        if name in appended_states(plant):
            same[row] = np.isin(plant.states, [name, f"{name}:rate"])
    if not same.any() and np.all(stated_from == np.inf):
        return None
    # What sticks where it is, or spoils readings, has no size that could stand in for an estimate.
    plan = truth.plan
    has_size = ~(plan.in_place | jnp.any(plan.stuck | plan.dropped, axis=1))
    return Overruling(checks.stored(stated_from), has_size[:, None] & same)


def _stated_from(plant: Plant, params: Mapping[str, OfTime | None]) -> Float[np.ndarray, " states"]:
    """For the level and the slope of a fault in one of these `params`, the first time at which that has a value."""

    def first_time(site: Site) -> float:
        if site.category != "parameter" or site.target not in params:
            return np.inf
        signal = params[site.target]
        return min(np.asarray(signal.starts)[1:], default=np.inf) if isinstance(signal, Schedule) else -np.inf

    times = np.full(len(plant.states), np.inf)
    for layout in (layer.layout for layer in layers_of(plant)):
        of_faults = [first_time(site) for site in layout.sites]
        times[layout.levels] = of_faults
        if layout.drifting:
            times[layout.slopes] = of_faults
    return times
