"""Hypotheses about the past: a few filters, each with its own history of jumps.

They are stacked on a first axis. Number 0 is the *best*, which the test for a change watches, and log odds are against
it. This file grows and prunes the stack; `mixture.py` takes it through the rows.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxfdd.filters.gaussian import Belief
from jaxfdd.model.layout import StateLayout
from jaxfdd.monitor.causes import padding
from jaxfdd.monitor.jumps import Jumps
from jaxfdd.monitor.undeclared import Undeclared
from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.numerics.ranking import largest

# Log odds by which the best hypothesis must be beaten before it is replaced, which restarts the test for a change.
OVERTAKING_MARGIN = 3.0

_Tree = TypeVar("_Tree")


class Posterior(NamedTuple):
    """What a hypothesis takes the plant's state to be."""

    belief: Belief
    cause: Undeclared


class History(NamedTuple):
    """What it holds about the past."""

    log_odds: Float[Array, "*hypotheses"]  # -inf marks an empty place.
    disturbance: Float[Array, "*hypotheses outputs"]  # The variance of an unexplained disturbance on each output.
    present: Bool[Array, "*hypotheses candidates"]
    # The largest size that the fault has surely had; kept after it ends, until it starts again.
    peak: Float[Array, "*hypotheses candidates"]
    onset: Float[Array, "*hypotheses candidates"]


class Hypothesis(NamedTuple):
    """One explanation of the rows so far."""

    estimate: Posterior
    history: History


def healthy_stack(estimate: Posterior, outputs: int, faults: int, places: int) -> Hypothesis:
    """The hypothesis that there is no fault, and empty places."""
    zeros = jnp.zeros((places, faults + 1))
    log_odds = jnp.asarray(np.where(np.arange(places), -np.inf, 0), dtype=float)
    estimates = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (places, *leaf.shape)), estimate)
    return Hypothesis(estimates, History(log_odds, jnp.zeros((places, outputs)), zeros > 0, zeros, zeros))


def pick(stack: _Tree, index: int | slice | Int[Array, "*chosen"]) -> _Tree:
    """Index every array of a stack."""
    return jax.tree.map(lambda leaf: leaf[index], stack)


def with_best(stack: _Tree, best: _Tree) -> _Tree:
    """A stack with its first entries replaced."""

    def put(many: Array, one: Array) -> Array:
        return jnp.where(np.arange(len(many)).reshape(-1, *[1] * one.ndim) == 0, one[None], many)

    return jax.tree.map(put, stack, best)


