"""The Gaussian filter. The EKF, the UKF and the CKF are this filter with different moment rules."""

import copy
import math
from typing import Any, Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree
from typing_extensions import TypeVar

from jaxfdd.errors import InputError, Status
from jaxfdd.filters.base import Estimate, Filter
from jaxfdd.filters.factored import FactoredBelief, Link, carried, conditioned, regress
from jaxfdd.filters.innovations import WhitenedInnovation, compare, innovate
from jaxfdd.filters.moments import (
    Affine,
    Cubature,
    Linearised,
    MomentRule,
    Moments,
    Unscented,
    VectorFunction,
    transformed,
)
from jaxfdd.filters.subclasses import overrides
from jaxfdd.model import checks, motion
from jaxfdd.model.analysis.rounding import Covariances, needs_factors, warn_of_amplified_rounding
from jaxfdd.model.core.structure import dynamics_role, function_of, layout_of
from jaxfdd.model.motion import is_algebraic
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals import sensors
from jaxfdd.model.signals.angles import periods_of, without_jumps
from jaxfdd.numerics.arrays import AnyArray, Flag, Integer, Scalar
from jaxfdd.numerics.factors import covariance_of, factorise
from jaxfdd.numerics.linalg import diagonal, diagonal_matrix, eps_of, mirrored
from jaxfdd.numerics.linearity import is_affine
from jaxfdd.running.block import first_failure, row_step
from jaxfdd.running.clock import Gap, Tick
from jaxfdd.running.hidden import on_hidden_states

# The methods of `Filter` that only an update of one's own would call, and which update that is.
_HELPERS = {
    "propagate": "time_update",
    "process_noise": "time_update",
    "log_density": "measurement_update",
    "make_estimate": "measurement_update",
}

ExtraNoise = Float[Array, "states states"] | float


class Belief(NamedTuple):
    """A Gaussian estimate of the state."""

    mean: Float[Array, " states"]
    cov: Float[Array, "states states"]
    status: Integer

    def scaled(self, factor: Scalar) -> "Belief":
        """With its covariance multiplied by `factor`."""
        return self._replace(cov=factor * self.cov)

    def known_exactly(self) -> "Belief":
        """With no covariance."""
        return self._replace(cov=jnp.zeros_like(self.cov))

    def leading(self, size: int) -> "Belief":
        """That about the first `size` states."""
        return Belief(self.mean[:size], self.cov[:size, :size], self.status)

    def extended(self, variances: Float[Array, " added"]) -> "Belief":
        """With further states, which are independent and have the mean zero."""
        size, added = len(self.mean), len(variances)
        cov = jnp.pad(self.cov, (0, added)) + jnp.pad(diagonal_matrix(variances), (size, 0))
        return Belief(jnp.pad(self.mean, (0, added)), cov, self.status)


AnyBelief = TypeVar("AnyBelief", Belief, FactoredBelief, default=Belief)
"""`predict` and `correct` take a belief in either form, and give one in the same."""


class Prediction(NamedTuple, Generic[AnyBelief]):
    """The belief about a row before its measurement, and how it arose from the last row's."""

    belief: AnyBelief
    jacobian: Float[Array, "physical states"]  # Of the physical states with respect to the whole previous state.
    cross: Float[Array, "states states"]  # Cov(this state, the previous state)
    # Of the physical states with respect to this row's faults, through a constraint.
    instant: Float[Array, "physical appended"] | None = None
    link: Link | None = None  # From the previous belief, if it is factored.

    def jump_directions(self: "Prediction[Any]") -> Float[AnyArray, "states appended"]:
        """How a jump at this row in each appended state changes the whole state."""
        physical, states = self.jacobian.shape
        direct = np.eye(states, states - physical, -physical)
        return direct if self.instant is None else direct + jnp.pad(self.instant, ((0, states - physical), (0, 0)))


