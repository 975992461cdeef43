"""The shapes that an export comes in: a column per signal, a time column per signal, or a tag in each row."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.io.reading.headers import Matcher, called, folded
from jaxfdd.io.reading.places import (
    QUALITIES,
    Places,
    has_clock,
    has_date,
    header_unit,
    is_cut,
    is_remark,
    sample,
    units_row,
    whole_numbers,
    wide_places,
    with_times,
    with_whole_stamps,
)
from jaxfdd.io.reading.tables import TEXT, Table, warn
from jaxfdd.io.reading.values import cleaned


class Layout(NamedTuple):
    """A table's rows of data, with the whole of each stamp in the column `places.time`."""

    table: Table
    places: Places
    unit: float | None  # Of time, in seconds, if the header or a row of units gives it.
    series: np.ndarray | None = None  # In a long table, the number of each row's signal.


def arrange(table: Table, matcher: Matcher) -> Layout:
    """The layout of a table with a column per signal, a time and a column per signal, or a tag in each row."""
    if matcher.is_long(table.header):
        return _long(table, matcher)
    places = wide_places(table, matcher.match(table.header, table.source), matcher)
    start, stop, unit = 0, len(table.lines), header_unit(table, places)
    while start < stop and is_remark(table, places, start):
        unit = units_row(table, places, start, matcher) or unit
        start += 1
    while stop > start and is_remark(table, places, stop - 1):
        stop -= 1
    if start == stop:
        raise InputError(f"{table.source} has a header line but no row of data.")
    table = _without_cut_rows(table.rows(slice(start, stop)), places)
    return _paired(table, places, unit) or Layout(with_whole_stamps(table, places), places, unit)


def _without_cut_rows(table: Table, places: Places) -> Table:
    cut = np.flatnonzero(is_cut(table, places))
    remarks = [row for row in cut[:1000] if is_remark(table, places, row)]
    if not len(cut := np.setdiff1d(cut, remarks)):
        return table.rows(np.delete(np.arange(len(table.lines)), remarks)) if remarks else table
    if cut[0] == len(table.lines) - 1 > 0:
        warn(f"{table.place(-1)}: the last row is cut short, and is left out.")
        remarks.append(cut[0])
    elif table.delimiter == " " or len(cut) + len(remarks) == len(table.lines):
        raise InputError(
            f"{table.place(cut[0])} has fewer cells than the header's {len(table.header)}, so it is not clear which "
            "is which. Separate the columns by one comma each, and leave a missing value empty."
        )
    else:
        warn(f"{table.place(cut[0])}: {len(cut):,} row(s) from here on end early. Their last values count as missing.")
    return table.rows(np.delete(np.arange(len(table.lines)), remarks))


def _long(table: Table, matcher: Matcher) -> Layout:
    found = [np.unique(whole_numbers(table.columns[i]), return_inverse=True) for i in matcher.role(table.header, "tag")]
    names, codes = max(found, key=lambda each: matcher.share([cleaned(name) for name in each[0]]))
    spellings, same = np.unique([cleaned(name) for name in names], return_inverse=True)
    numbers = np.full(len(spellings), -1)
    numbers[list(matcher.match(spellings.tolist(), table.source, "tag").values())] = range(len(matcher.signals))
    series = numbers[same[codes]]
    table, series = table.rows(series >= 0), series[series >= 0]
    # A database may keep whole numbers in a column of their own.
    choices = matcher.role(table.header, "value")
    values = {
        name: next((i for i in choices if sample(table.columns[i][series == number])), choices[0])
        for number, name in enumerate(matcher.signals)
    }
    qualities = dict.fromkeys(values, marks[0]) if (marks := called(table.header, QUALITIES)) else {}
    places = with_times(table, Places(values, qualities), matcher)
    for place in called(table.header, ("unit", "units", "uom")):
        for number, name in enumerate(matcher.signals):
            matcher.check_unit(name, str(table.columns[place][np.argmax(series == number)]), table.source)
    return Layout(with_whole_stamps(table, places), places, header_unit(table, places), series)


def _paired(table: Table, places: Places, unit: float | None) -> Layout | None:
    """As a long table, one in which signals have time columns of their own to their left; otherwise None."""
    if places.time is None:
        return None
    values = list(places.values.values())

    def kind(i: int) -> str | bool:
        """Times are alike in how they are written or, if they are plain numbers, in their headers."""
        cell = sample(table.columns[i])
        return has_date(cell) if has_clock(cell) else folded(re.sub(r"\d+", "", table.header[i]))

    times = [i for i in range(max(values)) if i not in values and kind(i) == kind(places.time)]
    own = [max((i for i in times if i < place), default=places.time) for place in values]
    if all(_same(table.columns[i], table.columns[own[0]]) for i in own):
        return None
    parts = [
        _as_text(table, [time, place, places.qualities.get(name)])
        for time, (name, place) in zip(own, places.values.items(), strict=True)
    ]
    series = np.repeat(np.arange(len(parts)), len(table.lines))
    stacked = Places(dict.fromkeys(places.values, 1), dict.fromkeys(places.qualities, 2), 0)
    return Layout(parts[0].followed_by(*parts[1:]), stacked, unit, series)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.dtype == second.dtype and np.array_equal(first, second)


def _as_text(table: Table, places: Sequence[int | None]) -> Table:
    columns = [np.full(len(table.lines), "", TEXT) if i is None else table.columns[i].astype(TEXT) for i in places]
    return table._replace(header=[table.header[places[0] or 0], "value", "quality"], columns=columns)
