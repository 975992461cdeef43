"""Reading time stamps: numbers, Unix times, dates, and times of day."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.io.tables import Table
from jaxfdd.io.values import cleaned, is_word, numbers, parse
from jaxfdd.model.plant import SECONDS, Plant

_DAY = 86400.0
_TIME_OF_DAY = re.compile(
    r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE
)
_LOCAL_DATE = re.compile(r"(\d{1,2})([./-])\s?(\d{1,2})[./-]\s?(\d{4}|\d\d)(?!\d),?")
_ZONES = {
    "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3,
    "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11,
}  # fmt: skip
_ZONE_NAME = re.compile(rf"\s*\b({'|'.join(_ZONES)})$")
_OFFSET = re.compile(r":\d\d(\.\d+)?\s*([ap]m)?\s*(Z|[+-]\d\d(:?\d\d)?)$", re.IGNORECASE)
# Rows this many times closer or further apart than dt mean that the unit of the time column is not the plant's.
_SUSPICIOUS_RATIO = 50


class TimeOptions(NamedTuple):
    """What a user can say about the time column."""

    unit: float | None = None  # In seconds.
    timezone: str | None = None
    day_first: bool | None = None


class Stamps(NamedTuple):
    """Times in the plant's unit, NaN where a cell is empty. Dated ones count from an arbitrary moment."""

    t: np.ndarray
    labels: np.ndarray | None  # The stamps as text, if they are dates, times of day or Unix times.


def read_stamps(table: Table, places: list[int], point: str, plant: Plant, options: TimeOptions) -> Stamps:
    """The times in one column, or in a date column and a time-of-day column."""
    last = table.columns[places[-1]]
    sample = next((cell for cell in last if last.dtype == object and not is_word(cell)), "0")
    if parse(sample, point) is not None and not re.fullmatch(r"\d{8}T\d+Z?", cleaned(sample)):
        return _from_numbers(table, numbers(table, places[-1], point), plant, options)
    parts = [[cleaned(str(cell)) for cell in table.columns[place]] for place in places]
    if len(parts) == 2 and _TIME_OF_DAY.match(cleaned(sample)):
        parts[-1] = [
            f"{day.removesuffix(' 00:00:00')} {time}" if time else "" for day, time in zip(*parts, strict=True)
        ]
    labels = np.array(["" if is_word(text) else text for text in parts[-1]], dtype=object)
    given, seconds = labels != "", np.full(len(labels), np.nan)
    read = _from_times_of_day if _TIME_OF_DAY.fullmatch(labels[given][0]) else _from_dates
    seconds[given] = read(table.rows(given), labels[given], plant.dt * SECONDS[plant.time_unit], options)
    return Stamps(seconds / SECONDS[plant.time_unit], labels)


def _typical_gap(values: np.ndarray) -> float:
    distinct = np.unique(values[~np.isnan(values)])
    return float(np.quantile(np.diff(distinct), 0.5, method="lower")) if len(distinct) > 1 else np.nan


def _from_numbers(table: Table, values: np.ndarray, plant: Plant, options: TimeOptions) -> Stamps:
    import pandas as pd

    own, gap = SECONDS[plant.time_unit], _typical_gap(values)
    first = float(np.nanmin(values, initial=np.inf))

    def plausible(unit: float) -> bool:
        return not abs(np.log(gap * unit / (plant.dt * own))) > np.log(_SUSPICIOUS_RATIO)

    unix = [unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 6e8 <= first * unit < 5e9 and options.unit in (None, unit)]
    serial = 25_000 < first < 80_000 and options.unit is None and not plausible(own) and plausible(_DAY)
    if unix or serial:  # A spreadsheet counts days from the end of 1899.
        unit, epoch = (unix[0], 0.0) if unix else (_DAY, 25_569 * _DAY)
        seconds = np.round((values - first) * unit, 6 if unix else 3)
        moments = pd.to_datetime(np.round((first * unit - epoch + seconds) * 1e3), unit="ms", errors="coerce")
        return Stamps(seconds / own, np.asarray(moments.astype(str) + (" UTC" if unix else ""), dtype=object))
    if options.unit is None and not plausible(own):
        raise InputError(
            f"{table.source}: rows are {gap:g} apart, but the plant's dt is {plant.dt:g} {plant.time_unit}. "
            "Say what the "
            f"time column counts in with --time-unit (ms, s, min, h or d), even if it is {plant.time_unit}."
        )
    return Stamps(values if options.unit in (None, own) else values * (options.unit or own) / own, None)


