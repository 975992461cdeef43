"""From the hypotheses to a decision: is there an alarm, and which fault has earned its name.

Equations 12 to 14 of docs/theory.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfdd.monitor.dead_zone import joint_excess
from jaxfdd.monitor.hypotheses import History, Sizes
from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.numerics.branches import each_needed, in_any_run
from jaxfdd.numerics.functions import safe_sqrt
from jaxfdd.numerics.linalg import diagonal

WITHDRAWN_BELOW = 0.02
"""A name or an alarm is withdrawn when the probability behind it falls below this."""
# An unexplained event lists each signal that it acts on with this probability.
_INVOLVED_FROM = 0.2
# A fault counts as present in a hypothesis once its size is this many standard deviations beyond its dead zone.
_PRESENT_SIGMAS = 3.0
DEAD_ZONE_SHARE = 1 / 3
"""The test for a change has already kept noise out, so the alarm needs only this share of its threshold."""


class Decision(NamedTuple):
    """The monitor's standing conclusions. See `Finding`."""

    evidence: Scalar
    undecided: Flag
    unexplained: Flag
    involved: Bool[Array, " signals"]
    unexplained_onset: Scalar
    named: Bool[Array, " faults"]
    retracted: Bool[Array, " faults"]
    probability: Float[Array, " faults"]
    size: Float[Array, " faults"]
    size_std: Float[Array, " faults"]
    rate: Float[Array, " faults"]
    onset: Float[Array, " faults"]

    @property
    def alarm(self) -> Flag:
        """Whether any event is open."""
        return self.undecided | jnp.any(self.named)


class Thresholds(NamedTuple):
    """What it takes to raise an alarm and to give a name."""

    min_sizes: Float[Array, " candidates"]
    evidence: Scalar
    confidence: Scalar
    # What log odds are divided by: for an alarm, for a name, and for withdrawing either.
    alarm_temperature: Scalar
    name_temperature: Scalar
    temperature: Scalar
    inflation: Float[Array, "hypotheses candidates"]  # Of the variance of each size in each hypothesis.
    narrowing: Scalar  # The standard deviations by which the dead zones are narrowed, once a change has lasted.
    disturbance: Float[Array, " outputs"]  # The variance that is worth an alarm, per output.

    def zones(self, deviation: Float[Array, "hypotheses candidates"]) -> Float[Array, "hypotheses candidates"]:
        """The dead zones in use, for sizes of these (inflated) standard deviations."""
        return jnp.maximum(self.min_sizes[None] - self.narrowing * deviation, 0)


def all_clear(faults: int, signals: int) -> Decision:
    """The decision before the first row, for a plant with so many states and outputs in all."""
    none = jnp.zeros(faults, bool)
    zeros = jnp.zeros(faults)
    return Decision(
        evidence=jnp.zeros(()),
        undecided=jnp.asarray(False),
        unexplained=jnp.asarray(False),
        involved=jnp.zeros(signals, bool),
        unexplained_onset=jnp.full((), np.inf, float),
        named=none,
        retracted=none,
        probability=zeros,
        size=zeros,
        size_std=zeros,
        rate=zeros,
        onset=zeros,
    )


def is_blank(decision: Decision) -> Flag:
    """Whether no fault, however small, is being followed. There is then nothing to decide until a change."""
    raised = decision.alarm | jnp.any(decision.retracted)
    return ~(raised | (decision.evidence > 0) | jnp.any(decision.size_std > 0))


