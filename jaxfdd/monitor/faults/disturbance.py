"""The explanation of last resort: extra noise on the outputs, as wide as it has to be.

It fits anything, loosely. A fault that fits closely beats it within a few rows. If none does, it
takes the lead, the event is "unexplained", and the filter is shielded from the rows that it cannot
account for. A hypothesis holds the extra variance of each output, in units of the noise level.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model.signals import sensors
from jaxfdd.monitor.carrier import with_more_noise
from jaxfdd.monitor.faults.kind import Change, Context, Corrected, Kind, Reading, Row, Watched
from jaxfdd.monitor.hypotheses import Hypothesis, Sizes, stacked
from jaxfdd.monitor.noise import CLIPPED_AT
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.linalg import diagonal, diagonal_matrix
from jaxfdd.numerics.ranking import is_largest

# The forgetting factor of the variance. It averages about seven rows, so a disturbance is soon over.
_FORGETTING = 0.85
# On an unstable model a shielded filter runs away, and would take its own error for ever more noise. Once its own
# variance has grown by this factor, it is shielded by no more than that.
_RUNAWAY = 1e6
# The ratios of variances by which the noise of one output is thought to jump.
_RATIOS = np.array([6.0, 25.0, 100.0])


class NoiseSums(NamedTuple):
    """Page's cumulative sums, for each output and each of those ratios. They weigh a change, and find none."""

    scores: Float[Array, "outputs ratios"]
    earlier: Float[Array, "outputs ratios"]  # Before the row.


class Spell(NamedTuple):
    """All zero in a hypothesis that assumes none."""

    variance: Float[Array, " outputs"]
    earlier_gain: Scalar  # The log odds that the rows before the change would have given it.
    # Of each innovation without the disturbance: when the spell began, and at the last row.
    first_nominal: Float[Array, " outputs"]
    last_nominal: Float[Array, " outputs"]


class Disturbance(Kind):
    """A spell of noise."""

    name = "disturbance"

    explained: tuple[bool, ...] = eqx.field(static=True)  # Whether each output's noise is a declared fault.

    def __init__(self, declared: Kind | None, outputs: int) -> None:
        self.explained = (False,) * outputs if declared is None else tuple(declared.noisy_outputs(outputs).tolist())

    def no_memory(self, context: Context) -> Spell:
        zeros = jnp.zeros(len(self.explained))
        return Spell(zeros, jnp.zeros(()), zeros, zeros)

    def size(self, context: Context, memory: Spell, sizes: Sizes) -> Sizes:
        # Noise fits anything, so it must not hold up an alarm. But a name must beat it at even odds, on all the rows.
        head_start = jnp.where(
            jnp.any(memory.variance > 0), memory.earlier_gain - jnp.log(context.priors.disturbance), 0
        )
        return sizes._replace(disturbance=memory.variance, head_start=jnp.maximum(sizes.head_start, head_start))

    def correct(
        self, context: Context, prior: Hypothesis, reading: Reading, rest: Callable[[Hypothesis, Reading], Corrected]
    ) -> Corrected:
        variance, earlier_gain, first_nominal, last_nominal = prior.estimate.memory[self.name]
        disturbed = jnp.any(variance > 0)
        plant = reading.filter.plant
        row = reading.row
        residual = sensors.residual(plant, reading.y, plant.observe(prior.estimate.belief.mean, row.u, row.t))
        needed = _squares(residual, row) / CLIPPED_AT - diagonal(sensors.sensor_noise(plant, row.u))
        extra = jnp.where(disturbed, jnp.maximum(variance, needed), 0)
        ceiling = _RUNAWAY * first_nominal
        extra = jnp.where(last_nominal > ceiling, jnp.minimum(extra, ceiling), extra)
        corrected = rest(prior, reading._replace(filter=with_more_noise(reading.filter, diagonal_matrix(extra))))

        innovation = corrected.correction.innovation
        nominal = corrected.nominal_variance - extra
        latest = jnp.where(jnp.isnan(innovation), variance, _squares(innovation, row) - nominal)
        variance = jnp.maximum(_FORGETTING * variance + (1 - _FORGETTING) * latest, 0)
        goes_on = disturbed & jnp.any(variance > nominal)
        spell = Spell(*(jnp.where(goes_on, part, 0) for part in (variance, earlier_gain, first_nominal, nominal)))
        return corrected._replace(estimate=corrected.estimate.remembering(self.name, spell), nominal_variance=nominal)

    def start(self, context: Context) -> NoiseSums:
        zeros = jnp.zeros((len(self.explained), len(_RATIOS)))
        return NoiseSums(zeros, zeros)

    def test(self, context: Context, last: NoiseSums, watched: Watched) -> NoiseSums:
        squares, _ = _against_the_others(watched)
        gain = squares[:, None] * (1 - 1 / _RATIOS)[None] / 2 - np.log(_RATIOS)[None] / 2
        earlier = jnp.where(watched.evidence.restart, 0, last.scores)
        return NoiseSums(jnp.fmax(earlier + jnp.where(squares[:, None] > 0, gain, 0), 0), earlier)

    def propose(self, context: Context, change: Change, children: list[Hypothesis]) -> list[Hypothesis]:
        """The best's child with as much noise as this row needs, and as the rows before it show in one output."""
        watched = change.watched
        best = watched.best
        test = change.tests[self.name]
        excess = jnp.maximum(_squares(best.correction.innovation, watched.row) / best.nominal_variance - 1, 0)
        held = best.prior.memory[self.name]
        variance = jnp.maximum(excess * best.nominal_variance, held.variance)

        is_noisiest = is_largest(test.scores.ravel()).reshape(test.scores.shape)
        earlier_gain = jnp.minimum(jnp.sum(jnp.where(is_noisiest, test.earlier, 0)), change.threshold)
        ratio = jnp.sum(jnp.where(is_noisiest, _RATIOS[None] - 1, 0), axis=1)
        _, given_the_others = _against_the_others(watched)
        variance = jnp.maximum(variance, jnp.where(earlier_gain > 0, ratio * given_the_others, 0))

        first_nominal = jnp.where(held.first_nominal > 0, held.first_nominal, best.nominal_variance)
        prior = best.prior.remembering(self.name, Spell(variance, earlier_gain, first_nominal, best.nominal_variance))
        estimate, log_likelihood = change.correct(Hypothesis(prior, change.history))
        log_odds = log_likelihood - best.log_likelihood + change.tempering * jnp.log(context.priors.disturbance)
        shares = variance / best.nominal_variance
        is_declared = jnp.max(jnp.where(np.array(self.explained), shares, 0)) > jnp.sum(shares) / 2
        child = Hypothesis(estimate, change.history).at_odds(jnp.where(is_declared, -np.inf, log_odds))
        return [*children, stacked(child)]


def _against_the_others(watched: Watched) -> tuple[Float[Array, " outputs"], Float[Array, " outputs"]]:
    """For each reading given all the others, its squared error in its variances, and that variance. Zero if missing."""
    correction = watched.best.correction
    precision = jnp.sum(correction.whitening**2, axis=0)
    variance = jnp.where(precision > 0, 1 / jnp.where(precision > 0, precision, 1), 0)
    return (correction.white @ correction.whitening) ** 2 * variance / watched.row.noise_level, variance


def _squares(innovation: Float[Array, " outputs"], row: Row) -> Float[Array, " outputs"]:
    return jnp.where(jnp.isnan(innovation), 0, innovation) ** 2 / row.noise_level
