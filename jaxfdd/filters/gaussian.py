"""The Gaussian filter. The EKF, the UKF and the CKF are this filter with different moment rules."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxfdd.errors import InputError, Status
from jaxfdd.filters.base import Estimate, Filter
from jaxfdd.filters.innovations import innovate
from jaxfdd.filters.moments import Affine, Cubature, Linearised, MomentRule, Moments, Unscented, VectorFunction
from jaxfdd.filters.subclasses import overrides
from jaxfdd.model import checks, motion
from jaxfdd.model.core.structure import dynamics_role, function_of, layout_of
from jaxfdd.model.motion import is_algebraic
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals import sensors
from jaxfdd.model.signals.angles import periods_of, without_jumps
from jaxfdd.numerics.arrays import AnyArray, Flag, Integer, Scalar
from jaxfdd.numerics.linalg import diagonal, eps_of, mirrored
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


class Prediction(NamedTuple):
    """The belief about a row before its measurement, and how it arose from the last row's."""

    belief: Belief
    jacobian: Float[Array, "physical states"]  # Of the physical states with respect to the whole previous state.
    cross: Float[Array, "states states"]  # Cov(this state, the previous state)
    # Of the physical states with respect to this row's faults, through a constraint.
    instant: Float[Array, "physical appended"] | None = None

    def jump_directions(self) -> Float[AnyArray, "states appended"]:
        """How a jump at this row in each appended state changes the whole state."""
        physical, states = self.jacobian.shape
        direct = np.eye(states, states - physical, -physical)
        return direct if self.instant is None else direct + jnp.pad(self.instant, ((0, states - physical), (0, 0)))


class Correction(NamedTuple):
    """The belief after a row's measurement, and what the measurement showed."""

    belief: Belief
    innovation: Float[Array, " outputs"]  # NaN in channels that were not measured.
    innovation_cov: Float[Array, "outputs outputs"]
    log_likelihood: Scalar
    white: Float[Array, " outputs"]  # The innovation as independent unit normals; zero where not measured.
    whitening: Float[Array, "outputs outputs"]  # white = whitening @ innovation
    white_gain: Float[Array, "states outputs"]  # The mean moved by white_gain @ white.
    jacobian: Float[Array, "outputs states"]  # Of the outputs with respect to the state.
    expected: Float[Array, " outputs"]  # The predicted outputs.
    blur: Float[Array, " outputs"] | None  # See `sensors.ReadingMoments`. None if no sensor is coarse.


class FilterState(NamedTuple):
    """What a filter carries from row to row."""

    belief: Belief
    tick: Tick


