"""What each format's file gives: `channels(stream, source)`, a context in which a list of `Channel` can be read."""

import datetime
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfdd.io.reading.headers import CLOCKS, bare, called


class Times(NamedTuple):
    """When a channel's values were taken."""

    counts: Float[np.ndarray, " rows"]
    unit: str = "s"
    start: datetime.datetime | None = None  # The date at the count 0.


class Channel(NamedTuple):
    """A series in a recording. Nothing is read until it is asked for, since few of thousands are needed."""

    group: str  # Its topic, message or struct, or "".
    name: str
    length: int
    values: Callable[[], np.ndarray]  # Numbers, with NaN where they are not valid; or text, or dates.
    times: Callable[[], Times] | None = None  # None if the time is just another channel, or is not there.
    unit: str = ""
    dated: bool = False  # Whether its values are dates, in UTC.

    @property
    def path(self) -> str:
        """Its name after that of its group."""
        return f"{self.group}.{self.name}" if self.group else self.name


def times_among(names: Sequence[str]) -> list[int]:
    """The places of the names that channels of times have, the surest first."""
    # Simulink's times are `tout`. In a recording, `T` is a temperature, and `Tout` that of an outlet.
    found = [i for i in called(names, CLOCKS) if bare(names[i]) not in ("T", "Ts")]
    return found + [i for i, name in enumerate(names) if name == "tout"]
