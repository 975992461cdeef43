"""A sensor whose noise changes. Equations 19 and 20 of docs/theory.md.

Its size is the relative change of the standard deviation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfdd.model import checks
from jaxfdd.model.signals import sensors
from jaxfdd.monitor.carrier import with_more_noise
from jaxfdd.monitor.faults.kind import Change, Context, Corrected, Reading, Watched
from jaxfdd.monitor.faults.sensor_kind import SensorKind
from jaxfdd.monitor.glr import Sums
from jaxfdd.monitor.hypotheses import Hypothesis, Sizes
from jaxfdd.numerics.functions import safe_sqrt
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.numerics.ranking import is_largest

RATIOS = np.array([1 / 4, 1 / 400, 1 / 25, 2.5, 6, 16, 64, 400, 4000])
"""The ratios of variances that are tested. The first is only for the repair of a sensor that is held to be noisy."""
# A change in noise is at first known as from its own rows, but from at most so many, and at best as from so many.
_FIRST_ROWS = 10.0
_MOST_ROWS = 300.0
# One row counts as at most this many times the variance.
_MOST_SQUARE = 25.0
# No sensor gets quieter than this share of its standard deviation.
_QUIETEST = 0.01


class NoiseTests(NamedTuple):
    """A cumulative sum for each sensor and each of `RATIOS`."""

    scores: Float[Array, "sensors ratios"]
    onset: Float[Array, "sensors ratios"]
    rows: Float[Array, "sensors ratios"]  # With a reading, since the onset.
    has_read: Bool[Array, " sensors"]  # At any row so far.

    def at_likeliest(self, values: Float[Array, "sensors ratios"]) -> Float[Array, " sensors"]:
        """For each sensor, the value at its likeliest ratio."""
        return jnp.sum(jnp.where(is_largest(self.scores), values, 0), axis=1)


class NoiseEstimate(NamedTuple):
    """Both are zero for a sensor whose noise a hypothesis takes to be the model's."""

    size: Float[Array, " sensors"]
    variance: Float[Array, " sensors"]


