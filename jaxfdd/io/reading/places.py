"""Finding the columns that hold a table's times, and telling its data from its remarks."""

import re
from typing import NamedTuple

import numpy as np

from jaxfdd.io.reading import dates
from jaxfdd.io.reading.headers import DATES, Matcher, bare, called, folded, seconds_in
from jaxfdd.io.reading.tables import ABSENT, TEXT, Table, is_text
from jaxfdd.io.reading.text import STARTS_AS_NUMBER
from jaxfdd.io.reading.values import cleaned, is_word, parse

QUALITIES = ("quality", "qualitycode", "validity", "dataintegrity", "status", "valid", "good", "qualität")
_SUMMARY = re.compile(
    r"(grand)?totals?|sum(me)?|gesamt|average|avg|mean|mittelwert|moyenne|(min|max)(imum)?|std.*|count"
)
_MILLISECONDS = ("millitm", "msec", "milliseconds", "millisecond", "ms")


class Places(NamedTuple):
    """The columns that are needed."""

    values: dict[str, int]  # For each signal. In a long table they may be one and the same.
    qualities: dict[str, int]
    time: int | None = None
    date: int | None = None  # If `time` is only the time of day.
    milliseconds: int | None = None


def wide_places(table: Table, values: dict[str, int], matcher: Matcher) -> Places:
    """The places in a table whose signals are in the columns `values`."""
    titles = {folded(bare(title)): i for i, title in enumerate(table.header) if i not in values.values()}
    qualities = {
        name: titles[title]
        for name, place in values.items()
        # Beside an input, a status is likelier to be that of the device.
        for title in (folded(bare(table.header[place])) + word for word in QUALITIES if word != "status")
        if title in titles
    }
    return with_times(table, Places(values, qualities), matcher)


def with_times(table: Table, places: Places, matcher: Matcher) -> Places:
    """A column of dates or times of day is the time, whatever its header."""
    taken = list(places.values.values())
    samples = {i: sample(column) for i, column in enumerate(table.columns) if i not in taken}
    stamped = [i for i, cell in samples.items() if has_clock(cell)]
    # pandas writes its index first and without a header. Whole numbers there may be no more than row numbers.
    first = table.header[0] in ("", "Unnamed: 0") and parse(samples.get(0, ""), ".") is not None
    index = [0] if first and any(_is_no_row_number(str(cell)) for cell in table.columns[0][:100]) else []
    named = [i for i in matcher.times(table.header, taken, table.source) if i in samples]
    unsure = [i for i in named if table.header[i] in ("T", "Ts") and matcher.clock not in matcher.given]
    likeliest = [i for i in named if i not in unsure] + stamped + unsure + called(table.header, DATES, taken) + index
    if not likeliest:
        return places
    time = likeliest[0]
    if has_date(samples[time]) and not has_clock(samples[time]):  # The time of day is then somewhere else.
        time = next((i for i in stamped if not has_date(samples[i])), time)
    beside = [i for i in (time - 1, time + 1) if i in samples]
    dated = [i for i in (*called(table.header, DATES, taken), *beside) if has_date(samples[i])]
    alone = dates.TIME_OF_DAY.fullmatch(samples[time])
    whole_seconds = re.search(r":\d\d?:\d\d?$", samples[time])
    fine = [i for i in called(table.header, _MILLISECONDS, taken) if re.fullmatch(r"\d{1,3}(\.0)?", samples[i])]
    return places._replace(
        time=time, date=dated[0] if dated and alone else None, milliseconds=fine[0] if fine and whole_seconds else None
    )


