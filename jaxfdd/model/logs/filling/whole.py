"""The real readings of a whole log."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfdd.model.logs.filling.habits import DEADBAND, FEWEST, LINES, Habit, interpolating, repeating
from jaxfdd.model.logs.filling.lines import Digits, corners_of, off_line
from jaxfdd.model.plant import Plant

# Lines are followed one value at a time, so only this many are tried before a habit is known.
_TRIED_VALUES = 16_384
_VALUES_FOR_DIGITS = 64


class RealReadings(NamedTuple):
    """What is left of a log's outputs as evidence."""

    y: Float[np.ndarray, "rows outputs"]  # NaN where a value was filled in.
    # How far the signal may be from a value that a deadband has kept. Zero elsewhere, and None without a deadband.
    bands: Float[np.ndarray, "rows outputs"] | None
    habits: dict[str, Habit]

    @property
    def notes(self) -> list[str]:
        """A sentence for each output that was filled in."""
        return [habit.describe(name) for name, habit in self.habits.items()]


def real_readings(plant: Plant, y: Float[np.ndarray, "rows outputs"], t: Float[np.ndarray, " rows"]) -> RealReadings:
    """`y` without what a historian has filled in."""
    real, bands, habits = y, None, {}
    for place, name in enumerate(plant.outputs):
        rows = np.flatnonzero(np.isfinite(y[:, place]))
        values = np.asarray(y[rows, place], float)
        if len(rows) <= 2 * FEWEST or (habit := _habit_of(t[rows], values)) is None:
            continue
        habits[name] = habit
        filled_in = ~_is_real(habit, t[rows], values)
        real = np.array(y) if real is y else real
        real[rows[filled_in], place] = np.nan
        if habit.kind == DEADBAND:
            bands = np.zeros(y.shape) if bands is None else bands
            bands[rows[filled_in], place] = habit.band_at(values[filled_in])
    return RealReadings(real, bands, habits)


def _run_starts(values: Float[np.ndarray, " values"]) -> Int[np.ndarray, " runs"]:
    return np.flatnonzero(np.diff(values, prepend=np.nan) != 0)


def _digits(values: Float[np.ndarray, " values"]) -> Digits:
    return Digits.of(values[:: max(1, len(values) // _VALUES_FOR_DIGITS)].tolist())


def _habit_of(t: Float[np.ndarray, " values"], values: Float[np.ndarray, " values"]) -> Habit | None:
    # The log cuts off its first run and its last.
    starts = _run_starts(values)[1:]
    if len(starts) > FEWEST and (habit := repeating(values[starts[:-1]], np.diff(starts))):
        return habit
    digits = _digits(values)
    tried = _straightest(t, values, digits)
    if tried is None:
        return None
    return interpolating(corners_of(t[tried].tolist(), values[tried].tolist(), digits), digits)


def _straightest(t: Float[np.ndarray, " values"], values: Float[np.ndarray, " values"], digits: Digits) -> slice | None:
    """The stretch with the most values on a slope between their neighbours. None if noise alone would give as many."""
    rise = values[2:] - values[:-2]
    error = digits.error(float(np.abs(values).max()))
    on_slope = (rise != 0) & (off_line(t, values) <= error)
    if on_slope.sum() <= np.count_nonzero(rise) / 4:
        return None
    starts = np.arange(0, len(on_slope), _TRIED_VALUES)
    start = int(starts[np.argmax(np.add.reduceat(on_slope, starts, dtype=int))])
    return slice(start, start + _TRIED_VALUES)


def _is_real(
    habit: Habit, t: Float[np.ndarray, " values"], values: Float[np.ndarray, " values"]
) -> Bool[np.ndarray, " values"]:
    starts = _run_starts(values)
    repeats = np.arange(len(values)) - np.repeat(starts, np.diff(starts, append=len(values)))
    is_real = repeats == 0
    if habit.kind == LINES:
        is_real[:] = False
        is_real[np.cumsum([corner.steps for corner in corners_of(t.tolist(), values.tolist(), _digits(values))])] = True
    # The log may begin between two readings.
    is_real[0] = False
    return np.asarray(is_real | habit.is_due(repeats))
