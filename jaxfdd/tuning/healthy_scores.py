"""How high the monitor's tests for a change climb on a healthy log, when nothing is done about it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxfdd.filters.gaussian import Belief
from jaxfdd.filters.wrapping import FilterKind
from jaxfdd.model import checks
from jaxfdd.model.lowered import lower
from jaxfdd.model.plant import Plant, derived, without_learnt
from jaxfdd.monitor import glr
from jaxfdd.monitor.detection import ChangeDetector, DetectionState
from jaxfdd.monitor.noise import NoiseModel, noise_model, shows_noise
from jaxfdd.monitor.priors import Priors
from jaxfdd.numerics.arrays import AnyArray, Scalar
from jaxfdd.running.block import Block, row_step

# A knee that no innovation reaches. With a number for None, one compiled program serves both kinds of tail.
_NO_KNEE = 1e15
# Four standard deviations.
_SURE_SCORE = 8.0


class Scores(NamedTuple):
    """One row of the tests."""

    peaks: Float[AnyArray, "*rows causes scales"]  # The highest score of each cause on each time scale.
    information: Float[AnyArray, "*rows causes scales"]  # J of the best-known step there, or zero if there is none.
    steps: Float[AnyArray, "*rows causes scales"]  # The size of the largest step there that is surely no noise.
    noise_level: Float[AnyArray, "*rows outputs"]
    white: Float[AnyArray, "*rows outputs"]  # The whitened innovations over the noise level; NaN if not measured.
    log_likelihood: Float[AnyArray, "*rows"]
    status: Int[AnyArray, "*rows"]


class HealthyScores(Block[Scores]):
    """The first half of the monitor's step, on the healthy hypothesis. It compiles in a fraction of the time."""

    plant: Plant
    detection: ChangeDetector

    def __init__(self, plant: Plant, filter: FilterKind) -> None:
        priors = Priors()
        noise = noise_model(plant, priors)
        if noise.knee is None:
            noise = NoiseModel(noise.starting_level, noise.least_level, noise.memory, checks.stored(_NO_KNEE))
        # Without its levels, every plant of a tuning runs the same compiled program.
        lowered = lower(derived(without_learnt(plant), alarm_level=None, levels=None, healthy_fit=None))
        self.plant = lowered.plant
        slots = glr.slot_count(glr.DEFAULT_WINDOW)
        self.detection = ChangeDetector(lowered, filter, priors, noise, checks.stored(1.0), slots)

    def init(self) -> tuple[DetectionState, Belief]:
        state, mixture = self.detection.init()
        return state, mixture.best.belief

    @row_step
    def step(
        self,
        state: tuple[DetectionState, Belief],
        y: Float[Array, " outputs"],
        u: Float[Array, " inputs"],
        t: Scalar | None,
    ) -> tuple[tuple[DetectionState, Belief], Scores]:
        last, belief = state
        mixture = self.detection.mixture
        now, watched = self.detection.step(last, mixture.healthy(belief), jnp.asarray(False), y, u, t)
        correction = watched.best.correction
        tests = self.detection.scores(now, watched)
        steps = watched.steps.sums
        level = last.noise.level(mixture.context.noise.least_level)
        scores = Scores(
            peaks=_highest_by_scale(tests.scores, tests.age),
            information=_highest_by_scale(steps.information, steps.age),
            steps=_highest_by_scale(jnp.where(steps.scores > _SURE_SCORE, jnp.abs(steps.step), 0), steps.age),
            noise_level=level,
            white=jnp.where(shows_noise(correction), correction.white / jnp.sqrt(level), jnp.nan),
            log_likelihood=correction.log_likelihood,
            status=correction.belief.status,
        )
        return (now, watched.best.estimate.belief), scores


def _highest_by_scale(
    values: Float[Array, "slots causes"], ages: Float[Array, "slots causes"]
) -> Float[Array, "causes scales"]:
    return jnp.max(jnp.where(glr.on_time_scales(ages), values[..., None], 0), axis=0)
