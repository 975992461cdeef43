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
    no, none, zeros = jnp.asarray(False), jnp.zeros(faults, bool), jnp.zeros(faults)
    never = jnp.full((), np.inf, float)
    return Decision(
        jnp.zeros(()), no, no, jnp.zeros(signals, bool), never, none, none, zeros, zeros, zeros, zeros, zeros
    )


def is_blank(decision: Decision) -> Flag:
    """Whether no fault, however small, is being followed. There is then nothing to decide until a change."""
    raised = decision.undecided | jnp.any(decision.named | decision.retracted)
    return ~(raised | (decision.evidence > 0) | jnp.any(decision.size_std > 0))


def deviations(sizes: Sizes) -> Float[Array, "hypotheses candidates"]:
    """The standard deviation of each size in each hypothesis."""
    return safe_sqrt(jax.vmap(diagonal)(sizes.cov))


def update_presence(
    history: History, sizes: Sizes, thresholds: Thresholds, t: Scalar, sticking: Bool[np.ndarray, " faults"] | None
) -> History:
    """Note which faults each hypothesis now holds to be present. A fault must halve to end, so it cannot flicker.

    An actuator that is `sticking` stays so when its command happens to come back to it.
    """
    size, deviation = jnp.abs(sizes.mean), deviations(sizes)
    inflated, margin = deviation * jnp.sqrt(thresholds.inflation), _PRESENT_SIGMAS * deviation
    undeclared, behind = np.arange(size.shape[1]) == size.shape[1] - 1, np.arange(len(size)) > 0
    # An undeclared cause is as serious as the fault of the best hypothesis that it would replace.
    competes = (jnp.any(history.present[0]) & behind & ~jnp.any(history.present, axis=1))[:, None] & undeclared[None]
    starts = ~history.present & (size > jnp.where(competes, 0, thresholds.zones(inflated)) + _PRESENT_SIGMAS * inflated)
    peak = jnp.where(history.present, jnp.maximum(history.peak, size - margin), history.peak)
    peak = jnp.where(starts, size - margin, peak)
    dead_zones = jnp.where(undeclared, 0, thresholds.min_sizes)[None]
    ends = history.present & (size <= jnp.maximum(dead_zones, margin)) & (size + deviation < peak / 2)
    ends = ends if sticking is None else ends & ~np.append(sticking, False)[None]
    # Should it return without a jump of its own, it has begun no earlier than now.
    onset = jnp.where(ends, t, history.onset)
    return history._replace(present=(history.present | starts) & ~ends, peak=peak, onset=onset)


def _excess(
    sizes: Sizes, history: History, named: Bool[Array, " faults"], thresholds: Thresholds
) -> Float[Array, " hypotheses"]:
    """Equation 12: the fit that each hypothesis would lose if its unnamed faults had to stay in their dead zones."""
    deviation = deviations(sizes) * jnp.sqrt(thresholds.inflation)
    tested = jnp.isfinite(history.log_odds)[:, None] & (deviation > 0) & ~jnp.pad(named, (0, 1))[None]
    serious = history.present & (np.arange(len(named) + 1) == len(named))[None]
    beyond = jnp.maximum(jnp.abs(sizes.mean) - jnp.where(serious, 0, thresholds.zones(deviation)), 0)
    singly = jnp.max(jnp.where(tested, (beyond / jnp.where(tested, deviation, 1)) ** 2 / 2, 0), axis=1)

    def together(
        own: Sizes, widening: Float[Array, " candidates"], tested: Bool[Array, " candidates"], singly: Scalar
    ) -> Scalar:
        cov = own.cov * widening[:, None] * widening[None, :]
        return jnp.fmax(singly, joint_excess(own.mean, cov, thresholds.min_sizes, tested))

    def jointly() -> Float[Array, " hypotheses"]:
        return each_needed(several, together, (sizes, jnp.sqrt(thresholds.inflation), tested, singly), singly)

    several = (jnp.sum(tested, axis=1) > 1) & (singly <= thresholds.evidence)
    return lax.cond(in_any_run(jnp.any(several)), jointly, lambda: singly)


