"""Reading a log row by row as it arrives, in constant memory."""

import itertools
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.io.headers import Matcher, seconds_in
from jaxfdd.io.logs import find_places, is_remark, unit_seconds
from jaxfdd.io.stamps import TimeOptions, read_stamps
from jaxfdd.io.tables import HEADER_WITHIN, Table, decode, from_rows, judge_line, split_lines
from jaxfdd.io.values import decimal_sign, numbers
from jaxfdd.model.plant import Plant

SOURCE = "Standard input"


class LiveRow(NamedTuple):
    """One row, with its own stamp as text if that is a date."""

    t: float
    y: np.ndarray
    u: np.ndarray
    stamp: str | None


def read_rows(
    stream: Iterable[bytes],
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
    matcher, markers = Matcher(plant, columns), [str(marker) for marker in missing]
    lines = enumerate((decode(line, encoding, SOURCE).strip("\r\n") for line in stream), 1)
    delimiter, header = _find_header(lines, matcher)
    places = matcher.places(header, SOURCE)
    if places.long is not None:
        raise InputError(f"{SOURCE} must have a column per signal. A table of tags and values can be read from a file.")
    options = TimeOptions(
        unit_seconds(time_unit) or (seconds_in(header[places.time[-1]]) if places.time else None), timezone, day_first
    )
    previous: Table | None = None
    t, held, warned = 0.0, np.full(len(plant.inputs), np.nan), False
    for number, line in lines:
        try:
            table = from_rows(
                SOURCE, header, iter([(number, next(split_lines([line], delimiter), []))]), delimiter, matcher.score
            )
            places = places if previous is not None else find_places(table, matcher)
            needed = [*places.signals.values(), *places.time]
            cells = [table.columns[i][0] for i in needed if len(table.lines)]
            if is_remark(cells[: len(places.signals)], cells[len(places.signals) :]):
                continue
            point = decimal_sign(table, needed, decimal)
            y, u = np.split(
                np.concatenate([numbers(table, i, point, markers) for i in places.signals.values()]),
                [len(plant.outputs)],
            )
            now, stamp = t + plant.dt * (previous is not None), None
            if places.time:
                # Dates are read in pairs, since only their differences are needed.
                pair = table if previous is None else _followed(previous, table)
                stamps = read_stamps(pair, places.time, point, plant, options)
                now = stamps.t[-1] if stamps.labels is None else round(t + stamps.t[-1] - stamps.t[0], 9)
                stamp = None if stamps.labels is None else stamps.labels[-1]
                if np.isnan(now) or (previous is not None and now < t):
                    raise InputError(f"{table.place(0)}: the time is missing or goes backwards.")
                if previous is not None and stamps.labels is None and options.unit is None:
                    options = options._replace(unit=unit_seconds(plant.time_unit))  # Checked once; later gaps are gaps.
        except InputError as error:
            if "--time" in str(error):
                raise
            warnings.warn(f"{error} The row is skipped.", stacklevel=2)
            continue
        if np.isnan(u).any() and not warned:
            warned = True
            warnings.warn(
                f"{table.place(0)}: an input is missing. Here and from now on, the last value is held.", stacklevel=2
            )
        held = np.where(np.isnan(u), held, u)
        if not np.isnan(held).any():
            previous, t = table, float(now)
            yield LiveRow(t, y, held, stamp)
    if previous is None:
        raise InputError(f"{SOURCE} ended without a row of data.")


def _find_header(lines: Iterator[tuple[int, str]], matcher: Matcher) -> tuple[str, list[str]]:
    best: tuple[float, str, list[str]] = (-1.0, ",", [])
    for _, line in itertools.islice(lines, HEADER_WITHIN):
        best = max(best, judge_line(line, matcher.score), key=lambda judged: judged[0])
        if best[0] >= 1:
            break
    return best[1], best[2]


def _followed(first: Table, second: Table) -> Table:
    columns = [np.concatenate(pair) for pair in zip(first.columns, second.columns, strict=True)]
    return first._replace(columns=columns, lines=np.concatenate([first.lines, second.lines]))