class NoiseChange(SensorKind):
    """The declared faults of this kind."""

    name = "noise_change"
    declared_as = "noise"

    def noisy_outputs(self, outputs: int) -> Bool[np.ndarray, " outputs"]:
        return np.asarray(self.reads(outputs).any(axis=0))

    def no_memory(self, context: Context) -> NoiseEstimate:
        return NoiseEstimate(jnp.zeros(len(self.numbers)), jnp.zeros(len(self.numbers)))

    def size(self, context: Context, memory: NoiseEstimate, sizes: Sizes) -> Sizes:
        return self.with_sizes(sizes, *memory)

    def _factors(self, held: NoiseEstimate, outputs: int) -> Float[Array, " outputs"]:
        """On each output's standard deviation."""
        return jnp.prod(jnp.where(self.reads(outputs), 1 + held.size[:, None], 1), axis=0)

    def _estimate(self, context: Context, factor: Float[Array, " sensors"], rows: Array) -> NoiseEstimate:
        """For a `factor` on the standard deviation that is known as from so many `rows`."""
        factor = jnp.maximum(factor, _QUIETEST)
        size = factor - 1
        if context.causes.bounds is not None:
            size = jnp.clip(size, *map(self.of_faults, context.causes.bounds))
        return NoiseEstimate(size, factor**2 / (2 * rows))

    def correct(
        self, context: Context, prior: Hypothesis, reading: Reading, rest: Callable[[Hypothesis, Reading], Corrected]
    ) -> Corrected:
        held = prior.estimate.memory[self.name]
        plant = reading.filter.plant
        noise = sensors.sensor_noise(plant, reading.row.u)
        factors = self._factors(held, len(noise))
        extra = noise * (factors[:, None] * factors[None, :] - 1)
        corrected = rest(prior, reading._replace(filter=with_more_noise(reading.filter, extra)))

        # Equation 20: a step of Fisher's scoring in the logarithm of the variance.
        correction = corrected.correction
        variance = diagonal(correction.innovation_cov)
        seen = sensors.weigh_readings(plant, reading.y, correction.expected, variance * reading.row.noise_level)
        share = self.of_outputs(jnp.where(jnp.isnan(correction.innovation), 0, diagonal(noise + extra) / variance))
        excess = self.of_outputs(jnp.minimum(seen.shift**2, _MOST_SQUARE) + seen.blur - 1)
        following = held.variance > 0
        rows = (1 + held.size) ** 2 / (2 * jnp.where(following, held.variance, 1))
        rows = jnp.minimum(rows + (share * self.of_outputs(1 - seen.blur)) ** 2, _MOST_ROWS)
        factor = (1 + held.size) * safe_sqrt(jnp.maximum(1 + share * excess / rows, 0))
        held = jax.tree.map(lambda part: jnp.where(following, part, 0), self._estimate(context, factor, rows))
        return corrected._replace(estimate=corrected.estimate.remembering(self.name, held))

    def start(self, context: Context) -> NoiseTests:
        zeros = jnp.zeros((len(self.numbers), len(RATIOS)))
        return NoiseTests(zeros, zeros, zeros, jnp.zeros(len(self.numbers), bool))

    def test(self, context: Context, last: NoiseTests, watched: Watched) -> NoiseTests:
        row = watched.row
        correction = watched.best.correction
        held = watched.best.estimate.memory[self.name]
        variance = diagonal(correction.innovation_cov)
        noise = diagonal(sensors.sensor_noise(context.plant, row.u)) * self._factors(held, len(row.y)) ** 2

        def log_density(ratio: ArrayLike) -> Float[Array, " sensors"]:
            changed = jnp.maximum(variance + (ratio - 1) * noise, ratio * noise) * row.noise_level
            return self.of_outputs(
                sensors.weigh_readings(context.plant, row.y, correction.expected, changed).log_density
            )

        gain = jax.vmap(log_density, out_axes=1)(RATIOS) - log_density(1.0)[:, None]
        used = ~jnp.isnan(self.of_outputs(correction.innovation))[:, None]
        tested = (np.arange(len(RATIOS)) > 0)[None] | (held.size[:, None] > 0.5)
        fresh = watched.evidence.restart | (last.scores == 0)
        scores = jnp.fmax(jnp.where(fresh, 0, last.scores) + jnp.where(used, gain, 0), 0)
        return NoiseTests(
            scores=jnp.where(tested, scores, 0),
            onset=jnp.where(fresh, row.t, last.onset),
            rows=jnp.where(fresh, 0, last.rows) + used,
            has_read=last.has_read | used[:, 0],
        )

    def score(self, test: NoiseTests, sums: Sums) -> Sums:
        return self.as_steps(sums, test.at_likeliest(test.scores), test.at_likeliest(test.rows))

    def propose(self, context: Context, change: Change, children: list[Hypothesis]) -> list[Hypothesis]:
        test = change.tests[self.name]
        best = change.watched.best
        log_odds = jax.nn.logsumexp(jnp.where(test.scores > 0, test.scores, -np.inf), axis=1) - np.log(len(RATIOS))
        ratio = jnp.exp(jax.nn.softmax(test.scores, axis=1) @ np.log(RATIOS))
        factor = (1 + best.prior.memory[self.name].size) * jnp.sqrt(ratio)
        estimate = self._estimate(context, factor, jnp.clip(test.at_likeliest(test.rows) / 2, 1, _FIRST_ROWS))
        # What the sensor has told of the state is uncertain by the same ratio.
        cross = self.cross_covariance(best)
        explained = jnp.sum(cross * self.of_outputs(best.correction.jacobian), axis=1)
        widening = jnp.maximum(ratio - 1, 0) / jnp.where(explained > 0, explained, 1)
        misled = safe_sqrt(widening)[:, None] * cross
        return [*children, self.children(context, change, log_odds, test.at_likeliest(test.onset), estimate, misled)]

    def detectable(
        self, context: Context, test: NoiseTests, watched: Watched, needed: Float[Array, " faults"], sizes: Array
    ) -> Float[Array, " faults"]:
        variance = diagonal(watched.best.correction.innovation_cov)
        share = self.of_outputs(diagonal(checks.square(context.plant.R, len(variance))) / variance)
        mildest = RATIOS[RATIOS > 1].min()
        ratio = (2 * self.of_faults(needed) + np.log(mildest)) / (1 - 1 / mildest)
        least = jnp.maximum(jnp.sqrt(1 + (ratio - 1) / share) - 1, self.of_faults(context.causes.min_sizes))
        return self.put(jnp.where(test.has_read, least, np.inf), sizes)
