"""Banks that weigh a filter per hypothesis by its likelihood: independent filters, or interacting ones."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxfdd.banks.base import Bank, Hypotheses, bank_status
from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import EKF, Belief, Correction
from jaxfdd.filters.wrapping import FilterKind, built_filter, copies
from jaxfdd.model import checks
from jaxfdd.model.angles import on_one_turn
from jaxfdd.model.delay_lines import with_delay_lines
from jaxfdd.model.motion import confined
from jaxfdd.model.plant import Plant
from jaxfdd.running.block import row_step
from jaxfdd.running.clock import Tick


class BankState(NamedTuple):
    """What a bank carries from row to row."""

    beliefs: Belief  # With a first axis over the hypotheses.
    log_weights: Array
    status: Array
    tick: Tick


class Weighing(NamedTuple):
    """A bank's output for one row.

    Attributes:
        best: the number of the most probable hypothesis; -1 after a failure.
        probabilities: of each hypothesis, [2^m].
        fault_probabilities: of each fault, summed over the hypotheses that hold it, [m].
        mean, cov: of the state, over all hypotheses. The covariance includes their disagreement.
        log_likelihood: this row's own term, over all hypotheses.
        log_likelihoods: this row's own term under each hypothesis, [2^m].
        status: zero, or the `Status` of the first failure of any member. From then on the numbers are NaN.
    """

    best: Array
    probabilities: Array
    fault_probabilities: Array
    mean: Array
    cov: Array
    log_likelihood: Array
    log_likelihoods: Array
    status: Array


class LikelihoodBank(Bank):
    """An independent filter for each combination of faults, weighed by its likelihood (Magill, 1965).

        w[h] ∝ p(y | h, earlier rows) Σᵢ P(h now | i before) w[i]

    Args:
        plant: with its faults declared.
        faults: the names of up to 8 of them; all by default.
        sizes: the signed size that each is assumed to have: one number, or a dict by name. By default its `size`.
        onset: the time at which they are assumed to start. By default they are there from the first row.
        filter: `EKF`, `UKF`, `CKF`, or any function from a plant to such a filter.
        prior: the probability of each fault at the first row.
        switch_probability: the chance per dt that a fault comes or goes. It keeps every weight within reach, so
            a fault is found as quickly after a long healthy run as after a short one. With zero, and a `prior`
            of 0.5, the best hypothesis is that with the greatest sum of log-likelihoods.
    """

    prior: Array
    switch_probability: Array

    def __init__(
        self,
        plant: Plant,
        faults: str | Iterable[str] | None = None,
        *,
        sizes: Any = None,
        onset: Any = None,
        filter: FilterKind = EKF,
        prior: Any = 0.01,
        switch_probability: Any = 1e-4,
    ) -> None:
        self._assumed = Hypotheses(plant, faults, sizes, onset)
        self.plant = with_delay_lines(plant)
        self._filter = built_filter(filter, self._assumed.driven(plant))
        switch = checks.scalar(switch_probability, "switch_probability")
        if not checks.is_traced(switch) and not 0 <= switch < 0.5:
            raise InputError(f"switch_probability must be at least 0 and below 0.5, not {switch:g}.")
        self.prior, self.switch_probability = checks.stored(checks.probability(prior, "prior")), checks.stored(switch)

    def init(self) -> BankState:
        holds, belief = self._assumed.holds, self._filter.init().belief
        log_weights = _log_chance(holds.sum(axis=1), holds.shape[1], jnp.asarray(self.prior, dtype=float))
        return BankState(copies(belief, len(holds)), log_weights, belief.status, self._filter.clock.init(self.plant))

    def _restart(self, beliefs: Belief, origins: Array) -> Belief:
        """Each filter's belief about the last row. `origins[j, i]` is P(i held then | j holds now)."""
        return beliefs

    @row_step
    def step(self, state: BankState, y: Array, u: Array, t: Array | None) -> tuple[BankState, Weighing]:
        tick, gap = self._filter.clock.tick(self.plant, state.tick, u, t)
        holds, dt = self._assumed.holds, self.plant.dt
        # The chance that a fault has switched an odd number of times in the gap.
        switched = -jnp.expm1(jnp.where(gap.started, gap.spans, 0) * jnp.log1p(-2 * self.switch_probability)) / 2
        differing = (holds[:, None] != holds[None, :]).sum(axis=2)
        joint = _log_chance(differing, holds.shape[1], switched) + state.log_weights[None, :]
        expected = logsumexp(joint, axis=1)

        def follow(belief: Belief, held: Array, now: Array) -> Correction:
            own_gap = gap._replace(u=held, row=gap.row._replace(u=now))
            return self._filter.correct(self._filter.predict(belief, own_gap).belief, y, now, tick.t)

        restarted = self._restart(state.beliefs, jnp.exp(joint - expected[:, None]))
        inputs = self._assumed.inputs(gap.u, gap.start, dt), self._assumed.inputs(gap.row.u, tick.t, dt)
        members = jax.vmap(follow)(restarted, *inputs)
        # Relative to the best, since a likelihood common to all can be so low that it rounds the weights away.
        top = jnp.max(members.log_likelihood)
        scores = expected + (members.log_likelihood - top)
        total = logsumexp(scores)
        weights = jnp.exp(scores - total)
        status = jnp.where(state.status != 0, state.status, bank_status(members.belief.status))
        mean, cov = _mixture(self.plant, members.belief, weights)
        mean = confined(self.plant, mean, gap.row.u, tick.t)
        numbers = weights, weights @ holds.astype(weights.dtype), mean, cov, top + total
        output = Weighing._make(
            [
                jnp.where(status != 0, -1, jnp.argmax(scores)).astype(jnp.int32),
                *(jnp.where(status != 0, np.nan, part) for part in (*numbers, members.log_likelihood)),
                status,
            ]
        )
        return BankState(members.belief, scores - total, status, tick), output


