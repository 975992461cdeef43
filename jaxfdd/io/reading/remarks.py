"""Telling a table's rows of data from its units, settings, totals and closing lines."""

import re

import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.io.reading.cells import STARTS_AS_NUMBER, has_clock, has_date, is_figure, is_label, starts_with_digit
from jaxfdd.io.reading.headers import folded, seconds_in
from jaxfdd.io.reading.matching import Matcher
from jaxfdd.io.reading.places import Places
from jaxfdd.io.reading.tables import ABSENT, UNCOMPUTED, Table, as_text, is_text, warn
from jaxfdd.io.reading.values import cleaned, is_word, parse

_SUMMARY = re.compile(
    r"(grand)?totals?|sum(me)?|gesamt|average|avg|mean|mittelwert|moyenne|(min|max)(imum)?|std.*|count"
)


class Remarks:
    """Leaves out the rows that are not data, from a whole table or from one row of a stream after another."""

    def __init__(self, head: Table, places: Places, matcher: Matcher, *, live: bool) -> None:
        self._places, self._matcher, self._first = places, matcher, head.levels
        self._units: list[list[str]] = []
        self._header: tuple[int, str] | None = None  # One that no data have followed yet.
        self._live, self._started, self._told = live, False, False
        first = as_text(head.columns[self._first]).tolist() if self._first in head.columns else []
        # Where the rows of data begin with a time or a count, one that begins with a name is a setting.
        self._counted = self._first not in places.values.values() and 2 * sum(map(is_figure, first)) > len(first)
        self.unit = None if places.time is None else seconds_in(head.header[places.time])
        """Of time, in seconds, if the header or a row of units gives it."""

    def without(self, table: Table) -> Table:
        """The rows of data."""
        if not all(is_text(table.columns[i]) for i in self._places.values.values()) and not self._has_words(table):
            return table
        remarks = [row for row in self._doubtful(table) if self._is_remark(table, row)]
        for count, row in enumerate(remarks):
            if row == count and not self._started:
                self._note_units(table, row)
            elif self._is_setting(table, row) and self._has_numbers(table, row) and not self._is_summary(table, row):
                self._tell(table, row)
            elif self._is_other_header(table, row):
                self._header = self._header or (table.lines[row], table.place(row))
        if self._header is not None and np.delete(table.lines, remarks).max(initial=0) > self._header[0]:
            warn(f"{self._header[1]} looks like another header. If a second table begins there, delete one of the two.")
            self._header = None
        self._started |= len(remarks) < len(table.lines)
        return table.rows(np.delete(np.arange(len(table.lines)), remarks)) if remarks else table

    def _has_words(self, table: Table) -> bool:
        return any(i in table.columns and is_text(table.columns[i]) for i in (self._first, self._places.time))

    def _doubtful(self, table: Table) -> list[int]:
        """The rows that are worth a look. Nearly all rows of data have a figure first, or as their time."""
        time, first = self._places.time, self._first
        keys = {*([first] if self._counted else []), *([] if time is None else [time])}
        columns = [table.columns[i] for i in keys or list(self._places.values.values())[:1]]
        doubtful = np.zeros(len(table.lines), bool)
        for column in filter(is_text, columns):
            doubtful |= ~starts_with_digit(column)
        doubtful |= is_cut(table, self._places)
        return np.flatnonzero(doubtful).tolist()

    def _cell(self, table: Table, place: int | None, row: int) -> str:
        cell = "" if place not in table.columns else table.columns[place][row]
        return cell if isinstance(cell, str) else "" if np.isnan(cell) else str(cell)

    def _values(self, table: Table, row: int) -> list[str]:
        return [self._cell(table, place, row) for place in self._places.values.values()]

    def _has_numbers(self, table: Table, row: int) -> bool:
        return any(STARTS_AS_NUMBER.match(cleaned(cell)) or cell == UNCOMPUTED for cell in self._values(table, row))

    def _is_summary(self, table: Table, row: int) -> bool:
        return any(_SUMMARY.fullmatch(folded(self._cell(table, i, row))) for i in (self._places.time, 0, self._first))

    def _is_setting(self, table: Table, row: int) -> bool:
        first, time = self._cell(table, self._first, row), self._cell(table, self._places.time, row)
        return (self._counted or first.endswith(("=", ":"))) and is_label(first) and not has_clock(time)

    def _is_remark(self, table: Table, row: int) -> bool:
        time, numeric = self._cell(table, self._places.time, row), self._has_numbers(table, row)
        if time == UNCOMPUTED:
            return False
        if self._is_setting(table, row):
            if numeric and self._places.time not in (None, self._first) and not is_word(time):
                self._tell(table, row)  # It could be a row of data with a word in an unused column.
            return True
        if is_word(time):  # A unit may be "1" or "0-100".
            # Without a time, a row of gaps still stands for one dt.
            gaps = self._places.time is None and self._is_below_data(table, row)
            units = not self._is_below_data(table, row) and seconds_in(time) is not None
            return not (numeric or gaps) or self._is_summary(table, row) or units or ":" in time
        if not numeric and re.match(r"[^\W\d]{4,}[ :]", time) and not has_clock(time):  # "Exported 2026-01-31"
            return True
        blank = set(self._values(table, row)) <= {"", ABSENT}
        return blank and bool(re.search(r"[^\W\d]{3}\b", time)) and not _is_time(time)

    def _is_other_header(self, table: Table, row: int) -> bool:
        values = self._values(table, row)
        return (
            all(map(is_label, values)) and values not in self._units and not is_cut(table.rows([row]), self._places)[0]
        )

    def _is_below_data(self, table: Table, row: int) -> bool:
        return self._started or any(self._has_numbers(table, above) for above in range(min(row, 20))) or row >= 20

    def _note_units(self, table: Table, row: int) -> None:
        """Take the unit of time from a remark below the header, and check its other units against the plant's."""
        units, time = self._values(table, row), self._cell(table, self._places.time, row)
        self._units = [*self._units[-9:], units]
        for name, unit in zip(self._places.values, units, strict=True):
            self._matcher.check_unit(name, unit, table.source)
        # Neither a row of minima nor a setting such as "Delay (ms)" gives the unit of the times.
        setting = not all(map(is_word, units)) and (folded(time) == "min" or len(re.findall(r"\w+", time)) > 1)
        if not setting and len(time.split()) <= 2:
            self.unit = seconds_in(time) or self.unit

    def _tell(self, table: Table, row: int) -> None:
        first = self._cell(table, self._first, row)
        if self._live and self._started:  # A stream counts the rows that it loses.
            raise InputError(f"{table.place(row)} begins with {first!r:.40}, as a setting would.")
        if not self._told:
            warn(f"{table.place(row)} begins with {first!r:.40}, so it is left out as a setting, as is any like it.")
        self._told = True


def is_cut(table: Table, places: Places) -> np.ndarray:
    """Which rows end before a column that is needed. Between blanks, a lost cell could have been any."""
    if table.delimiter is None:
        return np.zeros(len(table.lines), bool)
    needed = len(table.header) - 1 if table.delimiter == " " else max(*places.values.values(), places.time or 0)
    return table.columns[needed] == ABSENT


def _is_time(cell: str) -> bool:
    return has_date(cell) or has_clock(cell) or parse(cell, ".") is not None
