"""A sensor that repeats its reading. Equation 19 of docs/theory.md.

A hypothesis that holds it to be stuck ignores it, until the reading changes. Its size is then one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model import checks
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals import sensors
from jaxfdd.monitor.faults import outlier
from jaxfdd.monitor.faults.kind import Change, Context, Corrected, Reading, Watched, strongest
from jaxfdd.monitor.faults.sensor_kind import SensorKind
from jaxfdd.monitor.glr import Sums
from jaxfdd.monitor.hypotheses import Hypothesis, Sizes
from jaxfdd.numerics.linalg import diagonal, eps_of


class RepeatTests(NamedTuple):
    """A cumulative sum for each sensor."""

    scores: Float[Array, " sensors"]
    onset: Float[Array, " sensors"]
    rows: Float[Array, " sensors"]  # With a reading, since the onset.
    innovation_sum: Float[Array, " sensors"]  # Since the onset.
    reading: Float[Array, " outputs"]  # The last of each output.
    step: Float[Array, " outputs"]  # The smallest change that each has shown.

    def if_stuck(self, plant: Plant, y: Float[Array, " outputs"]) -> Float[Array, " outputs"]:
        """The log density of each reading from a stuck sensor: -inf if it has changed, and zero if it is missing."""
        noise = diagonal(checks.square(plant.R, len(y)))
        declared = sensors.per_output(plant, plant.resolution, 0)
        # An undeclared step can be no coarser than R allows, and may leave a healthy reading half a step off.
        shown = jnp.minimum(self.step, jnp.sqrt(12 * noise))
        half_step_off = jnp.where(declared > 0, 0, shown**2 / (8 * noise))
        density = -jnp.log(jnp.where(declared > 0, declared, shown)) - half_step_off
        density = jnp.where(jnp.logical_or(*sensors.at_limits(plant, y)), 0, density)
        return jnp.where(jnp.isnan(y), 0, jnp.where(y == self.reading, density, -np.inf))


class StuckSensor(SensorKind):
    """The declared faults of this kind. A hypothesis keeps a one for each that it holds."""

    name = "stuck_sensor"
    declared_as = "stuck"

    def no_memory(self, context: Context) -> Float[Array, " sensors"]:
        return jnp.zeros(len(self.numbers))

    def size(self, context: Context, memory: Float[Array, " sensors"], sizes: Sizes) -> Sizes:
        # A hypothesis holds only sizes that have a variance.
        return self.with_sizes(sizes, memory, memory * eps_of(memory))

    def correct(
        self, context: Context, prior: Hypothesis, reading: Reading, rest: Callable[[Hypothesis, Reading], Corrected]
    ) -> Corrected:
        row = reading.row
        if_stuck = row.tests[self.name].if_stuck(context.plant, row.y)
        # The densities of the other readings lack the noise level too, since all hypotheses share it.
        density = self.of_outputs(if_stuck + jnp.where(if_stuck == 0, 0, jnp.log(row.noise_level) / 2))
        held = prior.estimate.memory[self.name] > 0
        still = held & (density > -np.inf)
        ignored = jnp.any(self.reads(len(row.y)) & still[:, None], axis=0)
        corrected = rest(prior, reading._replace(y=jnp.where(ignored, np.nan, reading.y)))

        coming_free = jnp.where(held & ~still, jnp.log(context.priors.again), 0)
        return corrected._replace(
            estimate=corrected.estimate.remembering(self.name, still.astype(float)),
            log_weight=corrected.log_weight + jnp.sum(jnp.where(still, density, coming_free)),
        )

    def start(self, context: Context) -> RepeatTests:
        zeros = jnp.zeros(len(self.numbers))
        outputs = context.causes.outputs
        return RepeatTests(
            zeros, zeros, zeros, zeros, jnp.full(outputs, np.nan, float), jnp.full(outputs, np.inf, float)
        )

    def test(self, context: Context, last: RepeatTests, watched: Watched) -> RepeatTests:
        row = watched.row
        restart = watched.evidence.restart
        correction = watched.best.correction
        variance = diagonal(correction.innovation_cov) * row.noise_level
        if_sound = sensors.weigh_readings(context.plant, row.y, correction.expected, variance).log_density
        gain = self.of_outputs(last.if_stuck(context.plant, row.y) - if_sound)
        innovation = self.of_outputs(correction.innovation)
        used = ~jnp.isnan(innovation)
        # A sensor that has been reading the same is stuck since then, even if the test has been restarted.
        fresh = last.rows == 0
        changes = jnp.abs(row.y - last.reading)
        return RepeatTests(
            scores=jnp.fmax(jnp.where(restart, 0, last.scores) + jnp.where(used, gain, 0), 0),
            onset=jnp.where(fresh, row.t, last.onset),
            rows=jnp.where(used & (gain == -np.inf), 0, last.rows + used),
            innovation_sum=jnp.where(fresh | restart, 0, last.innovation_sum) + jnp.where(used, innovation, 0),
            reading=jnp.where(jnp.isnan(row.y), last.reading, row.y),
            step=jnp.where(changes > 0, jnp.minimum(changes, last.step), last.step),
        )

    def score(self, test: RepeatTests, sums: Sums) -> Sums:
        return self.as_steps(sums, test.scores, test.rows)

    def propose(self, context: Context, change: Change, children: list[Hypothesis]) -> list[Hypothesis]:
        test = change.tests[self.name]
        best = change.watched.best
        variance = diagonal(best.correction.innovation_cov)
        repeating = jnp.where(test.scores > 0, test.scores, -np.inf)
        # A sensor may also stick at a value that it has jumped to. Only the next row can tell that from an outlier.
        wild_row = outlier.log_odds(context, change, jnp.maximum(strongest(children), jnp.max(repeating)))
        squares = jnp.fmax(best.correction.innovation**2 / variance, -np.inf)
        jumped = wild_row - 1 - (jnp.max(squares) - self.of_outputs(squares)) / 2
        repeats = test.scores >= jumped
        trusted = jnp.where(repeats, test.innovation_sum / self.of_outputs(variance), 0)
        misled = trusted[:, None] * self.cross_covariance(best)
        onsets = jnp.where(repeats, test.onset, change.watched.row.t)
        return [*children, self.children(context, change, jnp.fmax(repeating, jumped), onsets, 1.0, misled)]

    def detectable(
        self, context: Context, test: RepeatTests, watched: Watched, needed: Float[Array, " faults"], sizes: Array
    ) -> Float[Array, " faults"]:
        variance = diagonal(watched.best.correction.innovation_cov)
        gain = self.of_outputs(test.if_stuck(context.plant, test.reading) + jnp.log(2 * np.pi * variance) / 2)
        is_seen = (gain > self.of_faults(needed)) & ~jnp.isnan(self.of_outputs(test.reading))
        return self.put(jnp.where(is_seen, 1.0, np.inf), sizes)
