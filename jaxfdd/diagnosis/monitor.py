"""The monitor: one block that detects, names and sizes faults of unknown onset and size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfdd.diagnosis import misfit, rivals
from jaxfdd.diagnosis.jumps import weigh_jumps
from jaxfdd.diagnosis.rivals import Rival
from jaxfdd.diagnosis.signatures import Signatures, follow, no_signatures, slot_count
from jaxfdd.diagnosis.thresholds import signature_threshold
from jaxfdd.diagnosis.verdict import Verdict, all_clear, judge
from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import EKF, Belief, Correction, GaussianFilter, Prediction
from jaxfdd.model import checks
from jaxfdd.model.augment import append_faults, augment
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.linalg import diagonal_matrix
from jaxfdd.running.block import Block, Gap, Tick, row_step
from jaxfdd.running.lanes import in_any_lane

_DEFAULT_QUIET_ROWS = 1e7
_MOST_RIVALS = 8
# Log prior odds, against one fault starting, of a row being a lone outlier and of several faults starting in it.
_OUTLIER_ODDS = -6.0
_SEVERAL_ODDS = -3.0
# A contest is young for this many times the age of the change that started it, and a few rows more.
_PATIENCE = (3, 20)


class MonitorState(NamedTuple):
    """What the monitor carries from row to row."""

    tick: Tick
    leader: Belief
    rivals: Rival  # Their beliefs, the leader's included, are kept up only while there is more than one.
    patience: Array  # Rows until the contest between them counts as settled.
    bank: Signatures
    misfit: Array
    verdict: Verdict


class Finding(NamedTuple):
    """The monitor's output for one row. Fields from `named` to `onset` have an entry per declared fault.

    Attributes:
        alarm: whether any event is open.
        undecided: whether an open event has no name, because candidates tie or none fits.
        unexplained: whether that is because none fits.
        statistic: the signature test's log-likelihood ratio for a change; it restarts after passing `threshold`.
        evidence: the log odds of a fault beyond `min_size` that has no name yet; it alarms at `threshold`.
        named: whether the fault has an open event.
        retracted: whether its name was withdrawn at this row, as a better explanation was found.
        probability: that the fault is present.
        size, size_std, rate, onset: its estimates, given that it is present.
        mean, cov: the likeliest estimate of the plant's states, then the faults, then their rates.
        innovation, innovation_cov: as a filter's, after allowing for the faults found so far.
        status: zero, or the `Status` of the first failure. A failed run keeps `alarm` set.
    """

    alarm: Array
    undecided: Array
    unexplained: Array
    statistic: Array
    evidence: Array
    named: Array
    retracted: Array
    probability: Array
    size: Array
    size_std: Array
    rate: Array
    onset: Array
    mean: Array
    cov: Array
    innovation: Array
    innovation_cov: Array
    status: Array


class _Row(NamedTuple):
    y: Array
    u: Array
    t: Array
    gap: Gap


class _Watched(NamedTuple):
    """The leader's passage through one row."""

    prediction: Prediction
    correction: Correction
    bank: Signatures
    changed: Array


class _Outcome(NamedTuple):
    """What one row of a contest leaves."""

    leader: Belief
    rivals: Rival
    patience: Array
    new_leader: Array
    explained: Array  # The log-likelihood that a jump accounts for.


