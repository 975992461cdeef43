"""Reading logs as plants export them, and writing simulated ones."""

import csv
import os
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxfdd.errors import InputError, position
from jaxfdd.files import replacing, spreadsheet_text
from jaxfdd.io.headers import Matcher, Places, seconds_in, time_name
from jaxfdd.io.stamps import Stamps, TimeOptions, read_stamps
from jaxfdd.io.tables import Table, read_table
from jaxfdd.io.values import cleaned, decimal_sign, numbers
from jaxfdd.model.log import Log
from jaxfdd.model.plant import SECONDS, Plant

_SENTINELS = (-999.0, -999.25, -9999.0, -99999.0, -32768.0, 9.9e37)
_STARTS_AS_NUMBER = re.compile(r"(?!1/[^\d])[+-]?[.,]?\d")
_NAMED_DATE = re.compile(r"([A-Za-z]{3,9}[., ]+){1,2}\d{1,2}\b.*\d:\d\d")
# A row may be out of order by this many typical gaps. More is a clock that was reset, which sorting would hide.
_DISORDER = 10


def read_log(
    source: Any,
    plant: Plant,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    missing: Collection[str | float] = (),
    time_unit: str | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Log:
    """Read a CSV, TSV, xlsx or Parquet file, or a data frame, matching its columns to the plant's signals by name.

    Most of what spreadsheets and historians do to a table is recognised. What is truly ambiguous is refused with a
    message that names the option below that settles it.

    Args:
        columns: the header, or tag, of any signal that is not simply its name; also of "time", "tag" and "value".
        decimal: "." or ",".
        missing: further values that mean "not measured", such as -9999.
        time_unit: what a numeric time column counts in, if its header does not say and it is not the plant's unit.
        timezone: the zone of stamps that have none, such as "Europe/Berlin", if the clocks changed during the log.
        day_first: whether 01/02/2026 is in February.
        encoding: the code page, if a header needs one other than Windows-1252.
        sheet: which sheet of a workbook.
    """
    matcher = Matcher(plant, columns)
    table = read_table(source, matcher.score, encoding, sheet)
    places = find_places(table, matcher)
    table, unit = _data_rows(table, places)
    valued = list(places.signals.values()) if places.long is None else [places.long[1]]
    point, markers = decimal_sign(table, valued + places.time[-1:], decimal), [str(marker) for marker in missing]

    if places.time:
        stamps = read_stamps(
            table, places.time, point, plant, TimeOptions(unit_seconds(time_unit) or unit, timezone, day_first)
        )
    else:
        _warn(
            f"{table.source} has no time column, so rows are taken to be dt = {plant.dt:g} apart. If it has one, "
            f"name it with --column {matcher.clock}=HEADER."
        )
        stamps = Stamps(np.arange(len(table.lines)) * plant.dt, None)
    if places.long is None:
        values = np.column_stack([numbers(table, place, point, markers) for place in valued])
        stamps, values = _in_order(table, stamps, values, plant.dt)
    else:
        stamps, values = _from_long(table, places.long, matcher, stamps, point, markers)

    for name, column in zip(matcher.signals, values.T, strict=True):
        if (suspects := column[np.isin(column, _SENTINELS)]).size:
            _warn(
                f"{table.source}: {name} reads {suspects[0]:g} in {suspects.size} row(s). If that marks a gap, "
                f"say --missing {suspects[0]:g}."
            )
    y, u = np.split(values, [len(plant.outputs)], axis=1)
    for name, column in zip(plant.inputs, u.T, strict=True):
        column[:] = _held(column, name, table.source, expected=places.long is not None)
    return Log(
        t=stamps.t if stamps.labels is None else np.round(stamps.t - stamps.t[0], 9), y=y, u=u, stamps=stamps.labels
    )


def write_log(path: str | os.PathLike[str], log: Log, plant: Plant) -> None:
    """Write a log that `read_log` reads back exactly."""
    with replacing(path) as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(spreadsheet_text, [time_name(plant), *plant.inputs, *plant.outputs]))
        for t, row in zip(log.t, np.column_stack([log.u, log.y]), strict=True):
            writer.writerow([f"{t:.15g}", *("" if value != value else repr(value) for value in row.tolist())])


def unit_seconds(time_unit: str | None) -> float | None:
    """The length of a unit of time that the user named."""
    if time_unit is not None:
        position(time_unit, list(SECONDS), "time unit")
    return None if time_unit is None else SECONDS[time_unit]


def find_places(table: Table, matcher: Matcher) -> Places:
    """The needed columns. A column of dates or times of day is the time, whatever its header."""
    places = matcher.places(table.header, table.source)
    if places.time or not len(table.lines):
        return places
    spare = [i for i, column in enumerate(table.columns) if i not in places.signals.values() and column.dtype == object]
    dated = [i for i in spare if ":" in (cell := table.columns[i][-1]) and cleaned(cell)[:1].isdigit()]
    return places._replace(time=dated[:1])


