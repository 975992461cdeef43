"""Reading a log row by row as it arrives, in constant memory."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.io.logs import no_time_column
from jaxfdd.io.reading.headers import Matcher
from jaxfdd.io.reading.places import header_unit, is_cut, is_remark, units_row, wide_places, with_whole_stamps
from jaxfdd.io.reading.signals import Signals, suspects
from jaxfdd.io.reading.stamps import Clock, UnclearTime, read_stamps
from jaxfdd.io.reading.tables import Table, from_rows, warn
from jaxfdd.io.reading.text import find_header, lines_of, rows_of
from jaxfdd.model.plant import Plant

_SOURCE = "Standard input"
_MOST_SKIPPED = 100  # In a row. A watch that sees nothing must not pass for one that sees no fault.
# If so many of the first rows repeat a stamp, the stamps are coarser than the sampling. Later it is only a hiccup.
_FIRST_ROWS, _MOST_REPEATS = 20, 7
_LEAP = 10  # A gap this many times the usual one may be a garbled stamp, so it is believed only once the next agrees.


class LiveRow(NamedTuple):
    """One row, with its own stamp as text if that is a date."""

    t: float
    y: np.ndarray
    u: np.ndarray
    stamp: str | None


class _Read(NamedTuple):
    """A row whose values are read, and whose time is still text."""

    values: np.ndarray
    time: Table  # Its one column is the time, if there is one.
    point: str


class _Timing(NamedTuple):
    """The gap before a row, and either the number or the date that the log gives it."""

    gap: float
    own: float | None = None
    stamp: str | None = None


def read_rows(
    chunks: Iterable[bytes],
    plant: Plant,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    missing: Collection[str | float] = (),
    time_unit: str | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
) -> Iterator[LiveRow]:
    """The rows of a text table with a column per signal. See `read_log` for the options.

    A watch should outlast a garbled line, so a row that cannot be read, or comes out of order, is skipped with a
    warning.
    """
    matcher, signals = Matcher(plant, columns), Signals(plant, decimal, missing)
    timeline = _Timeline(Clock.of(plant, time_unit, timezone, day_first)._replace(live=True), plant)
    header, lines = find_header(lines_of(chunks, encoding, _SOURCE), matcher.score, live=True)
    if matcher.is_long(header.titles):
        raise InputError(f"{_SOURCE} must have a column per signal. A table of tags and values is read from a file.")
    empty = from_rows(_SOURCE, header.titles, (), header.delimiter)
    places = wide_places(empty, matcher.match(header.titles, _SOURCE), matcher)
    unit, day, started = None, "", False
    for line in lines:
        try:
            table = from_rows(_SOURCE, header.titles, rows_of(iter([line]), header, _SOURCE), header.delimiter)
            if not len(table.lines):
                continue
            places = places if started else wide_places(table, places.values, matcher)
            if is_remark(table, places, 0):
                unit = unit if started else units_row(table, places, 0, matcher) or unit
                continue
            if is_cut(table, places)[0]:
                raise InputError(f"{table.place(0)} has fewer cells than the header.")
            points = signals.decimal_signs(table, places)
            values = np.concatenate([signals.read(table, places, name, points) for name in places.values])
        except InputError as error:
            timeline.skip(error)
            continue
        if not started:
            started, stated = True, timeline.clock.unit or unit or header_unit(table, places)
            timeline.clock = timeline.clock._replace(unit=stated)
            if places.time is None:
                warn(no_time_column(table, plant))
        if places.date is not None:
            day = table.columns[places.date][0] = table.columns[places.date][0] or day
        table, time = with_whole_stamps(table, places), [] if places.time is None else [places.time]
        alone = table._replace(header=[table.header[i] for i in time], columns=[table.columns[i] for i in time])
        yield from timeline.take(_Read(values, alone, points[time[0]] if time else "."))
    yield from timeline.finish()


class _Timeline:
    """Gives rows their times. Stamps are read in pairs, since a gap shows their unit and the order of a date."""

    def __init__(self, clock: Clock, plant: Plant) -> None:
        self.clock, self._plant = clock, plant
        self._last: _Read | None = None
        self._waiting: _Read | None = None  # The first row, or one after a leap.
        self._t, self._gap, self._skipped = 0.0, plant.dt, 0
        self._rows = self._repeats = 0
        self._held, self._told = np.full(len(plant.inputs), np.nan), set[str]()

    def skip(self, error: InputError) -> None:
        """Leave a row out, unless the fault is not that row's alone."""
        self._skipped += 1
        if isinstance(error, UnclearTime):
            raise error
        if self._skipped >= _MOST_SKIPPED:
            raise InputError(f"{error} That makes {_MOST_SKIPPED} bad rows on end, so the watch has stopped.")
        warn(f"{error} The row is skipped.")

    def take(self, row: _Read) -> Iterator[LiveRow]:
        """The rows that this one settles: usually itself."""
        try:
            timing = self._times(self._waiting or self._last or row, row)
        except InputError as error:
            self.skip(error)
            return
        waiting, self._waiting = self._waiting, None
        if waiting is not None and timing.gap < 0:
            self.skip(InputError(f"{waiting.time.place(0)}: the time is ahead of the next row's."))
            yield from self.take(row)
            return
        if waiting is not None:
            yield from self._give(waiting, self._times(self._last or waiting, waiting))
        if timing.gap < 0:
            self.skip(InputError(f"{row.time.place(0)}: the time goes backwards."))
        elif self._last is None or timing.gap > _LEAP * self._gap:
            self._waiting = row
        else:
            yield from self._give(row, timing)

    def finish(self) -> Iterator[LiveRow]:
        """The row, if any, that still waits."""
        if self._waiting is not None:
            yield from self._give(self._waiting, self._times(self._last or self._waiting, self._waiting))
        if self._last is None or np.isnan(self._held).any():
            raise InputError(f"{_SOURCE} ended without a row of data that has every input.")

    def _times(self, first: _Read, second: _Read) -> _Timing:
        if not second.time.columns:
            return _Timing(self._plant.dt)
        stamps = read_stamps(first.time.followed_by(second.time), 0, second.point, self.clock)
        if np.isnan(gap := stamps.t[1] - stamps.t[0]):
            raise InputError(f"{second.time.place(0)} has no time.")
        if gap > 0:  # The unit is settled once. Later gaps are only gaps.
            self.clock = self.clock._replace(unit=self.clock.unit or stamps.unit)
        return _Timing(gap, own=stamps.t[1]) if stamps.labels is None else _Timing(gap, stamp=stamps.labels[1])

    def _note_repeat(self, last: _Read, row: _Read) -> None:
        """Deal with a row that has the `last` one's stamp. It is in order if it only adds other outputs."""
        if np.isnan(last.values + row.values)[: len(self._plant.outputs)].all():
            return
        self._repeats += 1
        cure = "Send finer stamps or, if the rows are one dt apart, no time column."
        if self._rows <= _FIRST_ROWS and self._repeats >= _MOST_REPEATS:
            raise InputError(f"{row.time.place(0)}: the stamps keep repeating, which would cause false alarms. {cure}")
        if self._repeats == 1:
            warn(f"{row.time.place(0)}: the stamp repeats. If that is common, it causes false alarms. {cure}")

    def _give(self, row: _Read, timing: _Timing) -> Iterator[LiveRow]:
        gap, own, stamp = timing
        self._rows += 1
        if self._last is not None:
            if gap == 0:
                if np.array_equal(row.values, self._last.values, equal_nan=True):
                    return
                self._note_repeat(self._last, row)
            self._t, self._gap = round(self._t + gap, 12), max(gap, self._plant.dt)
        self._t, self._last = float(self._t if own is None else own), row
        y, u = np.split(row.values, [len(self._plant.outputs)])
        self._held, place = np.where(np.isnan(u), self._held, u), row.time.place(0)
        for i in np.flatnonzero(suspects(row.values)):
            name, value = (*self._plant.outputs, *self._plant.inputs)[i], row.values[i]
            if name not in self._told:
                warn(f"{place}: {name} reads {value:.10g}. If that marks a gap, say --missing {value:.10g}.")
                self._told.add(name)
        if np.isnan(self._held).any():
            self.skip(
                InputError(f"{place}: {self._plant.inputs[np.argmax(np.isnan(self._held))]} has had no value yet.")
            )
            return
        for name in {self._plant.inputs[i] + " is missing" for i in np.flatnonzero(np.isnan(u))} - self._told:
            warn(f"{place}: {name}. Here and from now on, its last value is held.")
            self._told.add(name)
        self._skipped = 0
        yield LiveRow(self._t, y, self._held, stamp)
