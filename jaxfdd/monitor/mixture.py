"""The mixture (Gaussian-sum) filter: each hypothesis takes the row, and at a change they branch.

Equations 10 and 11 of docs/theory.md. Log odds are never scaled here, so no level can change their order.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.filters.gaussian import Belief, Correction, GaussianFilter, Prediction
from jaxfdd.model import checks, sensors
from jaxfdd.model.layout import StateLayout
from jaxfdd.monitor import disturbance, hypotheses, noise, undeclared
from jaxfdd.monitor.causes import Causes, padding
from jaxfdd.monitor.glr import GLRState
from jaxfdd.monitor.hypotheses import History, Hypothesis, Posterior, pick, with_best
from jaxfdd.monitor.jumps import Jumps, UndeclaredSteps, weigh_jumps, weigh_undeclared
from jaxfdd.monitor.priors import Priors
from jaxfdd.monitor.sensor_faults import CusumState, SensorFaults
from jaxfdd.monitor.start import relinearised
from jaxfdd.monitor.stuck_actuators import StuckActuators
from jaxfdd.monitor.undeclared import Undeclared
from jaxfdd.numerics.arrays import AnyArray, Flag, Scalar
from jaxfdd.numerics.branches import each, each_needed, rarely, usually
from jaxfdd.numerics.linalg import diagonal, diagonal_matrix
from jaxfdd.numerics.ranking import largest
from jaxfdd.running.clock import Gap

# How many undeclared causes, of the likeliest, get a hypothesis at a change.
_UNDECLARED_CHILDREN = 2
# An undeclared cause's dead zone is at least this share of its size, which keeps sizes in dead zones finite.
_NARROWEST_ZONE = 1e-3
# In log odds: what it costs to skip a row as an outlier, and by how much that trails the best fault, so as not to lead.
_OUTLIER_COST, _OUTLIER_LAG = 3, 1
# The range of the prior's deviation for faults that start together, in typical sizes. It ends where one step's does.
_SEVERAL_SPREADS = (1.5, 25)


class MonitorInput(NamedTuple):
    """A row of data, the gap before it, and the noise level of each output."""

    y: Float[Array, " outputs"]
    u: Float[Array, " inputs"]
    t: Scalar
    gap: Gap
    noise_level: Float[Array, " outputs"]
    if_stuck: Float[Array, " outputs"] | None  # The log density of each reading, were its sensor stuck.


class Filtered(NamedTuple):
    """One hypothesis's way through one row."""

    prediction: Prediction
    correction: Correction
    cause: Undeclared
    log_likelihood: Scalar  # Under the noise level and the tails in use, but for a term that all hypotheses share.
    nominal_variance: Float[Array, " outputs"]  # Of each innovation, without any disturbance.
    disturbance: Float[Array, " outputs"]  # Its variance for the next row.

    @property
    def estimate(self) -> Posterior:
        """The estimate after the row."""
        return Posterior(self.correction.belief, self.cause)


class Change(NamedTuple):
    """What the test for a change has found at this row."""

    found: Flag
    glr: GLRState
    dead_zone_score: Scalar  # What the fault that scored highest would have scored at its `min_size`.
    pending: Scalar  # By how much a change that has not reached its level has passed the threshold.
    recent: Flag  # Whether the last change was still being explained.
    tempering: Scalar  # What model error multiplies the temperature by: κ to the power `Priors.caution`.
    sensor_tests: CusumState | None


class MixtureState(NamedTuple):
    """The hypotheses after a row."""

    best: Posterior
    stack: Hypothesis  # Its estimates, the best's included, are kept up only while there is more than one.
    replaced: Flag  # Whether the best is another than before the row.


