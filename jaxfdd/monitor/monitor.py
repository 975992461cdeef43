"""The monitor: one block that detects, names and sizes faults of unknown onset and size."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import EKF
from jaxfdd.filters.wrapping import FilterKind, built_filter
from jaxfdd.model import checks
from jaxfdd.model.augment import append_faults, augment
from jaxfdd.model.plant import Plant
from jaxfdd.monitor import disturbance, rivals
from jaxfdd.monitor.contest import Contest, Row, Standings, unopposed
from jaxfdd.monitor.jumps import ramp_priors
from jaxfdd.monitor.signatures import Signatures, follow, no_signatures, slot_count
from jaxfdd.monitor.thresholds import signature_threshold
from jaxfdd.monitor.verdict import Standards, Verdict, all_clear, is_blank, judge
from jaxfdd.running.block import Block, Tick, row_step
from jaxfdd.running.lanes import in_any_lane

DEFAULT_QUIET_ROWS = 1e7
DEFAULT_WINDOW = 1024
_MOST_RIVALS = 8
# Memory grows with the cube of this, and is then several gigabytes in a campaign.
_MOST_STATES = 256


class MonitorState(NamedTuple):
    """What the monitor carries from row to row."""

    tick: Tick
    standings: Standings
    bank: Signatures
    verdict: Verdict


class Finding(NamedTuple):
    """The monitor's output for one row. Fields from `named` to `onset` have an entry per declared fault.

    Attributes:
        alarm: whether any event is open.
        undecided: whether an open event has no name, because candidates tie or none fits.
        unexplained: whether that is because none fits.
        statistic: the signature test's log-likelihood ratio for a change; it restarts after passing `threshold`.
        evidence: the log odds of a fault beyond `min_size` that has no name yet; it alarms at a third of `threshold`.
        named: whether the fault has an open event.
        retracted: whether its name was withdrawn at this row, as a better explanation was found.
        probability: that the fault is present.
        size, size_std, rate, onset: its estimates, given that it is present.
        mean, cov: the likeliest estimate of the plant's states, then the faults, then their rates.
        innovation, innovation_cov, log_likelihood: as a filter's, after allowing for the faults found so far.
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
    log_likelihood: Array
    status: Array