class Correction(NamedTuple, Generic[AnyBelief]):
    """The belief after a row's measurement, and what the measurement showed."""

    belief: AnyBelief
    innovation: Float[Array, " outputs"]  # NaN in channels that were not measured.
    innovation_cov: Float[Array, "outputs outputs"]
    log_likelihood: Scalar
    white: Float[Array, " outputs"]  # The innovation as independent unit normals; zero where not measured.
    whitening: Float[Array, "outputs outputs"]  # white = whitening @ innovation
    white_gain: Float[Array, "states outputs"]  # The mean moved by white_gain @ white.
    jacobian: Float[Array, "outputs states"]  # Of the outputs with respect to the state.
    expected: Float[Array, " outputs"]  # The predicted outputs.
    blur: Float[Array, " outputs"] | None  # See `sensors.ReadingMoments`. None if no sensor is coarse.
    link: Link | None = None  # From the prior, if it is factored.


class FilterState(NamedTuple, Generic[AnyBelief]):
    """What a filter carries from row to row."""

    belief: AnyBelief
    tick: Tick


class GaussianFilter(Filter):
    """Predict with the plant, then correct with whichever outputs were measured.

        x⁻, P⁻ = moments of transition(x), P⁻ += Q        ŷ, S = moments of measure(x⁻), S += R
        K = Cov(x, y) S⁻¹        x = x⁻ + K (y - ŷ)        P = Cov(x - K y) + K R Kᵀ

    Work that a block does not use, such as a sigma-point filter's Jacobians, is removed by the compiler.
    This is the general Gaussian filter of Ito and Xiong (2000). Its belief has the fields `mean`, `cov` and `status`.
    Where P0 is so wide that rounding would spoil P, the filter holds its factors L D Lᵀ instead (Bierman, 1977).

    Args:
        plant: the model.
        rule: how the moments are taken. With a rule of your own, this filter works wherever the EKF does.
    """

    rule: MomentRule
    # None rather than False, which would be one more entry in the descriptions that stored files are matched by.
    _factored: bool | None = eqx.field(static=True, repr=False)

    def __init__(self, plant: Plant, rule: MomentRule) -> None:
        super().__init__(plant)
        if not isinstance(rule, MomentRule):
            raise InputError(f"rule must be an instance of a MomentRule, not {rule!r:.80}.")
        self.rule = rule
        for helper, update in _HELPERS.items():
            if overrides(self, Filter, helper) and not overrides(self, GaussianFilter, update):
                raise InputError(
                    f"A Gaussian filter would not use {type(self).__name__}.{helper}. Override {update} instead."
                )
        # A subclass's own methods may change a belief's `cov`, which factors do not allow.
        has_own = any(overrides(self, GaussianFilter, hook) for hook in ("step", "time_update", "measurement_update"))
        self._factored = (not has_own and needs_factors(self.plant)) or None

    @property
    def _covariances(self) -> Covariances:
        return Covariances.FACTORS if self._factored else Covariances.MATRICES

    def prior(self, mean: Float[Array, " states"], cov: Float[Array, "states states"]) -> Belief:
        return Belief(mean, cov, jnp.int8(Status.OK))

    def time_update(self, belief: AnyBelief, gap: Gap) -> AnyBelief:
        return self.predict(belief, gap).belief

    def measurement_update(
        self, belief: AnyBelief, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar
    ) -> tuple[AnyBelief, Estimate]:
        correction = self.correct(belief, y, u, t)
        return correction.belief, estimate(correction, y)

    # Its updates see to the first row and to failures themselves, since banks and monitors call them directly.
    def init(self) -> FilterState[Any]:
        belief = self._first_belief()
        if self._factored:
            belief = FactoredBelief(belief.mean, factorise(belief.cov), belief.status)
        return FilterState(belief, self.clock.init(self.plant))

    @row_step
    @on_hidden_states
    def step(
        self, state: FilterState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[FilterState, Estimate]:
        tick, gap = self.clock.tick(self.plant, state.tick, u, t)
        # The update of a subclass need not know that no time passes before the first row.
        update = self._predicted if overrides(self, GaussianFilter, "time_update") else self.time_update
        belief, output = self.measurement_update(update(state.belief, gap), y, gap.row.u, tick.t)
        return FilterState(belief, tick), output

    def predict(self, belief: AnyBelief, gap: Gap, extra_noise: ExtraNoise = 0.0) -> Prediction[AnyBelief]:
        """Carry `belief` across `gap`, with `extra_noise` added to Q. At the first row it stays as it is."""
        if isinstance(belief, FactoredBelief):
            return self._predict_factors(belief, gap, extra_noise)
        plant, layout = self.plant, layout_of(self.plant)
        physical, elapsed, belief = layout.physical, gap.spans * plant.dt, belief._replace(cov=mirrored(belief.cov))
        rule, move, before = self._motion(belief, gap)
        moved, jacobian = _moments(rule, move, before, periods_of(plant, plant.states))
        mean, cov, cross = moved.mean, moved.cov, moved.cross
        if layout.sites:
            # Appended faults move linearly, so their moments are exact without the rule.
            mean = jnp.concatenate([mean, layout.carry(belief.mean[physical:], elapsed)])
            cross = jnp.concatenate([cross, layout.carry(belief.cov[physical:], elapsed)])
            lower = layout.carry(cross.T[physical:], elapsed)
            cov = jnp.concatenate([jnp.concatenate([cov, lower.T[:physical]], axis=1), lower])
        cov = mirrored(cov + self._noise(gap, extra_noise))
        status = first_failure(
            belief.status,
            (gap.valid, Status.TIME),
            (moved.is_psd | ~gap.started, Status.COVARIANCE),
            (_finite(moved.mean, moved.jacobian) | ~gap.started, Status.MODEL),
        )
        if plant.algebraic:
            return self._settle(Prediction(Belief(mean, cov, status), jacobian, cross), belief, gap)
        mean, cov = (jnp.where(gap.started, plant.clip(mean), belief.mean), jnp.where(gap.started, cov, belief.cov))
        return Prediction(Belief(mean, cov, status), jacobian, cross)

    def _predict_factors(self, belief: FactoredBelief, gap: Gap, extra_noise: ExtraNoise) -> Prediction[FactoredBelief]:
        plant, layout = self.plant, layout_of(self.plant)
        physical, elapsed = layout.physical, gap.spans * plant.dt
        rule, move, before = self._motion(belief, gap)
        moved = regress(rule, move, before, periods_of(plant, plant.states))
        lower, variances = before.factors
        mean = jnp.concatenate([moved.mean, layout.carry(before.mean[physical:], elapsed)])
        slopes = jnp.concatenate([moved.slopes, layout.carry(lower[physical:], elapsed)])
        noise = _constant_unless(gap.started, self._noise(gap, extra_noise))
        factors, link = carried(slopes, variances, noise + jnp.pad(moved.scatter, (0, len(mean) - physical)))
        status = first_failure(belief.status, (gap.valid, Status.TIME), (moved.is_finite | ~gap.started, Status.MODEL))
        cross = (slopes * variances[None, :]) @ lower.T
        prediction = Prediction(FactoredBelief(mean, factors, status), moved.jacobian, cross, link=link)
        if plant.algebraic:
            return self._settle_factors(prediction, belief, gap)
        mean, factors = _chosen(gap.started, (plant.clip(mean), factors), (belief.mean, belief.factors))
        return prediction._replace(belief=FactoredBelief(mean, factors, status))

    def _motion(self, belief: AnyBelief, gap: Gap) -> tuple[MomentRule, VectorFunction, AnyBelief]:
        """The rule, the move of the physical states across `gap`, and the belief to apply them to."""
        plant = self.plant
        # The first row's result is dropped, but a NaN in it, as from a wide P0, would still reach gradients.
        used = plant.params, function_of(plant, dynamics_role(plant)), self.rule, belief, gap.u, gap.start, gap.switch
        params, dynamics, rule, before, u, start, switch = _constant_unless(gap.started, used)
        model = eqx.tree_at(lambda whole: whole.params, plant, params) if params else plant
        if jax.tree.leaves(dynamics):
            model = eqx.tree_at(lambda whole: function_of(whole, dynamics_role(plant)), model, dynamics)

        def move(x: Array) -> Array:
            return motion.move(model, x, u, start, gap.spans, switch)

        return rule, move, before

    def _noise(self, gap: Gap, extra_noise: ExtraNoise) -> Float[Array, "states states"]:
        plant = self.plant
        return (checks.square(plant.Q, len(plant.states)) + extra_noise) * motion.noise_shares(plant, gap.spans)

    def _settle(self, moved: Prediction, before: Belief, gap: Gap) -> Prediction:
        """Turn the noise on the constraints, which `moved` holds in their places, into the algebraic states."""
        plant, settling = self.plant, _Settling(self.plant, before, gap)
        mean, cov = _chosen(gap.started, moved.belief[:2], settling.first_row())
        belief = Belief(mean, cov, moved.belief.status)
        settled, jacobian = _moments(self.rule, settling.whole, belief, periods_of(plant, plant.states))
        status = settling.status(belief.status, settled.is_psd, _finite(settled.mean, settled.jacobian))
        mean, cov = _chosen(settling.is_used, (plant.clip(settled.mean), settled.cov), before[:2])
        return settling.prediction(Belief(mean, cov, status), moved, jacobian)

    def _settle_factors(
        self, moved: Prediction[FactoredBelief], before: FactoredBelief, gap: Gap
    ) -> Prediction[FactoredBelief]:
        plant, settling = self.plant, _Settling(self.plant, before, gap)
        first_mean, first_cov = settling.first_row()
        mean, factors = _chosen(gap.started, moved.belief[:2], (first_mean, factorise(first_cov)))
        belief = FactoredBelief(mean, factors, moved.belief.status)
        settled = regress(self.rule, settling.whole, belief, periods_of(plant, plant.states))
        status = settling.status(belief.status, True, settled.is_finite)
        factors, link = carried(settled.slopes, factors.variances, settled.scatter)
        mean, factors = _chosen(settling.is_used, (plant.clip(settled.mean), factors), before[:2])
        assert moved.link is not None
        prediction = settling.prediction(FactoredBelief(mean, factors, status), moved, settled.jacobian)
        return prediction._replace(link=moved.link.then(link))

    def correct(
        self, prior: AnyBelief, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar
    ) -> Correction[AnyBelief]:
        """Condition `prior` on the channels of `y` that are not NaN."""
        plant = self.plant
        u = sensors.usable_inputs(plant, u, y)
        if isinstance(prior, FactoredBelief):
            return self._correct_factors(prior, y, u, t)
        seen, jacobian = _moments(*self._measurement(prior.mean, u, t), prior, periods_of(plant, plant.outputs))
        fit = innovate(plant, y, u, seen.mean, seen.cov)
        white_gain = (fit.whitening @ seen.cross).T
        mean = motion.confined(plant, prior.mean + white_gain @ fit.white, u, t)
        if seen.joseph_update is None:
            cov = mirrored(prior.cov - white_gain @ white_gain.T)
        else:
            cov = mirrored(seen.joseph_update(white_gain @ fit.whitening, fit.noise))

        variances = diagonal(cov)
        slack = math.sqrt(eps_of(cov)) * (jnp.abs(diagonal(prior.cov)) + diagonal(checks.square(plant.P0, len(mean))))
        status = first_failure(
            prior.status,
            (jnp.all(jnp.isfinite(u)) & ~jnp.any(jnp.isinf(y)), Status.INPUT),
            (seen.is_psd & jnp.all(jnp.isfinite(variances) | jnp.isfinite(diagonal(prior.cov))), Status.COVARIANCE),
            (_finite(seen.mean, seen.jacobian), Status.MODEL),
            (jnp.all(fit.pivots > 0) & jnp.all((variances >= -slack) & (variances < np.inf)), Status.COVARIANCE),
        )
        floor = np.where(np.eye(len(mean)), 0, -np.inf)
        cov = jnp.where(cov < floor, 0, cov)
        return _correction(Belief(mean, cov, status), y, fit, white_gain, jacobian, seen.mean)

    def _correct_factors(
        self, prior: FactoredBelief, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar
    ) -> Correction[FactoredBelief]:
        plant = self.plant
        seen = regress(*self._measurement(prior.mean, u, t), prior, periods_of(plant, plant.outputs))
        expected_cov = covariance_of(seen.slopes, prior.factors.variances) + seen.scatter
        difference = compare(plant, y, u, seen.mean, expected_cov)
        after = conditioned(prior.factors, seen.slopes, difference.noise + seen.scatter, difference.measured)
        fit = difference.whitened_unscaled(after.whitening, after.pivots)
        white_gain = prior.factors.lower @ after.gain
        mean = motion.confined(plant, prior.mean + white_gain @ fit.white, u, t)
        status = first_failure(
            prior.status,
            (jnp.all(jnp.isfinite(u)) & ~jnp.any(jnp.isinf(y)), Status.INPUT),
            (jnp.all(jnp.isfinite(diagonal(prior.cov))), Status.COVARIANCE),
            (seen.is_finite, Status.MODEL),
            (jnp.all(fit.pivots > 0) & jnp.all(jnp.isfinite(after.factors.variances)), Status.COVARIANCE),
        )
        correction = _correction(
            FactoredBelief(mean, after.factors, status), y, fit, white_gain, seen.jacobian, seen.mean
        )
        return correction._replace(link=Link(after.gain @ fit.white, after.slopes, None))

    def _measurement(
        self, x: Float[Array, " states"], u: Float[Array, " inputs"], t: Scalar
    ) -> tuple[MomentRule, VectorFunction]:
        """The rule and the function that give the outputs' moments."""
        plant = self.plant
        # Every rule is exact for an affine function, so the cheapest will do.
        if is_affine(lambda x: plant.observe(x, u, t), x):
            return Affine(), lambda x: plant.observe(x, u, t)
        return self.rule, lambda x: plant.observe(plant.clip(x), u, t)


class _Settling:
    """The step from a moved belief, with noise in the places of the algebraic states, to one that holds those."""

    def __init__(self, plant: Plant, before: Belief | FactoredBelief, gap: Gap) -> None:
        self._plant, self._before, self._gap = plant, before, gap
        self._u = sensors.usable_inputs(plant, gap.row.u)
        # At the first row, x0 and P0 stand as given unless they leave the algebraic states to the constraint.
        self.is_used = gap.started | jnp.all(jnp.where(is_algebraic(plant), diagonal(before.cov), 0) == 0)

    def first_row(self) -> tuple[Float[Array, " states"], Float[Array, "states states"]]:
        """The mean and the covariance that stand for the moved ones, where no time has passed."""
        solved = is_algebraic(self._plant)
        either, both = solved[:, None] | solved[None, :], solved[:, None] & solved[None, :]
        cov = jnp.where(both, checks.square(self._plant.Q, len(solved)), jnp.where(either, 0, self._before.cov))
        return jnp.where(solved, 0, self._before.mean), cov

    def whole(self, x: Float[Array, " states"]) -> Float[Array, " states"]:
        settled = motion.settle(self._plant, x, self._before.mean, self._u, self._gap.row.t)
        return jnp.concatenate([settled, x[len(settled) :]])

    def status(self, earlier: Integer, is_psd: Flag | bool, is_finite: Flag) -> Integer:
        return first_failure(
            earlier,
            (jnp.all(jnp.isfinite(self._u)), Status.INPUT),
            (is_psd | ~self.is_used, Status.COVARIANCE),
            (is_finite | ~self.is_used, Status.ROOT),
        )

    def prediction(
        self, settled: AnyBelief, moved: Prediction[AnyBelief], jacobian: Float[Array, "states states"]
    ) -> Prediction[AnyBelief]:
        """The move and this step as one, given the `jacobian` of `whole`."""
        layout = layout_of(self._plant)
        physical = layout.physical
        carrying = layout.carry(jnp.eye(len(jacobian))[physical:], self._gap.spans * self._plant.dt)
        through = jacobian[:physical] @ jnp.concatenate([moved.jacobian, carrying])
        return Prediction(settled, through, jacobian @ moved.cross, jacobian[:physical, physical:])


def _correction(
    belief: AnyBelief,
    y: Float[Array, " outputs"],
    fit: WhitenedInnovation,
    white_gain: Float[Array, "states outputs"],
    jacobian: Float[Array, "outputs states"],
    expected: Float[Array, " outputs"],
) -> Correction[AnyBelief]:
    failed = belief.status != 0
    return Correction(
        belief._replace(mean=jnp.where(failed, np.nan, belief.mean)),
        jnp.where(jnp.isnan(y), np.nan, fit.innovation),
        fit.cov,
        jnp.where(failed, np.nan, fit.log_likelihood),
        fit.white,
        fit.whitening,
        white_gain,
        jacobian,
        expected,
        fit.blur,
    )


def in_form(filter: GaussianFilter, *, factored: bool) -> GaussianFilter:
    """`filter`, made to start from a belief in that form."""
    if bool(filter._factored) == factored:
        return filter
    changed = copy.copy(filter)
    object.__setattr__(changed, "_factored", factored or None)
    return changed


def estimate(correction: Correction[Any], y: Float[Array, " outputs"]) -> Estimate:
    """The output row for a correction."""
    belief = correction.belief
    cov, innovation, innovation_cov, nis = (
        jnp.where(belief.status != 0, np.nan, part)
        for part in (belief.cov, correction.innovation, correction.innovation_cov, jnp.sum(correction.white**2))
    )
    dof = jnp.sum(~jnp.isnan(y), dtype=jnp.int32)
    return Estimate(belief.mean, cov, innovation, innovation_cov, correction.log_likelihood, nis, dof, belief.status)


def _moments(
    rule: MomentRule, function: VectorFunction, belief: Belief, periods: np.ndarray
) -> tuple[Moments, Float[Array, "m n"]]:
    averages = not isinstance(rule, Affine | Linearised)
    continuous = without_jumps(function, belief.mean, periods) if averages else function
    moments = transformed(rule, continuous, belief.mean, belief.cov)
    return moments, jax.jacfwd(function)(belief.mean) if moments.jacobian is None else moments.jacobian


def _constant_unless(needed: Flag, tree: PyTree[Array]) -> PyTree[Array]:
    """`tree`, with no derivative unless `needed`. The compiler removes this from the values themselves."""
    return jax.tree.map(lambda leaf: jnp.where(needed, leaf, lax.stop_gradient(leaf)), tree)


def _chosen(condition: Flag, chosen: PyTree[Array], otherwise: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), chosen, otherwise)


