"""Noticing, from a stream's last lines, that it mixes several devices, or is sorted by tag and not by time."""

import collections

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
        self._signals: set[str] = set()
        self._rows = 0
        self._opening: list[Reading] | None = []

    def admit(self, row: Reading) -> list[Reading]:
        """The rows to go on with. If the first may be of several devices, they wait, lest their mixture alarm."""
        if self._opening is None:
            return [row]
        self._opening.append(row)
        awaited = 2 + _WAITED_FOR * self._are_doubtful(self._opening[:2])
        return self.release() if len(self._opening) >= awaited else []

    def release(self) -> list[Reading]:
        """The first rows, without waiting for more."""
        first = self._opening or []
        self._opening = None
        if self._are_doubtful(first[:2]):
            # The stamps have not been read yet, so they are only counted.
            order: dict[str | int, int] = {}
            times = [order.setdefault(row.stamp or i, len(order)) * self._dt for i, row in enumerate(first)]
            self._search([(line, t) for row, t in zip(first, times, strict=True) for line in row.lines], doubts=False)
        return first

    def _are_doubtful(self, pair: list[Reading]) -> bool:
        share_a_stamp = len(pair) == 2 and bool(pair[0].stamp) and pair[0].stamp == pair[1].stamp
        lines = [line.cells for row in pair for line in row.lines]
        return self._readings.arranger.devices.differ(lines, titled=not share_a_stamp)

    def check(self, row: Reading, t: float, *, set_back: bool) -> None:
        """Take the next row, at which the clock may seem to have been `set_back`."""
        signals = row.signals
        if set_back and self._signals and signals and not signals & self._signals:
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