class Monitor(Block):
    """Watches a plant for its declared faults.

    A likelihood-ratio test on the faults' signatures notices a change. Rival filters, one for each plausible
    jump, then compete on the rows that follow. There is an alarm when only explanations with a fault beyond its
    `min_size` remain, or when none fits; smaller changes are absorbed in silence.

    Args:
        plant: with the faults to watch for.
        false_alarm_time: the mean time between false alarms on a plant that matches its model; by default 10⁷
            rows. The dead zone `min_size` and a tuned plant's `alarm_level` only lengthen it.
        filter: `EKF`, `UKF`, `CKF`, or any function from a plant to such a filter.
        window: how far back, in time, an onset is looked for; by default 1,024 rows.
        confidence: the probability that a fault needs before it is named.
        threshold: the log-likelihood ratio itself, in place of `false_alarm_time` and `alarm_level`.
    """

    plant: Plant
    contest: Contest
    threshold: Array
    confidence: Array
    slots: int = eqx.field(static=True)

    def __init__(
        self,
        plant: Plant,
        *,
        false_alarm_time: float | None = None,
        filter: FilterKind = EKF,
        window: float | None = None,
        confidence: float = 0.99,
        threshold: Any = None,
    ) -> None:
        if not isinstance(plant, Plant) or not plant.faults:
            raise InputError("A monitor needs a Plant that lists what can go wrong: faults=(SensorFault(...), ...).")
        if (size := len(plant.states) + 2 * len(plant.faults)) > _MOST_STATES:
            raise InputError(
                f"A monitor carries the plant's states and two more for each fault: {size} here, and the most is "
                f"{_MOST_STATES}. Watch parts of the plant separately, or declare fewer faults."
            )
        if threshold is not None and false_alarm_time is not None:
            raise InputError("Give false_alarm_time or threshold, not both: one follows from the other.")
        if not 0.5 < checks.scalar(confidence, "confidence") < 1:
            raise InputError(f"confidence must lie between 0.5 and 1, not {confidence:g}.")
        self.plant = plant
        self.confidence = checks.stored(confidence)
        rows = DEFAULT_WINDOW if window is None else float(checks.positive(window, "window")) / plant.dt
        self.slots = slot_count(int(np.clip(rows, 4, 2**24)))
        caution: Any = 1.0
        if threshold is None:
            quiet = DEFAULT_QUIET_ROWS
            if false_alarm_time is not None:
                quiet = float(checks.positive(false_alarm_time, "false_alarm_time")) / plant.dt
            threshold = signature_threshold(plant, quiet, self.slots)
            # Model error inflates all log-likelihoods, not only the alarm's. Widening the noise deflates them all
            # alike, and leaves the filter's gain as it was.
            caution = 1.0 if plant.alarm_level is None else jnp.maximum(1, plant.alarm_level / threshold)
        self.threshold = checks.stored(checks.positive(threshold, "threshold"))
        wary = plant.replace(Q=plant.Q * caution, R=plant.R * caution)
        wander = [0.0 if fault.time_constant is None else augment(wary, fault).Q[-1, -1] for fault in plant.faults]
        self.contest = Contest(
            built_filter(filter, append_faults(wary, plant.faults, drifting=True)),
            checks.stored([fault.size for fault in plant.faults]),
            ramp_priors(plant),
            checks.stored(wander) if any(fault.time_constant is not None for fault in plant.faults) else None,
        )

    @property
    def min_sizes(self) -> Array:
        """The dead zone of each fault."""
        return jnp.array([fault.min_size for fault in self.plant.faults])

    def init(self) -> MonitorState:
        start, faults = self.contest.filter.init(), len(self.plant.faults)
        places = min(2 * faults + 3, _MOST_RIVALS)
        healthy = rivals.healthy_rivals(start.belief, len(self.plant.outputs), faults, places)
        standings = Standings(start.belief, healthy, jnp.zeros(()), jnp.asarray(False))
        bank = no_signatures(len(self.plant.states), self.slots, self.contest.sizes)
        return MonitorState(start.tick, standings, bank, all_clear(faults))

    @row_step
    def step(self, state: MonitorState, y: Array, u: Array, t: Array | None) -> tuple[MonitorState, Finding]:
        contest, last, min_sizes = self.contest, state.standings, self.min_sizes
        tick, gap = contest.filter.clock.tick(self.plant, state.tick, u, t)
        row = Row(y, u, tick.t, gap)
        passage = contest.filter_row(last.leader, rivals.pick(last.rivals.tally, 0), row)
        prediction, correction = passage.prediction, passage.correction
        bank = follow(state.bank, last.new_leader, contest.sizes, self.plant.dt, gap, prediction, correction, tick.t)
        statistic = jnp.max(bank.scores)
        changed = (statistic > self.threshold) & (correction.belief.status == 0)

        # Most of the time the leader has no rival, and on a healthy plant there is nothing to judge either.
        contested = changed | jnp.any(jnp.isfinite(last.rivals.tally.weight[1:]))
        standings = lax.cond(
            in_any_lane(contested),
            lambda: contest.step(last, row, passage, bank, changed),
            lambda: unopposed(last, passage),
        )

        def judged() -> tuple[rivals.Tally, Verdict]:
            tally = standings.rivals.tally
            tally = rivals.with_leader(tally, rivals.read_faults(rivals.pick(tally, 0), standings.leader))
            tally = rivals.prune(rivals.update_presence(tally, min_sizes), self.threshold, standings.patience <= 0)
            direct_effect = correction.jacobian[:, -2 * len(min_sizes) : -len(min_sizes)]
            standards = Standards(
                min_sizes=min_sizes,
                noise=disturbance.alarming_variance(passage.quiet_variance, direct_effect, min_sizes),
                threshold=self.threshold,
                # At the change itself the odds rest on nothing but the grid of onsets, so a name needs more.
                confidence=jnp.where(changed, 1 - (1 - self.confidence) ** 1.5, self.confidence),
            )
            # Without a dead zone the change itself is the alarm, so its rate is the one that was asked for.
            forced = jnp.max(jnp.where(min_sizes[None] == 0, bank.scores, 0)) > self.threshold
            return tally, judge(state.verdict, tally, standards, forced)

        eventful = contested | jnp.any(last.rivals.tally.noise[0] > 0) | ~is_blank(state.verdict)
        tally, verdict = lax.cond(in_any_lane(eventful), judged, lambda: (standings.rivals.tally, state.verdict))
        finding = Finding(
            alarm=verdict.undecided | jnp.any(verdict.named) | (standings.leader.status != 0),
            statistic=statistic,
            innovation=correction.innovation,
            innovation_cov=correction.innovation_cov,
            log_likelihood=correction.log_likelihood,
            **verdict._asdict(),
            **standings.leader._asdict(),
        )
        standings = standings._replace(rivals=standings.rivals._replace(tally=tally))
        return MonitorState(tick, standings, bank, verdict), finding


def as_monitor(plant: Plant | Monitor) -> Monitor:
    """A monitor as it is, or the default one for a plant."""
    return plant if isinstance(plant, Monitor) else Monitor(plant)