def is_remark(values: Collection[Any], times: Collection[Any]) -> bool:
    """Whether a row has neither a number nor a time, as a row of units or a closing line has not."""
    if not all(isinstance(cell, str) for cell in (*values, *times)):
        return False
    numeric = any(_STARTS_AS_NUMBER.match(cleaned(cell)) for cell in (*values, *times))
    return not numeric and not any(_NAMED_DATE.match(cleaned(cell)) for cell in times)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def _data_rows(table: Table, places: Places) -> tuple[Table, float | None]:
    """The table without remarks above and below its data, and the unit of time that they or the header give."""
    valued = list(places.signals.values()) if places.long is None else [places.long[1]]
    unit = seconds_in(table.header[places.time[-1]]) if places.time else None

    def remark(row: int) -> bool:
        return is_remark([table.columns[i][row] for i in valued], [table.columns[i][row] for i in places.time])

    start, stop = 0, len(table.lines)
    while start < stop and remark(start):
        unit = (seconds_in(table.columns[places.time[-1]][start]) if places.time else None) or unit
        start += 1
    while stop > start and remark(stop - 1):
        stop -= 1
    if start == stop:
        raise InputError(f"{table.source} has a header line but no row of data.")
    return table.rows(slice(start, stop)), unit


def _timed(table: Table, stamps: Stamps, values: np.ndarray) -> np.ndarray:
    """The rows that have a time. One that has values but no time is refused."""
    timeless = np.isnan(stamps.t)
    if (orphans := np.flatnonzero(timeless & ~np.isnan(values).all(axis=1))).size or timeless.all():
        row = orphans[0] if orphans.size else 0
        raise InputError(f"{table.place(row)} has no time. Mend it, or delete it if it is a total or a remark.")
    return np.flatnonzero(~timeless)


def _in_order(table: Table, stamps: Stamps, values: np.ndarray, dt: float) -> tuple[Stamps, np.ndarray]:
    """The rows from oldest to newest, without exact repeats."""
    rows = _timed(table, stamps, values)
    if np.sum(np.sign(np.diff(stamps.t[rows]))) < 0:
        rows = rows[::-1]
    steps = np.diff(stamps.t[rows])
    if (steps < 0).any():
        worst = int(np.argmin(steps))
        if -steps[worst] > _DISORDER * np.median(np.abs(steps)):
            raise InputError(
                f"{table.place(rows[worst + 1])}: the time goes backwards. Split the log there, or sort it."
            )
        _warn(f"{table.source}: {np.sum(steps < 0)} row(s) were out of order, and have been sorted.")
        rows = rows[np.argsort(stamps.t[rows], kind="stable")]
    t = stamps.t[rows]
    ticks, first, counts = np.unique(t, return_index=True, return_counts=True)
    tick = np.median(np.diff(ticks)) if len(ticks) > 1 else 0.0
    if np.median(counts) > 1 and tick > 1.5 * dt:
        # The stamps are coarser than the sampling, as when a spreadsheet has dropped the seconds.
        _warn(f"{table.source}: about {np.median(counts):g} rows share each stamp, so they are spread evenly over it.")
        slots = np.maximum(counts, np.where(np.isin(np.arange(len(ticks)), (0, len(ticks) - 1)), np.median(counts), 0))
        place = np.arange(len(t)) - np.repeat(first, counts)
        place[: counts[0]] += int(slots[0] - counts[0])
        t = t + tick * place / np.repeat(slots, counts)
    else:
        same = (values[rows[1:]] == values[rows[:-1]]) | (np.isnan(values[rows[1:]]) & np.isnan(values[rows[:-1]]))
        fresh = np.r_[True, (np.diff(t) > 0) | ~same.all(axis=1)]
        rows, t = rows[fresh], t[fresh]
    return Stamps(t, None if stamps.labels is None else stamps.labels[rows]), values[rows]


def _from_long(
    table: Table, places: tuple[int, int, int | None], matcher: Matcher, stamps: Stamps, point: str, markers: list[str]
) -> tuple[Stamps, np.ndarray]:
    """A table of (time, tag, value) as a row for every time at which some signal has a value."""
    tags, codes = np.unique([cleaned(str(tag)) for tag in table.columns[places[0]]], return_inverse=True)
    wanted = list(matcher.match(tags.tolist(), table.source, "tag").values())
    mine = np.isin(codes, wanted)
    table, codes = table.rows(mine), codes[mine]
    stamps = Stamps(stamps.t[mine], None if stamps.labels is None else stamps.labels[mine])
    readings = numbers(table, places[1], point, markers)
    if places[2] is not None:
        readings[[cleaned(str(cell)).casefold().startswith("bad") for cell in table.columns[places[2]]]] = np.nan
    rows = _timed(table, stamps, readings[:, None])
    t, first, row_of = np.unique(stamps.t[rows], return_index=True, return_inverse=True)
    values = np.full((len(t), len(wanted)), np.nan)
    for column, code in enumerate(wanted):
        own = (codes[rows] == code) & ~np.isnan(readings[rows])
        values[row_of[own], column] = readings[rows][own]
    return Stamps(t, None if stamps.labels is None else stamps.labels[rows][first]), values


def _held(values: np.ndarray, name: str, source: str, *, expected: bool) -> np.ndarray:
    """An input with each gap filled by the last value before it, or the first after."""
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{source} has no number at all for the input {name!r}. Write it as numbers, or on and off.")
    if not known.all() and not expected:
        warnings.warn(f"{source}: {name} is missing in {np.sum(~known)} row(s), and is held there.", stacklevel=3)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), np.argmax(known)))]
