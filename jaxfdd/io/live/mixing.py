"""Noticing, from a stream's last lines, that it mixes several devices, or is sorted by tag and not by time."""

import collections
import itertools
from collections.abc import Iterator

import numpy as np

from jaxfdd.io.live.bookmark import Line, Reading
from jaxfdd.io.live.readings import Readings
from jaxfdd.io.reading.tables import Unusable

_COMPARED = 64
_WAITED_FOR = 24
_EVERY = 16  # Rows between searches, while a column that has no device's title keeps changing.


class Mixing:
    """Applies the test that a file gets to the last lines of a stream."""

    def __init__(self, readings: Readings, outputs: int, dt: float) -> None:
        self._readings, self._outputs, self._dt = readings, outputs, dt
        self._recent: collections.deque[tuple[Line, float]] = collections.deque(maxlen=_COMPARED)
        self._signals: set[str | None] = set()
        self._rows = 0

    def opening(self, rows: Iterator[Reading]) -> list[Reading]:
        """The first rows. If they may be of several devices, more are waited for, lest their mixture raise an alarm."""
        first = list(itertools.islice(rows, 2))
        devices, shared = self._readings.arranger.devices, len(first) == 2 and first[0].stamp == first[1].stamp
        if devices.differ([line.cells for row in first for line in row.lines], titled=not (shared and first[0].stamp)):
            first += itertools.islice(rows, _WAITED_FOR)
            # The stamps have not been read yet, so they are only counted.
            order: dict[str | int, int] = {}
            times = [order.setdefault(row.stamp or i, len(order)) * self._dt for i, row in enumerate(first)]
            self._search([(line, t) for row, t in zip(first, times, strict=True) for line in row.lines], doubts=False)
        return first

    def check(self, row: Reading, t: float, *, set_back: bool) -> None:
        """Take the next row, at which the clock may seem to have been `set_back`."""
        signals = {line.signal for line in row.lines}
        if set_back and self._signals and not signals & self._signals:
            raise Unusable(f"{row.time.place(0)}: the rows are sorted by tag. Sort them by time, or name the file.")
        self._signals, self._rows = self._signals | signals, self._rows + 1
        if self._recent and self._recent[-1][0].cells.header != row.lines[0].cells.header:
            self._recent.clear()
        self._recent.extend((line, t) for line in row.lines)
        devices = self._readings.arranger.devices
        if devices.watched:
            if self._rows % _EVERY == 0:
                self._search(list(self._recent), doubts=True)
            elif self._rows < _EVERY or devices.differ([line.cells for line, _ in list(self._recent)[-2:]]):
                self._search(list(self._recent), doubts=False)

    def finish(self) -> None:
        """Search the lines that have come since the last search."""
        if self._recent:
            self._search(list(self._recent), doubts=True)

    def _search(self, lines: list[tuple[Line, float]], *, doubts: bool) -> None:
        devices, (first, *others) = self._readings.arranger.devices, (line.cells for line, _ in lines)
        if any(each.header != first.header for each in others) or not first.columns.keys() >= set(devices.watched):
            return
        table = first._replace(columns={i: first.columns[i] for i in devices.watched}).followed_by(*others)
        t, values = np.array([t for _, t in lines]), np.array([line.values for line, _ in lines])
        for readings in values.T[: self._outputs]:
            devices.check(table, t, readings, self._dt, doubts=doubts)
