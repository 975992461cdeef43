"""Weighted measurement fusion: average the sensors of each quantity, then correct once with the averages."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.errors import InputError, Status
from jaxfdd.filters.base import Estimate
from jaxfdd.filters.gaussian import FilterState, GaussianFilter
from jaxfdd.filters.groups import Groups, GroupsLike, owners_of
from jaxfdd.filters.wrapping import Wrapper, fused_estimate, require_gaussian
from jaxfdd.model import checks
from jaxfdd.model.core.equations import Function, Params, Wrapping
from jaxfdd.model.core.structure import equations_of
from jaxfdd.model.plant import derived, with_params
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.combination import masked_whitener
from jaxfdd.running.block import first_failure, row_step
from jaxfdd.running.hidden import on_hidden_states

_WEIGHTS = "weights of the fused sensors"


class WeightedFusion(Wrapper[Estimate]):
    """Corrects a filter with one inverse-variance average per quantity, in place of every sensor.

        R̄ = (Σ Rⱼ⁻¹)⁻¹        ȳ = R̄ Σ Rⱼ⁻¹ yⱼ        h̄(x) = R̄ Σ Rⱼ⁻¹ hⱼ(x)

    The sums run over the sensors measured in the row, and allow for correlations in R. Where the sensors of a
    quantity share one h, the estimate is exactly that of the filter by itself, which stacks them all. Where they
    do not, it is still consistent, but has lost what their differences would have told. Gan and Harris (2001)
    compare the two.

    Args:
        filter: an `EKF`, a `UKF` or a `CKF`, on a plant whose outputs hold all the sensors.
        quantities: for each quantity, the outputs that measure it in the same unit, as in
            `{"h1": ("h1_a", "h1_b")}`. Outputs that are not named are used as they are.
    """

    filter: GaussianFilter
    _quantities: Groups = eqx.field(static=True)
    _whitens_innovations = False

    def __init__(self, filter: GaussianFilter, quantities: GroupsLike) -> None:
        self.filter = require_gaussian(filter, "WeightedFusion", takes_factors=True)
        named = owners_of(filter.plant, checks.by_name(quantities, "quantities"))
        if not named:
            raise InputError("Name the outputs to average, as in {'h1': ('h1_a', 'h1_b')}.")
        declared = {*self.plant.angles, *self.plant.saturation, *self.plant.resolution, *self.plant.accuracy}
        if special := [name for name in named if name in declared]:
            raise InputError(
                f"{special[0]!r} wraps, saturates, is rounded or reports its accuracy, so a fixed average would "
                "misread it. Leave it out of quantities, or use the filter by itself."
            )
        labels = [f"mean of {named[output]}" if output in named else output for output in filter.plant.outputs]
        names = tuple(dict.fromkeys(labels))
        self._quantities = Groups(names, tuple(map(names.index, labels)))

    def init(self) -> FilterState:
        return self.filter.init()

    @row_step
    @on_hidden_states
    def step(
        self, state: FilterState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[FilterState, Estimate]:
        tick, gap = self.filter.clock.tick(self.plant, state.tick, u, t)
        prior, u = self.filter.predict(state.belief, gap).belief, gap.row.u
        # Averaged, infinities could turn into a NaN and pass for a missing value.
        prior = prior._replace(status=first_failure(prior.status, (~jnp.any(jnp.isinf(y)), Status.INPUT)))
        averages, weights, noise = self._average(y)
        belief = self._filter_on_averages(weights, noise).correct(prior, averages, u, tick.t).belief
        return FilterState(belief, tick), fused_estimate(self.filter, prior, belief, y, u, tick.t)

    def _average(
        self, y: Float[Array, " outputs"]
    ) -> tuple[Float[Array, " quantities"], Float[Array, "quantities outputs"], Float[Array, "quantities quantities"]]:
        """By generalised least squares: ȳ, which is NaN for a quantity with no reading, its weights, and R̄."""
        members, measured = self._quantities.members, ~jnp.isnan(y)
        seen = jnp.any(members & measured[None, :], axis=1)
        whitening = masked_whitener(checks.square(self.plant.R, len(y)), measured)
        design = whitening @ members.T.astype(float)
        root = masked_whitener(design.T @ design, seen)
        noise = root.T @ root
        weights = noise @ design.T @ whitening
        return jnp.where(seen, weights @ jnp.where(measured, y, 0), np.nan), weights, noise

    def _filter_on_averages(
        self, weights: Float[Array, "quantities outputs"], noise: Float[Array, "quantities quantities"]
    ) -> GaussianFilter:
        plant = with_params(self.plant, {_WEIGHTS: weights})
        measure = _Averaged(equations_of(plant, "measure"))
        plant = derived(
            plant, outputs=self._quantities.names, measure=measure, R=noise, faults=(), limits=None, healthy_fit=None
        )
        return eqx.tree_at(lambda whole: whole.plant, self.filter, plant)


class _Averaged(Wrapping):
    measure: Function

    def __call__(
        self, x: Float[Array, " states"], u: Float[Array, " inputs"], p: Params, t: Scalar
    ) -> Float[Array, " quantities"]:
        return p[_WEIGHTS] @ self.measure(x, u, {name: p[name] for name in p if name != _WEIGHTS}, t)
