"""Sensors that stick or change their noise. Equations 19 and 20 of docs/theory.md.

No mean shows them, so they have tests of their own beside the GLR. In a hypothesis each is a level like any other
fault's, which the equations ignore: one for a stuck sensor, and the relative change of a standard deviation.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfdd.filters.gaussian import Belief, Correction
from jaxfdd.model import checks, sensors
from jaxfdd.model.layout import StateLayout
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import AnyArray, Flag, Integer, Scalar
from jaxfdd.numerics.linalg import diagonal, diagonal_matrix
from jaxfdd.numerics.ranking import is_largest

# The ratios of variances that are tested. The first is only for the repair of a sensor that is held to be noisy.
RATIOS = np.array([1 / 4, 1 / 400, 1 / 25, 2.5, 6, 16, 64, 400, 4000])
_MILDEST = RATIOS[RATIOS > 1].min()
# A change in noise is at first known as from its own rows, but from at most so many, and at best as from so many.
_FIRST_ROWS, _MOST_ROWS = 10.0, 300.0
# One row changes the estimate of a variance by no more than these factors, and no sensor gets quieter than this.
_LEAST_STEP, _MOST_SQUARE, _QUIETEST = 0.25, 25.0, 0.01
# A level has jumped only if it has a variance, so a stuck sensor's gets this one.
_STUCK_VARIANCE = 1e-6


class CusumState(NamedTuple):
    """Page's (1954) cumulative sums, for each fault and each of `RATIOS`. A stuck sensor has the same sum in all."""

    scores: Float[Array, "tests ratios"]
    onset: Float[Array, "tests ratios"]
    age: Float[Array, "tests ratios"]
    pull: Float[Array, "tests ratios"]  # The sum of the innovations since the onset.
    reading: Float[Array, " outputs"]  # The last of each output.
    step: Float[Array, " outputs"]  # The smallest change that each has shown.


class SensorChildren(NamedTuple):
    """For each of these faults, what follows if it has just been found."""

    log_odds: Float[Array, " tests"]
    belief: Belief
    onset: Float[Array, " tests"]


