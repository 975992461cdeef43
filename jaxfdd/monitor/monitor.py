"""The monitor: one block that detects, names and sizes faults of unknown onset and size. See docs/theory.md."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.detectors.false_alarms import DEFAULT_QUIET_ROWS
from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import EKF, Belief, Correction, GaussianFilter
from jaxfdd.filters.wrapping import FilterKind, built_filter
from jaxfdd.model import checks, sensors
from jaxfdd.model.arguments import Duration
from jaxfdd.model.augment import append_faults, augment
from jaxfdd.model.delay_lines import with_delay_lines
from jaxfdd.model.plant import Plant, without_learnt
from jaxfdd.model.structure import layout_of
from jaxfdd.monitor import glr, hypotheses, noise
from jaxfdd.monitor.causes import Causes
from jaxfdd.monitor.change import ChangeTests, LastChange, Trigger, dead_zone_score, note_change, trigger_of
from jaxfdd.monitor.decision import Decision, all_clear, is_blank
from jaxfdd.monitor.decision_rule import DecisionRule
from jaxfdd.monitor.finding import Finding
from jaxfdd.monitor.inflation import Inflation, inflation_of, starting_noise, undeclared_peaks
from jaxfdd.monitor.jumps import magnitude_priors
from jaxfdd.monitor.mixture import Change, Filtered, Mixture, MixtureState, MonitorInput, alone
from jaxfdd.monitor.patterns import PatternState, PatternTest
from jaxfdd.monitor.priors import Priors
from jaxfdd.monitor.sensor_faults import CusumState, sensor_faults_of
from jaxfdd.monitor.stuck_actuators import stuck_actuators_of
from jaxfdd.monitor.thresholds import change_threshold
from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.numerics.branches import in_any_run
from jaxfdd.running.block import Block, row_step
from jaxfdd.running.clock import Tick

DEFAULT_WINDOW = 1024
# A step and a ramp for each fault, and the other hypotheses of a change, but no more than this: each is a filter.
_OTHER_HYPOTHESES, _MOST_HYPOTHESES = 5, 8
_NINE_IN_TEN = 1.28  # The 90 % quantile of a standard normal.
# Memory grows with the cube of this, and is then several gigabytes in a campaign.
_MOST_STATES = 256


class MonitorState(NamedTuple):
    """What the monitor carries from row to row.

    A live watch stores these arrays by the names of the fields that lead to them. Renaming one, at any depth, makes
    stored watches begin their estimates anew.
    """

    tick: Tick
    noise: noise.NoiseTracker
    glr: glr.GLRState
    change: LastChange
    mixture: MixtureState
    decision: Decision
    sensor_tests: CusumState | None = None
    patterns: PatternState | None = None


class Monitor(Block[Finding]):
    """Watches a plant for its declared faults.

    A generalised likelihood-ratio test on the faults' signatures notices a change (Willsky and Jones, 1976). A mixture
    of filters, one for each plausible jump, then weighs the explanations on the rows that follow. There is an alarm
    when only those with a fault beyond its `min_size` remain, or when none fits; smaller changes are absorbed in
    silence. Each row's output is a `Finding`.

    Args:
        plant: with the faults to watch for.
        false_alarm_time: the mean time between false alarms on a plant that matches its model; by default 10⁷
            rows. The dead zone `min_size` and a tuned plant's `alarm_level` only lengthen it.
        filter: `EKF`, `UKF`, `CKF`, or any function from a plant to such a filter.
        window: how far back, in time, an onset is looked for; by default 1,024 rows.
        confidence: the probability that a fault needs before it is named.
        threshold: the log-likelihood ratio itself, in place of `false_alarm_time` and `alarm_level`.
        priors: what is assumed of faults and noise; by default `Priors()`.

    Attributes:
        threshold: the log-likelihood ratio at which a change is found, as given or as derived from `false_alarm_time`.
        confidence: as given.

    Raises:
        InputError: if the plant declares no fault, or its states and twice its faults number more than 256.

    Examples:
        A level sensor reads 0.5 too high from row 30:

        >>> tank = fdd.Plant(
        ...     states="level", outputs="level", dt=1, x0=0, P0=1e-4, Q=1e-6, R=1e-4,
        ...     transition=lambda x, u, p, t: 0.9 * x,
        ...     measure=lambda x, u, p, t: x,
        ...     faults=[fdd.SensorFault("level", 0.3)],
        ... )
        >>> y = np.where(np.arange(60) < 30, 0.0, 0.5)[:, None]
        >>> found = fdd.run(fdd.Monitor(tank), y)
        >>> bool(found.alarm[:30].any()), found.named[-1].tolist()
        (False, [True])
        >>> print(f"size {found.size[-1, 0]:.2f} since t = {found.onset[-1, 0]:g}")
        size 0.50 since t = 30
    """

    plant: Plant
    mixture: Mixture
    threshold: Scalar
    quiet_rows: Scalar  # What `threshold` was derived from; zero if it was given.
    inflation: Inflation
    confidence: Scalar
    slots: int = eqx.field(static=True)
    patterns: PatternTest | None

    def __init__(
        self,
        plant: Plant,
        *,
        false_alarm_time: Duration | None = None,
        filter: FilterKind = EKF,
        window: Duration | None = None,
        confidence: float = 0.99,
        threshold: ArrayLike | None = None,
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
        alarm_level, quiet_rows = None, 0.0
        if threshold is None:
            alarm_level, quiet_rows = plant.alarm_level, DEFAULT_QUIET_ROWS
            if false_alarm_time is not None:
                quiet_rows = float(checks.duration(false_alarm_time, plant.time_unit, "false_alarm_time")) / plant.dt
            threshold = change_threshold(plant, quiet_rows, self.slots)
        self.threshold = checks.stored(checks.positive(threshold, "threshold"))
        self.quiet_rows = checks.stored(quiet_rows)
        self.inflation = inflation_of(plant, alarm_level, self.threshold)
        self.mixture = _mixture_of(plant, filter, priors, self.threshold)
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
        plant, faults, zero, one = self.plant, self.mixture.layout.faults, jnp.zeros(()), jnp.ones(())
        return MonitorState(
            self.filter.init().tick,
            noise.start_tracker(starting_noise(plant)),
            glr.start_glr(self.mixture.causes, self.slots),
            LastChange(zero, zero, one),
            self.mixture.init(min(2 * faults + _OTHER_HYPOTHESES, _MOST_HYPOTHESES)),
            all_clear(faults, len(plant.states) + len(plant.outputs)),
            None if self.mixture.sensor_faults is None else self.mixture.sensor_faults.start(),
            None if self.patterns is None else self.patterns.init(),
        )

    # The steps are those of "One row" in docs/theory.md.
    @row_step
    def step(
        self, state: MonitorState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[MonitorState, Finding]:
        tick, row = self._read_row(state, y, u, t)
        best = self.mixture.filter_best(state.mixture, row)
        correction = best.correction

        tests = self._update_tests(state, row, best)
        trigger = trigger_of(
            tests.combined, self.mixture.causes, self.inflation, self.threshold, correction.belief.status
        )
        patterns, trigger, reset = self._test_patterns(state, row, best, trigger)

        # Most of the time there is one hypothesis, and on a healthy plant there is nothing to decide either.
        several = trigger.found | jnp.any(jnp.isfinite(state.mixture.stack.history.log_odds[1:]))
        change, mixture = self._update_mixture(state, row, best, tests, trigger, several)
        mixture, decision = self._update_decision(state, mixture, change, row, best, trigger, several)

        reported, detectable = decision, self._detectable_size(tests, correction)
        if self.patterns is not None and state.patterns is not None and patterns is not None:
            healthy = self._healthy(patterns.belief, state.decision)
            mixture, decision = jax.tree.map(lambda *pair: jnp.where(reset, *pair), healthy, (mixture, decision))
            reported = self.patterns.merged(state.patterns, patterns, decision)
            detectable = jnp.pad(detectable, (0, len(patterns.named)), constant_values=1)
        finding = Finding(
            alarm=reported.undecided | jnp.any(reported.named) | (mixture.best.belief.status != 0),
            statistic=trigger.statistic,
            innovation=correction.innovation,
            innovation_cov=correction.innovation_cov,
            log_likelihood=correction.log_likelihood,
            noise_level=row.noise_level,
            detectable_size=detectable,
            **reported._asdict(),
            **mixture.best.belief._asdict(),
        )
        tracker = noise.track(state.noise, correction, self.priors.noise_memory)
        return MonitorState(tick, tracker, tests.glr, change, mixture, decision, tests.sensor_tests, patterns), finding

    def _read_row(
        self, state: MonitorState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[Tick, MonitorInput]:
        """The clock after the row, and the row with its gap and the noise level of equation 2."""
        sensor_faults, if_stuck = self.mixture.sensor_faults, None
        tick, gap = self.filter.clock.tick(self.plant, state.tick, u, t)
        level = state.noise.level(1 if self.mixture.knee is None else self.priors.least_noise)
        if sensor_faults is not None and state.sensor_tests is not None:
            level = sensor_faults.capped(level, starting_noise(self.plant))
            if_stuck = sensor_faults.if_stuck(self.plant, state.sensor_tests, y)
        return tick, MonitorInput(y, sensors.usable_inputs(self.plant, gap.row.u, y), tick.t, gap, level, if_stuck)

    def _update_tests(self, state: MonitorState, row: MonitorInput, best: Filtered) -> ChangeTests:
        """Equations 3 to 7 and 19, on the innovations of the best hypothesis."""
        sensor_faults, correction, restart = self.mixture.sensor_faults, best.correction, state.mixture.replaced
        weights = noise.weights(correction.white, row.noise_level, self.mixture.knee)
        filtered = glr.GLRInput(row.t, row.gap, best.prediction, correction, weights)
        test = glr.update(state.glr, self.mixture.causes, filtered, self.plant, restart=restart)
        if sensor_faults is None or state.sensor_tests is None:
            return ChangeTests(test, None, test)
        sums = sensor_faults.update(
            self.plant, state.sensor_tests, correction, row.y, row.u, row.t, row.noise_level, restart
        )
        return ChangeTests(test, sums, glr.with_scores(test, sensor_faults.among_faults, sums.scores, sums.age))

    def _test_patterns(
        self, state: MonitorState, row: MonitorInput, best: Filtered, trigger: Trigger
    ) -> tuple[PatternState | None, Trigger, Flag]:
        """Equations 21 and 22: that test's state, the trigger as it allows it, and whether it resets the mixture."""
        if self.patterns is None or state.patterns is None:
            return None, trigger, jnp.asarray(False)
        disturbed, alarm = jnp.any(best.disturbance > 0), state.decision.undecided | jnp.any(state.decision.named)
        patterns = self.patterns.step(state.patterns, row, best.correction, disturbed, alarm, self.confidence)
        reset = self.patterns.resets_mixture(state.patterns, patterns)
        return (
            patterns,
            trigger._replace(found=trigger.found & ~reset, misfit=self.patterns.blocks_names(patterns)),
            reset,
        )

    def _update_mixture(
        self,
        state: MonitorState,
        row: MonitorInput,
        best: Filtered,
        tests: ChangeTests,
        trigger: Trigger,
        several: Flag,
    ) -> tuple[LastChange, MixtureState]:
        """Equations 9 to 11, if there are `several` hypotheses: filter the others, and branch at a change."""
        older = state.change.one_row_older()

        def with_several() -> tuple[LastChange, MixtureState]:
            noted = note_change(older, tests.combined, trigger, self.inflation, self.priors.lasting)
            change = Change(
                found=trigger.found,
                glr=tests.glr,
                dead_zone_score=dead_zone_score(tests.combined, trigger, self.mixture.causes),
                pending=trigger.pending,
                recent=older.until_settled > 0,
                tempering=noted.inflation**self.priors.caution,
                sensor_tests=tests.sensor_tests,
            )
            return noted, self.mixture.step(state.mixture, row, best, change)

        return lax.cond(in_any_run(several), with_several, lambda: (older, alone(state.mixture, best)))

    def _update_decision(
        self,
        state: MonitorState,
        mixture: MixtureState,
        change: LastChange,
        row: MonitorInput,
        best: Filtered,
        trigger: Trigger,
        several: Flag,
    ) -> tuple[MixtureState, Decision]:
        """Equations 12 to 14, if any fault is being followed."""
        rule, stack = DecisionRule(self.mixture, self.threshold, self.inflation, self.confidence), mixture.stack

        def among(stack: hypotheses.Hypothesis) -> tuple[hypotheses.History, Decision]:
            return rule.step(state.decision, mixture._replace(stack=stack), change, row, best, trigger)

        def for_best_alone() -> tuple[hypotheses.History, Decision]:
            history, decision = among(hypotheses.pick(stack, slice(1)))
            return hypotheses.with_best(stack.history, hypotheses.pick(history, 0)), decision

        unexplained = jnp.any(state.mixture.stack.history.disturbance[0] > 0) | (state.mixture.best.cause.variance > 0)
        history, decision = lax.cond(
            in_any_run(several | unexplained | ~is_blank(state.decision)),
            lambda: lax.cond(in_any_run(several), lambda: among(stack), for_best_alone),
            lambda: (stack.history, state.decision),
        )
        return mixture._replace(stack=stack._replace(history=history)), decision

    def _healthy(self, belief: Belief, last: Decision) -> tuple[MixtureState, Decision]:
        """The mixture that holds only this `belief` of the healthy plant, and the decision that withdraws all names."""
        start, added = self.init(), (0, self.mixture.layout.size - self.mixture.layout.physical)
        augmented = Belief(jnp.pad(belief.mean, added), jnp.pad(belief.cov, added), belief.status)
        mixture = start.mixture._replace(best=start.mixture.best._replace(belief=augmented), replaced=jnp.asarray(True))
        return mixture, start.decision._replace(retracted=last.named)

    def _detectable_size(self, tests: ChangeTests, correction: Correction) -> Float[Array, " faults"]:
        """The least step that passes both its level and its dead zone in nine runs of ten."""
        causes, sensor_faults = self.mixture.causes, self.mixture.sensor_faults
        information, ages = (part[:, : causes.layout.faults] for part in (tests.glr.information, tests.glr.age))
        deviation, widening = causes.sizes[None] * lax.rsqrt(information), jnp.sqrt(self.inflation.of_level(ages))
        passing = jnp.sqrt(2 * self.threshold) * widening * deviation
        beyond = causes.min_sizes[None] + self.priors.lasting_margin * widening * deviation
        sizes = jnp.min(jnp.fmax(passing, beyond) + _NINE_IN_TEN * deviation, axis=0)
        if sensor_faults is not None and tests.sensor_tests is not None:
            rows = jnp.max(ages, axis=0) + 1
            needed = self.threshold * self.inflation.of_level(rows) / rows
            sizes = sensor_faults.detectable(
                self.plant, tests.sensor_tests, correction, needed, sizes, causes.min_sizes
            )
        return lax.stop_gradient(sizes)