def update_presence(history: History, sizes: Sizes, thresholds: Thresholds, t: Scalar) -> History:
    """Note which faults each hypothesis now holds to be present.

    To end, a fault must halve or be surely inside its dead zone, so it cannot flicker.
    """
    size = jnp.abs(history.counted(sizes.mean))
    deviation = safe_sqrt(sizes.variance)
    inflated = deviation * jnp.sqrt(thresholds.inflation)
    margin = _PRESENT_SIGMAS * deviation
    is_nameless = np.arange(size.shape[1]) == size.shape[1] - 1
    # A nameless cause is as serious as the fault of the best hypothesis that it would replace.
    would_replace = jnp.any(history.present[0]) & (np.arange(len(size)) > 0) & ~jnp.any(history.present, axis=1)
    zones = jnp.where(would_replace[:, None] & is_nameless[None], 0, thresholds.zones(inflated))
    starts = ~history.present & (size > zones + _PRESENT_SIGMAS * inflated)
    peak = jnp.where(history.present, jnp.maximum(history.peak, size - margin), history.peak)
    peak = jnp.where(starts, size - margin, peak)

    dead_zones = jnp.where(is_nameless, 0, thresholds.min_sizes)[None]
    has_faded = (size <= jnp.maximum(dead_zones, margin)) & (size + deviation < peak / 2)
    is_surely_inside = size + _PRESENT_SIGMAS * inflated < dead_zones
    ends = history.present & (has_faded | is_surely_inside) & ~sizes.persists
    return history._replace(present=history.present | starts, peak=peak).ending(ends, t)


def _excess(
    sizes: Sizes, history: History, named: Bool[Array, " faults"], thresholds: Thresholds
) -> Float[Array, " hypotheses"]:
    """Equation 12: the fit that each hypothesis would lose if its unnamed faults had to stay in their dead zones."""
    sizes = sizes._replace(mean=history.counted(sizes.mean))
    widening = jnp.sqrt(thresholds.inflation)
    deviation = safe_sqrt(sizes.variance) * widening
    tested = jnp.isfinite(history.log_odds)[:, None] & (deviation > 0) & ~jnp.pad(named, (0, 1))[None]

    def costs(zones: Float[Array, "#hypotheses candidates"]) -> Float[Array, "hypotheses candidates"]:
        beyond = jnp.maximum(jnp.abs(sizes.mean) - zones, 0)
        return jnp.where(tested, (beyond / jnp.where(tested, deviation, 1)) ** 2 / 2, 0)

    is_nameless = np.arange(len(named) + 1) == len(named)
    singly = jnp.max(costs(jnp.where(history.present & is_nameless[None], 0, thresholds.zones(deviation))), axis=1)

    def together(sizes: Sizes, widening: Array, tested: Bool[Array, " candidates"], costs: Array) -> Scalar:
        def in_places(values: Float[Array, " candidates"]) -> Float[Array, " places"]:
            return values[:-1] @ sizes.selection

        is_carried = jnp.pad(sizes.selection @ diagonal(sizes.cov), (0, 1)) > 0
        cov = sizes.cov * in_places(widening)[:, None] * in_places(widening)[None, :]
        is_tested = in_places((tested & is_carried).astype(float)) > 0
        correlated = joint_excess(in_places(sizes.mean), cov, in_places(thresholds.min_sizes), is_tested)
        return correlated + jnp.sum(jnp.where(is_carried, 0, costs))

    def jointly() -> Float[Array, " hypotheses"]:
        stacks = (sizes, widening, tested, costs(thresholds.min_sizes[None]))
        return jnp.fmax(singly, each_needed(several, together, stacks, singly))

    several = (jnp.sum(tested, axis=1) > 1) & (singly <= thresholds.evidence)
    return lax.cond(in_any_run(jnp.any(several)), jointly, lambda: singly)


def _probability(holds: Bool[Array, " hypotheses *rest"], share: Float[Array, " hypotheses"]) -> Float[Array, "*rest"]:
    return jnp.sum(jnp.where(holds, share.reshape(-1, *[1] * (holds.ndim - 1)), 0), axis=0)


