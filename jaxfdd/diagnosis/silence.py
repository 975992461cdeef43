"""Noticing that a sensor has stopped sending, so that a blind watch does not pass for a quiet one."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

# A sensor is silent once it has missed so many rows, over as many dt, and so many of its own usual intervals.
_MISSED_ROWS, _MISSED_INTERVALS = 20, 5
_REMEMBERED = 5  # Intervals. Their median is the usual one, which a single outage does not move.


class Pulse(NamedTuple):
    """How one output's readings have been coming."""

    last: float | None = None  # The time of its last reading or, before it has one, of the first row.
    missed: int = 0  # Rows since then.
    intervals: Sequence[float] = ()
    silent: bool = False

    def after(self, t: float, reading: float, dt: float) -> "Pulse":
        """The pulse after one more row."""
        last = t if self.last is None else self.last
        if not math.isnan(reading):
            return Pulse(t, 0, (*self.intervals, t - last)[-_REMEMBERED:] if t > last else self.intervals)
        usual = statistics.median_low(self.intervals or [0.0])
        overdue = self.missed + 1 >= _MISSED_ROWS and t - last >= max(_MISSED_ROWS * dt, _MISSED_INTERVALS * usual)
        return Pulse(last, self.missed + 1, self.intervals, self.silent or overdue)
