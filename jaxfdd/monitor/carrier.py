"""The filter of a hypothesis, which carries only the faults that the hypothesis holds.

A row costs the cube of the filter's size, so the filter has a few *places*, each for the size and
the rate of one fault. A fault takes a place when it jumps. Which fault is where is data, so all
hypotheses run one program. On a plant with few faults, each keeps a place of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxfdd.filters.gaussian import Belief, Correction, GaussianFilter, Prediction
from jaxfdd.filters.wrapping import FilterKind, built_filter
from jaxfdd.model import checks, motion
from jaxfdd.model.core.equations import FIXED_SIZES, SELECTION
from jaxfdd.model.core.structure import layout_of
from jaxfdd.model.layout import StateLayout
from jaxfdd.model.plant import Plant, with_params
from jaxfdd.model.signals import sensors
from jaxfdd.model.variants.augment import with_some_faults
from jaxfdd.monitor.hypotheses import Places, Posterior, Sizes
from jaxfdd.numerics.arrays import AnyArray, Scalar
from jaxfdd.numerics.linalg import diagonal, diagonal_matrix
from jaxfdd.numerics.ranking import largest
from jaxfdd.running.clock import Gap

# How many faults a hypothesis estimates at once. It can hold any number.
_PLACES = 4
# Up to so many faults, a place for each costs no more than those, since the code then knows its zeros.
_FEW_FAULTS = 6
# The fault that gives up its place is the one whose fixed size will be least wrong after so many rows.
_FIXED_ROWS = 1000


class FaultJacobians(NamedTuple):
    """What a unit of each declared fault does in one row."""

    on_states: Float[Array, "physical faults"]  # If it was there at the row before.
    on_outputs: Float[Array, "outputs faults"]
    at_once: Float[Array, "physical faults"]  # In its own row, through a constraint.


class Carrier(eqx.Module):
    """The filter that all hypotheses share, and the bookkeeping of its places."""

    filter: GaussianFilter
    typical_sizes: Float[Array, " faults"]

    def __init__(self, whole: Plant, filter: FilterKind, typical_sizes: Float[Array, " faults"]) -> None:
        """`whole` is the plant with a size and a rate appended for every fault."""
        if len(typical_sizes) > _FEW_FAULTS:
            whole, _ = with_some_faults(whole, range(_PLACES))
        self.filter = built_filter(filter, whole)
        self.typical_sizes = typical_sizes

    @property
    def layout(self) -> StateLayout:
        """Where the places lie in the filter's state."""
        return layout_of(self.filter.plant)

    @property
    def faults(self) -> int:
        """How many are declared."""
        return len(self.typical_sizes)

    @property
    def carries_all(self) -> bool:
        """Whether every fault has a place of its own."""
        return self.layout.faults == self.faults

    def no_faults(self, belief: Belief) -> Posterior:
        """The estimate of the healthy plant, from the physical states of `belief`."""
        physical = self.layout.physical
        added = (0, self.layout.size - physical)
        mean = jnp.pad(belief.mean[:physical], added)
        cov = jnp.pad(belief.cov[:physical, :physical], added)
        places = None
        if not self.carries_all:
            places = Places(jnp.full(self.layout.faults, -1.0), jnp.zeros(self.faults), jnp.zeros(self.faults))
        return Posterior(Belief(mean, cov, belief.status), places, {})

    def selection(self, estimate: Posterior) -> Float[AnyArray, "faults places"]:
        """One where a fault is in a place, and else zero."""
        if estimate.places is None:
            return np.eye(self.faults)
        return (np.arange(self.faults)[:, None] == estimate.places.numbers[None]).astype(float)

    def in_places(self, estimate: Posterior, values: Shaped[AnyArray, " faults"]) -> Shaped[Array, " places"]:
        """Of `values`, which may be infinite, that of the fault in each place. Zero in a free one."""
        return jnp.sum(jnp.where(self.selection(estimate) > 0, values[:, None], 0), axis=0)

    def filter_of(self, estimate: Posterior) -> GaussianFilter:
        """The filter with the faults of `estimate` in its equations."""
        if estimate.places is None:
            return self.filter
        params = {SELECTION: self.selection(estimate), FIXED_SIZES: estimate.places.fixed_size}
        return eqx.tree_at(lambda gaussian: gaussian.plant, self.filter, with_params(self.filter.plant, params))

    def sizes(self, estimate: Posterior) -> Sizes:
        """What the filter itself holds. Kinds of change add what they estimate beside it."""
        layout = self.layout
        belief = estimate.belief
        selection = self.selection(estimate)
        cov = belief.cov[layout.levels, layout.levels]
        mean = self._of_faults(estimate, belief.mean[layout.levels])
        variance = self._of_faults(estimate, diagonal(cov))
        if estimate.places is not None:
            mean += estimate.places.fixed_size
            variance += estimate.places.fixed_variance
        outputs = len(self.filter.plant.outputs)
        return Sizes(
            mean=jnp.pad(mean, (0, 1)),
            variance=jnp.pad(variance, (0, 1)),
            rate=self._of_faults(estimate, belief.mean[layout.slopes]),
            selection=jnp.asarray(selection, float),
            cov=cov,
            persists=jnp.zeros(self.faults + 1, bool),
            effect=jnp.zeros(layout.physical + outputs),
            disturbance=jnp.zeros(outputs),
            head_start=jnp.zeros(()),
        )

    def _of_faults(self, estimate: Posterior, values: Float[Array, " places *rest"]) -> Float[Array, " faults *rest"]:
        return values if estimate.places is None else jnp.matmul(self.selection(estimate), values)

    def whole_belief(self, estimate: Posterior, sizes: Sizes) -> Belief:
        """The belief about the physical states, then the size of every declared fault, then its rate."""
        layout = self.layout

        def spread_out(rows: Float[Array, "states columns"]) -> Float[Array, "whole columns"]:
            carried = [self._of_faults(estimate, rows[part]) for part in (layout.levels, layout.slopes)]
            return jnp.concatenate([rows[: layout.physical], *carried])

        belief = estimate.belief
        mean = jnp.concatenate([belief.mean[: layout.physical], sizes.mean[:-1], sizes.rate])
        beside = sizes.variance[:-1] - self._of_faults(estimate, diagonal(sizes.cov))
        beside = jnp.pad(beside, (layout.physical, self.faults))
        cov = spread_out(spread_out(belief.cov).T) + diagonal_matrix(beside)
        return Belief(mean, cov, belief.status)

    def translated(
        self, changes: Float[Array, " states *columns"], source: Posterior, target: Posterior
    ) -> Float[Array, " states *columns"]:
        """`changes` of the state of `source`, for that of `target`. Faults that it does not carry drop out."""
        if source.places is None:
            return changes
        layout = self.layout
        same_fault = self.selection(target).T @ self.selection(source)
        carried = [same_fault @ changes[part] for part in (layout.levels, layout.slopes)]
        return jnp.concatenate([changes[: layout.physical], *carried])

    def shifted(
        self, estimate: Posterior, change: Float[Array, " faults"], deviation: Float[Array, " physical"] | None = None
    ) -> Posterior:
        """`estimate` with `change` added to the sizes of its faults, and any `deviation` to its physical states."""
        layout = self.layout
        in_places = self.in_places(estimate, change)
        deviation = jnp.zeros(layout.physical) if deviation is None else deviation
        estimate = estimate.with_mean(
            estimate.belief.mean + jnp.concatenate([deviation, in_places, jnp.zeros(layout.faults)])
        )
        if estimate.places is None:
            return estimate
        fixed_size = estimate.places.fixed_size + change - self._of_faults(estimate, in_places)
        return estimate._replace(places=estimate.places._replace(fixed_size=fixed_size))

    def without_rates(self, estimate: Posterior, faults: Bool[AnyArray, " faults"]) -> Posterior:
        """`estimate` in which these `faults` are known not to drift."""
        chosen = self.in_places(estimate, faults) > 0
        return self._cleared(estimate, jnp.zeros_like(chosen), chosen)

    def without(self, estimate: Posterior, faults: Bool[AnyArray, " faults"]) -> Posterior:
        """`estimate` in which these `faults` are known to be zero."""
        chosen = self.in_places(estimate, faults) > 0
        estimate = self._cleared(estimate, chosen, chosen)
        if (places := estimate.places) is None:
            return estimate
        places = Places(
            numbers=jnp.where(chosen, -1, places.numbers),
            fixed_size=jnp.where(faults, 0, places.fixed_size),
            fixed_variance=jnp.where(faults, 0, places.fixed_variance),
        )
        return estimate._replace(places=places)

    def _cleared(self, estimate: Posterior, sizes: Bool[Array, " places"], rates: Bool[Array, " places"]) -> Posterior:
        belief = estimate.belief
        kept = ~jnp.concatenate([jnp.zeros(self.layout.physical, bool), sizes, rates])
        mean = jnp.where(kept, belief.mean, 0)
        cov = jnp.where(kept[:, None] & kept[None, :], belief.cov, 0)
        return estimate._replace(belief=belief._replace(mean=mean, cov=cov))

    def with_place_for(self, estimate: Posterior, fault: Bool[Array, " faults"]) -> Posterior:
        """`estimate` with the one `fault` in a place. If none is free, the best-known fault is fixed."""
        if (places := estimate.places) is None:
            return estimate
        layout = self.layout
        mean = estimate.belief.mean
        variances = diagonal(estimate.belief.cov)
        drift = (variances + mean**2)[layout.slopes] * (_FIXED_ROWS * layout.dt) ** 2
        is_free = places.numbers < 0
        scale = jnp.where(is_free, 1, self.in_places(estimate, self.typical_sizes))
        loss = jnp.where(is_free, -np.inf, jnp.log((variances[layout.levels] + drift) / scale**2))
        has_place = jnp.any(self.in_places(estimate, fault) > 0)
        taken = (jnp.argmin(loss) == np.arange(layout.faults)) & ~has_place

        leaving_size = self._of_faults(estimate, jnp.where(taken, mean[layout.levels], 0))
        leaving_variance = self._of_faults(estimate, jnp.where(taken, variances[layout.levels], 0))
        after = Places(
            numbers=jnp.where(taken, jnp.argmax(fault), places.numbers),
            fixed_size=jnp.where(fault, 0, places.fixed_size) + leaving_size,
            fixed_variance=jnp.where(fault, 0, places.fixed_variance) + leaving_variance,
        )
        # If the fault was fixed itself, it goes on from where it was.
        entering = jnp.pad(taken, (layout.physical, layout.faults))
        size = jnp.sum(jnp.where(fault, places.fixed_size, 0))
        variance = jnp.sum(jnp.where(fault, places.fixed_variance, 0))
        belief = self._cleared(estimate, taken, taken).belief
        belief = belief._replace(
            mean=belief.mean + jnp.where(entering, size, 0),
            cov=belief.cov + diagonal_matrix(jnp.where(entering, variance, 0)),
        )
        return estimate._replace(belief=belief, places=after)

    def with_free_places_filled(self, estimate: Posterior, scores: Float[Array, " faults"]) -> Posterior:
        """`estimate` with those new faults in its free places that have the highest `scores`."""
        if (places := estimate.places) is None:
            return estimate
        is_new = (jnp.sum(self.selection(estimate), axis=1) == 0) & (places.fixed_variance == 0)
        scores, numbers = largest(jnp.where(is_new, scores, -np.inf), self.layout.faults)
        numbers = jnp.where(scores > -np.inf, numbers, -1)
        is_free = places.numbers < 0
        free_before = np.tri(len(is_free), k=-1) @ is_free.astype(float)
        offered = jnp.sum(jnp.where(free_before[:, None] == np.arange(len(numbers))[None], numbers[None], 0), axis=1)
        return estimate._replace(places=places._replace(numbers=jnp.where(is_free, offered, places.numbers)))

    def moved(self, before: Posterior, after: Posterior, gap: Gap) -> Float[Array, " physical"]:
        """The states of `before` across a `gap`, by the equations alone. A constraint sees the faults of `after`."""
        start = before.belief.mean
        x = motion.move(self.filter_of(before).plant, start, gap.u, gap.start, gap.spans, gap.switch)
        x = jnp.concatenate([x, after.belief.mean[self.layout.carried]])
        plant = self.filter_of(after).plant
        return motion.settle(plant, x, start, sensors.usable_inputs(plant, gap.row.u), gap.row.t)

    def read(self, estimate: Posterior, u: Float[Array, " inputs"], t: Scalar) -> Float[Array, " outputs"]:
        """The outputs at the mean of `estimate`."""
        plant = self.filter_of(estimate).plant
        return plant.observe(plant.clip(estimate.belief.mean), u, t)

    def fault_jacobians(
        self,
        before: Posterior,
        prior: Posterior,
        prediction: Prediction,
        correction: Correction,
        gap: Gap,
        u: Float[Array, " inputs"],
    ) -> FaultJacobians:
        """For a row that the filter has taken from the estimate `before`, by way of `prior`."""
        sizes = self.layout.levels
        at_once = jnp.zeros((self.layout.physical, self.faults))
        if self.carries_all:
            at_once = at_once if prediction.instant is None else prediction.instant[:, : self.faults]
            return FaultJacobians(prediction.jacobian[:, sizes], correction.jacobian[:, sizes], at_once)

        def by_faults(function: Callable[[Float[Array, " faults"]], Array]) -> Array:
            return jax.jacfwd(function)(jnp.zeros(self.faults))

        if self.filter.plant.algebraic:
            at_once = by_faults(lambda change: self.moved(before, _fixed_off(prior, change), gap))
        on_states = by_faults(lambda change: self.moved(_fixed_off(before, change), _fixed_off(prior, change), gap))
        on_outputs = by_faults(lambda change: self.read(_fixed_off(prior, change), u, gap.row.t))
        return FaultJacobians(on_states, on_outputs, at_once)


def _fixed_off(estimate: Posterior, change: Float[Array, " faults"]) -> Posterior:
    """The equations add the fixed sizes to the carried ones, so this changes any fault."""
    assert estimate.places is not None
    return estimate._replace(places=estimate.places._replace(fixed_size=estimate.places.fixed_size + change))


def with_more_noise(gaussian: GaussianFilter, extra: Float[Array, "outputs outputs"]) -> GaussianFilter:
    """The filter with `extra` added to R."""
    noise = checks.square(gaussian.plant.R, len(extra)) + extra
    return eqx.tree_at(lambda whole: whole.plant.R, gaussian, noise)
