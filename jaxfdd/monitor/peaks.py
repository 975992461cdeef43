"""How high the test for a change climbs on a healthy log, when nothing is done about it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfdd.filters.gaussian import FilterState, GaussianFilter
from jaxfdd.filters.wrapping import FilterKind, built_filter
from jaxfdd.model import checks, sensors
from jaxfdd.model.augment import append_faults
from jaxfdd.model.delay_lines import with_delay_lines
from jaxfdd.model.plant import Plant, derived
from jaxfdd.monitor import glr, noise
from jaxfdd.monitor.causes import Causes
from jaxfdd.monitor.inflation import starting_noise
from jaxfdd.monitor.monitor import DEFAULT_WINDOW
from jaxfdd.monitor.priors import Priors
from jaxfdd.monitor.sensor_faults import SensorFaults, Tests, sensor_faults_of
from jaxfdd.monitor.start import relinearised
from jaxfdd.running.block import Block, row_step

_NO_KNEE = 1e15


class Scores(NamedTuple):
    """One row of the test."""

    peaks: Array  # The highest score of each cause on each time scale.
    information: Array  # J of the best-known step there, or zero if no onset lies on that time scale.
    noise_level: Array
    white: Array  # The whitened innovations over the noise level; NaN where nothing was measured.
    log_likelihood: Array
    status: Array


_State = tuple[FilterState, noise.NoiseTracker, glr.GLRState, Tests | None]


class ChangeTest(Block):
    """The monitor's first stage alone, which compiles in a fraction of the time."""

    plant: Plant
    filter: GaussianFilter  # On the plant with a level and a slope appended for each fault.
    causes: Causes
    starting_noise: Array
    noise_memory: Array
    knee: Array
    least_noise: Array
    sensor_faults: SensorFaults | None

    def __init__(self, plant: Plant, filter: FilterKind) -> None:
        priors, heavy_tails = Priors(), plant.levels is not None and plant.levels.heavy_tails
        plant = with_delay_lines(plant)
        # Without its levels, every plant of a tuning runs the same compiled program.
        self.plant = derived(plant, alarm_level=None, levels=None)
        self.filter = built_filter(filter, append_faults(self.plant, plant.faults, drifting=True))
        self.causes, self.starting_noise, self.noise_memory = Causes(plant), starting_noise(plant), priors.noise_memory
        self.sensor_faults = sensor_faults_of(plant)
        self.knee = priors.knee if heavy_tails else checks.stored(_NO_KNEE)
        self.least_noise = priors.least_noise if heavy_tails else checks.stored(1.0)

    def init(self) -> _State:
        test, spoilt = glr.start_glr(self.causes, glr.slot_count(DEFAULT_WINDOW)), self.sensor_faults
        return (
            self.filter.init(),
            noise.start_tracker(self.starting_noise),
            test,
            None if spoilt is None else spoilt.start(),
        )

    @row_step
    def step(self, state: _State, y: Array, u: Array, t: Array | None) -> tuple[_State, Scores]:
        (last, tracker, test, sensor_tests), spoilt, never = state, self.sensor_faults, jnp.asarray(False)
        tick, gap = self.filter.clock.tick(self.plant, last.tick, u, t)
        prediction, u = self.filter.predict(last.belief, gap), sensors.usable_inputs(self.plant, gap.row.u, y)
        correction = self.filter.correct(prediction.belief, y, u, tick.t)
        correction = relinearised(self.filter, prediction.belief, correction, y, u, tick.t)
        white, level = correction.white, tracker.level(self.least_noise)
        used = level if spoilt is None else spoilt.capped(level, self.starting_noise)
        seen = glr.Innovation(tick.t, gap, prediction, correction, noise.weights(white, used, self.knee))
        shown = test = glr.update(test, self.causes, seen, self.plant, restart=never)
        if spoilt is not None and sensor_tests is not None:
            sensor_tests = spoilt.update(self.plant, sensor_tests, correction, y, u, tick.t, used, never)
            shown = glr.with_scores(test, spoilt.among_faults, sensor_tests.scores, sensor_tests.age)
        peaks, information = (
            jnp.max(jnp.where(glr.on_time_scales(age), part[..., None], 0), axis=0)
            for age, part in ((shown.age, shown.scores), (test.age, test.information))
        )
        tracker, belief = noise.track(tracker, correction, self.noise_memory), correction.belief
        white = jnp.where(noise.shows_noise(correction), white / jnp.sqrt(level), jnp.nan)
        scores = Scores(peaks, information, level, white, correction.log_likelihood, belief.status)
        return (FilterState(belief, tick), tracker, test, sensor_tests), scores