class Monitor(Block):
    """Watches a plant for its declared faults.

    A likelihood-ratio test on the faults' signatures notices a change. Rival filters, one for each plausible
    jump, then compete on the rows that follow. There is an alarm when only explanations with a fault beyond its
    `min_size` remain, or when none fits; smaller changes are absorbed in silence.

    Args:
        plant: with the faults to watch for.
        false_alarm_time: the mean time between false alarms on a plant that matches its model; by default 10⁷
            rows. The dead zone `min_size` only lengthens it.
        filter: `EKF`, `UKF`, `CKF`, or any function from a plant to such a filter.
        window: how far back, in time, an onset is looked for; by default 1,024 rows.
        confidence: the probability that a fault needs before it is named.
        threshold: the log-likelihood ratio itself, in place of `false_alarm_time`.
    """

    plant: Plant
    filter: GaussianFilter
    threshold: Array
    confidence: Array
    tracking: Array  # The process noise of each fault's level while it is present.
    slots: int = eqx.field(static=True)

    def __init__(
        self,
        plant: Plant,
        *,
        false_alarm_time: float | None = None,
        filter: Callable[[Plant], GaussianFilter] = EKF,
        window: float | None = None,
        confidence: float = 0.99,
        threshold: Any = None,
    ) -> None:
        if not isinstance(plant, Plant) or not plant.faults:
            raise InputError("A monitor needs a Plant that lists what can go wrong: faults=(SensorFault(...), ...).")
        if threshold is not None and false_alarm_time is not None:
            raise InputError("Give false_alarm_time or threshold, not both: one follows from the other.")
        if not 0.5 < checks.scalar(confidence, "confidence") < 1:
            raise InputError(f"confidence must lie between 0.5 and 1, not {confidence:g}.")
        if isinstance(filter, Block) or not callable(filter):
            raise InputError("filter must be a kind of filter, as in Monitor(plant, filter=UKF).")
        self.plant = plant
        self.filter = filter(append_faults(plant, plant.faults, drifting=True))
        self.confidence = checks.stored(confidence)
        rows = 1024 if window is None else float(checks.positive(window, "window")) / plant.dt
        self.slots = slot_count(int(np.clip(rows, 4, 2**24)))
        if threshold is None:
            quiet = _DEFAULT_QUIET_ROWS
            if false_alarm_time is not None:
                quiet = float(checks.positive(false_alarm_time, "false_alarm_time")) / plant.dt
            threshold = signature_threshold(quiet, len(plant.faults), len(plant.outputs), self.slots)
        self.threshold = checks.stored(checks.positive(threshold, "threshold"))
        self.tracking = checks.stored(
            [0.0 if fault.time_constant is None else augment(plant, fault).Q[-1, -1] for fault in plant.faults]
        )

    @property
    def min_sizes(self) -> Array:
        """The dead zone of each fault."""
        return jnp.array([fault.min_size for fault in self.plant.faults])

    @property
    def sizes(self) -> Array:
        """The typical size of each fault."""
        return jnp.array([fault.size for fault in self.plant.faults])

    def init(self) -> MonitorState:
        start, faults, zero = self.filter.init(), len(self.plant.faults), jnp.zeros(())
        healthy = rivals.healthy_rivals(start.belief, faults, min(2 * faults + 2, _MOST_RIVALS))
        bank = no_signatures(len(self.plant.states), self.slots, faults)
        return MonitorState(start.tick, start.belief, healthy, zero, bank, zero, all_clear(faults))

    @row_step
    def step(self, state: MonitorState, y: Array, u: Array, t: Array | None) -> tuple[MonitorState, Finding]:
        tick, gap = self.filter.clock.tick(self.plant, state.tick, u, t)
        row, tally = _Row(y, u, tick.t, gap), state.rivals.tally
        prediction, correction = self._filter_row(state.leader, tally.present[0], row)
        bank = follow(state.bank, self.sizes, self.plant.dt, gap, prediction, correction, tick.t)
        statistic = jnp.max(bank.scores)
        watched = _Watched(prediction, correction, bank, (statistic > self.threshold) & (correction.belief.status == 0))

        # Most of the time there is only the leader, and on a healthy plant nothing to judge either.
        alone = _Outcome(correction.belief, state.rivals, state.patience - 1, jnp.asarray(False), jnp.zeros(()))
        contested = watched.changed | jnp.any(jnp.isfinite(tally.weight[1:]))
        outcome = lax.cond(
            in_any_lane(contested), lambda: self._contest(state, row, watched, alone.patience), lambda: alone
        )
        unfit = misfit.update(state.misfit, correction, outcome.explained, self.min_sizes, self.threshold)

        def judged() -> tuple[rivals.Tally, Verdict]:
            tally = outcome.rivals.tally
            tally = rivals.with_leader(tally, rivals.read_faults(rivals.pick(tally, 0), outcome.leader))
            tally = rivals.prune(rivals.update_presence(tally, self.min_sizes), self.threshold, outcome.patience <= 0)
            # Without a dead zone the change itself is the alarm, so its rate is the one that was asked for.
            forced = jnp.max(jnp.where(self.min_sizes[None] == 0, bank.scores, 0)) > self.threshold
            return tally, judge(state.verdict, tally, self.min_sizes, self.threshold, self.confidence, unfit, forced)

        active = contested | (unfit >= 1) | state.verdict.undecided | jnp.any(tally.deviation[0] > 0)
        active |= jnp.any(state.verdict.retracted) | (state.verdict.evidence > 0) | jnp.any(state.verdict.size_std > 0)
        tally, verdict = lax.cond(in_any_lane(active), judged, lambda: (outcome.rivals.tally, state.verdict))
        finding = Finding(
            alarm=verdict.undecided | jnp.any(verdict.named) | (outcome.leader.status != 0),
            statistic=statistic,
            innovation=correction.innovation,
            innovation_cov=correction.innovation_cov,
            **verdict._asdict(),
            **outcome.leader._asdict(),
        )
        bank, everyone = bank._replace(stale=outcome.new_leader), outcome.rivals._replace(tally=tally)
        return MonitorState(tick, outcome.leader, everyone, outcome.patience, bank, unfit, verdict), finding

    def _filter_row(self, belief: Belief, present: Array, row: _Row) -> tuple[Prediction, Correction]:
        wander: Array | float = 0.0
        if any(fault.time_constant is not None for fault in self.plant.faults):
            levels = jnp.where(present, self.tracking, 0)
            wander = diagonal_matrix(jnp.pad(levels, (len(self.plant.states), len(levels))))
        prediction = self.filter.predict(belief, row.gap, wander)
        return prediction, self.filter.correct(prediction.belief, row.y, row.u, row.t)

    def _contest(self, state: MonitorState, row: _Row, watched: _Watched, patience: Array) -> _Outcome:
        """Take the rivals through this row, branch them if there was a change, and put the best in the lead."""
        before, leader = state.rivals.tally, watched.correction
        predictions, corrections = jax.vmap(self._filter_row, (0, 0, None))(state.rivals.belief, before.present, row)
        weight = before.weight + corrections.log_likelihood - leader.log_likelihood
        weight = rivals.with_leader(jnp.where(jnp.isnan(weight), -np.inf, weight), jnp.zeros(()))
        stepped = Rival(corrections.belief, before._replace(weight=weight))

        def reshuffle() -> _Outcome:
            current = stepped._replace(belief=rivals.with_leader(stepped.belief, leader.belief))
            jumps = weigh_jumps(watched.bank, self.sizes, self.plant.dt)
            special = self._special_rivals(state, row, watched)
            predicted = rivals.with_leader(predictions.belief.mean, watched.prediction.belief.mean)
            branched = rivals.branch(current, before.weight, predicted, jumps, special)
            explained = jnp.maximum(jnp.maximum(jnp.max(jumps.evidence), special.tally.weight[0]), 0)
            fresh = _PATIENCE[0] * jumps.age[jnp.argmax(jumps.evidence)] + _PATIENCE[1]
            everyone, waiting, explained = jax.tree.map(
                lambda new, old: jnp.where(watched.changed, new, old),
                (branched, jnp.maximum(patience, fresh), explained),
                (rivals.promote(current), patience, jnp.zeros(())),
            )
            return _Outcome(rivals.pick(everyone.belief, 0), everyone, waiting, jnp.asarray(True), explained)

        unchanged = _Outcome(leader.belief, stepped, patience, jnp.asarray(False), jnp.zeros(()))
        outcome = lax.cond(watched.changed | rivals.is_overtaken(stepped.tally), reshuffle, lambda: unchanged)
        tally = jax.vmap(rivals.read_faults)(outcome.rivals.tally, outcome.rivals.belief)
        return outcome._replace(rivals=outcome.rivals._replace(tally=tally))

    def _special_rivals(self, state: MonitorState, row: _Row, watched: _Watched) -> Rival:
        """Two children of the leader that are no single jump: several faults at once, and a lone outlier."""
        prior, tally = watched.prediction.belief, rivals.pick(state.rivals.tally, 0)
        physical, faults = len(self.plant.states), len(self.plant.faults)
        # Every fault may have stepped at this row, or at the last and moved the states since.
        now = np.eye(len(prior.mean), faults, -physical)
        moved = jnp.pad(watched.prediction.jacobian[:, physical : physical + faults], ((0, 2 * faults), (0, 0)))
        steps = (
            jnp.concatenate([now, now + jnp.where(row.gap.started, moved, 0)], axis=1) * jnp.tile(self.sizes, 2)[None]
        )
        opened = self.filter.correct(prior._replace(cov=prior.cov + 2 * steps @ steps.T), row.y, row.u, row.t)
        gain = opened.log_likelihood - watched.correction.log_likelihood
        several = tally._replace(weight=gain + _SEVERAL_ODDS, onset=jnp.where(tally.present, tally.onset, row.t))
        # Once misfit is established, rows are no longer skipped: the filter has to find the plant again.
        skipping = jnp.sum(watched.correction.white**2) / 2 + _OUTLIER_ODDS
        outlier = tally._replace(weight=jnp.where(state.verdict.unexplained, -np.inf, skipping))
        return jax.tree.map(lambda *pair: jnp.stack(pair), Rival(opened.belief, several), Rival(prior, outlier))
