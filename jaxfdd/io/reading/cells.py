"""Telling, before a cell is read, what sort of thing it holds."""

import functools
import re

import numpy as np
from jaxtyping import Bool

from jaxfdd.io.reading import dates
from jaxfdd.io.reading.tables import ABSENT, UNCOMPUTED, Column
from jaxfdd.io.reading.values import cleaned, is_word, parse

STARTS_AS_NUMBER = re.compile(r"\s*(?!1/[^\d])[+\-−]?[.,]?\d")
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/?[AV]\b|#)")  # But not a spreadsheet's #DIV/0! or #N/A.
NAMED_WITHIN = 3
"""A setting has its name in one of so many first cells."""

_FIRST_DAY, _LAST_DAY = -25_000, 50_000  # Since 1970. Outside 1901 to 2106, digits are likelier to be a code.
_WORD = re.compile(r"\s[^\W\d_]{3}")  # As in "2nd stage".
_GAP = re.compile(r"[+-]?(nan|nat|inf(inity)?)|n/?a|null|none|nil|bad|err(or)?|#.*", re.IGNORECASE)


def has_date(cell: str) -> bool:
    """Whether a cell has a date, with or without a time of day."""
    date = dates.split_stamp(cell)[0]
    if ":" in cell:  # Without a time of day, a date that has no year could be any number.
        date = dates.in_year(date, dates.LEAP_YEAR) or date
    return any(_FIRST_DAY < dates.day_number(date, order) < _LAST_DAY for order in ("dmy", "mdy", "ymd"))


def has_clock(cell: str) -> bool:
    """Whether a cell has a time of day, with or without a date."""
    return bool(dates.TIME_OF_DAY.fullmatch(cell) or (has_date(cell) and (":" in cell or dates.split_stamp(cell)[1])))


def is_figure(cell: str) -> bool:
    """Whether a cell holds a number, a date or a time, as the cells of data do and those of a header do not."""
    return bool(STARTS_AS_NUMBER.match(cell) and not _WORD.search(cell)) or _is_odd_figure(cell[:100])


@functools.lru_cache(maxsize=4096)
def _is_odd_figure(cell: str) -> bool:
    if STARTS_AS_NUMBER.match(cleaned(cell)) and not _WORD.search(cell):
        return True
    return (
        cell == UNCOMPUTED or has_date(cell) or has_clock(cell) or any(parse(cell, sign) is not None for sign in ".,")
    )


def is_label(cell: str) -> bool:
    """Whether a cell is a name, such as a header's or a setting's: words, but none that marks a gap."""
    gap = cell == ABSENT or _GAP.fullmatch(cell.strip())
    return not is_figure(cell) and bool(re.search(r"[^\W\d_]", cell)) and not gap


def starts_with_digit(column: Column) -> Bool[np.ndarray, " rows"]:
    """Which cells of a column of text begin with a digit, perhaps after a sign. Most figures do."""
    # Text is compared letter by letter, and ":" follows "9".
    return ((column >= "0") & (column < ":")) | ((column >= "-0") & (column < "-:"))


def sample(column: Column) -> str:
    """A cell that shows what a column holds: one with a digit, from past any row of units."""
    cells = (*column[len(column) // 2 :][:20].tolist(), *column[:20].tolist())
    return next((cleaned(text[:100]) for cell in cells if not is_word(text := str(cell))), "")