def decide(
    last: Decision,
    history: History,
    sizes: Sizes,
    sites: Bool[Array, "hypotheses signals"],
    thresholds: Thresholds,
    forced: Flag,
) -> Decision:
    """Update the decision. `sites` are the signals that each nameless cause involves; `forced` demands an alarm."""
    share = jax.nn.softmax(history.log_odds / thresholds.name_temperature)
    # Inflation delays a claim, and must not prolong one.
    plain_share = jax.nn.softmax(history.log_odds / thresholds.temperature)
    holding = jnp.isfinite(history.log_odds)[:, None] & history.present

    def is_upheld(holds: Bool[Array, " hypotheses *rest"]) -> Bool[Array, "*rest"]:
        return _probability(holds, plain_share) >= WITHDRAWN_BELOW

    def holds_more_than(named: Bool[Array, " faults"]) -> Bool[Array, " hypotheses"]:
        return jnp.any(holding & ~jnp.pad(named, (0, 1))[None], axis=1)

    dropped = last.named & ~is_upheld(holding[:, :-1])
    # If the best never had the fault, the name was wrong, but the alarm stands.
    retracted = dropped & (history.peak[0, :-1] == 0)
    named = last.named & ~dropped

    # Equation 13: the log odds of the best explanation against the best with no unnamed fault worth an alarm.
    log_odds = history.log_odds / thresholds.alarm_temperature
    top = jnp.max(log_odds)
    evidence = top - jnp.max(log_odds - _excess(sizes, history, named, thresholds))
    goes_on = (last.undecided | jnp.any(retracted)) & is_upheld(holds_more_than(named))
    alarm = (evidence > thresholds.evidence) | forced | goes_on

    too_noisy = sizes.disturbance > thresholds.disturbance[None]
    is_nameless = _probability(holding[:, -1], share) > 1 / 2
    unexplained = top - jnp.max(jnp.where(jnp.any(too_noisy, axis=1), -np.inf, log_odds)) > thresholds.evidence
    unexplained |= alarm & is_nameless
    unexplained |= last.unexplained & is_upheld(sizes.is_disturbed)
    disturbed = jnp.pad(too_noisy, ((0, 0), (sites.shape[1] - too_noisy.shape[1], 0)))
    acts_on = _probability(disturbed | (sites & holding[:, -1:]), share) > _INVOLVED_FROM
    likeliest = holding[:, -1] & (share == jnp.max(jnp.where(holding[:, -1], share, 0)))
    nameless_onset = jnp.min(jnp.where(likeliest, history.onset[:, -1], np.inf))

    # Equation 14. Whatever else is beyond its dead zone keeps the alarm undecided, from the next row on.
    for_it = _probability(holding[:, :-1], share)
    against_it = _probability(~holding[:, :-1], share * jnp.exp(sizes.head_start / thresholds.temperature))
    probability = for_it / (for_it + against_it)
    earned = alarm & ~unexplained & ~named & (probability >= thresholds.confidence)
    named |= earned
    remaining = _probability(holds_more_than(named), share) >= thresholds.confidence
    return Decision(
        evidence,
        unexplained | jnp.where(jnp.any(earned), remaining, alarm),
        unexplained,
        unexplained & jnp.where(jnp.any(acts_on), acts_on, last.involved),
        jnp.where(unexplained & is_nameless, nameless_onset, np.inf),
        named,
        retracted,
        probability,
        *_estimates(share, holding[:, :-1], history, sizes),
    )


def _estimates(
    share: Float[Array, " hypotheses"], holding: Bool[Array, "hypotheses faults"], history: History, sizes: Sizes
) -> tuple[Float[Array, " faults"], ...]:
    """Each declared fault's size, its deviation, rate and onset: over the hypotheses that hold it, or the best's."""
    given = jnp.where(holding, share[:, None], 0)
    total = jnp.sum(given, axis=0, keepdims=True)
    is_best = np.arange(len(share))[:, None] == 0
    given = jnp.where(total > 0, given / jnp.where(total > 0, total, 1), is_best)

    def averaged(values: Float[Array, "hypotheses faults"]) -> Float[Array, " faults"]:
        return jnp.sum(jnp.where(given > 0, given * values, 0), axis=0)

    size = averaged(sizes.mean[:, :-1])
    size_std = safe_sqrt(averaged(sizes.variance[:, :-1] + (sizes.mean[:, :-1] - size[None]) ** 2))
    likeliest = given == jnp.max(given, axis=0, keepdims=True)
    onset = jnp.max(jnp.where(likeliest, history.onset[:, :-1], -np.inf), axis=0)
    return size, size_std, averaged(sizes.rate), onset
