"""How high the test for a change climbs on a healthy log, when nothing is done about it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxfdd.filters.gaussian import FilterState, GaussianFilter
from jaxfdd.filters.wrapping import FilterKind, built_filter
from jaxfdd.model import checks, sensors
from jaxfdd.model.augment import append_faults
from jaxfdd.model.delay_lines import with_delay_lines
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.structure import layout_of
from jaxfdd.monitor import glr, noise
from jaxfdd.monitor.causes import Causes
from jaxfdd.monitor.inflation import starting_noise
from jaxfdd.monitor.monitor import DEFAULT_WINDOW
from jaxfdd.monitor.priors import Priors
from jaxfdd.monitor.sensor_faults import CusumState, SensorFaults, sensor_faults_of
from jaxfdd.monitor.start import relinearised
from jaxfdd.numerics.arrays import AnyArray, Scalar
from jaxfdd.running.block import Block, row_step

# A knee that no innovation reaches. With a number for None, one compiled program serves both kinds of tail.
_NO_KNEE = 1e15


class Scores(NamedTuple):
    """One row of the test."""

    peaks: Float[AnyArray, "*rows causes scales"]  # The highest score of each cause on each time scale.
    information: Float[AnyArray, "*rows causes scales"]  # J of the best-known step there, or zero if there is none.
    noise_level: Float[AnyArray, "*rows outputs"]
    white: Float[AnyArray, "*rows outputs"]  # The whitened innovations over the noise level; NaN if not measured.
    log_likelihood: Float[AnyArray, "*rows"]
    status: Int[AnyArray, "*rows"]


_State = tuple[FilterState, noise.NoiseTracker, glr.GLRState, CusumState | None]


class ChangeTest(Block[Scores]):
    """The monitor's first stage alone, which compiles in a fraction of the time."""

    plant: Plant
    filter: GaussianFilter  # On the plant with a level and a slope appended for each fault.
    causes: Causes
    starting_noise: Float[Array, " outputs"]
    noise_memory: Scalar
    knee: Scalar
    least_noise: Scalar
    sensor_faults: SensorFaults | None

    def __init__(self, plant: Plant, filter: FilterKind) -> None:
        priors, heavy_tails = Priors(), plant.levels is not None and plant.levels.heavy_tails
        plant = with_delay_lines(plant)
        # Without its levels, every plant of a tuning runs the same compiled program.
        self.plant = derived(plant, alarm_level=None, levels=None)
        augmented = append_faults(self.plant, plant.faults, drifting=True)
        self.filter, self.causes = built_filter(filter, augmented), Causes(plant, layout_of(augmented))
        self.starting_noise, self.noise_memory = starting_noise(plant), priors.noise_memory
        self.sensor_faults = sensor_faults_of(plant, self.causes.layout)
        self.knee = priors.knee if heavy_tails else checks.stored(_NO_KNEE)
        self.least_noise = priors.least_noise if heavy_tails else checks.stored(1.0)

    def init(self) -> _State:
        test, sensor_faults = glr.start_glr(self.causes, glr.slot_count(DEFAULT_WINDOW)), self.sensor_faults
        return (
            self.filter.init(),
            noise.start_tracker(self.starting_noise),
            test,
            None if sensor_faults is None else sensor_faults.start(),
        )

    @row_step
    def step(
        self, state: _State, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[_State, Scores]:
        (last, tracker, test, sensor_tests), sensor_faults, never = state, self.sensor_faults, jnp.asarray(False)
        tick, gap = self.filter.clock.tick(self.plant, last.tick, u, t)
        prediction, u = self.filter.predict(last.belief, gap), sensors.usable_inputs(self.plant, gap.row.u, y)
        correction = self.filter.correct(prediction.belief, y, u, tick.t)
        correction = relinearised(self.filter, prediction.belief, correction, y, u, tick.t)
        white, level = correction.white, tracker.level(self.least_noise)
        used = level if sensor_faults is None else sensor_faults.capped(level, self.starting_noise)
        seen = glr.GLRInput(tick.t, gap, prediction, correction, noise.weights(white, used, self.knee))
        combined = test = glr.update(test, self.causes, seen, self.plant, restart=never)
        if sensor_faults is not None and sensor_tests is not None:
            sensor_tests = sensor_faults.update(self.plant, sensor_tests, correction, y, u, tick.t, used, never)
            combined = glr.with_scores(test, sensor_faults.among_faults, sensor_tests.scores, sensor_tests.age)
        peaks, information = (
            jnp.max(jnp.where(glr.on_time_scales(age), part[..., None], 0), axis=0)
            for age, part in ((combined.age, combined.scores), (test.age, test.information))
        )
        tracker, belief = noise.track(tracker, correction, self.noise_memory), correction.belief
        white = jnp.where(noise.shows_noise(correction), white / jnp.sqrt(level), jnp.nan)
        scores = Scores(peaks, information, level, white, correction.log_likelihood, belief.status)
        return (FilterState(belief, tick), tracker, test, sensor_tests), scores