class Mixture(eqx.Module):
    """What all hypotheses share."""

    filter: GaussianFilter  # On the plant with a level and a slope appended for each fault.
    causes: Causes
    priors: Priors
    magnitudes: Float[Array, "2 components 2 faults"]  # The prior on the size of each jump.
    undeclared_penalty: Float[Array, " undeclared"]  # G² / h, from each one's highest score G in the healthy logs.
    knee: Scalar | None
    fault_noise: Float[Array, " faults"] | None  # The process noise of each fault's level while it is present.
    sensor_faults: SensorFaults | None
    stuck_actuators: StuckActuators | None

    @property
    def layout(self) -> StateLayout:
        """Where the faults' levels and slopes lie in the state of `filter`."""
        return self.causes.layout

    def init(self, places: int) -> MixtureState:
        """The healthy plant alone."""
        belief, physical, outputs = self.filter.init().belief, self.layout.physical, len(self.causes.outputs)
        best = Posterior(belief, undeclared.no_cause(physical, outputs, self.layout.size))
        stack = hypotheses.healthy_stack(best, outputs, self.layout.faults, places)
        return MixtureState(best, stack, jnp.asarray(False))

    def filter_best(self, last: MixtureState, row: MonitorInput) -> Filtered:
        """Take the best through a row. It usually holds no fault, no undeclared cause and no disturbance."""
        (belief, cause), history = last.best, pick(last.stack.history, 0)
        own = np.arange(self.layout.size) < self.layout.physical
        healthy = belief._replace(mean=belief.mean * own, cov=belief.cov * np.outer(own, own))
        no_cause, undisturbed = jax.tree.map(jnp.zeros_like, (cause, history.disturbance))
        return usually(
            lambda best, disturbance: self.filter_row(
                best, history._replace(disturbance=disturbance), row, iterated=True
            ),
            (last.best, history.disturbance),
            (Posterior(healthy, no_cause), undisturbed),
        )

    def filter_row(
        self, estimate: Posterior, history: History, row: MonitorInput, *, iterated: bool = False
    ) -> Filtered:
        """Take one hypothesis through a row."""
        plant, (cause, prediction) = self.filter.plant, self._predict(estimate, history, row.gap)
        (gaussian, y), scale = self._as_assumed(Posterior(prediction.belief, cause), row), jnp.sqrt(row.noise_level)
        sensor_noise = sensors.sensor_noise(gaussian.plant, row.u)
        residual = sensors.residual(gaussian.plant, y, plant.observe(prediction.belief.mean, row.u, row.t))
        extra = disturbance.widened(history.disturbance, residual / scale, diagonal(sensor_noise))
        disturbed = _with_more_noise(gaussian, diagonal_matrix(extra))
        correction = disturbed.correct(prediction.belief, y, row.u, row.t)
        if iterated:
            correction = relinearised(disturbed, prediction.belief, correction, y, row.u, row.t)
        spread = _log_spread(correction)
        if self.sensor_faults is not None and row.if_stuck is not None:
            belief, density, freed = self.sensor_faults.correct(
                gaussian.plant, correction, y, sensor_noise, row.noise_level, row.if_stuck
            )
            correction = correction._replace(belief=belief)
            spread = spread - density - freed * jnp.log(self.priors.again)
        cause, correction, cost = undeclared.correct(cause, correction)
        nominal = diagonal(correction.innovation_cov) - extra
        return Filtered(
            prediction,
            correction._replace(belief=self._within_bounds(correction.belief)),
            cause,
            -noise.misfit(correction.white, row.noise_level, self.knee) - spread - cost,
            nominal,
            disturbance.update(history.disturbance, correction.innovation / scale, nominal),
        )

    def _predict(self, estimate: Posterior, history: History, gap: Gap) -> tuple[Undeclared, Prediction]:
        """The time update of one hypothesis, with the faults and the undeclared cause that it holds."""
        fault_noise: Array | float = 0.0
        if self.fault_noise is not None:
            variances = jnp.where(history.present[:-1], self.fault_noise, 0)
            fault_noise = diagonal_matrix(jnp.pad(variances, padding(self.layout, self.layout.levels)))
        if self.stuck_actuators is None:
            prediction = self.filter.predict(estimate.belief, gap, fault_noise)
        else:
            prediction = self.stuck_actuators.predict(self.filter, estimate.belief, gap, fault_noise, history.present)
        return undeclared.predict(estimate.cause, self.filter.plant, prediction, gap)

    def _as_assumed(self, estimate: Posterior, row: MonitorInput) -> tuple[GaussianFilter, Float[Array, " outputs"]]:
        """The filter and the readings, less what a hypothesis assumes of the sensors beside the equations."""
        gaussian, plant, offset = self.filter, self.filter.plant, estimate.cause.effect[self.layout.physical :]
        y = row.y - offset
        if plant.saturation:
            limits = {
                name: tuple(None if side is None else side - offset[plant.outputs.index(name)] for side in pair)
                for name, pair in plant.saturation.items()
            }
            gaussian = eqx.tree_at(lambda own: own.plant.saturation, gaussian, limits)
        if self.sensor_faults is not None and row.if_stuck is not None:
            ignored, noise = self.sensor_faults.assumed(plant, estimate.belief.mean, row.u, row.if_stuck)
            gaussian, y = _with_more_noise(gaussian, noise), jnp.where(ignored, np.nan, y)
        return gaussian, y

    def _within_bounds(self, belief: Belief) -> Belief:
        """The likeliest mean with each fault within its bounds. The states move with the fault that is cut."""
        if self.causes.bounds is None:
            return belief
        places = self.layout.levels
        levels, variances = belief.mean[places], diagonal(belief.cov)[places]
        cut = jnp.clip(levels, *self.causes.bounds) - levels
        mean = belief.mean + belief.cov[:, places] @ jnp.where(variances > 0, cut / jnp.where(cut, variances, 1), 0)
        inside = jnp.clip(mean[places], *self.causes.bounds)
        mean = jnp.concatenate([mean[: places.start], inside, mean[places.stop :]])
        return belief._replace(mean=self.filter.plant.clip(mean))

    def step(self, last: MixtureState, row: MonitorInput, best: Filtered, change: Change) -> MixtureState:
        """Take all hypotheses through the row that the `best` has just passed."""
        before = last.stack.history

        def filter_other(
            estimate: Posterior, history: History
        ) -> tuple[Posterior, Float[Array, " states"], Scalar, Float[Array, " outputs"]]:
            own = self.filter_row(estimate, history, row)
            log_odds = history.log_odds + own.log_likelihood - best.log_likelihood
            return own.estimate, own.prediction.belief.mean, jnp.fmax(log_odds, -np.inf), own.disturbance

        others = jnp.isfinite(before.log_odds) & (np.arange(len(before.log_odds)) > 0)
        unmoved = last.stack.estimate, last.stack.estimate.belief.mean, before.log_odds, before.disturbance
        estimates, predictions, log_odds, disturbances = each_needed(others, filter_other, last.stack, unmoved)
        history = before._replace(log_odds=with_best(log_odds, jnp.zeros(())), disturbance=disturbances)
        stepped = alone(last._replace(stack=Hypothesis(estimates, history)), best)

        def reordered() -> MixtureState:
            stack = stepped.stack._replace(estimate=with_best(estimates, stepped.best))
            predicted = with_best(predictions, best.prediction.belief.mean)
            children = self._children(stack, before.log_odds, predicted, row, best, change)
            (belief, cause), history = hypotheses.likeliest([stack, *children], len(log_odds))
            stack = Hypothesis(Posterior(each(self._within_bounds, belief), cause), history)
            return MixtureState(pick(stack.estimate, 0), stack, jnp.asarray(True))

        return rarely(change.found | hypotheses.is_overtaken(history, change.pending), reordered, stepped)

    def _children(
        self,
        stack: Hypothesis,
        earlier_odds: Float[Array, " hypotheses"],
        predicted: Float[Array, "hypotheses states"],
        row: MonitorInput,
        best: Filtered,
        change: Change,
    ) -> list[Hypothesis]:
        """Equation 9: the stacks of hypotheses into which `stack` branches. Without a change they are all empty."""
        plant, coarseness = self.filter.plant, None
        if plant.resolution:
            coarseness = jnp.max(sensors.per_output(plant, plant.resolution, 0) ** 2 / 3 / best.nominal_variance)
        jumps = weigh_jumps(change.glr, self.causes, predicted[0], self.magnitudes, plant.dt, coarseness)
        if self.sensor_faults is not None:
            no_shift = np.tile(self.sensor_faults.among_faults.any(axis=0), 2)
            jumps = jumps._replace(log_odds=jnp.where(no_shift, -np.inf, jumps.log_odds))
        parent, sticking = pick(stack, 0), None if self.stuck_actuators is None else self.stuck_actuators.faults
        children = [
            hypotheses.branch(stack, self.layout, earlier_odds, predicted, jumps, self.priors.same_fault, sticking),
            *self._other_children(parent, row, best, jumps, change),
            *self._undeclared_children(parent, change),
        ]
        odds = jnp.where(change.found, jnp.where(change.recent, jnp.log(self.priors.again), 0), -np.inf)
        return [own._replace(history=own.history._replace(log_odds=own.history.log_odds + odds)) for own in children]

    def _other_children(
        self, parent: Hypothesis, row: MonitorInput, best: Filtered, jumps: Jumps, change: Change
    ) -> list[Hypothesis]:
        """The best's children that are no single jump: several at once, a disturbance, an outlier, a sensor fault."""
        prior, correction, history = best.prediction.belief, best.correction, parent.history
        gaussian, y = self._as_assumed(Posterior(prior, best.cause), row)
        opened = gaussian.correct(self._all_faults_open(best.prediction, row, jumps), y, row.u, row.t)
        fit = -noise.misfit(opened.white, row.noise_level, self.knee) - _log_spread(opened)
        if row.if_stuck is not None:
            fit += jnp.sum(jnp.where(jnp.isnan(y), row.if_stuck, 0))
        several = fit - best.log_likelihood + jnp.log(self.priors.several)
        misfit = noise.misfit(correction.white, row.noise_level, self.knee)
        variance, cost = disturbance.start(correction.innovation / jnp.sqrt(row.noise_level), best.nominal_variance)
        disturbed = misfit - cost + change.tempering * jnp.log(self.priors.disturbance)
        # If this row alone holds the evidence, skipping it ties with the best other child. One wild row then
        # raises no alarm, and the next row decides.
        strongest = jnp.fmax(jnp.max(jumps.log_odds), several)
        if change.sensor_tests is not None:
            strongest = jnp.fmax(
                strongest, jnp.max(change.sensor_tests.scores) - np.log(change.sensor_tests.scores.shape[1])
            )
        skipped = jnp.maximum(disturbed, jnp.minimum(misfit - _OUTLIER_COST, strongest - _OUTLIER_LAG))
        if self.sensor_faults is not None:
            disturbed = jnp.where(self.sensor_faults.stands_for(variance / best.nominal_variance), -np.inf, disturbed)
        onset = jnp.where(history.present, history.onset, row.t)
        children = (
            Hypothesis(Posterior(opened.belief, best.cause), history._replace(log_odds=several, onset=onset)),
            Hypothesis(
                Posterior(prior, best.cause),
                history._replace(log_odds=disturbed, disturbance=jnp.maximum(variance, history.disturbance)),
            ),
            Hypothesis(Posterior(prior, best.cause), history._replace(log_odds=skipped)),
        )
        stacks = [jax.tree.map(lambda *parts: jnp.stack(parts), *children)]
        if self.sensor_faults is None or change.sensor_tests is None:
            return stacks

        def sensor_child(
            log_odds: Scalar, belief: Belief, onset: Scalar, own: Bool[AnyArray, " candidates"]
        ) -> Hypothesis:
            log_odds += jnp.where(jnp.any(own & history.present), jnp.log(self.priors.same_fault), 0)
            onsets = jnp.where(own & ~history.present, onset, history.onset)
            return Hypothesis(Posterior(belief, best.cause), history._replace(log_odds=log_odds, onset=onsets))

        found = self.sensor_faults.children(change.sensor_tests, prior, correction, row.t, skipped)
        return [*stacks, jax.vmap(sensor_child)(*found, np.pad(self.sensor_faults.among_faults, ((0, 0), (0, 1))))]

    def _all_faults_open(self, prediction: Prediction, row: MonitorInput, jumps: Jumps) -> Belief:
        """The prediction if every fault may have stepped, at this row or at the last."""
        prior, layout, sizes = prediction.belief, self.layout, self.causes.sizes
        shifts = True if self.sensor_faults is None else ~self.sensor_faults.among_faults.any(axis=0)
        now, held = prediction.jump_directions()[:, : layout.faults], np.eye(layout.size)[:, layout.levels]
        moved = jnp.pad(prediction.jacobian[:, layout.levels], ((0, layout.size - layout.physical), (0, 0)))
        steps = jnp.concatenate([now, held + jnp.where(row.gap.started, moved, 0)], axis=1)
        # As wide as the likeliest single step is large, so that faults far above their typical size fit too.
        reach = jnp.max(jnp.abs(jumps.shift[largest(jumps.log_odds, 1)[1][0]][layout.levels]) / sizes)
        steps *= jnp.clip(reach, *_SEVERAL_SPREADS) * jnp.tile(jnp.where(shifts, sizes, 0), 2)[None]
        return prior._replace(cov=prior.cov + steps @ steps.T)

    def _undeclared_children(self, parent: Hypothesis, change: Change) -> list[Hypothesis]:
        """The best's children by a step in an undeclared cause. One that is present can change, but not move."""
        (belief, cause), history = parent
        steps = weigh_undeclared(change.glr, self.causes)
        if not len(steps.onset):
            return []
        same, present = jnp.any((steps.effect != 0) & (cause.direction != 0)[None], axis=1), history.present[-1]
        prior = jnp.where(same, jnp.log(self.priors.same_fault), -np.inf)
        # Standing model error scores as such a cause at any time, and must not take the credit for a real fault.
        if_new = jnp.minimum(change.tempering * jnp.log(self.priors.undeclared), -self.undeclared_penalty)
        prior = jnp.where(present, prior, if_new)
        log_odds, chosen = largest(steps.log_odds + prior, min(_UNDECLARED_CHILDREN, len(same)))

        def child(log_odds: Scalar, own: UndeclaredSteps, same: Flag) -> Hypothesis:
            # Its dead zone disturbs the outputs as much as that of the declared fault that it was first taken for.
            zone = jnp.maximum(jnp.sqrt(change.dead_zone_score / own.score), _NARROWEST_ZONE)
            direction = jnp.where(same, cause.direction, own.effect * zone)
            step = jnp.sum(own.effect) / jnp.sum(direction)
            size = jnp.where(same, cause.size, 0) + step
            stepped = Undeclared(
                cause.effect + own.effect, direction, size, own.relative_variance * step**2, own.shift / step
            )
            onset = jnp.where(np.arange(len(history.onset)) == len(history.onset) - 1, own.onset, history.onset)
            return Hypothesis(
                Posterior(belief._replace(mean=belief.mean + own.shift), stepped),
                history._replace(
                    log_odds=jnp.where(jnp.isfinite(size), log_odds, -np.inf),
                    onset=jnp.where(present, history.onset, onset),
                ),
            )

        return [jax.vmap(child)(log_odds, pick(steps, chosen), same[chosen])]


def _with_more_noise(gaussian: GaussianFilter, extra: Float[Array, "outputs outputs"]) -> GaussianFilter:
    return eqx.tree_at(lambda own: own.plant.R, gaussian, checks.square(gaussian.plant.R, len(extra)) + extra)


def _log_spread(correction: Correction) -> Scalar:
    """Half the log determinant of S, and a constant."""
    return -correction.log_likelihood - jnp.sum(correction.white**2) / 2


def alone(last: MixtureState, best: Filtered) -> MixtureState:
    """The mixture after a row that only the best has to pass."""
    history = last.stack.history
    history = history._replace(disturbance=with_best(history.disturbance, best.disturbance))
    return MixtureState(best.estimate, last.stack._replace(history=history), jnp.asarray(False))
