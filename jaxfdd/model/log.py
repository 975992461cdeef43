"""A log in memory, and the shapes that rows of data must have."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfdd.display import counted
from jaxfdd.errors import InputError
from jaxfdd.model import checks


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Log:
    """Rows of plant data, as float64 NumPy arrays.

    Attributes:
        y: the outputs, [T, m], in the plant's order. NaN means not measured.
        t: the time of each row, [T]. None means 0, dt, 2 dt, …
        u: the inputs, [T, inputs]; `u[k]` is held from `t[k]` to `t[k+1]`. None means the plant's `u0`.
        stamps: each row's own time stamp as text, if the log was read with dates.
    """

    y: Any
    t: Any = None
    u: Any = None
    stamps: Any = None

    def __post_init__(self) -> None:
        for name in ("y", "t", "u"):
            if name != "y" and getattr(self, name) is None:
                continue
            array = checks.floats(getattr(self, name), name)
            if array.ndim not in ((1,) if name == "t" else (1, 2)):
                raise InputError(f"{name} must have one row per time, but has shape {array.shape}.")
            object.__setattr__(self, name, array[:, None] if array.ndim == 1 and name != "t" else array)
            if len(array) != len(self.y):
                raise InputError(f"{name} has {len(array)} rows but y has {len(self.y)}. They must match.")

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {'; '.join(self._facts())}>"

    def _facts(self) -> list[str]:
        inputs = "" if self.u is None else f" and {counted(self.u.shape[1], 'input')}"
        facts = [f"{counted(len(self), 'row')} of {counted(self.y.shape[1], 'output')}{inputs}"]
        if self.t is not None and len(self):
            since = "" if self.stamps is None else f" from {self.stamp(self.t[0])!r}"
            facts.append(f"t = {self.t[0]:.10g} to {self.t[-1]:.10g}{since}")
        missing = int(np.isnan(self.y).sum())
        return facts + [counted(missing, "missing value")] * bool(missing)

    def __getitem__(self, rows: slice) -> "Log":
        """Some of the rows, as in `log[:55]`."""
        return Log(
            **{
                name: None if (part := getattr(self, name)) is None else part[rows]
                for name in ("y", "t", "u", "stamps")
            }
        )

    def stamp(self, t: float) -> str | None:
        """The log's own stamp for the row at time `t`, if it has dates."""
        return None if self.stamps is None else str(self.stamps[min(np.searchsorted(self.t, t), len(self) - 1)])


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
