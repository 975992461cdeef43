"""Reading cells of text as numbers, whichever way their decimals, switches and gaps are written."""

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.io.tables import Table

_SWITCHES = {
    **dict.fromkeys(("true", "on", "yes", "open", "running", "wahr", "ein", "vrai"), 1.0),
    **dict.fromkeys(("false", "off", "no", "closed", "stopped", "falsch", "aus", "faux"), 0.0),
}
_NUMBER = re.compile(r"([+-]?)\s*(\d[\d.,' ]*|[.,]\d+)((?:[eE][+-]?\d+)?)\s*([^\W\d_][^\d\s]{0,7}|°.?|%)?")
_DIGITS = {
    point: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+)(?:[{point}](\d*))?")
    for point, group in ((".", ","), (",", "."))
}


def cleaned(cell: str) -> str:
    """A cell without padding, typographic signs, or a spreadsheet's mark that it is text."""
    return unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'").strip().lstrip("'=").strip('"')


def parse(cell: str, point: str) -> float | None:
    """The number in a cell under that decimal sign, ignoring a unit after it; None if there is none."""
    if not (match := _NUMBER.fullmatch(cleaned(cell))):
        return None
    # Before an exponent, either sign can only be the decimal one.
    point = ("," if "," in match[2] else ".") if match[3] else point
    if not (digits := _DIGITS[point].fullmatch(match[2].strip())):
        return None
    whole = re.sub(r"\D", "", digits[1])
    return float(f"{match[1]}0{whole}.{digits[2] or 0}{match[3]}")


def is_word(cell: str) -> bool:
    """Whether a cell is empty or a marker, such as "Bad" or "#DIV/0!", rather than a number that was mistyped."""
    text = cleaned(cell)
    return not re.search(r"\d", text) or bool(re.match(r"#[A-Z]|\[-\d+\]\s*[A-Za-z]|-?1\.#", text))


def decimal_sign(table: Table, places: Sequence[int], given: str | None) -> str:
    """The decimal sign of these columns. One cell that can be read only one way settles it for all."""
    if given is not None:
        if given not in (".", ","):
            raise InputError(f"decimal must be '.' or ',', not {given!r}.")
        return given
    doubt = None
    for place in places:
        for row, cell in enumerate(table.columns[place] if table.columns[place].dtype == object else ()):
            if "." in cell or "," in cell:
                as_point, as_comma = parse(cell, "."), parse(cell, ",")
                if (as_point is None) != (as_comma is None):
                    return "," if as_point is None else "."
                doubt = doubt or ((row, cell) if as_point != as_comma else None)
    # Only numbers such as 1.234 or 1,234 are left. The first is a decimal unless semicolons suggest otherwise.
    if doubt is None or ("." in doubt[1] and table.delimiter != ";"):
        return "."
    if "," in doubt[1] and table.delimiter == ";":
        return ","
    raise InputError(
        f"{table.place(doubt[0])}: {doubt[1]!r} may have a decimal sign or a thousands separator. "
        "Say which sign is the decimal one with --decimal . or --decimal ,"
    )


def numbers(table: Table, place: int, point: str, missing: Collection[str] = ()) -> np.ndarray:
    """A column as floats. Empty cells, words and whatever is in `missing` give NaN."""
    column = table.columns[place]
    values = None
    if column.dtype != object or point == ".":
        try:
            values = column.astype(float)
        except ValueError:
            values = None
    if values is None:
        known: dict[str, float] = dict.fromkeys(missing, np.nan)
        values = np.empty(len(column))
        for row, cell in enumerate(column):
            if cell not in known:
                known[cell] = _number(table, place, row, point)
            values[row] = known[cell]
        _check_units(table, place, known)
    sentinels = [value for text in missing if (value := parse(text, ".")) is not None]
    return np.where(np.isfinite(values) & ~np.isin(values, sentinels), values, np.nan)


def _number(table: Table, place: int, row: int, point: str) -> float:
    cell = table.columns[place][row]
    if (value := parse(cell, point)) is not None:
        return value
    if is_word(cell):
        return _SWITCHES.get(cleaned(cell).casefold(), np.nan)
    raise InputError(
        f"{table.place(row)}, column {table.header[place]!r}: {cell!r:.60} is not a number with the decimal sign "
        f"'{point}'. Mend it, set --decimal, or declare it a gap with --missing."
    )


def _check_units(table: Table, place: int, cells: Collection[str]) -> None:
    """Units after numbers are ignored only if that is safe: all alike, and no percentage of unknown scale."""
    units = {match[4] or "" for cell in cells if (match := _NUMBER.fullmatch(cleaned(cell)))}
    if len(units) > 1 or (units == {"%"} and "%" not in table.header[place]):
        shown = ", ".join(sorted(repr(unit) for unit in units if unit))
        raise InputError(
            f"{table.source}, column {table.header[place]!r}: numbers are followed by {shown}, so their scale is not "
            "clear. Save them as plain numbers in the plant's units."
        )