class GaussianFilter(Filter):
    """Predict with the plant, then correct with whichever outputs were measured.

        x⁻, P⁻ = moments of transition(x), P⁻ += Q        ŷ, S = moments of measure(x⁻), S += R
        K = Cov(x, y) S⁻¹        x = x⁻ + K (y - ŷ)        P = Cov(x - K y) + K R Kᵀ

    Work that a block does not use, such as a sigma-point filter's Jacobians, is removed by the compiler.
    This is the general Gaussian filter of Ito and Xiong (2000). Its belief has the fields `mean`, `cov` and `status`.

    Args:
        plant: the model.
        rule: how the moments are taken. With a rule of your own, this filter works wherever the EKF does.
    """

    rule: MomentRule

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

    def prior(self, mean: Float[Array, " states"], cov: Float[Array, "states states"]) -> Belief:
        return Belief(mean, cov, jnp.int8(Status.OK))

    def time_update(self, belief: Belief, gap: Gap) -> Belief:
        return self.predict(belief, gap).belief

    def measurement_update(
        self, belief: Belief, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar
    ) -> tuple[Belief, Estimate]:
        correction = self.correct(belief, y, u, t)
        return correction.belief, estimate(correction, y)

    # Its updates see to the first row and to failures themselves, since banks and monitors call them directly.
    def init(self) -> FilterState:
        return FilterState(self._first_belief(), self.clock.init(self.plant))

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

    def predict(self, belief: Belief, gap: Gap, extra_noise: ExtraNoise = 0.0) -> Prediction:
        """Carry `belief` across `gap`, with `extra_noise` added to Q. At the first row it stays as it is."""
        plant, layout = self.plant, layout_of(self.plant)
        physical, elapsed, belief = layout.physical, gap.spans * plant.dt, belief._replace(cov=mirrored(belief.cov))
        # The first row's result is dropped, but a NaN in it, as from a wide P0, would still reach gradients.
        used = plant.params, function_of(plant, dynamics_role(plant)), self.rule, belief, gap.u, gap.start, gap.switch
        params, dynamics, rule, before, u, start, switch = _constant_unless(gap.started, used)
        model = eqx.tree_at(lambda whole: whole.params, plant, params) if params else plant
        if jax.tree.leaves(dynamics):
            model = eqx.tree_at(lambda whole: function_of(whole, dynamics_role(plant)), model, dynamics)

        def move(x: Array) -> Array:
            return motion.move(model, x, u, start, gap.spans, switch)

        moved, jacobian = _moments(rule, move, before, periods_of(plant, plant.states))
        mean, cov, cross = moved.mean, moved.cov, moved.cross
        if layout.sites:
            # Appended faults move linearly, so their moments are exact without the rule.
            mean = jnp.concatenate([mean, layout.carry(belief.mean[physical:], elapsed)])
            cross = jnp.concatenate([cross, layout.carry(belief.cov[physical:], elapsed)])
            lower = layout.carry(cross.T[physical:], elapsed)
            cov = jnp.concatenate([jnp.concatenate([cov, lower.T[:physical]], axis=1), lower])
        cov = mirrored(cov + (checks.square(plant.Q, len(mean)) + extra_noise) * motion.noise_shares(plant, gap.spans))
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

    def _settle(self, moved: Prediction, before: Belief, gap: Gap) -> Prediction:
        """Turn the noise on the constraints, which `moved` holds in their places, into the algebraic states."""
        plant, physical, solved = self.plant, layout_of(self.plant).physical, is_algebraic(self.plant)
        either, both = solved[:, None] | solved[None, :], solved[:, None] & solved[None, :]
        first_cov = jnp.where(both, checks.square(plant.Q, len(solved)), jnp.where(either, 0, before.cov))
        mean = jnp.where(gap.started, moved.belief.mean, jnp.where(solved, 0, before.mean))
        belief = moved.belief._replace(mean=mean, cov=jnp.where(gap.started, moved.belief.cov, first_cov))

        def whole(x: Array) -> Array:
            return jnp.concatenate([motion.settle(plant, x, before.mean, u, gap.row.t), x[physical:]])

        u = sensors.usable_inputs(plant, gap.row.u)
        settled, jacobian = _moments(self.rule, whole, belief, periods_of(plant, plant.states))
        # At the first row, x0 and P0 stand as given unless they leave the algebraic states to the constraint.
        used = gap.started | jnp.all(jnp.where(solved, diagonal(before.cov), 0) == 0)
        status = first_failure(
            belief.status,
            (jnp.all(jnp.isfinite(u)), Status.INPUT),
            (settled.is_psd | ~used, Status.COVARIANCE),
            (_finite(settled.mean, settled.jacobian) | ~used, Status.ROOT),
        )
        mean, cov = jnp.where(used, plant.clip(settled.mean), before.mean), jnp.where(used, settled.cov, before.cov)
        carrying = layout_of(plant).carry(jnp.eye(len(solved))[physical:], gap.spans * plant.dt)
        through = jacobian[:physical] @ jnp.concatenate([moved.jacobian, carrying])
        return Prediction(Belief(mean, cov, status), through, jacobian @ moved.cross, jacobian[:physical, physical:])

    def correct(self, prior: Belief, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar) -> Correction:
        """Condition `prior` on the channels of `y` that are not NaN."""
        plant = self.plant
        u, periods = sensors.usable_inputs(plant, u, y), periods_of(plant, plant.outputs)
        # Every rule is exact for an affine function, so the cheapest will do.
        if is_affine(lambda x: plant.observe(x, u, t), prior.mean):
            seen, jacobian = _moments(Affine(), lambda x: plant.observe(x, u, t), prior, periods)
        else:
            seen, jacobian = _moments(self.rule, lambda x: plant.observe(plant.clip(x), u, t), prior, periods)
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
        failed = status != 0
        floor = np.where(np.eye(len(mean)), 0, -np.inf)
        cov = jnp.where(cov < floor, 0, cov)
        return Correction(
            Belief(jnp.where(failed, np.nan, mean), cov, status),
            jnp.where(jnp.isnan(y), np.nan, fit.innovation),
            fit.cov,
            jnp.where(failed, np.nan, fit.log_likelihood),
            fit.white,
            fit.whitening,
            white_gain,
            jacobian,
            seen.mean,
            fit.blur,
        )


def estimate(correction: Correction, y: Float[Array, " outputs"]) -> Estimate:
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
    moments = rule.transform(continuous, belief.mean, belief.cov)
    if moments.cross.shape != (wanted := (len(moments.mean), len(belief.mean))):
        raise InputError(f"{type(rule).__name__} must give Cov(y, x) the shape {wanted}, not {moments.cross.shape}.")
    return moments, jax.jacfwd(function)(belief.mean) if moments.jacobian is None else moments.jacobian


def _constant_unless(needed: Flag, tree: PyTree[Array]) -> PyTree[Array]:
    """`tree`, with no derivative unless `needed`. The compiler removes this from the values themselves."""
    return jax.tree.map(lambda leaf: jnp.where(needed, leaf, lax.stop_gradient(leaf)), tree)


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


class CKF(GaussianFilter):
    """The cubature Kalman filter (Arasaratnam and Haykin, 2009). It has nothing to set.

    Args:
        plant: the model.
    """

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant, Cubature())
