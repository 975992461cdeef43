"""Telling a table's rows of data from its units, settings, totals and closing lines."""

import re

import numpy as np
from jaxtyping import Bool

from jaxfdd.errors import InputError
from jaxfdd.io.reading.cells import (
    NAMED_WITHIN,
    STARTS_AS_NUMBER,
    has_clock,
    has_date,
    is_figure,
    is_label,
    sample,
    starts_with_digit,
)
from jaxfdd.io.reading.headers import folded, names_a_setting, seconds_in
from jaxfdd.io.reading.matching import Matcher
from jaxfdd.io.reading.places import Places
from jaxfdd.io.reading.tables import ABSENT, UNCOMPUTED, RawTable, as_text, is_filled, is_text, warn
from jaxfdd.io.reading.values import cleaned, is_word, parse

_SUMMARY = re.compile(
    r"(grand)?totals?|sum(me)?|gesamt|average|avg|mean|mittelwert|moyenne|(min|max)(imum)?|std.*|count"
)


class Remarks:
    """Leaves out the rows that are not data, from a whole table or from one row of a stream after another."""

    def __init__(self, head: RawTable, places: Places, matcher: Matcher, *, live: bool) -> None:
        self._places, self._matcher, self._live, self._first = places, matcher, live, head.levels
        # A setting has its name to the left of its values, where a row of data has a time, a count, or nothing.
        left = range(head.levels, min(head.levels + NAMED_WITHIN, *places.values.values()))
        cells = {i: as_text(head.columns[i]).tolist() for i in left}
        self._counted = [i for i, own in cells.items() if 2 * sum(map(is_figure, own)) > len(own)]
        self._blank = [i for i in left if 2 * is_filled(head.columns[i]).sum() < len(head.lines)]
        self._worded_times = places.time is not None and sample(head.columns[places.time])[:1].isalpha()
        self._started = self._told = False
        self._units: list[list[str]] = []
        self._header: tuple[int, str] | None = None  # The line and place of one that no data have followed yet.
        self.needed = {0, min(head.levels, len(head.header) - 1), *self._counted, *self._blank}
        self.unit = None if places.time is None else seconds_in(head.header[places.time])
        """Of time, in seconds, if the header or a row of units gives it."""

    def without(self, table: RawTable) -> RawTable:
        """The rows of data."""
        if not any(is_text(table.columns[i]) for i in (*self.needed, *self._places.needed())):
            return table
        start = 0
        while not self._started and start < len(table.lines) and self._is_remark(table, start):
            self._note_units(table, start)
            start += 1
        kept = np.arange(len(table.lines)) >= start
        later, self._started = start + (not self._started), self._started or bool(kept.any())
        for row in (later + np.flatnonzero(self._doubtful(table)[later:])).tolist():
            kept[row] = not self._is_remark(table, row)
            if not kept[row] and self._is_other_header(table, row):
                self._header = self._header or (table.lines[row], table.place(row))
        if self._header is not None and table.lines[kept].max(initial=0) > self._header[0]:
            warn(f"{self._header[1]} looks like another header. If a second table begins there, delete one of the two.")
            self._header = None
        return table if kept.all() else table.rows(kept)

    def _doubtful(self, table: RawTable) -> Bool[np.ndarray, " rows"]:
        """The rows that are worth a look. Nearly all rows of data have a figure as their time, or else first."""
        time, doubtful = self._places.time, is_cut(table, self._places)
        keys = [time] if time is not None else self._counted or list(self._places.values.values())[:1]
        for column in filter(is_text, (table.columns[i] for i in keys)):
            odd = ~starts_with_digit(column) & (is_filled(column) | (time is not None))
            odd[odd] = [not (has_clock if self._worded_times else STARTS_AS_NUMBER.match)(cell) for cell in column[odd]]
            doubtful = doubtful | odd
        return doubtful

    def _is_remark(self, table: RawTable, row: int) -> bool:
        values, time = self._values(table, row), self._cell(table, self._places.time, row)
        numeric = any(STARTS_AS_NUMBER.match(cleaned(cell)) or cell == UNCOMPUTED for cell in values)
        if time == UNCOMPUTED or (self._worded_times and has_clock(time)):
            return False
        if not self._started and _are_stamps(values) and not any(map(_are_stamps, self._units)):
            return True  # When each channel began. A second such row shows a wrong column instead.
        summary = any(
            _SUMMARY.fullmatch(folded(self._cell(table, i, row))) for i in (self._places.time, 0, self._first)
        )
        if (place := self._name_of_setting(table, row, time)) is not None:
            # Above the data, a setting's usual name in place of a time or a count leaves no doubt.
            sure = not self._started and place in self._counted and (is_word(time) or place == self._places.time)
            sure = sure and names_a_setting(self._cell(table, place, row))
            if numeric and not (sure or summary):
                self._tell(table, place, row)
            return True
        if is_word(time):  # A unit may be "1" or "0-100".
            # Without a time column, a row of gaps still stands for one dt.
            closing = bool({"", ABSENT} & set(values)) and any(map(is_label, values))
            gaps = self._places.time is None and self._started and not closing
            if not (numeric or gaps) or summary or (not self._started and seconds_in(time) is not None):
                return True
            if ":" in time and self._places.time is not None and not names_a_setting(time):
                self._tell(table, self._places.time, row)  # A clock that is not set shows --:--:--.
            return ":" in time
        if not numeric and re.match(r"[^\W\d]{4,}[ :]", time):  # "Exported 2026-01-31"
            return True
        return set(values) <= {"", ABSENT} and bool(re.search(r"[^\W\d]{3}\b", time)) and not _is_time(time)

    def _name_of_setting(self, table: RawTable, row: int, time: str) -> int | None:
        """The place of the name, if the row is a setting. Among rows of data, a name beside a time is only a note."""
        timed = bool(time) and is_figure(time)
        if timed and (self._started or has_clock(time)):
            return None
        if (first := self._cell(table, self._first, row)).endswith(("=", ":")) and is_label(first):
            return self._first
        places = self._counted + ([] if timed or self._started else self._blank)
        return next((i for i in sorted(places) if is_label(self._cell(table, i, row))), None)

    def _is_other_header(self, table: RawTable, row: int) -> bool:
        values = self._values(table, row)
        return all(map(is_label, values)) and values not in self._units

    def _note_units(self, table: RawTable, row: int) -> None:
        """Take the unit of time from a remark below the header, and check its other units against the plant's."""
        units, time = self._values(table, row), self._cell(table, self._places.time, row)
        self._units = [*self._units[-9:], units]
        for name, unit in zip(self._places.values, units, strict=True):
            self._matcher.check_unit(name, unit, table.source)
        # Neither a row of minima nor a setting such as "Delay (ms)" gives the unit of the times.
        setting = not all(map(is_word, units)) and (folded(time) == "min" or len(re.findall(r"\w+", time)) > 1)
        if not setting and len(time.split()) <= 2:
            self.unit = seconds_in(time) or self.unit

    def _tell(self, table: RawTable, place: int, row: int) -> None:
        found = f"{table.place(row)} begins with {self._cell(table, place, row)!r:.40}"
        if self._live and self._started:  # A stream counts the rows that it loses.
            raise InputError(f"{found}, as a setting would.")
        if not self._told:
            warn(f"{found}, so it is left out as a setting, as is any like it. If it is data, give it its time.")
        self._told = True

    def _values(self, table: RawTable, row: int) -> list[str]:
        return [self._cell(table, place, row) for place in self._places.values.values()]

    @staticmethod
    def _cell(table: RawTable, place: int | None, row: int) -> str:
        cell = "" if place not in table.columns else table.columns[place][row]
        return cell if isinstance(cell, str) else "" if np.isnan(cell) else str(cell)


def is_cut(table: RawTable, places: Places) -> Bool[np.ndarray, " rows"]:
    """Which rows end before a column that is needed. Between blanks, a lost cell could have been any."""
    if table.delimiter is None:
        return np.zeros(len(table.lines), bool)
    needed = len(table.header) - 1 if table.delimiter == " " else max(*places.values.values(), places.time or 0)
    return table.columns[needed] == ABSENT


def _are_stamps(cells: list[str]) -> bool:
    return all(has_date(cell) and has_clock(cell) for cell in cells)


def _is_time(cell: str) -> bool:
    return has_date(cell) or has_clock(cell) or parse(cell, ".") is not None
