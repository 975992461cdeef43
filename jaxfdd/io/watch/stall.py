"""Noticing, by this computer's clock, that the rows have stopped. No row shows that."""

import collections
import statistics
import time

from jaxfdd.model.arguments.times import SECONDS
from jaxfdd.model.plant import Plant

# Rows have stopped after the longest of so many seconds, so many dt, and so many usual waits.
LEAST_STALL, _STALLED_ROWS, _STALLED_WAITS = 60.0, 20, 3
_SHORTEST_WAIT = 1.0  # In seconds. Rows that come closer together are one batch.


class StallTimer:
    """Times the waits between a watch's rows."""

    def __init__(self, plant: Plant) -> None:
        self._dt = plant.dt * SECONDS[plant.time_unit]
        self._heard = time.monotonic()
        self._waits = collections.deque([0.0], maxlen=5)
        self.has_begun = False

    def row_arrives(self) -> None:
        """End a wait."""
        wait = time.monotonic() - self._heard
        if self.has_begun and wait > _SHORTEST_WAIT:
            self._waits.append(wait)

    def row_is_done(self) -> None:
        """Begin the next. The time that a row takes, as for compiling, is no wait."""
        self._heard = time.monotonic()
        self.has_begun = True

    def stalled_for(self) -> float | None:
        """The seconds since the last row, if they are too many."""
        waited = time.monotonic() - self._heard
        longest = max(LEAST_STALL, _STALLED_ROWS * self._dt, _STALLED_WAITS * statistics.median_low(self._waits))
        return waited if waited > longest else None
