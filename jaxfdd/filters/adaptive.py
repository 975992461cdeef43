"""Strong tracking: a filter that widens its prediction when the innovations are larger than it expected."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.filters.base import Estimate
from jaxfdd.filters.gaussian import Belief, GaussianFilter, estimate
from jaxfdd.filters.wrapping import Wrapper, extends_estimate, require_gaussian
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Matrix, Vector
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.numerics.normal_box import box_probability
from jaxfdd.running.block import row_step
from jaxfdd.running.clock import Tick
from jaxfdd.running.hidden import on_hidden_states


class TrackingState(NamedTuple):
    """A filter's state, and each channel's latest squared innovation: negative until it has had one."""

    belief: Belief
    tick: Tick
    squares: Float[Array, " outputs"]


@extends_estimate
class AdaptedEstimate(Estimate):
    """The fields of a filter's `Estimate`, and what the adaptation did at this row.

    Attributes:
        inflation: the factor g by which the predicted covariance was multiplied. `innovation_cov` includes it.
        membership: μ, how far the measurement counts as a failure, from 0 to 1. Always 1 without the fuzzy rule,
            except in a row with no measurement, where it is 0.
    """

    inflation: Float[Array, "*rows"]
    membership: Float[Array, "*rows"]


class StrongTracking(Wrapper[AdaptedEstimate]):
    """Multiplies a filter's predicted covariance by g ≥ 1 before each correction (Tian, Cao and Chen, 2011).

        V = (ρ ν[k-1] ν[k-1]ᵀ + ν[k] ν[k]ᵀ) / (1 + ρ)        λ = tr(V - ζ R) / tr(H P⁻ Hᵀ), kept in [1, ceiling]
        g = 1 + μ (λ - 1)                                   P⁻ ← g P⁻

    Around a `UKF` this is the paper's AUKF, with μ = 1. Given the outputs' healthy distribution it is the FAUKF: a
    Takagi-Sugeno rule adapts only as far as the measurement looks like a failure, where μ is the probability that a
    healthy measurement lies closer to `normal_mean` than this one in every channel.

    The traces and μ cover the channels measured in the row. All settings are numbers, so the plain filter
    (`ceiling=1`), the AUKF and the FAUKF with a diagonal `normal_cov` share one compiled program.

    Args:
        filter: an `EKF`, a `UKF` or a `CKF`, or one of them inside `NonAdditive`.
        ceiling: the largest λ.
        forgetting: ρ, from 0 to 1: the weight of each channel's previous innovation against its present one.
        softening: ζ, 1 or more. The larger it is, the less often noise alone sets off the adaptation.
        normal_mean: the mean of the healthy plant's outputs. With `normal_cov`, it switches on the fuzzy rule.
        normal_cov: their variance: a scalar, a diagonal or a matrix.
        normalise: divide each channel's term in the traces by its variance in R. The paper adds them as they are,
            so that the channel with the largest numbers decides, and a change of units changes the result.
    """

    filter: GaussianFilter
    ceiling: Scalar
    forgetting: Scalar
    softening: Scalar
    normal_mean: Float[Array, " outputs"]
    normal_cov: Float[Array, "outputs outputs"]
    _fuzzy: Scalar
    normalise: Scalar
    _independent: bool = eqx.field(static=True)
    _whitens_innovations = False

    def __init__(
        self,
        filter: GaussianFilter,
        *,
        ceiling: ArrayLike = 2.0,
        forgetting: ArrayLike = 0.95,
        softening: ArrayLike = 1.0,
        normal_mean: Vector | None = None,
        normal_cov: Matrix | None = None,
        normalise: bool = False,
    ) -> None:
        self.filter = require_gaussian(filter, "StrongTracking", takes_factors=True)
        if (normal_mean is None) != (normal_cov is None):
            raise InputError("The fuzzy rule needs both normal_mean and normal_cov: those of the healthy outputs.")
        outputs, fuzzy = filter.plant.outputs, normal_mean is not None
        self.ceiling = checks.stored(checks.within(ceiling, 1, np.inf, "ceiling"))
        self.forgetting = checks.stored(checks.within(forgetting, 0, 1, "forgetting"))
        self.softening = checks.stored(checks.within(softening, 1, np.inf, "softening"))
        self.normal_mean = checks.vector(normal_mean if fuzzy else np.zeros(len(outputs)), outputs, "normal_mean")
        spread = checks.matrix(normal_cov if fuzzy else 1.0, outputs, outputs, "normal_cov")
        self.normal_cov = checks.covariance(spread, outputs, "normal_cov", definite=True)
        self._independent = spread.ndim < 2 or not (checks.is_traced(spread) or np.triu(spread, 1).any())
        self._fuzzy, self.normalise = checks.stored(fuzzy), checks.stored(bool(normalise))

    def init(self) -> TrackingState:
        return TrackingState(*self.filter.init(), -jnp.ones(len(self.plant.outputs)))

    @row_step
    @on_hidden_states
    def step(
        self, state: TrackingState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[TrackingState, AdaptedEstimate]:
        tick, gap = self.filter.clock.tick(self.plant, state.tick, u, t)
        prior, u = self.filter.predict(state.belief, gap).belief, gap.row.u
        fading, squares = self._fading(prior, state.squares, y, u, tick.t)
        membership = self._membership(y)
        inflation = 1 + membership * (fading - 1)
        # Whatever made it NaN breaks the correction too, whose status then names the real cause.
        inflation = jnp.where(jnp.isfinite(inflation), inflation, 1)
        correction = self.filter.correct(prior.scaled(inflation), y, u, tick.t)
        extras = (jnp.where(correction.belief.status != 0, np.nan, part) for part in (inflation, membership))
        row = AdaptedEstimate._make([*estimate(correction, y), *extras])
        return TrackingState(correction.belief, tick, squares), row

    def _membership(self, y: Float[Array, " outputs"]) -> Scalar:
        """μ of one row of outputs: eq. 24 of the paper, with the box centred on `normal_mean`."""
        y = jnp.asarray(y, dtype=float)
        measured = ~jnp.isnan(y)
        distances = jnp.abs(jnp.where(measured, y, 0) - self.normal_mean)
        failure = box_probability(distances, self.normal_cov, measured, independent=self._independent)
        return jnp.where(jnp.any(measured), jnp.where(self._fuzzy > 0, failure, 1), 0)

    def _fading(
        self,
        prior: Belief,
        earlier: Float[Array, " outputs"],
        y: Float[Array, " outputs"],
        u: Float[Array, " inputs"],
        t: Scalar,
    ) -> tuple[Scalar, Float[Array, " outputs"]]:
        """λ, and the squared innovations to remember."""
        # Of these two trial corrections, the compiler keeps only the predicted outputs. With the state known
        # exactly, what is left of S is the measurement noise, whether or not it is additive.
        trial = self.filter.correct(prior, y, u, t)
        noise = diagonal(self.filter.correct(prior.known_exactly(), y, u, t).innovation_cov)
        measured = ~jnp.isnan(y)
        squares = jnp.where(measured, trial.innovation, 0) ** 2
        observed = (self.forgetting * jnp.where(earlier < 0, squares, earlier) + squares) / (1 + self.forgetting)
        weights = jnp.where(measured, jnp.where(self.normalise > 0, 1 / noise, 1), 0)
        excess = jnp.sum(weights * (observed - self.softening * noise))
        expected = jnp.sum(weights * (diagonal(trial.innovation_cov) - noise))
        # Compared before dividing, so that a state known exactly gives no 0 / 0, in the gradient either.
        raised, capped = (excess > expected) & (expected > 0), excess >= self.ceiling * expected
        ratio = excess / jnp.where(raised & ~capped, expected, 1)
        return jnp.where(raised, jnp.where(capped, self.ceiling, ratio), 1), jnp.where(measured, squares, earlier)