def decide(
    last: Decision,
    history: History,
    sizes: Sizes,
    sites: Bool[Array, "hypotheses signals"],
    thresholds: Thresholds,
    forced: Flag,
) -> Decision:
    """Update the decision. `sites` are the signals that each undeclared cause acts on; `forced` demands an alarm."""
    log_odds = history.log_odds / thresholds.alarm_temperature
    alive = jnp.isfinite(log_odds)
    share = jax.nn.softmax(history.log_odds / thresholds.name_temperature)

    def posterior(
        holds: Bool[Array, " hypotheses *rest"], share: Float[Array, " hypotheses"] = share
    ) -> Float[Array, "*rest"]:
        return jnp.sum(jnp.where(holds, share.reshape(-1, *[1] * (holds.ndim - 1)), 0), axis=0)

    def is_upheld(holds: Bool[Array, " hypotheses *rest"]) -> Bool[Array, "*rest"]:
        """At the plain temperature: inflation delays a claim, and must not prolong one."""
        return posterior(holds, jax.nn.softmax(history.log_odds / thresholds.temperature)) >= WITHDRAWN_BELOW

    holding = alive[:, None] & history.present
    probability, undeclared = posterior(holding[:, :-1]), posterior(holding[:, -1])
    dropped = last.named & ~is_upheld(holding[:, :-1])
    retracted = dropped & (history.peak[0, :-1] == 0)  # The best never had it: the name was wrong, the alarm is_upheld.
    named = last.named & ~dropped

    # Equation 13: the log odds of the best explanation against the best with no unnamed fault worth an alarm.
    top = jnp.max(log_odds)
    evidence = top - jnp.max(log_odds - _excess(sizes, history, named, thresholds))
    alarming = history.disturbance > thresholds.disturbance[None]
    still_present = is_upheld(jnp.any(holding & ~jnp.pad(named, (0, 1))[None], axis=1))
    alarm = (evidence > thresholds.evidence) | forced | ((last.undecided | jnp.any(retracted)) & still_present)
    unexplained = top - jnp.max(jnp.where(jnp.any(alarming, axis=1), -np.inf, log_odds)) > thresholds.evidence
    unexplained |= alarm & (undeclared > 1 / 2)
    unexplained |= last.unexplained & is_upheld(jnp.any(history.disturbance > 0, axis=1))
    disturbed = jnp.pad(alarming, ((0, 0), (sites.shape[1] - alarming.shape[1], 0)))
    acting = posterior(disturbed | (sites & holding[:, -1:]))
    involved = unexplained & jnp.where(jnp.any(acting > _INVOLVED_FROM), acting > _INVOLVED_FROM, last.involved)
    likeliest = holding[:, -1] & (share == jnp.max(jnp.where(holding[:, -1], share, 0)))
    since = jnp.where(
        unexplained & (undeclared > 1 / 2), jnp.min(jnp.where(likeliest, history.onset[:, -1], np.inf)), np.inf
    )

    # Equation 14. Whatever else is beyond its dead zone keeps the alarm undecided, from the next row on.
    earned = alarm & ~unexplained & ~named & (probability >= thresholds.confidence)
    named |= earned
    remaining = posterior(jnp.any(holding & ~jnp.pad(named, (0, 1))[None], axis=1)) >= thresholds.confidence
    undecided = unexplained | jnp.where(jnp.any(earned), remaining, alarm)
    estimates = _estimates(share, holding[:, :-1], history, sizes)
    return Decision(evidence, undecided, unexplained, involved, since, named, retracted, probability, *estimates)


def _estimates(
    share: Float[Array, " hypotheses"], holding: Bool[Array, "hypotheses faults"], history: History, sizes: Sizes
) -> tuple[Float[Array, " faults"], ...]:
    """Each declared fault's size, its deviation, rate and onset: over the hypotheses that hold it, or the best's."""
    given, best = jnp.where(holding, share[:, None], 0), np.arange(len(share))[:, None] == 0
    total = jnp.sum(given, axis=0, keepdims=True)
    given = jnp.where(total > 0, given / jnp.where(total > 0, total, 1), best)

    def averaged(values: Float[Array, "hypotheses faults"]) -> Float[Array, " faults"]:
        return jnp.sum(jnp.where(given > 0, given * values, 0), axis=0)

    size = averaged(sizes.mean[:, :-1])
    size_std = safe_sqrt(averaged(deviations(sizes)[:, :-1] ** 2 + (sizes.mean[:, :-1] - size[None]) ** 2))
    likeliest = given == jnp.max(given, axis=0, keepdims=True)
    return size, size_std, averaged(sizes.rate), jnp.max(jnp.where(likeliest, history.onset[:, :-1], -np.inf), axis=0)
