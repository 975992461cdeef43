"""A log in memory, and the shapes that rows of data must have."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, overload

import jax
import numpy as np
from jaxtyping import Bool, Shaped

from jaxfdd.display import counted
from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.arguments.labels import NamedColumns, in_order, is_series, labels_of, places
from jaxfdd.model.arguments.times import SECONDS, elapsed, times_of
from jaxfdd.model.plant import Plant

if TYPE_CHECKING:
    import pandas as pd


class _DatesAsText(Sequence[str]):
    """Dates that are written out only when they are read, since a report reads a few of perhaps millions."""

    def __init__(self, dates: "pd.DatetimeIndex", finest: "pd.DatetimeIndex | None" = None) -> None:
        # pandas gives all dates of a column as many digits as the finest needs, so a part is written along with that.
        if finest is None:
            values = dates.tz_localize(None).to_numpy()
            finer = (values != values.astype(f"M8[{unit}]") for unit in ("us", "ms", "s", "D"))
            finest = next((dates[[own.argmax()]] for own in finer if own.any()), dates[:0])
        self._dates, self._finest = dates, finest

    def __len__(self) -> int:
        return len(self._dates)

    @overload
    def __getitem__(self, rows: int) -> str: ...
    @overload
    def __getitem__(self, rows: slice) -> "_DatesAsText": ...
    def __getitem__(self, rows: int | slice) -> "str | _DatesAsText":
        if isinstance(rows, slice) or np.ndim(rows):
            return _DatesAsText(self._dates[rows], self._finest)
        return str(_DatesAsText(self._dates[[rows]], self._finest).whole()[0])

    def whole(self) -> Shaped[np.ndarray, " rows"]:
        return self._dates.append(self._finest).astype(str).to_numpy(str)[: len(self)]


class _Stamps:
    """The field `Log.stamps`, which writes out its dates when it is first read."""

    def __get__(self, log: "Log | None", kind: type | None = None) -> Any:
        if isinstance(stamps := None if log is None else stamps_of(log), _DatesAsText):
            vars(log)["_stamps"] = stamps.whole()
        return None if log is None else stamps_of(log)

    def __set__(self, log: "Log", stamps: object) -> None:
        vars(log)["_stamps"] = stamps


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Log:
    """Rows of plant data in memory. It can be sliced, as in `log[:55]`.

    The arguments may be arrays, lists, dicts or data frames. The attributes of the same names are NumPy arrays, of
    float64 where they hold numbers.

    Args:
        y: the outputs, `[rows, outputs]`. NaN means not measured.
        t: the time of each row, `[rows]`. By default the dates that index `y`, or else None, which means 0, dt, 2 dt, …
            Dates become seconds since the first row.
        u: the inputs, `[rows, inputs]`; `u[k]` is held from `t[k]` to `t[k+1]`. None means the plant's `u0`.
            To `diagnose` and `tune`, NaN means unknown.
        stamps: each row's own time stamp as text, if the log has dates. Verdicts and pictures show these.
        outputs: the names of the columns of `y`; a frame or a dict brings its own. None means the plant's order.
        inputs: the same for `u`.
        time_unit: what `t` counts in. None means the plant's unit.

    Raises:
        InputError: if the lengths differ, or a value is no number.

    Examples:
        >>> fdd.Log(t=[0, 1, 2], y={"level": [1.0, np.nan, 1.2]})
        <Log: 3 rows of 1 output; t = 0 to 2; 1 missing value>
    """

    y: Any
    t: Any = None
    u: Any = None
    stamps: _Stamps = _Stamps()
    outputs: Sequence[str] | None = None
    inputs: Sequence[str] | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        if self.t is None:
            self._set(t=times_of(self.y))
        if (times := _seconds_and_stamps(self.t)) is not None:
            self._set(t=times[0], time_unit="s", stamps=times[1] if stamps_of(self) is None else stamps_of(self))
        if self.time_unit is not None:
            position(self.time_unit, list(SECONDS), "time_unit")
        for name, names in (("y", "outputs"), ("t", None), ("u", "inputs")):
            if (given := getattr(self, name)) is None and name != "y":
                continue
            labels = None if names is None or is_series(given) else labels_of(given)
            if names is not None and labels and all(isinstance(label, str) for label in labels):
                self._set(**{names: getattr(self, names) or tuple(labels)})
                given = named_rows(given, getattr(self, names), name, 1)
            array = checks.floats(given, name)
            if array.ndim not in ((1,) if name == "t" else (1, 2)):
                raise InputError(f"{name} must have one row per time, but has shape {array.shape}.")
            self._set(**{name: (array := array[:, None] if array.ndim == 1 and name != "t" else array)})
            if len(array) != len(self.y):
                raise InputError(f"{name} has {len(array)} rows but y has {len(self.y)}. They must match.")
            if names is not None and (own := getattr(self, names)) is not None:
                self._set(**{names: (own := checks.ordered_names(own, names))})
                channels(array, own, name, ("rows",))
                self._set(**{name: NamedColumns.of(array, own) if labels else array})

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {'; '.join(self._facts())}>"

    def _facts(self) -> list[str]:
        inputs = "" if self.u is None else f" and {counted(self.u.shape[1], 'input')}"
        facts = [f"{counted(len(self), 'row')} of {counted(self.y.shape[1], 'output')}{inputs}"]
        if self.t is not None and len(self):
            since = "" if stamps_of(self) is None else f" from {self.stamp(self.t[0])!r}"
            facts.append(f"t = {self.t[0]:.10g} to {self.t[-1]:.10g}{since}")
        missing = int(np.isnan(self.y).sum())
        return facts + [counted(missing, "missing value")] * bool(missing)

    def __getitem__(self, rows: slice) -> "Log":
        """Some of the rows, as in `log[:55]`."""
        y, t, u, stamps = (None if part is None else part[rows] for part in (self.y, self.t, self.u, stamps_of(self)))
        part = Log(y=y, t=t, u=u, stamps=stamps, outputs=self.outputs, inputs=self.inputs, time_unit=self.time_unit)
        missing = vars(self).get("_missing_inputs")
        return as_read(part, assumptions_of(self), None if missing is None else missing[rows])

    def stamp(self, t: float) -> str | None:
        """The log's own stamp for a row.

        Args:
            t: the row's time.

        Returns:
            The stamp, or None if the log has no dates.
        """
        stamps = stamps_of(self)
        return None if stamps is None else str(stamps[min(int(np.searchsorted(self.t, t)), len(self) - 1)])


def stamps_of(log: Log) -> Sequence[str] | None:
    """`log.stamps`, without the cost of writing out every date."""
    stamps: Sequence[str] | None = vars(log)["_stamps"]
    return stamps


def as_read(log: Log, assumptions: Sequence[str], missing_inputs: Bool[np.ndarray, "rows inputs"] | None) -> Log:
    """`log`, which from now on knows what its reader has assumed, and in which rows that has only held an input."""
    vars(log).update(_assumptions=tuple(assumptions), _missing_inputs=missing_inputs)
    return log


def assumptions_of(log: Log) -> tuple[str, ...]:
    """The warnings of its reader."""
    return tuple(vars(log).get("_assumptions", ()))


def held_by_reader(plant: Plant, log: Log) -> Bool[np.ndarray, "rows inputs"]:
    """Where its reader has found no value of an input, in the order of `plant`."""
    missing = vars(log).get("_missing_inputs")
    return np.zeros((len(log), len(plant.inputs)), bool) if missing is None else np.asarray(missing)


def _seconds_and_stamps(t: Any) -> tuple[np.ndarray, object] | None:
    """Dates or durations in seconds, and the dates as text. None if `t` holds neither."""
    if getattr(getattr(t, "dtype", None), "kind", None) == "M" and t.ndim == 1 and len(t):
        import pandas as pd

        if not (dates := pd.DatetimeIndex(t, copy=True)).hasnans:
            return (dates - dates[0]).to_numpy() / np.timedelta64(1, "s"), _DatesAsText(dates)
    return elapsed(t, "t")


def arrays_for(plant: Plant, log: Log) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """y, u and t of `log`, in the order and the unit of time of `plant`."""

    def matched(array: Any, labels: Sequence[str] | None, names: Sequence[str], what: str) -> Any:
        found = None if array is None or labels is None else places(labels, names, what)
        return None if array is None else np.asarray(array)[:, slice(None) if found is None else found]

    t = log.t if log.t is None or log.time_unit is None else log.t * SECONDS[log.time_unit] / SECONDS[plant.time_unit]
    y = matched(log.y, log.outputs, plant.outputs, "The log's y")
    return y, matched(log.u, log.inputs, plant.inputs, "The log's u"), t


def named_rows(value: Any, names: Sequence[str], what: str, axes: int) -> Any:
    """`value` as numbers. What it names goes to the last axis, in the order of `names`, after `axes` others."""
    if isinstance(value, jax.Array):  # It may be large, so it is left where it is, and in its own precision.
        return value
    # The index of a series names the entries of one row, but the rows of one signal.
    if (entries := None if axes and is_series(value) else in_order(value, names, what)) is not None:
        if not entries:
            return np.zeros((len(value), 0) if axes else 0)
        stacked = checks.floats(entries, what)
        return stacked.transpose(*range(1, stacked.ndim), 0)
    if axes and isinstance(value, list | tuple) and any(labels_of(part) for part in value):
        value = [named_rows(part, names, what, axes - 1) for part in value]
    return checks.floats(value, what)


def channels(array: Any, labels: Sequence[str], what: str, axes: Sequence[str]) -> Any:
    """`array` with the leading `axes` and one column per label. A single channel may omit its axis."""
    if array.ndim == len(axes) and len(labels) == 1:
        return array[..., None]
    if array.ndim == len(axes) + 1 and array.shape[-1] == len(labels):
        return array
    swapped = array.ndim == len(axes) + 1 > 1 and array.shape[-2] == len(labels)
    raise InputError(
        f"{what} must have shape [{', '.join([*axes, str(len(labels))])}], the last axis holding "
        f"{', '.join(labels) or 'nothing'}, but has shape {list(array.shape)}."
        + (" Transpose it: time comes before channels." if swapped else "")
    )