def _finite(mean: Float[Array, " m"], jacobian: Float[Array, "m n"] | None) -> Flag:
    return jnp.all(jnp.isfinite(mean)) & (jacobian is None or jnp.all(jnp.isfinite(jacobian)))


class EKF(GaussianFilter):
    """The extended Kalman filter (Jazwinski, 1970), with Jacobians by autodiff. The fastest of the three.

    On a linear plant it is the Kalman filter. Its rows are `Estimate`.

    Args:
        plant: the model.

    Examples:
        A constant with the prior N(0, 1) is read three times, with unit noise and one reading missing.

        >>> same = lambda x, u, p, t: x
        >>> plant = fdd.Plant(
        ...     states="x", outputs="y", transition=same, measure=same, dt=1.0, x0=[0.0], P0=1.0, Q=0.0, R=1.0
        ... )
        >>> out = fdd.run(fdd.EKF(plant), [2.0, np.nan, 4.0])
        >>> print(out.mean[:, 0].round(3), out.cov[:, 0, 0].round(3))
        [1. 1. 2.] [0.5   0.5   0.333]
    """

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant, Linearised())


class UKF(GaussianFilter):
    """The unscented Kalman filter (Wan and van der Merwe, 2000). New points are drawn after Q is added.

    The defaults keep every weight non-negative, which is safe in float32. A small `alpha` keeps the points
    close to the mean, but needs float64.

    Args:
        plant: the model.
        alpha: the points' spread. They lie α √(n + κ) standard deviations from the mean of n states.
        beta: added to the middle point's weight in the covariance. 2 suits a Gaussian.
        kappa: a second setting of the spread, above -n.
    """

    def __init__(self, plant: Plant, *, alpha: ArrayLike = 1.0, beta: ArrayLike = 2.0, kappa: ArrayLike = 0.0) -> None:
        settings = checks.positive(alpha, "alpha"), checks.scalar(beta, "beta"), checks.scalar(kappa, "kappa")
        super().__init__(plant, Unscented(*map(checks.stored, settings)))
        checks.positive(len(self.plant.states) + settings[2], "kappa plus the number of states")
        if not checks.is_traced(alpha) and settings[0] ** 2 < 100 * jnp.finfo(jnp.result_type(float)).eps:
            raise InputError(
                f"alpha = {settings[0]:g} is lost to rounding in {jnp.result_type(float)}. Raise it, or switch on "
                "float64: jax.config.update('jax_enable_x64', True)."
            )
        if self._factored and not checks.is_traced(alpha) and settings[0] < 1:
            # The mean is a sum over points α deviations away, with weights of 1 / α².
            warn_of_amplified_rounding(self.plant, 1 / float(settings[0]))


class CKF(GaussianFilter):
    """The cubature Kalman filter (Arasaratnam and Haykin, 2009). It has nothing to set.

    Args:
        plant: the model.
    """

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant, Cubature())
