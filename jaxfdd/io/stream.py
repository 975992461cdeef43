"""Reading a log row by row as it arrives, in constant memory."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.io.live.bookmark import Bookmark
from jaxfdd.io.live.mixing import Mixing
from jaxfdd.io.live.readings import Readings
from jaxfdd.io.live.timeline import Timed, Timeline
from jaxfdd.io.logs import warn_of_no_time
from jaxfdd.io.reading.devices import Where
from jaxfdd.io.reading.matching import Columns, Matcher
from jaxfdd.io.reading.packing import unpacked
from jaxfdd.io.reading.signals import Missing, SignalReader, suspects
from jaxfdd.io.reading.sources import text_table
from jaxfdd.io.reading.stamps import TimeColumn
from jaxfdd.io.reading.tables import Unusable, warn
from jaxfdd.model.plant import Plant

_SOURCE = "Standard input"
_MOST_SKIPPED = 100  # In a row. A watch that sees nothing must not pass for one that sees no fault.


class LiveRow(NamedTuple):
    """One row, with its own stamp as text if that is a date, or if its clock has been set."""

    t: float
    y: Float[np.ndarray, " outputs"]
    u: Float[np.ndarray, " inputs"]
    stamp: str | None


def read_rows(
    chunks: Iterable[bytes],
    plant: Plant,
    *,
    columns: Columns | None = None,
    where: Where | None = None,
    decimal: str | None = None,
    missing: Missing = (),
    time_unit: str | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    bookmark: Bookmark | None = None,
) -> Iterator[LiveRow]:
    """The rows of a text table. See `read_log` for the options.

    A watch should outlast a garbled line, so a row that cannot be read, or comes out of order, is skipped with a
    warning. The `bookmark` is kept at the last row that was given; rows go on from where it stands at first.
    """
    matcher, signals = Matcher(plant, columns), SignalReader(plant, decimal, missing)
    clock, bookmark = TimeColumn.of(plant, time_unit, timezone, day_first)._replace(live=True), bookmark or Bookmark()
    found, lines = text_table(unpacked(chunks, _SOURCE), matcher, encoding, _SOURCE, live=True)
    readings, rows = Readings(found.accepted(), matcher, signals, where), _RowCompleter(plant, matcher, bookmark)
    if readings.arranger.places.time is None:
        warn_of_no_time(found.head, plant, matcher)
    read, outputs = readings.of(lines, rows.skip), len(matcher.signals) - len(plant.inputs)
    mixing, timeline = Mixing(readings, outputs, plant.dt), Timeline(clock, outputs, bookmark, rows.skip)
    first = mixing.opening(read)
    for timed in timeline.timed(itertools.chain(first, read), readings.unit):
        mixing.check(timed.row, timed.t, set_back=bookmark.jump < 0)
        yield from rows.completed(timed)
    mixing.finish()
    timeless = bool(first) and not bookmark.rows
    lacking = [name for name in plant.outputs if name in matcher.signals and name not in bookmark.measured]
    if lacking or np.isnan(bookmark.held).any():
        readings.require_tags()
    if not bookmark.rows or np.isnan(bookmark.held).any():
        cure = " Check --where." * bool(where) + " If its times are of no use, say --column time=none." * timeless
        raise InputError(f"{_SOURCE} ended without a row of data that has every input.{cure}")
    if lacking:
        raise readings.no_reading(lacking[0])


class _RowCompleter:
    """Completes rows that have their times, and counts those that are lost."""

    def __init__(self, plant: Plant, matcher: Matcher, bookmark: Bookmark) -> None:
        self._plant, self._matcher, self._bookmark = plant, matcher, bookmark
        self._skipped, self._told = 0, set[str]()
        bookmark.held = bookmark.held or [np.nan] * len(plant.inputs)

    def skip(self, error: InputError) -> None:
        """Leave a row out, unless the fault is not that row's alone."""
        self._skipped += 1
        if isinstance(error, Unusable):
            raise error
        if self._skipped >= _MOST_SKIPPED:
            raise Unusable(f"{error} That makes {_MOST_SKIPPED} bad rows on end, so the watch has stopped.")
        warn(f"{error} The row is skipped.")

    def completed(self, timed: Timed) -> Iterator[LiveRow]:
        """The row with its missing inputs held, if every input has had a value."""
        plant, mark, place = self._plant, self._bookmark, timed.row.time.place(0)
        values, names = self._matcher.spread(timed.row.values), (*plant.outputs, *plant.inputs)
        y, u = np.split(values, [len(plant.outputs)])
        mark.held = (held := np.where(np.isnan(u), mark.held, u)).tolist()
        for i in np.flatnonzero(suspects(values)):
            text = f"{values[i]:.10g}"
            self._tell(names[i], f"{place}: {names[i]} reads {text}. If that marks a gap, say --missing {text}.")
        if np.isnan(held).any():
            self.skip(InputError(f"{place}: {plant.inputs[np.argmax(np.isnan(held))]} has had no value yet."))
            return
        # In a long table, an input that has no line of its own is not missing.
        for name in itertools.compress(plant.inputs, np.isnan(u)):
            if any(line.signal in (None, name) for line in timed.row.lines):
                self._tell(f"no {name}", f"{place}: {name} is missing. Here and from now on, its last value is held.")
        mark.measured += [name for name in itertools.compress(names, ~np.isnan(y)) if name not in mark.measured]
        self._skipped = 0
        yield LiveRow(timed.t, y, held, timed.stamp)

    def _tell(self, subject: str, message: str) -> None:
        if subject not in self._told:
            self._told.add(subject)
            warn(message)
