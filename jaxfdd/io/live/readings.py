"""A stream's lines as readings, by the rules for files."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.io.live.bookmark import Line, Reading
from jaxfdd.io.reading.devices import Where
from jaxfdd.io.reading.layout import Arranger, DataRows
from jaxfdd.io.reading.matching import Matcher
from jaxfdd.io.reading.rows import OtherHeader, RowReader
from jaxfdd.io.reading.signals import SignalReader
from jaxfdd.io.reading.tables import RawTable, Unusable, warn
from jaxfdd.io.reading.text import Lines

_LINES_FOR_ALL_TAGS = 1000


class Readings:
    """Reads one line after another, under the table's header or under the one that has replaced it."""

    def __init__(self, head: RawTable, matcher: Matcher, signals: SignalReader, where: Where | None) -> None:
        self._matcher, self._signals, self._where = matcher, signals, where
        self._latest: dict[str, DataRows] = {}  # Each signal's last line.
        self._told = False
        self.unit: float | None = None
        self._begin(head)

    def _begin(self, head: RawTable) -> None:
        self._head, self.arranger = head, Arranger(head, self._matcher, self._where, live=True)
        self._reader = RowReader(head, self.arranger.needed, self._matcher)
        self._signals.forget()

    def of(self, lines: Lines, skip: Callable[[InputError], None]) -> Iterator[Reading]:
        """The reading in each line. In a long table, the lines that share a time make one."""
        pending: Reading | None = None
        for count, line in enumerate(lines):
            if count == _LINES_FOR_ALL_TAGS:
                self._tell_of_lacking_tags()
            try:
                row = self._read(line)
            except InputError as error:
                skip(error)
                continue
            if row is None:
                continue
            if pending is not None and pending.stamp == row.stamp and np.isnan(pending.values + row.values).all():
                row = row._replace(values=np.fmax(pending.values, row.values), lines=pending.lines + row.lines)
            elif pending is not None:
                yield pending
            whole = self.arranger.places.tagged is None or len(row.lines) >= len(row.values)
            pending = None if whole else row
            if whole:
                yield row
        if pending is not None:
            yield pending

    def require_tags(self) -> None:
        """Refuse a long table that has had no line for some signal."""
        if self.arranger.tags is not None:
            self.arranger.tags.require_all(self._head)

    def _tell_of_lacking_tags(self) -> None:
        try:
            self.require_tags()
        except InputError as error:
            if not self._latest:
                raise
            warn(f"After {_LINES_FOR_ALL_TAGS:,} lines: {error}")

    def no_reading(self, name: str) -> InputError:
        """The error for an output that has had no value."""
        if name not in self._latest:
            return InputError(f"{self._head.source} has had no reading of the output {name}.")
        return self._signals.no_reading(self._latest[name].table, self._latest[name].places, name)

    def _read(self, line: tuple[int, str]) -> Reading | None:
        try:
            cells = self._reader.from_line(line)
        except OtherHeader as change:
            self._follow(change.titles, line)
            cells = self._reader.from_line(line)
        layout = self.arranger.arrange(cells)
        table, places, self.unit, series = layout
        if not len(table.lines):
            return None
        if not self._told and self.arranger.has_own_times(cells):
            self._told = True
            warn(f"{table.place(0)}: the signals' times differ. A stream gives all the first; a file keeps them apart.")
        points, values = self._signals.decimal_signs(table, places), np.full(len(places.values), np.nan)
        for number, name in enumerate(places.values):
            if series is None or series[0] == number:
                values[number], self._latest[name] = self._signals.read(table, places, name, points)[0], layout
        lines = (Line(table, values, None if series is None else self._matcher.signals[series[0]]),)
        if places.time is None:
            return Reading(values, table._replace(columns={}), ".", lines)
        return Reading(values, table.only(places.time), points[places.time], lines)

    def _follow(self, titles: list[str], line: tuple[int, str]) -> None:
        """Go on under other `titles`, as after a logger was set up anew. `line` is the first under them."""
        head, timed = self._head._replace(header=titles, named=True), self.arranger.places.time is not None
        try:
            self._begin(
                RowReader(head.filled([], range(len(titles))), range(len(titles)), self._matcher).from_line(line)
            )
        except InputError as error:
            raise Unusable(f"The header has changed, and the watch has stopped. {error}") from None
        if timed != (self.arranger.places.time is not None):
            raise Unusable(f"{head.source}, line {line[0]}: the time column comes or goes. Start the watch again.")
        warn(f"{head.source}, line {line[0]}: the header has changed, and the columns are matched anew.")
