"""Banks that weigh a filter per hypothesis by its likelihood: independent filters, or interacting ones."""

from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxfdd.banks.base import Bank, Hypotheses, bank_status
from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import EKF, Belief, Correction
from jaxfdd.filters.wrapping import FilterKind, built_filter, copies
from jaxfdd.model import checks
from jaxfdd.model.analysis.rounding import Covariances, covariances_of
from jaxfdd.model.arguments.forms import PerName
from jaxfdd.model.lowered import lower
from jaxfdd.model.motion import confined
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals.angles import on_one_turn
from jaxfdd.numerics.arrays import Integer, Scalar
from jaxfdd.running.block import row_step
from jaxfdd.running.clock import Tick
from jaxfdd.running.hidden import on_hidden_states


class BankState(NamedTuple):
    """What a bank carries from row to row."""

    beliefs: Belief  # With a first axis over the hypotheses.
    log_weights: Float[Array, " hypotheses"]
    status: Integer
    tick: Tick


class Weighing(NamedTuple):
    """A bank's output for one row.

    Attributes:
        best: the number of the most probable hypothesis; -1 after a failure.
        probabilities: of each hypothesis.
        fault_probabilities: of each fault, summed over the hypotheses that hold it.
        mean: the state, over all hypotheses.
        cov: its covariance, which includes their disagreement.
        log_likelihood: this row's own term, over all hypotheses.
        log_likelihoods: this row's own term under each hypothesis.
        status: zero, or the `Status` of the first failure of any member. From then on the numbers are NaN.
        alarm: whether `statistic` is above the threshold. A failed run keeps it set.
        named: for each of the bank's `fault_names`, whether the best faulty hypothesis holds it. None is named
            unless `statistic` is above the threshold.
        statistic: the log odds of the best faulty hypothesis against the healthy one.
    """

    best: Int[Array, "*rows"]
    probabilities: Float[Array, "*rows hypotheses"]
    fault_probabilities: Float[Array, "*rows faults"]
    mean: Float[Array, "*rows states"]
    cov: Float[Array, "*rows states states"]
    log_likelihood: Float[Array, "*rows"]
    log_likelihoods: Float[Array, "*rows hypotheses"]
    status: Int[Array, "*rows"]
    alarm: Bool[Array, "*rows"]
    named: Bool[Array, "*rows faults"]
    statistic: Float[Array, "*rows"]


class LikelihoodBank(Bank[Weighing]):
    """An independent filter for each combination of faults, weighed by its likelihood (Magill, 1965).

        w[h] ∝ p(y | h, earlier rows) Σᵢ P(h now | i before) w[i]

    Args:
        plant: with its faults declared.
        faults: the names of up to 8 of them; all by default.
        sizes: the signed size that each is assumed to have: one number, or a dict by name. By default its `size`,
            with a sign that its `bounds` allow.
        onset: the time at which they are assumed to start. By default they are there from the first row.
        filter: `EKF`, `UKF`, `CKF`, or any function from a plant to such a filter.
        prior: the probability of each fault at the first row.
        switch_probability: the chance per dt that a fault comes or goes. It keeps every weight within reach, so
            a fault is found as quickly after a long healthy run as after a short one. With zero, and a `prior`
            of 0.5, the best hypothesis is that with the greatest sum of log-likelihoods.
        threshold: the log odds against the healthy hypothesis that an alarm needs. At zero, the bank names the
            faults of the most probable hypothesis. `calibrate` can set it.

    Examples:
        >>> plant = fdd.from_system(([[-1.0]], [[1.0]], [[1.0]], [[0.0]]), dt=1.0, P0=0.01, Q=0.001, R=0.01)
        >>> bank = fdd.LikelihoodBank(plant, sizes=1.0)  # one fault: a bias of the sensor
        >>> fdd.run(bank, np.array([0.0, 0.0, 0.0, 1.0, 1.0]), np.zeros(5)).alarm.tolist()
        [False, False, False, True, True]
    """

    prior: Scalar
    switch_probability: Scalar
    _takes_factors: ClassVar[bool] = True

    def __init__(
        self,
        plant: Plant,
        faults: str | Iterable[str] | None = None,
        *,
        sizes: PerName | None = None,
        onset: ArrayLike | None = None,
        filter: FilterKind = EKF,
        prior: ArrayLike = 0.01,
        switch_probability: ArrayLike = 1e-4,
        threshold: ArrayLike = 0.0,
    ) -> None:
        self._assumed = Hypotheses(plant, faults, sizes, onset)
        self.plant = lower(plant).plant
        self._filter = built_filter(filter, self._assumed.driven(self.plant), takes_factors=self._takes_factors)
        switch = checks.scalar(switch_probability, "switch_probability")
        if not checks.is_traced(switch) and not 0 <= switch < 0.5:
            raise InputError(f"switch_probability must be at least 0 and below 0.5, not {switch:g}.")
        self.prior, self.switch_probability = checks.stored(checks.probability(prior, "prior")), checks.stored(switch)
        self.threshold = checks.stored(checks.scalar(threshold, "threshold"))

    @property
    def _covariances(self) -> Covariances:
        return covariances_of(self._filter)

    def init(self) -> BankState:
        holds, belief = self._assumed.holds, self._filter.init().belief
        log_weights = _log_chance(holds.sum(axis=1), holds.shape[1], jnp.asarray(self.prior, dtype=float))
        return BankState(copies(belief, len(holds)), log_weights, belief.status, self._filter.clock.init(self.plant))

    def _restart(self, beliefs: Belief, origins: Float[Array, "hypotheses hypotheses"]) -> Belief:
        """Each filter's belief about the last row. `origins[j, i]` is P(i held then | j holds now)."""
        return beliefs

    @row_step
    @on_hidden_states
    def step(
        self, state: BankState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[BankState, Weighing]:
        tick, gap = self._filter.clock.tick(self.plant, state.tick, u, t)
        holds, dt = self._assumed.holds, self.plant.dt
        # The chance that a fault has switched an odd number of times in the gap.
        switched = -jnp.expm1(jnp.where(gap.started, gap.spans, 0) * jnp.log1p(-2 * self.switch_probability)) / 2
        differing = (holds[:, None] != holds[None, :]).sum(axis=2)
        joint = _log_chance(differing, holds.shape[1], switched) + state.log_weights[None, :]
        expected = logsumexp(joint, axis=1)

        def follow(belief: Belief, held: Array, now: Array) -> Correction:
            own_gap = gap._replace(u=held, last_u=held, row=gap.row._replace(u=now))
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
                *self._decide(scores, status),
            ]
        )
        return BankState(members.belief, scores - total, status, tick), output


