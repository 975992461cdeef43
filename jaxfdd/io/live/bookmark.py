"""Where a stream has got to."""

import contextlib
import copy
import dataclasses
import datetime
import zlib
from collections.abc import Container
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfdd.io.missing_inputs import Blanks
from jaxfdd.io.reading.tables import RawTable

OPENING = 64
"""So many of the first rows are remembered, by which a log that is sent again from its start is known."""
_RECENT = 1024  # At least so many of the last rows are remembered, and at most twice that.
_MOST_STARTS = 64


class Line(NamedTuple):
    """One line's cells and values, and the signals that it speaks of, if only to say that they are missing."""

    cells: RawTable
    values: Float[np.ndarray, " signals"]
    signals: frozenset[str]


class Reading(NamedTuple):
    """A row whose values are read, and whose time is still text."""

    values: Float[np.ndarray, " signals"]
    time: RawTable  # Its one column is the time, if there is one.
    point: str
    lines: tuple[Line, ...] = ()  # Several in a long table.

    @property
    def stamp(self) -> str | None:
        """The time as it was written."""
        return str(self.time.columns[0][0]) if self.time.columns else None

    @property
    def signals(self) -> frozenset[str]:
        """Those that its lines speak of."""
        return frozenset().union(*(line.signals for line in self.lines))

    @property
    def texts(self) -> tuple[str, str]:
        """All that it says, for comparison: with its stamp respelled, and as earlier releases have stored it."""
        values = self.values.tolist()
        return ascii((_respelled(self.stamp), values)), ascii((self.stamp, values))

    def is_among(self, digests: Container[int]) -> bool:
        """Whether one of the `digests` is this row's."""
        return any(_digest(text) in digests for text in set(self.texts))


def _digest(text: str) -> int:
    return zlib.crc32(text.encode())


def _respelled(stamp: str | None) -> str | None:
    """One spelling for a time, so that a row which came as text is known when it comes again from JSON or Python."""
    if stamp is None or stamp.isdigit():
        return stamp
    with contextlib.suppress(ValueError):
        return repr(float(stamp)).removesuffix(".0")
    with contextlib.suppress(ValueError):
        return str(datetime.datetime.fromisoformat(stamp))
    return stamp


@dataclasses.dataclass
class Bookmark:
    """All that the reader must remember of the rows that it has given, to go on from them after a restart."""

    rows: int = 0
    first_t: float = 0.0
    t: float = 0.0  # This and the next three are the last row's.
    stamp: str | None = None
    point: str = "."
    text: str = ""
    gap: float = 0.0  # Before the last row.
    unit: float | None = None  # What the stamps count in, in seconds.
    shift: float = 0.0  # What is added to times that are plain numbers, since their clock was set.
    set_back: float = 0.0  # By how much the clock was last set back, unless it has been put right since.
    in_order: bool = True  # False once it has been set back.
    jump: float = 0.0  # By how much the clock was set at the last row; negative if back.
    held: list[float] = dataclasses.field(default_factory=list)  # The last value of each input, NaN before its first.
    blanks: list[Blanks] = dataclasses.field(default_factory=list)  # Of each input.
    measured: list[str] = dataclasses.field(default_factory=list)  # The outputs that have had a reading.
    # Digests of rows: the very first ones, the first after each restart, and the last ones in two generations.
    opening: list[int] = dataclasses.field(default_factory=list)
    starts: list[int] = dataclasses.field(default_factory=list)
    older: list[int] = dataclasses.field(default_factory=list)
    newer: list[int] = dataclasses.field(default_factory=list)
    older_t: float = 0.0
    newer_t: float = 0.0

    def note(self, row: Reading, t: float, *, starting: bool) -> None:
        """Move on to `row`."""
        if not self.rows:
            self.first_t = self.older_t = self.newer_t = t
        if len(self.newer) >= _RECENT:
            self.older, self.older_t, self.newer, self.newer_t = self.newer, self.newer_t, [], t
        text = row.texts[0]
        self.newer.append(digest := _digest(text))
        self.opening += [digest] * (self.rows < OPENING)
        self.starts = [*self.starts[1 - _MOST_STARTS :], digest] if starting else self.starts
        self.rows, self.t, self.stamp, self.point, self.text = self.rows + 1, t, row.stamp, row.point, text

    def copy(self) -> "Bookmark":
        """One that stays where this one is now."""
        return Bookmark(**{name: copy.copy(own) for name, own in vars(self).items()})

    def has_lately(self, row: Reading) -> bool:
        """Whether `row` is a copy of one of the last."""
        return row.is_among(self.newer) or row.is_among(self.older)