def _from_times_of_day(table: Table, labels: np.ndarray, dt: float, _: TimeOptions) -> np.ndarray:
    seconds, short = np.empty(len(labels)), True
    for row, label in enumerate(labels):
        if not (match := _TIME_OF_DAY.fullmatch(label)):
            raise InputError(f"{table.place(row)}: {label!r:.60} is not a time of day, as the first stamp is. Mend it.")
        days, hours, minutes, whole, fraction, half = match.groups()
        hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
        part = float(f"0.{fraction or 0}") * (60 if whole is None else 1)
        seconds[row] = int(days or 0) * _DAY + hour * 3600 + int(minutes) * 60 + int(whole or 0) + part
        short &= whole is None and half is None
    period = _DAY
    # Two fields are minutes and seconds if they have a fraction, or if that brings the rows closer to dt apart.
    if short and ("." in labels[0] or _typical_gap(seconds) > 8 * dt) and np.mean(np.diff(seconds) == 0) <= 0.5:
        seconds, period = seconds / 60, 3600.0
    return np.unwrap(seconds, period=period) if seconds.max() < period else seconds


def _from_dates(table: Table, labels: np.ndarray, _: float, options: TimeOptions) -> np.ndarray:
    def standard(label: str) -> str:
        label = re.sub(r"(:\d\d),(\d)", r"\1.\2", label)
        return _ZONE_NAME.sub(lambda zone: f"{_ZONES[zone[1]]:+03}:00", label)

    texts = [standard(label) for label in labels]
    zoned = [bool(_OFFSET.search(text)) for text in texts]
    if any(zoned) and not all(zoned):
        row = zoned.index(not zoned[0])
        raise InputError(
            f"{table.place(row)}: only some stamps have a time zone, as {labels[row]!r} shows. Give all one."
        )
    local = _LOCAL_DATE.match(texts[0])
    orders = (
        [options.day_first]
        if options.day_first is not None
        else [True]
        if not local or local[2] == "."
        else [True, False]
    )
    readings = [_moments(texts, day_first) for day_first in orders]
    if not (whole := [moments for moments in readings if not moments.isna().any()]):
        row = max(int(np.argmax(moments.isna())) for moments in readings)
        raise InputError(
            f"{table.place(row)}: cannot read {labels[row]!r:.60} as a date. Write it like 2026-01-31 13:45:00."
        )
    # Of day-first and month-first, the wrong one turns each midnight into a month.
    whole.sort(key=lambda moments: moments.max() - moments.min())
    longest, runner_up = (np.diff(np.sort(_seconds(moments))).max(initial=0) for moments in (whole[0], whole[-1]))
    if runner_up != longest > 2 * _DAY:
        raise InputError(
            f"{table.place(0)}: {labels[0]!r} may be day first or month first. Say --day-first or --month-first."
        )
    return (
        _seconds(whole[0])
        if zoned[0]
        else _in_zone(table, [moments.tz_localize(None) for moments in whole], options.timezone)
    )


def _moments(texts: list[str], day_first: bool) -> Any:
    import pandas as pd

    def iso(match: re.Match[str]) -> str:
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        return f"{match[4]:>4}-{month:0>2}-{day:0>2}".replace("  ", "20")

    texts = [iso(match) + text[match.end() :] if (match := _LOCAL_DATE.match(text)) else text for text in texts]
    moments = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    # Anything else is left to pandas only if it has a year and a time of day, or it would make those up.
    if moments.isna().any() and all(
        re.search(r"\d:\d\d", text) and re.search(r"\d{4}|[a-z]{3}", text, re.I) for text in texts
    ):
        with warnings.catch_warnings(action="ignore"):
            months = [re.match(r"\d{4}-(\d\d)-", text) for text in texts]
            possible = [
                text if not month or int(month[1]) <= 12 else "" for text, month in zip(texts, months, strict=True)
            ]
            moments = pd.to_datetime(possible, format="mixed", utc=True, errors="coerce")
    return moments


def _seconds(moments: Any) -> np.ndarray:
    return (moments - moments[0]).as_unit("ns").asi8 / 1e9


def _in_zone(table: Table, readings: list[Any], timezone: str | None) -> np.ndarray:
    """Elapsed seconds for stamps without a zone, which hide any change of the clocks."""
    moments, seconds = readings[0], _seconds(readings[0])
    direction = 1 if np.sum(np.sign(np.diff(seconds))) >= 0 else -1
    if timezone is not None:
        order = slice(None, None, direction)
        try:
            return _seconds(moments[order].tz_localize(timezone, ambiguous="infer")[order])
        except Exception as error:  # Each zone library has its own.
            raise InputError(
                f"{table.source}: the stamps do not fit the time zone {timezone!r} ({error}). "
                "Use a name like Europe/Berlin."
            ) from None
    slack = 2 * np.nan_to_num(_typical_gap(seconds))
    for row in np.flatnonzero((np.abs(np.abs(np.diff(seconds)) - 3600) <= slack) & (slack < 1800)) + 1:
        if any(
            each[row].day_of_week == 6 and each[row].month in (3, 4, 9, 10, 11) and each[row].hour <= 4
            for each in readings
        ):
            raise InputError(
                f"{table.place(row)}: the time jumps by an hour, as when the clocks change. Give the zone with "
                "--timezone, such as Europe/Berlin, or --timezone UTC if the stamps are right as they stand."
            )
    return seconds
