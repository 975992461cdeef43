"""Dates and durations as numbers."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfdd.errors import InputError

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
"""The length of each unit of time."""


class Elapsed(NamedTuple):
    """Times that came with a unit of their own."""

    seconds: Float[np.ndarray, "*rows"]  # Dates count from the first, along the last axis.
    stamps: np.ndarray | None  # As text, if they were dates.


def time_kind(value: Any) -> str | None:
    """NumPy's code for dates, "M", or for durations, "m". None for anything else."""
    kind = getattr(getattr(value, "dtype", None), "kind", "O")
    if kind != "O":
        return kind if kind in "mM" else None
    if isinstance(value, datetime.date | datetime.timedelta):
        return "M" if isinstance(value, datetime.date) else "m"
    if isinstance(value, list | tuple):
        return time_kind(value[0]) if value else None
    if isinstance(getattr(value, "dtype", None), np.dtype) and np.size(value):
        return time_kind(np.asarray(value).flat[0])
    return None


def elapsed(value: object, what: str) -> Elapsed | None:
    """Dates or durations in seconds, with NaN for a missing one. None if `value` holds neither."""
    if (kind := time_kind(value)) is None:
        return None
    import pandas as pd

    given = np.asarray(value)
    if kind == "M" and not given.ndim:
        raise InputError(f"{what} is a date, with no first row to count from. Give the time since then: date - first.")
    try:
        if kind == "m":
            return Elapsed(
                np.asarray(pd.to_timedelta(given.ravel()) / pd.Timedelta(seconds=1)).reshape(given.shape), None
            )
        dates = pd.to_datetime(given.ravel(), utc=True).tz_localize(None).to_numpy().reshape(given.shape)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be all dates, all durations or all numbers ({error!s:.200}).") from None
    text = given.astype(str) if given.dtype == object else pd.Index(given.ravel()).astype(str).to_numpy(str)
    return Elapsed((dates - dates[..., :1]) / np.timedelta64(1, "s"), text.reshape(given.shape))


def in_unit(value: Any, unit: str, what: str) -> Any:
    """Dates or durations as numbers of `unit`. Anything else stays as it is."""
    return value if (times := elapsed(value, what)) is None else times.seconds / SECONDS[unit]


def times_of(y: Any) -> Any:
    """The index of a frame or a series, if that holds dates or durations. Otherwise None."""
    return y.index if hasattr(y, "iloc") and time_kind(y.index) else None
