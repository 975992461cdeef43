"""The monitor: one block that detects, names and sizes faults of unknown onset and size. See docs/theory.md."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfdd.detectors.false_alarms import DEFAULT_QUIET_ROWS
from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import EKF, Belief, Correction, GaussianFilter
from jaxfdd.filters.wrapping import FilterKind, built_filter
from jaxfdd.model import checks, sensors
from jaxfdd.model.augment import append_faults, augment
from jaxfdd.model.delay_lines import with_delay_lines
from jaxfdd.model.plant import Plant, without_learnt
from jaxfdd.monitor import disturbance, glr, hypotheses, noise
from jaxfdd.monitor.causes import Causes, fault_levels
from jaxfdd.monitor.decision import (
    DEAD_ZONE_SHARE,
    Decision,
    Thresholds,
    all_clear,
    decide,
    deviations,
    is_blank,
    update_presence,
)
from jaxfdd.monitor.finding import Finding
from jaxfdd.monitor.inflation import Inflation, inflation_of, mimicked_scores, starting_noise
from jaxfdd.monitor.jumps import magnitude_priors
from jaxfdd.monitor.mixture import Change, Filtered, Mixture, MixtureState, MonitorInput, alone
from jaxfdd.monitor.patterns import PatternState, PatternTest
from jaxfdd.monitor.priors import Priors
from jaxfdd.monitor.sensor_faults import Tests, sensor_faults_of
from jaxfdd.monitor.stuck_actuators import stuck_actuators_of
from jaxfdd.monitor.thresholds import change_threshold
from jaxfdd.numerics.branches import in_any_run
from jaxfdd.numerics.ranking import is_largest
from jaxfdd.running.block import Block, row_step
from jaxfdd.running.clock import Tick

DEFAULT_WINDOW = 1024
_MOST_HYPOTHESES = 8
_NINE_IN_TEN = 1.28  # In standard deviations.
# Memory grows with the cube of this, and is then several gigabytes in a campaign.
_MOST_STATES = 256
# A change has lasted after `Priors.lasting` times its age when it was found, and so many rows more. After the second
# such span it has settled: hypotheses that could change no name are dropped.
_LASTING_ROWS, _SETTLING = 4, (3, 20)


class LastChange(NamedTuple):
    """What the monitor remembers of the change that it is explaining."""

    until_lasting: Array  # In rows.
    until_settled: Array
    inflation: Array  # κ, of the level that it passed.


class Trigger(NamedTuple):
    """What the test for a change says of a row."""

    found: Array  # A change has passed its level.
    forced: Array  # Its fault has no dead zone, so that is an alarm.
    pending: Array  # See `Change`.
    misfit: Array  # Even the best hypothesis fits so badly that it must name nothing.


class MonitorState(NamedTuple):
    """What the monitor carries from row to row."""

    tick: Tick
    noise: noise.NoiseTracker
    glr: glr.GLRState
    change: LastChange
    mixture: MixtureState
    decision: Decision
    sensor_tests: Tests | None = None
    patterns: PatternState | None = None


class Monitor(Block[Finding]):
    """Watches a plant for its declared faults.

    A likelihood-ratio test on the faults' signatures notices a change. A mixture of filters, one for each plausible
    jump, then weighs the explanations on the rows that follow. There is an alarm when only those with a fault beyond
    its `min_size` remain, or when none fits; smaller changes are absorbed in silence.

    Args:
        plant: with the faults to watch for.
        false_alarm_time: the mean time between false alarms on a plant that matches its model; by default 10⁷
            rows. The dead zone `min_size` and a tuned plant's `alarm_level` only lengthen it.
        filter: `EKF`, `UKF`, `CKF`, or any function from a plant to such a filter.
        window: how far back, in time, an onset is looked for; by default 1,024 rows.
        confidence: the probability that a fault needs before it is named.
        threshold: the log-likelihood ratio itself, in place of `false_alarm_time` and `alarm_level`.
        priors: what is assumed of faults and noise; by default `Priors()`.
    """

    plant: Plant
    mixture: Mixture
    threshold: Array
    quiet_rows: Array  # What `threshold` was derived from; zero if it was given.
    inflation: Inflation
    confidence: Array
    slots: int = eqx.field(static=True)
    patterns: PatternTest | None

    def __init__(
        self,
        plant: Plant,
        *,
        false_alarm_time: float | None = None,
        filter: FilterKind = EKF,
        window: float | None = None,
        confidence: float = 0.99,
        threshold: Any = None,
        priors: Priors | None = None,
    ) -> None:
        if not isinstance(plant, Plant) or not without_learnt(plant).faults:
            raise InputError("A monitor needs a Plant that lists what can go wrong: faults=(SensorFault(...), ...).")
        self.plant = with_delay_lines(plant)
        plant = without_learnt(self.plant)
        if (size := len(plant.states) + 2 * len(plant.faults)) > _MOST_STATES:
            raise InputError(
                f"A monitor carries the plant's states and two more for each fault: {size} here, and the most is "
                f"{_MOST_STATES}. Watch parts of the plant separately, or declare fewer faults."
            )
        if threshold is not None and false_alarm_time is not None:
            raise InputError("Give false_alarm_time or threshold, not both: one follows from the other.")
        if not 0.5 < checks.scalar(confidence, "confidence") < 1:
            raise InputError(f"confidence must lie between 0.5 and 1, not {confidence:g}.")
        if not isinstance(priors := Priors() if priors is None else priors, Priors):
            raise InputError(f"priors must be like Priors(ramp=0.5), not {priors!r:.80}.")
        self.confidence = checks.stored(confidence)
        rows = (
            DEFAULT_WINDOW if window is None else float(checks.duration(window, plant.time_unit, "window")) / plant.dt
        )
        self.slots = glr.slot_count(int(np.clip(rows, 4, 2**24)))
        alarm_level, quiet = None, 0.0
        if threshold is None:
            alarm_level, quiet = plant.alarm_level, DEFAULT_QUIET_ROWS
            if false_alarm_time is not None:
                quiet = float(checks.duration(false_alarm_time, plant.time_unit, "false_alarm_time")) / plant.dt
            threshold = change_threshold(plant, quiet, self.slots)
        self.threshold, self.quiet_rows = checks.stored(checks.positive(threshold, "threshold")), checks.stored(quiet)
        self.inflation = inflation_of(plant, alarm_level, self.threshold)
        wander = [0.0 if fault.time_constant is None else augment(plant, fault).Q[-1, -1] for fault in plant.faults]
        self.mixture = Mixture(
            built_filter(filter, append_faults(plant, plant.faults, drifting=True)),
            causes := Causes(plant),
            priors,
            magnitude_priors(plant, priors),
            mimicked_scores(plant, causes.undeclared) ** 2 / self.threshold,
            priors.knee if plant.levels is not None and plant.levels.heavy_tails else None,
            checks.stored(wander) if any(fault.time_constant is not None for fault in plant.faults) else None,
            sensor_faults_of(plant),
            stuck_actuators_of(plant),
        )
        from_logs = plant.healthy_fit is not None or plant is not self.plant
        self.patterns = PatternTest(built_filter(filter, plant), self.plant) if from_logs else None

    @property
    def filter(self) -> GaussianFilter:
        """The filter of each hypothesis, on the plant with a level and a slope appended for each fault."""
        return self.mixture.filter

    @property
    def priors(self) -> Priors:
        """What is assumed of faults and noise."""
        return self.mixture.priors

    @property
    def window(self) -> float:
        """How far back an onset is looked for: the time that was asked for, rounded up to a power of two of rows."""
        return float(2 ** (self.slots - 1) * self.plant.dt)

    def init(self) -> MonitorState:
        plant, faults, zero, one = self.plant, len(self.mixture.causes.sizes), jnp.zeros(()), jnp.ones(())
        return MonitorState(
            self.filter.init().tick,
            noise.start_tracker(starting_noise(plant)),
            glr.start_glr(self.mixture.causes, self.slots),
            LastChange(zero, zero, one),
            self.mixture.init(min(2 * faults + 5, _MOST_HYPOTHESES)),
            all_clear(faults, len(plant.states) + len(plant.outputs)),
            None if self.mixture.sensor_faults is None else self.mixture.sensor_faults.start(),
            None if self.patterns is None else self.patterns.init(),
        )

    @row_step
    def step(self, state: MonitorState, y: Array, u: Array, t: Array | None) -> tuple[MonitorState, Finding]:
        mixture, last, causes = self.mixture, state.mixture, self.mixture.causes
        tick, gap = self.filter.clock.tick(self.plant, state.tick, u, t)
        level = state.noise.level(1 if mixture.knee is None else self.priors.least_noise)
        row = MonitorInput(y, sensors.usable_inputs(self.plant, gap.row.u, y), tick.t, gap, level, None)
        spoilt, sensor_tests = mixture.sensor_faults, state.sensor_tests
        if spoilt is not None and sensor_tests is not None:
            level = spoilt.capped(level, starting_noise(self.plant))
            row = row._replace(noise_level=level, if_stuck=spoilt.if_stuck(self.plant, sensor_tests, y))
        best = mixture.filter_best(last, row)
        correction = best.correction
        weights = noise.weights(correction.white, row.noise_level, mixture.knee)
        seen = glr.Innovation(tick.t, gap, best.prediction, correction, weights)
        test = glr.update(state.glr, causes, seen, self.plant, restart=last.replaced)
        shown = test
        if spoilt is not None and sensor_tests is not None:
            sensor_tests = spoilt.update(self.plant, sensor_tests, correction, y, row.u, row.t, level, last.replaced)
            shown = glr.with_scores(test, spoilt.among_faults, sensor_tests.scores, sensor_tests.age)

        # Equation 8. Only declared faults are tested: the others have no dead zone and no level.
        declared = slice(len(causes.sizes))
        scores = shown.scores[:, declared] * (1 / self.inflation.of_level(shown.age[:, declared]))
        statistic = jnp.max(scores)
        found = (statistic > self.threshold) & (correction.belief.status == 0)
        patterns, misfit, resting = state.patterns, jnp.asarray(False), jnp.asarray(False)
        if self.patterns is not None and state.patterns is not None:
            disturbed, alarm = jnp.any(best.disturbance > 0), state.decision.undecided | jnp.any(state.decision.named)
            patterns = self.patterns.step(state.patterns, row, correction, disturbed, alarm, self.confidence)
            misfit = self.patterns.contests(patterns)
            resting = self.patterns.rests_mixture(state.patterns, patterns)
            found &= ~resting
        pending = jnp.maximum(jnp.max(shown.scores[:, declared]) - self.threshold, 0)
        older = state.change._replace(
            until_lasting=state.change.until_lasting - 1, until_settled=state.change.until_settled - 1
        )

        def with_several() -> tuple[LastChange, MixtureState]:
            change, harmless = self._note_change(older, shown, scores, found)
            caution = change.inflation**self.priors.caution
            news = Change(found, test, harmless, pending, older.until_settled > 0, caution, sensor_tests)
            return change, mixture.step(last, row, best, news)

        # Most of the time there is one hypothesis, and on a healthy plant there is nothing to decide either.
        several = found | jnp.any(jnp.isfinite(last.stack.history.log_odds[1:]))
        change, now = lax.cond(in_any_run(several), with_several, lambda: (older, alone(last, best)))
        # Without a dead zone the change itself is the alarm, so its rate is the one that was asked for.
        forced = jnp.max(jnp.where(causes.min_sizes[None] == 0, scores, 0)) > self.threshold
        followed = jnp.any(last.stack.history.disturbance[0] > 0) | (last.best.cause.variance > 0)

        def among(now: MixtureState) -> tuple[hypotheses.History, Decision]:
            return self._decide(state.decision, now, change, row, best, Trigger(found, forced, pending, misfit))

        def for_best_alone() -> tuple[hypotheses.History, Decision]:
            history, decision = among(now._replace(stack=hypotheses.pick(now.stack, slice(1))))
            return hypotheses.with_best(now.stack.history, hypotheses.pick(history, 0)), decision

        history, decision = lax.cond(
            in_any_run(several | followed | ~is_blank(state.decision)),
            lambda: lax.cond(in_any_run(several), lambda: among(now), for_best_alone),
            lambda: (now.stack.history, state.decision),
        )
        now, told = now._replace(stack=now.stack._replace(history=history)), decision
        detectable = self._detectable_size(test, sensor_tests, correction)
        if self.patterns is not None and state.patterns is not None and patterns is not None:
            healthy = self._healthy(patterns.belief, state.decision)
            now, decision = jax.tree.map(lambda *pair: jnp.where(resting, *pair), healthy, (now, decision))
            told = self.patterns.told(state.patterns, patterns, decision)
            detectable = jnp.pad(detectable, (0, len(patterns.named)), constant_values=1)
        finding = Finding(
            alarm=told.undecided | jnp.any(told.named) | (now.best.belief.status != 0),
            statistic=statistic,
            innovation=correction.innovation,
            innovation_cov=correction.innovation_cov,
            log_likelihood=correction.log_likelihood,
            noise_level=row.noise_level,
            detectable_size=detectable,
            **told._asdict(),
            **now.best.belief._asdict(),
        )
        tracker = noise.track(state.noise, correction, self.priors.noise_memory)
        return MonitorState(tick, tracker, test, change, now, decision, sensor_tests, patterns), finding

    def _healthy(self, belief: Belief, last: Decision) -> tuple[MixtureState, Decision]:
        """The mixture that holds only this `belief` of the healthy plant, and the decision that withdraws all names."""
        start, added = self.init(), (0, 2 * len(last.named))
        best = start.mixture.best._replace(
            belief=Belief(jnp.pad(belief.mean, added), jnp.pad(belief.cov, added), belief.status)
        )
        return start.mixture._replace(best=best, replaced=jnp.asarray(True)), start.decision._replace(
            retracted=last.named
        )

    def _detectable_size(self, test: glr.GLRState, sensor_tests: Tests | None, seen: Correction) -> Array:
        causes = self.mixture.causes
        information, ages = (part[:, : len(causes.sizes)] for part in (test.information, test.age))
        deviation, widening = causes.sizes[None] * lax.rsqrt(information), jnp.sqrt(self.inflation.of_level(ages))
        passing = jnp.sqrt(2 * self.threshold) * widening * deviation
        beyond = causes.min_sizes[None] + self.priors.lasting_margin * widening * deviation
        sizes = jnp.min(jnp.fmax(passing, beyond) + _NINE_IN_TEN * deviation, axis=0)
        if (spoilt := self.mixture.sensor_faults) is not None and sensor_tests is not None:
            rows = jnp.max(ages, axis=0) + 1
            needed = self.threshold * self.inflation.of_level(rows) / rows
            sizes = spoilt.detectable(self.plant, sensor_tests, seen, needed, sizes, causes.min_sizes)
        return lax.stop_gradient(sizes)

    def _note_change(
        self, last: LastChange, test: glr.GLRState, scores: Array, found: Array
    ) -> tuple[LastChange, Array]:
        """What to remember if a change is `found`, and what its fault would have scored at its `min_size`."""
        causes, highest = self.mixture.causes, is_largest(scores.ravel()).reshape(scores.shape)
        ages, information = test.age[:, : len(causes.sizes)], test.information[:, : len(causes.sizes)]
        age, inflation = (jnp.sum(jnp.where(highest, values, 0)) for values in (ages, self.inflation.of_level(ages)))
        # In a single row all faults can score alike, so the strictest of those that do is taken.
        alike = scores >= jnp.max(scores) - 1
        harmless = jnp.min(jnp.where(alike, (causes.min_sizes / causes.sizes)[None] ** 2 * information / 2, np.inf))
        new = LastChange(self.priors.lasting * age + _LASTING_ROWS, _SETTLING[0] * age + _SETTLING[1], inflation)
        new = jax.tree.map(lambda one, old: jnp.where(last.until_settled > 0, jnp.maximum(one, old), one), new, last)
        return jax.tree.map(lambda one, old: jnp.where(found, one, old), new, last), harmless

    def _decide(
        self,
        last: Decision,
        now: MixtureState,
        change: LastChange,
        row: MonitorInput,
        best: Filtered,
        trigger: Trigger,
    ) -> tuple[hypotheses.History, Decision]:
        causes, priors, faults = self.mixture.causes, self.priors, len(self.mixture.causes.sizes)
        estimates = hypotheses.with_best(now.stack.estimate, now.best)
        sizes, jacobian = hypotheses.read_sizes(estimates, faults), best.correction.jacobian
        evidence, direct_effect = DEAD_ZONE_SHARE * self.threshold, fault_levels(jacobian, faults)
        noise_level = noise.level_of_sizes(row.noise_level, jnp.pad(direct_effect != 0, ((0, 0), (0, 1))))
        # A size is as doubtful as a change in that fault, of that age, was in the healthy logs.
        history = now.stack.history
        ages = jnp.maximum(row.t - history.onset[:, :-1], 0) / self.plant.dt
        inflation = self.inflation.of_level(ages) * jnp.ones_like(ages)
        pending = jnp.isfinite(history.log_odds)[:, None] & history.present[:, :-1] & ~last.named[None]
        kappa = jnp.maximum(change.inflation, jnp.max(jnp.where(pending, inflation, 1)))
        caution, model_error = kappa**priors.caution, jnp.any(self.inflation.level > 1)
        # At the change itself the odds rest on the linearised test alone, so a name needs more.
        confidence = jnp.where(trigger.found, 1 - (1 - self.confidence) ** 1.5, self.confidence)
        thresholds = Thresholds(
            min_sizes=jnp.append(causes.min_sizes, 1),
            evidence=evidence,
            confidence=jnp.where(trigger.misfit, np.inf, confidence),
            alarm_temperature=jnp.where(model_error, priors.temperature * caution, 1),
            name_temperature=priors.temperature * caution,
            temperature=priors.temperature,
            inflation=jnp.concatenate([inflation, jnp.full((len(ages), 1), change.inflation)], axis=1)
            * noise_level[None],
            leeway=jnp.where(
                change.until_lasting > 0, 0, jnp.maximum(jnp.sqrt(2 * evidence) - priors.lasting_margin, 0)
            ),
            disturbance=disturbance.alarming_variance(
                change.inflation * best.quiet_variance, direct_effect, causes.min_sizes
            ),
        )
        stuck = self.mixture.stuck_actuators
        history = update_presence(history, sizes, thresholds, row.t, None if stuck is None else stuck.faults)
        history = hypotheses.prune(
            history,
            deviations(sizes) > 0,
            self.threshold * caution,
            change.until_settled <= 0,
            caution * (jnp.log(priors.undeclared) + hypotheses.OVERTAKING_MARGIN),
        )
        # Under model error, rows that pass no level must not raise an alarm through an also-ran of a harmless change.
        harmless = ~(last.undecided | jnp.any(last.named) | jnp.any(history.present[0]))
        absorbed = harmless & (change.until_lasting <= 0) & model_error
        lead = jnp.where(change.until_settled > 0, evidence * thresholds.alarm_temperature, 0)
        history = hypotheses.within(history, jnp.where(absorbed, lead, np.inf))
        # A push on a state also involves the outputs that read that state.
        acts, physical = estimates.cause.direction != 0, len(causes.states)
        read = jnp.any(acts[:, None, :physical] & (jacobian[None, :, :physical] != 0), axis=2)
        standing = history._replace(log_odds=hypotheses.standing(history.log_odds, trigger.pending))
        decision = decide(
            last, standing, sizes, acts | jnp.pad(read, ((0, 0), (physical, 0))), thresholds, trigger.forced
        )
        spread = self.inflation.of_size(jnp.maximum(row.t - decision.onset, 0) / self.plant.dt) * noise_level[:-1]
        return history, decision._replace(size_std=decision.size_std * jnp.sqrt(spread))


def declared_only(monitor: Monitor) -> Monitor:
    """`monitor` as its mixture is: with a plant that has no learnt faults."""
    plant = without_learnt(monitor.plant)
    return monitor if plant is monitor.plant else eqx.tree_at(lambda own: own.plant, monitor, plant)


def as_monitor(plant: Plant | Monitor) -> Monitor:
    """A monitor as it is, or the default one for a plant."""
    return plant if isinstance(plant, Monitor) else Monitor(plant)
