"""Rival explanations of the data: a few filters, each with its own history of fault jumps.

When the signature test sees a change, every rival branches into one child per possible jump, and the likeliest
children are kept. Their likelihoods then decide between them as more rows arrive. Rivals are stacked on a
first axis; number 0 is the *leader*, which the signature test watches, and weights are relative to it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfdd.filters.gaussian import Belief
from jaxfdd.monitor.jumps import Jumps
from jaxfdd.numerics.functions import safe_sqrt
from jaxfdd.numerics.linalg import diagonal

# A fault counts as present in a rival once its size is this many standard deviations beyond min_size.
_PRESENT_SIGMAS = 3.0
# Log odds: for a fault that is present changing again, rather than another starting. The verdict's tempering
# leaves 100 to 1 of them, so that a repair is not taken for a second fault that cancels the first.
_SAME_FAULT_BONUS = 6.0
# Log odds by which the leader must be beaten before it is replaced, which restarts the signature test.
_OVERTAKING_MARGIN = 3.0


class Tally(NamedTuple):
    """What a rival holds about the faults. The fields from `level` on have an entry per fault."""

    weight: Array  # Log odds against the leader; -inf marks an empty place.
    noise: Array  # The variance of an unexplained disturbance on each output.
    level: Array
    deviation: Array  # Exactly zero for a fault that has never jumped in this rival.
    rate: Array
    present: Array
    peak: Array  # The largest size that the fault has surely had; kept after it ends, until it starts again.
    onset: Array


class Rival(NamedTuple):
    """One explanation."""

    belief: Belief
    tally: Tally


def healthy_rivals(belief: Belief, outputs: int, faults: int, places: int) -> Rival:
    """A leader without any fault, and empty places."""
    zeros = jnp.zeros((places, faults))
    weight = jnp.asarray(np.where(np.arange(places), -np.inf, 0), dtype=float)
    beliefs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (places, *leaf.shape)), belief)
    return Rival(beliefs, Tally(weight, jnp.zeros((places, outputs)), zeros, zeros, zeros, zeros > 0, zeros, zeros))


def pick(rivals: Any, index: Any) -> Any:
    """Index every array of stacked rivals."""
    return jax.tree.map(lambda leaf: leaf[index], rivals)


def with_leader(stack: Any, leader: Any) -> Any:
    """Stacked arrays with their first entries replaced."""

    def put(many: Array, one: Array) -> Array:
        return jnp.where(np.arange(len(many)).reshape(-1, *[1] * one.ndim) == 0, one[None], many)

    return jax.tree.map(put, stack, leader)


def read_faults(tally: Tally, belief: Belief) -> Tally:
    """One rival's tally with the estimates in `belief`."""
    faults = len(tally.level)
    levels = slice(-2 * faults, -faults)
    deviation = safe_sqrt(diagonal(belief.cov)[levels])
    return tally._replace(level=belief.mean[levels], deviation=deviation, rate=belief.mean[-faults:])


