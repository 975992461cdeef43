"""The time axis that all pictures of a diagnosis share. Its data are the plant's times; only its ticks are dates."""

import math
import re
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator, MaxNLocator

from jaxfdd.model.arguments.times import SECONDS
from jaxfdd.model.logs.calendars import DAY, Calendar, WallTime
from jaxfdd.reports.drawing import label

# In seconds. Each divides a day or is a number of days, so that ticks fall on round times.
_STEPS = (
    *(digit * 10.0**power for power in range(-6, 0) for digit in (1, 2, 5)),
    *(count * unit for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(3600 * hours for hours in (1, 2, 3, 6, 12)),
    *(DAY * days for days in (1, 2, 7, 14)),
)
_INCHES_PER_TICK = 0.95


def set_time_axis(ax: Axes, calendar: Calendar, start: float, end: float) -> None:
    """Make the x axis run from `start` to `end`, with the log's dates if it has any."""
    margin = 0.01 * (end - start) or 1.0
    ax.set_xlim(start - margin, end + margin)
    first, last = calendar.wall_time(start), calendar.wall_time(end)
    if not calendar.dated:
        ax.set_xlabel(f"time ({calendar.unit})")
        return
    zones = dict.fromkeys(re.sub(r"^(Z$|(?=[+-]))", "UTC", wall.zone.strip()) for wall in (first, last) if wall)
    ax.set_xlabel(label("time", ", then ".join(zones), width=80))
    ax.xaxis.set_major_locator(MaxNLocator(3) if first is None else _RoundTimes(calendar, ax))
    ax.xaxis.set_major_formatter(_Dates(calendar))


class _RoundTimes(Locator):
    """Ticks at round times of the log's own clock, also after that has changed."""

    def __init__(self, calendar: Calendar, ax: Axes) -> None:
        self._calendar, self._ax = calendar, ax

    def __call__(self) -> Sequence[float]:
        return self.tick_values(*sorted(self._ax.get_xlim()))

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        unit, room = SECONDS[self._calendar.unit], self._ax.bbox.width / self._ax.figure.dpi / _INCHES_PER_TICK
        least = (vmax - vmin) * unit / max(room, 2)
        step = next((step for step in _STEPS if step >= least), 30 * DAY * math.ceil(least / 30 / DAY))
        period = min(step, DAY)

        def nearest_round(t: float) -> float:
            wall = self._calendar.wall_time(t)
            return t if wall is None else t - math.remainder(wall.seconds, period) / unit

        # Within a day, half steps reach every round time even if the clocks change.
        stride = step / unit / (2 if step <= DAY else 1)
        evenly = np.arange(nearest_round(vmin), vmax + stride, stride)
        ticks = np.unique([nearest_round(t) for t in evenly.tolist()])
        ticks = ticks[np.diff(ticks, prepend=-np.inf) > stride / 2]
        inside = ticks[(vmin <= ticks) & (ticks <= vmax)].tolist()
        return [tick for tick in inside if abs(nearest_round(tick) - tick) < stride / 100]  # Not one that was skipped.


class _Dates(Formatter):
    """The time of day at each tick, and the date below it wherever that is new."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return label(self._calendar.moment(x))

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        walls = [wall for wall in map(self._calendar.wall_time, values) if wall is not None]
        if len(walls) < len(values):
            return [self(value) for value in values]
        if all(wall.date and not wall.seconds for wall in walls):
            return [label(wall.date, width=12) for wall in walls]
        dates = ["", *(wall.date for wall in walls)]
        return [
            f"{clock}\n{label(wall.date, width=12)}" if wall.date != before else clock
            for wall, clock, before in zip(walls, _clocks(walls), dates, strict=False)
        ]


def _clocks(walls: Sequence[WallTime]) -> list[str]:
    """Times of day, with as many digits as the finest of them needs."""
    texts = [f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}" for s in (wall.seconds for wall in walls)]
    length = next(n for n in (5, 8, *range(10, 16)) if not any(text[n:].strip("0:.") for text in texts))
    return [text[:length] for text in texts]
