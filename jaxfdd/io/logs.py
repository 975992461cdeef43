"""Reading and writing logs as CSV files."""

import csv
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxfdd.errors import InputError, position
from jaxfdd.io.files import replacing, spreadsheet_text
from jaxfdd.model.log import Log
from jaxfdd.model.plant import SECONDS, Plant

_TIME_HEADERS = ("time", "t", "timestamp")
_MISSING = {"", "nan", "na", "n/a", "null"}
# Stamps this large are Unix times, which count from the first row.
_UNIX_FROM = 1e9


def read_log(path: str | os.PathLike[str], plant: Plant, *, columns: Mapping[str, str] | None = None) -> Log:
    """Read a comma-separated file with a header line, matching columns to the plant's signals by name.

    Case and order do not matter, and other columns are ignored. An empty cell in an output is a missing value; in
    an input it repeats the last value, with a warning. Without a time column, rows are dt apart.

    Args:
        columns: the header of each signal, or of "time", that is not simply its name.
    """
    path, columns = Path(path), dict(columns or {})
    clock = _time_name(plant)
    for name in columns:
        position(name, [clock, *plant.inputs, *plant.outputs], "signal in the column settings:")
    header, lines, cells = _read_table(path)

    def numbers(place: int) -> np.ndarray:
        return _numbers([row[place] for row in cells], header[place], lines, path)

    places = {name: _column(header, name, columns.get(name), path) for name in (*plant.outputs, *plant.inputs)}
    y = np.column_stack([numbers(places[name]) for name in plant.outputs])
    u = np.array([_held(numbers(places[name]), name, path) for name in plant.inputs]).reshape(-1, len(cells)).T
    free = [i for i, title in enumerate(header) if i not in places.values() and _is_time(title)]
    place = _column(header, clock, columns[clock], path) if clock in columns else free[0] if free else None
    if place is None:
        warnings.warn(
            f"{path} has no time column, so its rows are taken to be dt = {plant.dt:g} apart. "
            f"If it has one, name it with --column {clock}=HEADER.",
            stacklevel=2,
        )
        return Log(t=np.arange(len(y)) * plant.dt, y=y, u=u)
    t = numbers(place)
    if (bad := np.flatnonzero(~(np.diff(t, prepend=t[0]) >= 0))).size:
        raise InputError(f"{path}, line {lines[bad[0]]}: the time is missing or goes backwards. Sort or mend the rows.")
    return Log(t=(t - t[0]) / SECONDS[plant.time_unit] if t[0] >= _UNIX_FROM else t, y=y, u=u)


def write_log(path: str | os.PathLike[str], log: Log, plant: Plant) -> None:
    """Write a log that `read_log` reads back exactly."""
    with replacing(path) as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(spreadsheet_text, [_time_name(plant), *plant.inputs, *plant.outputs]))
        for t, row in zip(log.t, np.column_stack([log.u, log.y]), strict=True):
            writer.writerow([f"{t:.15g}", *("" if value != value else repr(value) for value in row.tolist())])


def _time_name(plant: Plant) -> str:
    return next(name for name in (*_TIME_HEADERS, "row_time") if name not in (*plant.inputs, *plant.outputs))


def _is_time(title: str) -> bool:
    return title.split("(")[0].split("[")[0].strip().casefold() in (*_TIME_HEADERS, "row_time")


def _read_table(path: Path) -> tuple[list[str], list[int], list[list[str]]]:
    """The header, and the line number and cells of each row that is not blank."""
    try:
        with path.open(encoding="utf-8-sig", newline="\n") as stream:
            text = stream.read()
        # Some loggers end their lines in CR CR LF; old ones in CR alone.
        reader = csv.reader(text.replace("\r", "").split("\n") if "\n" in text else text.split("\r"))
        rows = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (UnicodeDecodeError, csv.Error):
        raise InputError(f"{path} is not a UTF-8 text file. Save it as CSV (UTF-8).") from None
    if len(rows) < 2:
        raise InputError(f"{path} needs a header line and at least one row of data.")
    header = [title.strip() for title in rows[0][1]]
    if len(header) == 1 and any(mark in header[0] for mark in ";\t|"):
        raise InputError(f"{path} is not comma-separated. Save it with commas between columns and decimal points.")
    named = max(i for i, title in enumerate(header) if title) + 1
    for line, row in rows[1:]:
        if len(row) < named or any(cell.strip() for cell in row[len(header) :]):
            raise InputError(f"{path}, line {line}: {len(row)} cells under {len(header)} headers. Mend or delete it.")
    return header[:named], [line for line, _ in rows[1:]], [row for _, row in rows[1:]]


def _column(header: Sequence[str], name: str, given: str | None, path: Path) -> int:
    wanted = name if given is None else given.strip()
    exact = [i for i, title in enumerate(header) if title in (wanted, spreadsheet_text(wanted))]
    found = exact or [i for i, title in enumerate(header) if title.casefold() == wanted.casefold()]
    if len(found) > 1:
        raise InputError(f"{path} has {len(found)} columns called {wanted!r}. Rename all but one.")
    if not found:
        raise InputError(
            f"{path} has no column {wanted!r}; its first line has: {', '.join(header):.300}. Name the right one "
            f"with --column {name}=HEADER, or in Python with columns={{{name!r}: HEADER}}."
        )
    return found[0]


def _numbers(cells: Sequence[str], title: str, lines: Sequence[int], path: Path) -> np.ndarray:
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = np.nan if cell.strip().casefold() in _MISSING else float(cell)
        except ValueError:
            values[row] = np.inf
    if (bad := np.flatnonzero(np.isinf(values))).size:
        raise InputError(
            f"{path}, line {lines[bad[0]]}, column {title!r}: {cells[bad[0]]!r:.60} is not a finite number. "
            "Write numbers with a decimal point, and leave a missing value empty."
        )
    return values


def _held(values: np.ndarray, name: str, path: Path) -> np.ndarray:
    """An input with each gap filled by the last value before it, or the first after."""
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{path} has no value at all for the input {name!r}.")
    if not known.all():
        warnings.warn(f"{path}: {name} is missing in {np.sum(~known)} row(s), and is held there.", stacklevel=3)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), np.argmax(known)))]
