"""Hypotheses about the past: a few filters, each with its own history of changes.

They are stacked on a first axis. Number 0 is the *best*, which the test for a change watches, and
log odds are against it. This file orders and prunes the stack; `mixture.py` takes it through rows.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxfdd.filters.gaussian import Belief
from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.numerics.ranking import is_largest, largest

OVERTAKING_MARGIN = 3.0
"""Log odds by which the best must be beaten before it is replaced, which restarts the tests."""

_Tree = TypeVar("_Tree")


class Places(NamedTuple):
    """Which faults a filter carries, on a plant that declares more than it has places for."""

    numbers: Float[Array, "*hypotheses places"]  # Of the fault in each place, or -1.
    # A fault that has had to give up its place goes on acting, at the size that it had then.
    fixed_size: Float[Array, "*hypotheses faults"]
    fixed_variance: Float[Array, "*hypotheses faults"]


class Posterior(NamedTuple):
    """What a hypothesis takes the plant's state to be."""

    belief: Belief
    places: Places | None  # None if every fault has a place of its own.
    memory: dict[str, PyTree]  # What each kind of change estimates beside the filter.

    def remembering(self, kind: str, memory: PyTree) -> "Posterior":
        """The same with another memory for one kind."""
        return self._replace(memory=self.memory | {kind: memory})

    def with_mean(self, mean: Float[Array, " states"]) -> "Posterior":
        """The same with another mean."""
        return self._replace(belief=self.belief._replace(mean=mean))

    def widened(self, factor: Float[Array, "states columns"]) -> "Posterior":
        """The same with `factor` times its transpose added to the covariance."""
        return self._replace(belief=self.belief._replace(cov=self.belief.cov + factor @ factor.T))


class History(NamedTuple):
    """What it holds about the past."""

    log_odds: Float[Array, "*hypotheses"]  # -inf marks an empty entry.
    present: Bool[Array, "*hypotheses candidates"]
    # The largest size that the fault has surely had; kept after it ends, until it starts again.
    peak: Float[Array, "*hypotheses candidates"]
    onset: Float[Array, "*hypotheses candidates"]
    # What each held in silence before its last step, which may have been the model's error. None if that is exact.
    absorbed: Float[Array, "*hypotheses candidates"] | None = None

    def stepping(self, faults: Bool[Array, " faults"] | np.ndarray, start: Float[Array, " faults"]) -> "History":
        """The same after a jump from `start` in those of these `faults` that are not present already."""
        if self.absorbed is None:
            return self
        steps = jnp.pad(faults, (0, 1)) & ~self.present
        return self._replace(absorbed=jnp.where(steps, jnp.pad(start, (0, 1)), self.absorbed))

    def counted(self, sizes: Float[Array, "*hypotheses candidates"]) -> Float[Array, "*hypotheses candidates"]:
        """`sizes` from zero or from what had been absorbed, whichever is further."""
        if self.absorbed is None:
            return sizes
        return jnp.where(jnp.abs(sizes - self.absorbed) > jnp.abs(sizes), sizes - self.absorbed, sizes)

    def starting(self, candidates: Bool[Array, " candidates"] | np.ndarray, onset: Scalar) -> "History":
        """The same with this `onset` for those of the `candidates` that are not present already."""
        return self._replace(onset=jnp.where(candidates & ~self.present, onset, self.onset))

    def ending(self, candidates: Bool[Array, " candidates"] | np.ndarray, t: Scalar) -> "History":
        """The same with these `candidates` absent. One that returns with no jump has begun no earlier than `t`."""
        onset = jnp.where(candidates & self.present, t, self.onset)
        absorbed = None if self.absorbed is None else jnp.where(candidates, 0, self.absorbed)
        return self._replace(present=self.present & ~candidates, onset=onset, absorbed=absorbed)


class Hypothesis(NamedTuple):
    """One explanation of the rows so far."""

    estimate: Posterior
    history: History

    def at_odds(self, log_odds: Float[Array, "*hypotheses"]) -> "Hypothesis":
        """The same with other log odds."""
        return self._replace(history=self.history._replace(log_odds=log_odds))