class SensorFaults(eqx.Module):
    """The declared faults of these two kinds. They lie along the axis `tests`."""

    numbers: tuple[int, ...] = eqx.field(static=True)  # Among all the faults.
    outputs: tuple[int, ...] = eqx.field(static=True)
    stuck: tuple[bool, ...] = eqx.field(static=True)
    sensors: int = eqx.field(static=True)
    layout: StateLayout = eqx.field(static=True)

    def __init__(self, plant: Plant, layout: StateLayout) -> None:
        self.numbers = tuple(i for i, fault in enumerate(plant.faults) if fault.spoils_readings)
        self.outputs = tuple(plant.outputs.index(plant.faults[i].target) for i in self.numbers)
        self.stuck = tuple(plant.faults[i].kind == "stuck" for i in self.numbers)
        self.sensors, self.layout = len(plant.outputs), layout

    @property
    def among_faults(self) -> Bool[np.ndarray, "tests faults"]:
        """Which of all the faults each of these is."""
        return np.array(self.numbers)[:, None] == np.arange(self.layout.faults)

    @property
    def reads(self) -> Bool[np.ndarray, "tests outputs"]:
        """Where each acts."""
        return np.array(self.outputs)[:, None] == np.arange(self.sensors)

    @property
    def may_be_noisy(self) -> Bool[np.ndarray, " outputs"]:
        """Whether a fault in each output's noise is declared."""
        return np.array(self.reads[~np.array(self.stuck)].any(axis=0))

    def _of_outputs(self, values: Float[Array, " outputs *rest"]) -> Float[Array, " tests *rest"]:
        return jnp.stack([values[output] for output in self.outputs])

    def _of_faults(self, values: Float[Array, " states"]) -> Float[Array, " tests"]:
        return jnp.stack([values[self.layout.levels][number] for number in self.numbers])

    def capped(self, level: Float[Array, " outputs"], highest: Float[Array, " outputs"]) -> Float[Array, " outputs"]:
        """The noise level in use. Beyond the `highest` that is healthy, a declared fault must explain it."""
        return jnp.where(self.may_be_noisy, jnp.minimum(level, highest), level)

    def stands_for(self, disturbance: Float[Array, " outputs"]) -> Flag:
        """Whether most of a `disturbance`, in each output's variances, is on one whose noise is a declared fault."""
        return jnp.max(jnp.where(self.may_be_noisy, disturbance, 0)) > jnp.sum(disturbance) / 2

    def start(self) -> CusumState:
        """The tests before the first row."""
        sums = jnp.zeros((len(self.numbers), len(RATIOS)))
        return CusumState(
            sums, sums, sums, sums, jnp.full(self.sensors, np.nan, float), jnp.full(self.sensors, np.inf, float)
        )

    def if_stuck(self, plant: Plant, tests: CusumState, y: Float[Array, " outputs"]) -> Float[Array, " outputs"]:
        """The log density of each reading from a stuck sensor: -inf if it has changed, and zero if it is missing."""
        noise, declared = diagonal(checks.square(plant.R, len(y))), sensors.per_output(plant, plant.resolution, 0)
        # An undeclared step can be no coarser than R allows, and may leave a healthy reading half a step off.
        shown = jnp.minimum(tests.step, jnp.sqrt(12 * noise))
        density = -jnp.log(jnp.where(declared > 0, declared, shown)) - jnp.where(
            declared > 0, 0, shown**2 / (8 * noise)
        )
        density = jnp.where(jnp.logical_or(*sensors.at_limits(plant, y)), 0, density)
        return jnp.where(jnp.isnan(y), 0, jnp.where(y == tests.reading, density, -np.inf))

    def assumed(
        self,
        plant: Plant,
        mean: Float[Array, " states"],
        u: Float[Array, " inputs"],
        if_stuck: Float[Array, " outputs"],
    ) -> tuple[Bool[Array, " outputs"], Float[Array, "outputs outputs"]]:
        """The outputs that the hypothesis with this `mean` ignores, and what it adds to their covariance."""
        levels, stuck = self._of_faults(mean), np.array(self.stuck)
        ignored = jnp.any(self.reads & (stuck & (levels > 0))[:, None], axis=0) & (if_stuck > -np.inf)
        factors = jnp.prod(jnp.where(self.reads & ~stuck[:, None], 1 + levels[:, None], 1), axis=0)
        return ignored, sensors.sensor_noise(plant, u) * (factors[:, None] * factors[None, :] - 1)

    def correct(
        self,
        plant: Plant,
        correction: Correction,
        y: Float[Array, " outputs"],
        noise: Float[Array, "outputs outputs"],
        level: Float[Array, " outputs"],
        if_stuck: Float[Array, " outputs"],
    ) -> tuple[Belief, Scalar, Integer]:
        """A hypothesis's belief after a row, the log density of its stuck readings, and how many came free."""
        belief, stuck, variance = correction.belief, np.array(self.stuck), diagonal(correction.innovation_cov)
        levels, variances = self._of_faults(belief.mean), self._of_faults(diagonal(belief.cov))
        density = self._of_outputs(if_stuck + jnp.where(if_stuck == 0, 0, jnp.log(level) / 2))
        held = stuck & (levels > 0)
        still = held & (density > -np.inf)

        # Equation 20: a step of Fisher's scoring in the logarithm of the variance.
        shift, blur, _ = sensors.weigh_readings(plant, y, correction.expected, variance * level)
        share = self._of_outputs(jnp.where(jnp.isnan(y), 0, diagonal(noise) / variance))
        excess = self._of_outputs(jnp.minimum(shift**2, _MOST_SQUARE) + blur - 1)
        following = ~stuck & (variances > 0)
        rows = (1 + levels) ** 2 / (2 * jnp.where(following, variances, 1))
        rows = jnp.minimum(rows + (share * self._of_outputs(1 - blur)) ** 2, _MOST_ROWS)
        factor = jnp.maximum((1 + levels) * jnp.sqrt(jnp.maximum(1 + share * excess / rows, _LEAST_STEP)), _QUIETEST)

        levels = jnp.where(following, factor - 1, still)
        variances = jnp.where(following, factor**2 / (2 * rows), still * _STUCK_VARIANCE)
        belief = self._with_levels(belief, levels, variances, np.ones(len(stuck), bool))
        return belief, jnp.sum(jnp.where(still, density, 0)), jnp.sum(held & ~still)

    def _with_levels(
        self,
        belief: Belief,
        levels: Float[Array, " tests"],
        variances: Float[Array, " tests"],
        chosen: Bool[AnyArray, " tests"],
    ) -> Belief:
        every = np.arange(self.layout.size)
        places = (every[self.layout.levels][list(self.numbers), None] == every) & chosen[:, None]
        hit, level, variance = (
            jnp.any(places, axis=0),
            *(jnp.sum(jnp.where(places, part[:, None], 0), axis=0) for part in (levels, variances)),
        )
        cov = jnp.where(diagonal_matrix(hit) > 0, variance[None, :], belief.cov)
        return belief._replace(mean=jnp.where(hit, level, belief.mean), cov=cov)

    def update(
        self,
        plant: Plant,
        tests: CusumState,
        correction: Correction,
        y: Float[Array, " outputs"],
        u: Float[Array, " inputs"],
        t: Scalar,
        level: Float[Array, " outputs"],
        restart: Flag,
    ) -> CusumState:
        """Equation 19: the tests after the best hypothesis has taken a row."""
        stuck, if_stuck = np.array(self.stuck)[:, None], self.if_stuck(plant, tests, y)
        levels, variance = self._of_faults(correction.belief.mean), diagonal(correction.innovation_cov)
        noise = sensors.sensor_noise(plant, u)
        noise = diagonal(noise + self.assumed(plant, correction.belief.mean, u, if_stuck)[1])

        def density(ratio: ArrayLike) -> Float[Array, " tests"]:
            changed = jnp.maximum(variance + (ratio - 1) * noise, ratio * noise)
            return self._of_outputs(sensors.weigh_readings(plant, y, correction.expected, changed * level).log_density)

        gain = jnp.where(stuck, self._of_outputs(if_stuck)[:, None], jax.vmap(density, out_axes=1)(RATIOS))
        gain -= density(1.0)[:, None]
        used = ~jnp.isnan(self._of_outputs(correction.innovation))[:, None]
        tested = stuck | (np.arange(len(RATIOS)) > 0) | (levels[:, None] > 0.5)
        # A sensor that has been reading the same is stuck since then, even if the test has been restarted.
        fresh = jnp.where(stuck, tests.age == 0, restart | (tests.scores == 0))
        scores = jnp.fmax(jnp.where(restart, 0, tests.scores) + jnp.where(used, gain, 0), 0)
        changes = jnp.abs(y - tests.reading)
        return CusumState(
            scores=jnp.where(tested, scores, 0),
            onset=jnp.where(fresh, t, tests.onset),
            age=jnp.where(used & (gain == -np.inf), 0, jnp.where(fresh, 0, tests.age) + used),
            pull=jnp.where(fresh | restart, 0, tests.pull)
            + jnp.where(used, self._of_outputs(correction.innovation)[:, None], 0),
            reading=jnp.where(jnp.isnan(y), tests.reading, y),
            step=jnp.where(changes > 0, jnp.minimum(changes, tests.step), tests.step),
        )

    def children(
        self, tests: CusumState, prior: Belief, correction: Correction, t: Scalar, skipped: Scalar
    ) -> SensorChildren:
        """The best's children, from its `prior` of this row. `skipped` are the log odds of a lone outlier."""
        stuck, best = np.array(self.stuck), is_largest(tests.scores)
        score, onset, age, innovation_sum = (jnp.sum(jnp.where(best, part, 0), axis=1) for part in tests[:4])
        # A sensor may also stick at a value that it has jumped to. Only the next row can tell.
        squares = jnp.nan_to_num(correction.innovation**2 / diagonal(correction.innovation_cov), nan=-np.inf)
        jumped = skipped - 1 - (jnp.max(squares) - self._of_outputs(squares)) / 2
        repeats = score >= jumped
        noisy = jax.nn.logsumexp(jnp.where(tests.scores > 0, tests.scores, -np.inf), axis=1) - np.log(len(RATIOS))
        ratio = jnp.exp(jax.nn.softmax(tests.scores, axis=1) @ np.log(RATIOS))
        factor = jnp.maximum((1 + self._of_faults(prior.mean)) * jnp.sqrt(ratio), _QUIETEST)
        levels = jnp.where(stuck, 1, factor - 1)
        variances = jnp.where(stuck, _STUCK_VARIANCE, factor**2 / (2 * jnp.clip(age / 2, 1, _FIRST_ROWS)))

        # Since the onset, the filter has trusted the sensor too much. That error lies along its gain.
        cross = self._of_outputs(correction.jacobian @ prior.cov)
        variance, own = (
            self._of_outputs(diagonal(correction.innovation_cov)),
            jnp.sum(cross * self._of_outputs(correction.jacobian), 1),
        )
        added_variance = jnp.where(
            stuck, repeats * (innovation_sum / variance) ** 2, jnp.maximum(ratio - 1, 0) / jnp.where(own > 0, own, 1)
        )

        def child(number: Integer, cross: Float[Array, " states"], added_variance: Scalar) -> Belief:
            widened = prior._replace(cov=prior.cov + added_variance * cross[:, None] * cross[None, :])
            return self._with_levels(widened, levels, variances, number == np.arange(len(stuck)))

        return SensorChildren(
            jnp.nan_to_num(
                jnp.where(stuck, jnp.fmax(jnp.where(score > 0, score, -np.inf), jumped), noisy),
                nan=-np.inf,
                neginf=-np.inf,
            ),
            jax.vmap(child)(jnp.arange(len(stuck)), cross, added_variance),
            jnp.where(stuck & ~repeats, t, onset),
        )

    def detectable(
        self,
        plant: Plant,
        tests: CusumState,
        correction: Correction,
        needed: Float[Array, " faults"],
        sizes: Float[Array, " faults"],
        min_sizes: Float[Array, " faults"],
    ) -> Float[Array, " faults"]:
        """`sizes` with the least of these faults that gains the score `needed` per row. All are for every fault."""
        variance, own = diagonal(correction.innovation_cov), self.among_faults.astype(float)
        share = self._of_outputs(diagonal(checks.square(plant.R, len(variance))) / variance)
        repeat = self._of_outputs(self.if_stuck(plant, tests, tests.reading) + jnp.log(2 * np.pi * variance) / 2)
        ratio = (2 * own @ needed + np.log(_MILDEST)) / (1 - 1 / _MILDEST)
        least = jnp.maximum(jnp.sqrt(1 + (ratio - 1) / share) - 1, own @ min_sizes)
        least = jnp.where(np.array(self.stuck), jnp.where(repeat > own @ needed, 1, np.inf), least)
        least = jnp.where(jnp.isnan(self._of_outputs(tests.reading)), np.inf, least)
        return jnp.where(own.any(axis=0), jnp.max(jnp.where(own > 0, least[:, None], 0), axis=0), sizes)


def sensor_faults_of(plant: Plant, layout: StateLayout) -> SensorFaults | None:
    """None if the plant declares no such fault."""
    return SensorFaults(plant, layout) if any(fault.spoils_readings for fault in plant.faults) else None
