"""Estimating parameters as random walks whose process noise changes as the filter runs."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.errors import InputError, position
from jaxfdd.filters.base import Estimate
from jaxfdd.filters.gaussian import Belief, GaussianFilter, estimate
from jaxfdd.filters.wrapping import Wrapper, extends_estimate, require_gaussian
from jaxfdd.model import checks
from jaxfdd.model.core.structure import appended_states
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals.angles import wrapped_states
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.linalg import diagonal, diagonal_matrix
from jaxfdd.running.block import row_step
from jaxfdd.running.clock import Tick
from jaxfdd.running.hidden import on_hidden_states, unfolded

_DEFAULT_FACTORS = {"fixed": 1.0, "annealed": 0.98, "forgetting": 0.98, "robbins-monro": 0.95}


class EstimatorState(NamedTuple):
    """A filter's state, the parameters' process noise, and the time since the last measured row, in dt."""

    belief: Belief
    tick: Tick
    noise: Float[Array, "states states"]
    waited: Scalar


@extends_estimate
class ParameterEstimate(Estimate):
    """The fields of a filter's `Estimate`, and the parameters' process noise.

    Attributes:
        noise: the variance that the next dt adds to each parameter.
    """

    noise: Float[Array, "*rows parameters"]


class ParameterEstimator(Wrapper[ParameterEstimate]):
    """A filter whose process noise Qθ on the parameters θ follows a scheme. It starts as the plant's own.

        "fixed"            Qθ stays                         for faults, which may come at any time
        "annealed"         Qθ ← f Qθ                        for constants: it ends up deaf to later changes
        "forgetting"       Qθ = (1/f - 1) Pθ                data lose weight by f per dt
        "robbins-monro"    Qθ ← f Qθ + (1 - f) diag(Δθ²)    Δθ = K ν is the row's correction

    Qθ changes only in rows with a measurement. After a gap of n dt, fⁿ replaces f in the two recursions, and
    Δθ² is divided by n. With forgetting, the variance of a parameter that the data do not reveal grows for ever.
    The schemes are those of Wan and van der Merwe (2001). Its rows are `ParameterEstimate`.

    Args:
        filter: an `EKF`, a `UKF` or a `CKF`, usually on a plant from `augment`.
        scheme: one of the four above.
        factor: f, above 0 and up to 1. By default 0.98, or 0.95 for Robbins-Monro.
        states: which states are θ. By default those that `augment` appended.

    Attributes:
        states: the names of θ, in the order of a row's `noise`.
    """

    filter: GaussianFilter
    states: tuple[str, ...] = eqx.field(static=True)
    # The schemes differ only in these numbers, so they share one compiled program.
    _decay: Scalar
    _from_corrections: Scalar
    _from_covariance: Scalar
    _whitens_innovations = False

    def __init__(
        self,
        filter: GaussianFilter,
        scheme: Literal["fixed", "annealed", "forgetting", "robbins-monro"] = "fixed",
        *,
        factor: ArrayLike | None = None,
        states: str | Iterable[str] | None = None,
    ) -> None:
        self.filter = require_gaussian(filter, "ParameterEstimator", takes_factors=True)
        self.states = chosen_states(filter.plant, states)
        position(scheme, list(_DEFAULT_FACTORS), "scheme")
        if scheme == "fixed" and factor is not None:
            raise InputError("The fixed scheme has no factor. Set its noise by augment(variance=), or name a scheme.")
        kept = checks.positive(_DEFAULT_FACTORS[scheme] if factor is None else factor, "factor")
        if not checks.is_traced(kept) and kept > 1:
            raise InputError(f"factor is the share that is kept per dt: at most 1, not {float(kept):g}.")
        self._decay = checks.stored(0 if scheme == "forgetting" else kept)
        self._from_corrections = checks.stored(scheme == "robbins-monro")
        self._from_covariance = checks.stored(1 / kept - 1 if scheme == "forgetting" else 0)

    def init(self) -> EstimatorState:
        whole = unfolded(self)
        noise = checks.square(whole.plant.Q, len(whole.plant.states))
        return EstimatorState(*whole.filter.init(), whole._parameter_block(noise), jnp.zeros(()))

    @row_step
    @on_hidden_states
    def step(
        self, state: EstimatorState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[EstimatorState, ParameterEstimate]:
        plant, chosen = self.plant, np.isin(self.plant.states, self.states)
        tick, gap = self.filter.clock.tick(plant, state.tick, u, t)
        others = jnp.where(chosen[:, None] | chosen[None, :], 0, checks.square(plant.Q, len(chosen)))
        predictor = eqx.tree_at(lambda whole: whole.plant.Q, self.filter, others)
        prior = predictor.predict(state.belief, gap, state.noise).belief
        correction = self.filter.correct(prior, y, gap.row.u, tick.t)
        belief, waited, measured = correction.belief, state.waited + gap.spans, jnp.any(~jnp.isnan(y))

        kept = jnp.where(self._decay > 0, jnp.where(self._decay > 0, self._decay, 1) ** waited, 0)
        moves = diagonal_matrix(wrapped_states(plant, belief.mean - prior.mean) ** 2) / jnp.where(waited > 0, waited, 1)
        fresh = self._from_corrections * (1 - kept) * moves + self._from_covariance * belief.cov
        noise = jnp.where(measured, kept * state.noise + self._parameter_block(fresh), state.noise)

        variances = jnp.where(belief.status != 0, np.nan, entries(plant, self.states, diagonal(noise)))
        state = EstimatorState(belief, tick, noise, jnp.where(measured, 0, waited))
        return state, ParameterEstimate._make([*estimate(correction, y), variances])

    def _parameter_block(self, matrix: Float[Array, "states states"]) -> Float[Array, "states states"]:
        chosen = np.isin(self.plant.states, self.states)
        return jnp.where(chosen[:, None] & chosen[None, :], matrix, 0)


def chosen_states(plant: Plant, states: str | Iterable[str] | None) -> tuple[str, ...]:
    """The names in `states`, checked, or else those of the faults that `augment` appended."""
    chosen = appended_states(plant) if states is None else checks.names(states, "states")
    if not chosen:
        raise InputError("There is nothing to estimate. Append faults with augment(plant), or name some in states=.")
    for name in chosen:
        position(name, plant.states, "state")
    return chosen


def entries(plant: Plant, states: tuple[str, ...], vector: Float[Array, " states"]) -> Float[Array, " chosen"]:
    """The entries of a state vector that belong to `states`, in that order."""
    return jnp.stack([vector[plant.states.index(name)] for name in states])