class Sizes(NamedTuple):
    """What a hypothesis holds to be wrong, in the terms that the decision needs."""

    mean: Float[Array, "*hypotheses candidates"]
    variance: Float[Array, "*hypotheses candidates"]  # Exactly zero for one that it does not hold.
    rate: Float[Array, "*hypotheses faults"]
    # Faults that the filter carries are correlated. All others are independent.
    selection: Float[Array, "*hypotheses faults places"]
    cov: Float[Array, "*hypotheses places places"]
    persists: Bool[Array, "*hypotheses candidates"]  # Once present, it stays so at any size.
    effect: Float[Array, "*hypotheses signals"]  # What the nameless cause adds to each state and output.
    disturbance: Float[Array, "*hypotheses outputs"]  # The variance of noise that nothing explains.
    # Log odds that it gets against any name that it would deny. They also help it to stay in the mixture.
    head_start: Float[Array, "*hypotheses"]

    @property
    def is_disturbed(self) -> Bool[Array, "*hypotheses"]:
        """Whether there is any such noise."""
        return jnp.any(self.disturbance > 0, axis=-1)

    @property
    def held(self) -> Int[Array, "*hypotheses"]:
        """How many candidates it holds, however small."""
        return jnp.sum(self.variance > 0, axis=-1)

    @property
    def is_faulty(self) -> Bool[Array, "*hypotheses"]:
        """Whether anything at all differs from the healthy plant."""
        return self.is_disturbed | (self.held > 0)


def healthy_stack(estimate: Posterior, faults: int, entries: int, *, is_exact: bool) -> Hypothesis:
    """The hypothesis that there is no fault, and empty entries."""
    zeros = jnp.zeros((entries, faults + 1))
    log_odds = jnp.asarray(np.where(np.arange(entries), -np.inf, 0), dtype=float)
    estimates = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (entries, *leaf.shape)), estimate)
    return Hypothesis(estimates, History(log_odds, zeros > 0, zeros, zeros, None if is_exact else zeros))


def pick(stack: _Tree, index: int | slice | Int[Array, "*chosen"]) -> _Tree:
    """Index every array of a stack."""
    return jax.tree.map(lambda leaf: leaf[index], stack)


def stacked(*entries: _Tree) -> _Tree:
    """A stack of single entries."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *entries)


def with_entry(stack: _Tree, number: int, entry: _Tree) -> _Tree:
    """A stack with one of its entries replaced."""

    def put(many: Array, one: Array) -> Array:
        is_chosen = np.arange(len(many)).reshape(-1, *[1] * one.ndim) == number % len(many)
        return jnp.where(is_chosen, one[None], many)

    return jax.tree.map(put, stack, entry)


def with_best(stack: _Tree, best: _Tree) -> _Tree:
    """A stack with its first entry replaced."""
    return with_entry(stack, 0, best)


def joined(stacks: list[Hypothesis]) -> Hypothesis:
    """One stack of several."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *stacks)


def likeliest(stack: Hypothesis, head_start: Float[Array, " hypotheses"], entries: int) -> Hypothesis:
    """So many of the likeliest in `stack`, the best first. A `head_start` helps one to stay, but not to lead."""
    log_odds = jnp.fmax(stack.history.log_odds, -np.inf)
    is_best = is_largest(log_odds)
    _, order = largest(log_odds + jnp.where(is_best, jnp.max(head_start) + 1, head_start), entries)
    return pick(stack, order).at_odds(log_odds[order] - log_odds[order[0]])


def net_log_odds(log_odds: Float[Array, " hypotheses"], pending: Scalar) -> Float[Array, " hypotheses"]:
    """`log_odds` without the lead that a `pending` change of the best would take back."""
    return log_odds - jnp.clip(log_odds, 0, pending)


def is_overtaken(log_odds: Float[Array, " hypotheses"], pending: Scalar) -> Flag:
    """Whether a hypothesis has clearly passed the best."""
    return jnp.max(net_log_odds(log_odds, pending)) > OVERTAKING_MARGIN


def prune(history: History, sizes: Sizes, margin: Scalar, settled: Flag, nameless_odds: Scalar) -> History:
    """Empty the entries of hypotheses that trail by `margin`, or by twice that while the change is young.

    Once it has `settled`, a trailing hypothesis that holds the same faults as the best, or more,
    goes too: it could change no name. So does one with a nameless cause that has not risen to
    `nameless_odds`. One with other faults stays for as long as the data allow it.
    """
    held = sizes.variance > 0
    redundant = jnp.all(held | ~held[:1], axis=1)
    redundant &= jnp.all(history.present == history.present[:1], axis=1)
    redundant &= sizes.is_disturbed >= sizes.is_disturbed[0]
    lowest = jnp.where(held[:, -1] & ~held[0, -1], jnp.minimum(nameless_odds, 0), -margin)
    lowest = jnp.where(redundant, 0, lowest)
    return down_to(history, jnp.where(settled, lowest, -2 * margin))


def down_to(history: History, lowest: Float[Array, "*#hypotheses"]) -> History:
    """Empty the entries of all whose log odds are below the `lowest`."""
    return history._replace(log_odds=jnp.where(history.log_odds >= lowest, history.log_odds, -np.inf))