def sample(column: np.ndarray) -> str:
    """A cell that shows what a column holds: one with a digit, from past any row of units."""
    cells = (*column[len(column) // 2 :][:20].tolist(), *column[:20].tolist())
    return next((cleaned(text[:100]) for cell in cells if not is_word(text := str(cell))), "")


def has_date(cell: str) -> bool:
    """Whether a cell has a date, with or without a time of day."""
    date = dates.split_stamp(cell)[0]
    return any(-25_000 < dates.day_number(date, order) < 50_000 for order in ("dmy", "mdy", "ymd"))


def has_clock(cell: str) -> bool:
    """Whether a cell has a time of day, with or without a date."""
    return bool(dates.TIME_OF_DAY.fullmatch(cell) or (has_date(cell) and (":" in cell or dates.split_stamp(cell)[1])))


def _is_time(cell: str) -> bool:
    return has_date(cell) or has_clock(cell) or parse(cell, ".") is not None


def _is_no_row_number(cell: str) -> bool:
    value = parse(cell, ".") or 0.0
    return value % 1 != 0 or value > 6e8


def header_unit(table: Table, places: Places) -> float | None:
    """The unit of time that the header gives."""
    return None if places.time is None else seconds_in(table.header[places.time])


def units_row(table: Table, places: Places, row: int, matcher: Matcher) -> float | None:
    """The unit of time in a remark below the header. Its other units are checked against the plant's."""
    units = {name: table.columns[place][row] for name, place in places.values.items()}
    for name, unit in units.items():
        matcher.check_unit(name, unit, table.source)
    time = "" if places.time is None else table.columns[places.time][row]
    smallest = folded(time) == "min" and not all(map(is_word, units.values()))  # Not minutes, but a row of minima.
    return None if smallest or len(time.split()) > 2 else seconds_in(time)


def is_remark(table: Table, places: Places, row: int) -> bool:
    """Whether a row is not data, but a row of units, a total or a closing line."""
    values = [table.columns[place][row] for place in places.values.values()]
    time = "" if places.time is None else table.columns[places.time][row]
    if not all(isinstance(cell, str) for cell in (*values, time)):
        return False
    numeric = any(STARTS_AS_NUMBER.match(cleaned(cell)) for cell in values)
    if is_word(time):  # A unit may be "1" or "0-100".
        summary = any(_SUMMARY.fullmatch(folded(str(cell))) for cell in (time, table.columns[0][row]))
        return not numeric or summary or seconds_in(time) is not None or ":" in time
    if not numeric and re.match(r"[^\W\d]{4,}[ :]", time):  # "Exported 2026-01-31"
        return True
    return set(values) <= {"", ABSENT} and bool(re.search(r"[^\W\d]{3}\b", time)) and not _is_time(time)


def is_cut(table: Table, places: Places) -> np.ndarray:
    """Which rows end before a column that is needed. Between blanks, a lost cell could have been any."""
    needed = max(*places.values.values(), places.time or 0)
    last = table.columns[-1 if table.delimiter == " " else needed]
    return last == ABSENT if table.delimiter is not None else np.zeros(len(last), bool)


def with_whole_stamps(table: Table, places: Places) -> Table:
    """The table with any separate date and milliseconds written into its time column."""
    if places.time is None or (places.date is None and places.milliseconds is None):
        return table
    columns = table.columns.copy()
    stamps = columns[places.time]
    timed = (stamps != "") & (stamps != ABSENT)
    if places.milliseconds is not None:
        digits = whole_numbers(columns[places.milliseconds])
        if np.all(np.strings.str_len(digits[timed]) <= 3):
            stamps = stamps + "." + np.strings.zfill(digits, 3)
    if places.date is not None:
        days = whole_numbers(columns[places.date])
        # A spreadsheet gives a date a time of its own, and a logger may write it only when it changes.
        days = days[np.maximum.accumulate(np.where(days != "", np.arange(len(days)), 0))]
        distinct, which = np.unique(days, return_inverse=True)
        stamps = np.array([re.sub(r"[T ]\d+:\d\d.*", "", day) + " " for day in distinct], dtype=TEXT)[which] + stamps
    columns[places.time] = np.where(timed, stamps, "")
    return table._replace(columns=columns)


def whole_numbers(column: np.ndarray) -> np.ndarray:
    """A column as text, in which 7 is not "7.0"."""
    return column if is_text(column) else np.nan_to_num(column).astype(int).astype(TEXT)