def branch(
    stack: Hypothesis,
    layout: StateLayout,
    earlier_odds: Float[Array, " hypotheses"],
    predicted: Float[Array, "hypotheses states"],
    jumps: Jumps,
    same_fault: Scalar,
    sticking: Bool[np.ndarray, " faults"] | None,
) -> Hypothesis:
    """The likeliest children of the hypotheses by a jump in one declared fault, as many as there are places.

    `earlier_odds` and `predicted` are the parents' log odds and means before this row's measurement. The faults
    that are `sticking` end only here, by a repair.
    """
    places, kinds = len(earlier_odds), len(jumps.log_odds)
    faults, parents = layout.faults, stack.estimate.belief
    # The jumps were weighed against the best's innovations. A row that holds a large jump would magnify any
    # difference between parents, so a child takes its parent's past and the best's reading of this row.
    bonus = jnp.where(jnp.tile(stack.history.present[:, :faults], (1, 2)), jnp.log(same_fault), 0)
    # A parent with a clear lead has it from the very change that the jumps explain, and must not be paid twice.
    earlier_odds = jnp.where(earlier_odds > OVERTAKING_MARGIN, -OVERTAKING_MARGIN, earlier_odds)
    odds = jnp.where(parents.status == 0, earlier_odds, -np.inf)[:, None] + jumps.log_odds[None] + bonus
    log_odds, chosen = largest(odds.ravel(), places)
    ((belief, cause), history), jump = pick(stack, chosen // kinds), pick(jumps, chosen % kinds)
    mean = predicted[chosen // kinds] + (parents.mean[0] - predicted[0])[None] + jump.shift
    level, step = belief.mean[:, layout.levels], jump.shift[:, layout.levels]
    own = (chosen % faults)[:, None] == np.arange(faults)[None]
    # A jump sets the onset, unless the fault was there already or the jump only adds to an earlier, larger one.
    starts = jnp.pad(own & (jnp.abs(step) >= jnp.abs(level) / 2), ((0, 0), (0, 1))) & ~history.present
    # A step that takes back most of a fault is a repair, which ends its drift too.
    repaired = own & (chosen % kinds < faults)[:, None] & (jnp.abs(level + step) < jnp.abs(level) / 2)
    kept = jnp.pad(~repaired, ((0, 0), padding(layout, layout.slopes)), constant_values=True)
    if sticking is not None:
        # What is stuck cannot ramp. If it seems to, it follows its command again.
        freed = own & sticking[None] & history.present[:, :-1] & (repaired | (chosen % kinds >= faults)[:, None])
        kept &= jnp.pad(jnp.tile(~freed, (1, 2)), ((0, 0), (layout.physical, 0)), constant_values=True)
        history = history._replace(present=history.present & ~jnp.pad(freed, ((0, 0), (0, 1))))
    cov = jnp.where(kept[:, :, None] & kept[:, None, :], belief.cov + jump.spread, 0)
    return Hypothesis(
        Posterior(belief._replace(mean=jnp.where(kept, mean, 0), cov=cov), cause),
        history._replace(log_odds=log_odds, onset=jnp.where(starts, jump.onset[:, None], history.onset)),
    )


def likeliest(stacks: list[Hypothesis], places: int) -> Hypothesis:
    """So many of the likeliest hypotheses in `stacks`, the best first."""
    everyone = jax.tree.map(lambda *parts: jnp.concatenate(parts), *stacks)
    log_odds, order = largest(everyone.history.log_odds, places)
    estimate, history = pick(everyone, order)
    return Hypothesis(estimate, history._replace(log_odds=log_odds - log_odds[0]))


def net_log_odds(log_odds: Float[Array, " hypotheses"], pending: Scalar) -> Float[Array, " hypotheses"]:
    """`log_odds` without the lead that a `pending` change of the best would take back."""
    return log_odds - jnp.clip(log_odds, 0, pending)


def is_overtaken(history: History, pending: Scalar) -> Flag:
    """Whether a hypothesis has clearly passed the best."""
    return jnp.max(net_log_odds(history.log_odds, pending)) > OVERTAKING_MARGIN


class Sizes(NamedTuple):
    """What each hypothesis holds about the size of each declared fault, then of the undeclared cause."""

    mean: Float[Array, "*hypotheses candidates"]
    cov: Float[Array, "*hypotheses candidates candidates"]  # Exactly zero for one that has never jumped.
    rate: Float[Array, "*hypotheses faults"]


def read_sizes(estimates: Posterior, layout: StateLayout) -> Sizes:
    """The sizes in a stack of estimates."""
    belief, cause = estimates
    cov = belief.cov[..., layout.levels].mT[..., layout.levels]
    last = np.arange(layout.faults + 1) == layout.faults
    cov = jnp.where((last[:, None] & last)[None], cause.variance[:, None, None], jnp.pad(cov, ((0, 0), (0, 1), (0, 1))))
    mean = jnp.concatenate([belief.mean[:, layout.levels], cause.size[:, None]], axis=1)
    return Sizes(mean, cov, belief.mean[:, layout.slopes])


def prune(
    history: History,
    jumped: Bool[Array, "hypotheses candidates"],
    margin: Scalar,
    settled: Flag,
    undeclared_odds: Scalar,
) -> History:
    """Empty the places of hypotheses that trail by `margin`, or by twice that while the change is young.

    Once it has `settled`, a trailing hypothesis in which the same faults have `jumped` as in the best, or more, goes
    too: it could change no name. So does one with an undeclared cause that has not risen to `undeclared_odds`.
    One with other faults stays for as long as the data allow it.
    """
    redundant = jnp.all(jumped | ~jumped[:1], axis=1) & jnp.all(history.present == history.present[:1], axis=1)
    redundant &= jnp.any(history.disturbance > 0, axis=1) >= jnp.any(history.disturbance[0] > 0)
    lowest = jnp.where(jumped[:, -1] & ~jumped[0, -1], jnp.minimum(undeclared_odds, 0), -margin)
    lowest = jnp.where(settled, jnp.where(redundant, 0, lowest), -2 * margin)
    return history._replace(log_odds=jnp.where(history.log_odds >= lowest, history.log_odds, -np.inf))


def within(history: History, lead: Scalar) -> History:
    """Empty the places of all that trail the best by more than `lead`."""
    return history._replace(log_odds=jnp.where(history.log_odds < -lead, -np.inf, history.log_odds))