class IMM(LikelihoodBank):
    """Interacting multiple models (Blom and Bar-Shalom, 1988), with a model for each combination of faults.

    Before each row, every filter restarts from the mixture of all of them, weighed by how likely the plant is to
    have come from each. The filter for a fault thus starts from the healthy estimate whenever the fault begins,
    and needs no onset. Its rows are `Weighing`.

    Args:
        plant: with its faults declared.
        faults: the names of up to 8 of them; all by default.
        sizes: the signed size that each is assumed to have: one number, or a dict by name. By default its `size`,
            with a sign that its `bounds` allow.
        filter: `EKF`, `UKF`, `CKF`, or any function from a plant to such a filter.
        prior: the probability of each fault at the first row.
        switch_probability: the chance per dt that a fault comes or goes.
        threshold: the log odds against the healthy hypothesis that an alarm needs. `calibrate` can set it.
    """

    _takes_factors = False  # It mixes the filters' covariances as matrices.

    def __init__(
        self,
        plant: Plant,
        faults: str | Iterable[str] | None = None,
        *,
        sizes: PerName | None = None,
        filter: FilterKind = EKF,
        prior: ArrayLike = 0.01,
        switch_probability: ArrayLike = 1e-4,
        threshold: ArrayLike = 0.0,
    ) -> None:
        super().__init__(
            plant,
            faults,
            sizes=sizes,
            filter=filter,
            prior=prior,
            switch_probability=switch_probability,
            threshold=threshold,
        )

    def _restart(self, beliefs: Belief, origins: Float[Array, "hypotheses hypotheses"]) -> Belief:
        return Belief(*jax.vmap(lambda weights: _mixture(self.plant, beliefs, weights))(origins), beliefs.status)


def _log_chance(hits: Int[np.ndarray, "*cases"], trials: int, chance: Scalar) -> Float[Array, "*cases"]:
    """log of chanceʰⁱᵗˢ (1 - chance)^(trials - hits), with a finite gradient where `chance` is zero."""
    hits, possible = hits.astype(chance.dtype), chance > 0
    value = hits * jnp.log(jnp.where(possible, chance, 1)) + (trials - hits) * jnp.log1p(-chance)
    return jnp.where(possible | (hits == 0), value, -np.inf)


def _mixture(
    plant: Plant, beliefs: Belief, weights: Float[Array, " hypotheses"]
) -> tuple[Float[Array, " states"], Float[Array, "states states"]]:
    """The mean Σ w x and the covariance Σ w (P + (x - mean)(x - mean)ᵀ) of a mixture."""
    # Averaged as differences, so that rounding gives no variance to what all agree on.
    means = on_one_turn(plant, beliefs.mean, jnp.argmax(weights))
    differences = means - means[:1]
    shift = weights @ differences
    apart = differences - shift[None, :]
    return means[0] + shift, jnp.tensordot(weights, beliefs.cov + apart[:, :, None] * apart[:, None, :], 1)