def branch(rivals: Rival, earlier_weight: Array, predicted: Array, jumps: Jumps, special: Rival) -> Rival:
    """The likeliest among `rivals`, their children by each jump, and some `special` ones.

    `earlier_weight` and `predicted` are the rivals' weights and means before this row's measurement.
    """
    (places, faults), kinds = rivals.tally.present.shape, len(jumps.evidence)
    # The jumps were weighed against the leader's innovations. A row that holds a large jump would magnify any
    # difference between parents, so a child takes its parent's past and the leader's reading of this row.
    bonus = jnp.where(jnp.tile(rivals.tally.present, (1, 2)), _SAME_FAULT_BONUS, 0)
    weights = jnp.where(rivals.belief.status == 0, earlier_weight, -np.inf)[:, None] + jumps.evidence[None] + bonus
    weight, chosen = _largest(weights.ravel(), places)
    (belief, tally), jump = pick(rivals, chosen // kinds), pick(jumps, chosen % kinds)
    mean = predicted[chosen // kinds] + (rivals.belief.mean[0] - predicted[0])[None] + jump.shift
    # A jump sets the onset, unless the fault was there already or the jump only adds to an earlier, larger one.
    own, step = (chosen % faults)[:, None] == np.arange(faults)[None], jump.shift[:, -2 * faults : -faults]
    starts = own & ~tally.present & (jnp.abs(step) >= jnp.abs(tally.level) / 2)
    # A step that takes back most of a fault is a repair, which ends its drift too.
    repaired = own & (chosen % kinds < faults)[:, None] & (jnp.abs(tally.level + step) < jnp.abs(tally.level) / 2)
    kept = jnp.pad(~repaired, ((0, 0), (mean.shape[1] - faults, 0)), constant_values=True)
    cov = jnp.where(kept[:, :, None] & kept[:, None, :], belief.cov + jump.spread, 0)
    children = Rival(
        belief._replace(mean=jnp.where(kept, mean, 0), cov=cov),
        tally._replace(weight=weight, onset=jnp.where(starts, jump.onset[:, None], tally.onset)),
    )
    everyone = jax.tree.map(lambda *parts: jnp.concatenate(parts), children, rivals, special)
    weight, best = _largest(jnp.where(jnp.isnan(everyone.tally.weight), -np.inf, everyone.tally.weight), places)
    belief, tally = pick(everyone, best)
    return Rival(belief, tally._replace(weight=weight - weight[0]))


def _largest(values: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k` without a sort, which would keep XLA from compiling the loop around it as one function."""
    index = np.arange(len(values), dtype=np.int32)

    def take_next(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.max(jnp.where(left, values, -np.inf))
        place = jnp.min(jnp.where(left & ~(values < best), index, len(values) - 1))
        return left & (index != place), (best, place)

    return jax.lax.scan(take_next, jnp.ones(len(values), bool), length=count)[1]


def is_overtaken(tally: Tally) -> Array:
    """Whether a rival has clearly passed the leader."""
    return jnp.max(tally.weight) > _OVERTAKING_MARGIN


def promote(rivals: Rival) -> Rival:
    """Make the likeliest rival the leader."""
    best, places = jnp.argmax(rivals.tally.weight), np.arange(len(rivals.tally.weight))
    belief, tally = pick(rivals, jnp.where(places == 0, best, jnp.where(places == best, 0, places)))
    return Rival(belief, tally._replace(weight=tally.weight - tally.weight[0]))


def prune(tally: Tally, margin: Array, settled: Array) -> Tally:
    """Empty the places of rivals that trail by `margin`, or by twice that while the contest is young.

    Once it has `settled`, a trailing rival that blames the same faults as the leader, and perhaps more, goes too:
    it could change no name. One that blames other faults stays for as long as the data allow it.
    """
    blamed = tally.deviation > 0
    redundant = jnp.all(blamed | ~blamed[:1], axis=1) & jnp.all(tally.present == tally.present[:1], axis=1)
    redundant &= jnp.any(tally.noise > 0, axis=1) >= jnp.any(tally.noise[0] > 0)
    lowest = jnp.where(settled, jnp.where(redundant, 0, -margin), -2 * margin)
    return tally._replace(weight=jnp.where(tally.weight >= lowest, tally.weight, -np.inf))


def update_presence(tally: Tally, min_sizes: Array) -> Tally:
    """Note which faults each rival now holds to be present. A fault must halve to end, so it cannot flicker."""
    size, margin = jnp.abs(tally.level), _PRESENT_SIGMAS * tally.deviation
    starts = ~tally.present & (size > min_sizes[None] + margin)
    peak = jnp.where(
        starts, size - margin, jnp.where(tally.present, jnp.maximum(tally.peak, size - margin), tally.peak)
    )
    ends = tally.present & (size <= jnp.maximum(min_sizes[None], margin)) & (size + tally.deviation < peak / 2)
    return tally._replace(present=(tally.present | starts) & ~ends, peak=peak)