class IMM(LikelihoodBank):
    """Interacting multiple models (Blom and Bar-Shalom, 1988), with a model for each combination of faults.

    Before each row, every filter restarts from the mixture of all of them, weighed by how likely the plant is to
    have come from each. The filter for a fault thus starts from the healthy estimate whenever the fault begins,
    and needs no onset. The arguments are those of `LikelihoodBank`.
    """

    def __init__(
        self,
        plant: Plant,
        faults: str | Iterable[str] | None = None,
        *,
        sizes: Any = None,
        filter: FilterKind = EKF,
        prior: Any = 0.01,
        switch_probability: Any = 1e-4,
    ) -> None:
        super().__init__(plant, faults, sizes=sizes, filter=filter, prior=prior, switch_probability=switch_probability)

    def _restart(self, beliefs: Belief, origins: Array) -> Belief:
        return Belief(*jax.vmap(lambda weights: _mixture(self.plant, beliefs, weights))(origins), beliefs.status)


def _log_chance(hits: np.ndarray, trials: int, chance: Array) -> Array:
    """log of chanceʰⁱᵗˢ (1 - chance)^(trials - hits), with a finite gradient where `chance` is zero."""
    hits, possible = hits.astype(chance.dtype), chance > 0
    value = hits * jnp.log(jnp.where(possible, chance, 1)) + (trials - hits) * jnp.log1p(-chance)
    return jnp.where(possible | (hits == 0), value, -np.inf)


def _mixture(plant: Plant, beliefs: Belief, weights: Array) -> tuple[Array, Array]:
    """The mean Σ w x and the covariance Σ w (P + (x - mean)(x - mean)ᵀ) of a mixture."""
    # Averaged as differences, so that rounding gives no variance to what all agree on.
    means = on_one_turn(plant, beliefs.mean, jnp.argmax(weights))
    differences = means - means[:1]
    shift = weights @ differences
    apart = differences - shift[None, :]
    return means[0] + shift, jnp.tensordot(weights, beliefs.cov + apart[:, :, None] * apart[:, None, :], 1)
