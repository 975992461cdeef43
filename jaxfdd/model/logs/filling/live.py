"""The real readings of a stream, which must be told as they come.

Until a stream has shown what its logger does, a value that repeats the last or lies on a line is left out. A false
name cannot be taken back, while a sensor that is stuck from the start is only found later.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfdd.model.logs.filling.habits import DEADBAND, FEWEST, LINES, Habit, interpolating, repeating
from jaxfdd.model.logs.filling.lines import Digits, Line, Point

# So many runs and corners are remembered. A logger that has shown no habit in half as many has none.
_KEPT = 64
# Until then, a value is doubted for so many rows at most.
_LONGEST_DOUBT = 256
_KNOWN_MARGIN = 1.1
# Noise hardly ever puts a value on a line to within this share of its deviation.
_TELLING_ERROR = 0.1


class Taken(NamedTuple):
    """What one value adds to the evidence."""

    reading: float = math.nan
    band: float = 0.0  # If positive, the signal is only known to be this near the reading.
    earlier: Point | None = None  # The value before, which has now proved to be a reading.
    disowns_start: bool = False  # The first values were taken for readings, and now it seems that they were not.


class Trace(NamedTuple):
    """What is remembered of one output."""

    line: Line | None = None
    digits: Digits = Digits()
    repeats: int = 0  # Of the last value.
    runs: tuple[tuple[float, int], ...] = ()  # The latest values, each with the rows for which it stood.
    corners: tuple[Point, ...] = ()
    changes: int = 0
    habit: Habit | None = None
    is_trusted: bool = False  # Whether values count as they come, unless there is a habit.
    is_pending: bool = False  # Whether the last value was left out.

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> "Trace":
        """The trace that `_asdict` and JSON have made this of."""
        line, habit = stored["line"], stored["habit"]
        parts: dict[str, Any] = {
            "line": None if line is None else Line(Point(*line[0]), Point(*line[1]), *line[2:]),
            "digits": Digits(*stored["digits"]),
            "runs": tuple(map(tuple, stored["runs"])),
            "corners": tuple(Point(*corner) for corner in stored["corners"]),
            "habit": None if habit is None else Habit(*habit),
        }
        return cls(**{**stored, **parts})

    def after(self, t: float, value: float, noise: float) -> tuple["Trace", Taken]:
        """With one more value, of an output whose model gives it the deviation `noise`."""
        if not math.isfinite(value):
            return self, Taken(value)
        digits = self.digits.after(value)
        if self.line is None:
            return self._replace(line=Line.at(t, value), digits=digits), Taken(value)
        trace = self._replace(digits=digits)._extended(t, value)
        taken = trace._taken(noise)
        is_pending = math.isnan(taken.reading)
        assert trace.line is not None
        # The stream may have begun between two readings.
        disowns_start = is_pending and not self.is_pending and trace.line.corner.steps == 0
        return trace._replace(is_pending=is_pending), taken._replace(disowns_start=disowns_start)

    def _extended(self, t: float, value: float) -> "Trace":
        assert self.line is not None
        line = self.line.extended(t, value, self.digits)
        trace = self._replace(line=line, repeats=self.repeats + 1)
        if line.has_turned:
            trace = trace._replace(corners=(*self.corners, line.corner)[-_KEPT:])
        if value == self.line.end.value:
            return trace._replace(is_trusted=self.is_trusted or trace.repeats >= _LONGEST_DOUBT)
        # The stream may have begun within the first run.
        runs = (*self.runs, (self.line.end.value, self.repeats + 1))[-_KEPT:] if self.changes else ()
        trace = trace._replace(repeats=0, runs=runs, changes=self.changes + 1)
        has_filled_in = self.repeats > 0 or (line.has_turned and line.corner.steps > 1)
        if has_filled_in or trace.changes % (_KEPT // 2) == 0:
            return trace._judged()
        return trace

    def _judged(self) -> "Trace":
        """With the habit that the latest values show. One that they do not show stays until they contradict it."""
        assert self.line is not None
        values, lengths = np.array(self.runs).reshape(-1, 2).T
        habit = repeating(values, lengths.astype(int)) or interpolating(self.corners, self.digits)
        has_seen_enough = min(len(self.runs), len(self.corners)) >= _KEPT // 2 - 1
        return self._replace(
            habit=habit or self.habit,
            is_trusted=self.is_trusted or has_seen_enough or self.line.end.steps >= _LONGEST_DOUBT,
        )

    def _taken(self, noise: float) -> Taken:
        assert self.line is not None
        value = self.line.end.value
        habit = self.habit
        if self.repeats:
            if habit is not None and habit.kind == DEADBAND:
                # A few changes can look like a band by chance, and the next transient would then leave it.
                is_known = habit.margin < _KNOWN_MARGIN or self.repeats >= _LONGEST_DOUBT
                return Taken(value, float(habit.band_at(value))) if is_known else Taken()
            counts = self.is_trusted if habit is None else habit.is_due(self.repeats)
        elif habit is None:
            counts = self.is_trusted or not self._may_be_drawn(noise)
        else:
            counts = habit.kind != LINES
        draws_lines = self._may_be_drawn(noise) if habit is None else habit.kind == LINES
        is_corner = draws_lines and self.is_pending and self.line.has_turned
        return Taken(value if counts else math.nan, earlier=self.line.corner if is_corner else None)

    def _may_be_drawn(self, noise: float) -> bool:
        """Whether this line or the last has more values than noise would put on it."""
        assert self.line is not None
        if self.digits.error(abs(self.line.end.value)) > _TELLING_ERROR * noise:
            return False
        if self.line.end.steps > 1:
            return self.line.end.value != self.line.corner.value
        before, last = self.corners[-2:] if len(self.corners) > 1 else (self.line.corner,) * 2
        return last.steps > 1 and last.value != before.value

    def trusting(self) -> "Trace":
        """This trace once a reading has been far from its prediction, which no logger explains."""
        return self._replace(is_trusted=True) if len(self.runs) < FEWEST else self
