"""How high the test for a change climbs on a healthy log, when nothing is done about it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfdd.filters.gaussian import FilterState, GaussianFilter
from jaxfdd.filters.wrapping import FilterKind, built_filter
from jaxfdd.model import checks
from jaxfdd.model.augment import append_faults
from jaxfdd.model.plant import Plant, derived
from jaxfdd.monitor import glr, noise
from jaxfdd.monitor.causes import Causes
from jaxfdd.monitor.inflation import starting_noise
from jaxfdd.monitor.monitor import DEFAULT_WINDOW
from jaxfdd.monitor.priors import Priors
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


_State = tuple[FilterState, noise.NoiseTracker, glr.GLRState]


class ChangeTest(Block):
    """The monitor's first stage alone, which compiles in a fraction of the time."""

    plant: Plant
    filter: GaussianFilter  # On the plant with a level and a slope appended for each fault.
    causes: Causes
    starting_noise: Array
    noise_memory: Array
    knee: Array
    least_noise: Array

    def __init__(self, plant: Plant, filter: FilterKind) -> None:
        priors, heavy_tails = Priors(), plant.levels is not None and plant.levels.heavy_tails
        # Without its levels, every plant of a tuning runs the same compiled program.
        self.plant = derived(plant, alarm_level=None, levels=None)
        self.filter = built_filter(filter, append_faults(self.plant, plant.faults, drifting=True))
        self.causes, self.starting_noise, self.noise_memory = Causes(plant), starting_noise(plant), priors.noise_memory
        self.knee = priors.knee if heavy_tails else checks.stored(_NO_KNEE)
        self.least_noise = priors.least_noise if heavy_tails else checks.stored(1.0)

    def init(self) -> _State:
        test = glr.start_glr(self.causes, glr.slot_count(DEFAULT_WINDOW))
        return self.filter.init(), noise.start_tracker(self.starting_noise), test

    @row_step
    def step(self, state: _State, y: Array, u: Array, t: Array | None) -> tuple[_State, Scores]:
        last, tracker, test = state
        tick, gap = self.filter.clock.tick(self.plant, last.tick, u, t)
        prediction = self.filter.predict(last.belief, gap)
        correction = self.filter.correct(prediction.belief, y, u, tick.t)
        correction = relinearised(self.filter, prediction.belief, correction, y, u, tick.t)
        white, level, measured = correction.white, tracker.level(self.least_noise), ~jnp.isnan(y)
        seen = glr.Innovation(tick.t, gap, prediction, correction, noise.weights(white, level, self.knee))
        test = glr.update(test, self.causes, seen, self.plant, restart=jnp.asarray(False))
        scales = glr.on_time_scales(test.age)
        peaks, information = (
            jnp.max(jnp.where(scales, part[..., None], 0), axis=0) for part in (test.scores, test.information)
        )
        state = FilterState(correction.belief, tick), noise.track(tracker, white, measured, self.noise_memory), test
        white = jnp.where(measured, white / jnp.sqrt(level), jnp.nan)
        return state, Scores(peaks, information, level, white, correction.log_likelihood, correction.belief.status)
