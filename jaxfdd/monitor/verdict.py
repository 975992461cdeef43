"""From rival explanations to a verdict: is there an alarm, and which fault has earned its name."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfdd.monitor.rivals import Tally
from jaxfdd.numerics.functions import safe_sqrt

# A name or an alarm is withdrawn when the probability behind it falls below this.
_WITHDRAWN_BELOW = 0.02
# The rivals' log odds start from a coarse grid of onsets, which can put them off by 2 or 3 either way. Divided by
# this, they give probabilities that hold.
_ODDS_TEMPERATURE = 1.3
# The signature test has already kept noise out, so showing that a change is beyond the dead zone takes less.
DEAD_ZONE_SHARE = 1 / 3


class Verdict(NamedTuple):
    """The monitor's standing conclusions. Fields from `named` on have an entry per fault."""

    evidence: Array
    undecided: Array
    unexplained: Array
    named: Array
    retracted: Array
    probability: Array
    size: Array
    size_std: Array
    rate: Array
    onset: Array


class Standards(NamedTuple):
    """What it takes to raise an alarm and to give a name."""

    min_sizes: Array
    noise: Array  # The variance of a disturbance, per output.
    threshold: Array
    confidence: Array


def all_clear(faults: int) -> Verdict:
    """The verdict before the first row."""
    no, none, zeros = jnp.asarray(False), jnp.zeros(faults, bool), jnp.zeros(faults)
    return Verdict(jnp.zeros(()), no, no, none, none, zeros, zeros, zeros, zeros, zeros)


def is_blank(verdict: Verdict) -> Array:
    """Whether no fault, however small, is being followed, so that judging a quiet row would change nothing."""
    raised = verdict.undecided | jnp.any(verdict.named | verdict.retracted)
    return ~(raised | (verdict.evidence > 0) | jnp.any(verdict.size_std > 0))


def judge(last: Verdict, rivals: Tally, standards: Standards, forced: Array) -> Verdict:
    """Update the verdict. `forced` demands an alarm."""
    min_sizes = standards.min_sizes
    level, deviation = rivals.level, rivals.deviation
    alive = jnp.isfinite(rivals.weight)[:, None]
    share = jax.nn.softmax(rivals.weight / _ODDS_TEMPERATURE)[:, None]
    holding = alive & rivals.present
    probability = jnp.sum(jnp.where(holding, share, 0), axis=0)

    dropped = last.named & (probability < _WITHDRAWN_BELOW)
    retracted = dropped & (rivals.peak[0] == 0)  # The leader never had it: the name was wrong, the alarm stands.
    named = last.named & ~dropped

    # The log-likelihood that a rival would lose if its faults had to stay within their dead zones.
    beyond = jnp.maximum(jnp.abs(level) - min_sizes[None], 0)
    excess = jnp.where(alive & (deviation > 0), (beyond / jnp.where(deviation > 0, deviation, 1)) ** 2 / 2, 0)

    def evidence_beyond(named: Array) -> Array:
        """Log odds of the best explanation against the best one with no unnamed fault worth an alarm."""
        confined = rivals.weight - jnp.max(jnp.where(named[None], 0, excess), axis=1)
        return jnp.max(rivals.weight) - jnp.max(confined)

    evidence, needed = evidence_beyond(named), DEAD_ZONE_SHARE * standards.threshold
    loud = jnp.any(rivals.noise > standards.noise[None], axis=1)
    disturbed = jnp.sum(jnp.where(jnp.any(rivals.noise > 0, axis=1), share[:, 0], 0))
    unexplained = last.unexplained & (disturbed >= _WITHDRAWN_BELOW)
    unexplained |= jnp.max(rivals.weight) - jnp.max(jnp.where(loud, -np.inf, rivals.weight)) > needed
    lingering = jnp.sum(jnp.where(jnp.any(holding & ~named[None], axis=1), share[:, 0], 0)) >= _WITHDRAWN_BELOW
    alarm = (evidence > needed) | forced | unexplained | ((last.undecided | jnp.any(retracted)) & lingering)
    earned = alarm & ~unexplained & ~named & (probability >= standards.confidence)
    named |= earned
    undecided = jnp.where(jnp.any(earned), evidence_beyond(named) > needed, alarm)

    # Sizes are averaged over the rivals that hold the fault, or else are the leader's.
    leader = np.arange(len(level))[:, None] == 0
    given = jnp.where(
        probability[None] > 0, jnp.where(holding, share, 0) / jnp.where(probability > 0, probability, 1)[None], leader
    )

    def averaged(values: Array) -> Array:
        return jnp.sum(jnp.where(given > 0, given * values, 0), axis=0)

    size = averaged(level)
    size_std = safe_sqrt(averaged(deviation**2 + (level - size[None]) ** 2))
    rate = averaged(rivals.rate)
    onset = jnp.max(jnp.where(given == jnp.max(given, axis=0, keepdims=True), rivals.onset, -np.inf), axis=0)
    return Verdict(evidence, undecided, unexplained, named, retracted, probability, size, size_std, rate, onset)