def _mixture_of(plant: Plant, filter: FilterKind, priors: Priors, threshold: Scalar) -> Mixture:
    augmented = append_faults(plant, plant.faults, drifting=True)
    causes, timed = Causes(plant, layout_of(augmented)), any(fault.time_constant is not None for fault in plant.faults)
    fault_noise = [0.0 if fault.time_constant is None else augment(plant, fault).Q[-1, -1] for fault in plant.faults]
    return Mixture(
        filter=built_filter(filter, augmented),
        causes=causes,
        priors=priors,
        magnitudes=magnitude_priors(plant, priors),
        undeclared_penalty=undeclared_peaks(plant, causes.undeclared) ** 2 / threshold,
        knee=priors.knee if plant.levels is not None and plant.levels.heavy_tails else None,
        fault_noise=checks.stored(fault_noise) if timed else None,
        sensor_faults=sensor_faults_of(plant, causes.layout),
        stuck_actuators=stuck_actuators_of(plant, causes.layout),
    )


def declared_only(monitor: Monitor) -> Monitor:
    """`monitor` as its mixture is: with a plant that has no learnt faults."""
    plant = without_learnt(monitor.plant)
    return monitor if plant is monitor.plant else eqx.tree_at(lambda own: own.plant, monitor, plant)


def as_monitor(plant: Plant | Monitor) -> Monitor:
    """A monitor as it is, or the default one for a plant."""
    return plant if isinstance(plant, Monitor) else Monitor(plant)
