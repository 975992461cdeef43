"""A plant's times as the log's own dates, between its rows and beyond them too."""

import bisect
import collections
import contextlib
import datetime
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxfdd.display import counted, rounded
from jaxfdd.model.arguments.times import SECONDS
from jaxfdd.model.logs.log import Log, stamps_of
from jaxfdd.model.plant import Plant

DAY = SECONDS["d"]

_TIME_OF_DAY = re.compile(
    r"(?<![\d:+-])(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]?\d)"
    r"(?::(?P<second>[0-5]?\d)(?:(?P<point>[.,:])(?P<fraction>\d+))?)?(?![.,:]?\d)"
    r"(?:(?P<gap> ?)(?P<half>[ap])(?P<meridiem>\.? ?m\b\.?))?",
    re.IGNORECASE,
)
_DATE_FORMATS = (
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y",
    "%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d-%b-%Y", "%d %b %Y",
)  # fmt: skip
_PLACES_IN_A_ROW = 100  # A time is shown to a hundredth of dt, which hides the rounding of its float.
_REMEMBERED = 1000  # Stamps of a stream.


class WallTime(NamedTuple):
    """What a calendar and a clock on the wall show. `date` and `zone` are in the log's own words, and may be empty."""

    date: str
    seconds: float  # Since midnight.
    zone: str


class Calendar:
    """Writes times for people: as the log writes its dates or, if it has none, as rounded numbers.

    A row has its own stamp. Any other time is counted on from the row before it, on that row's clock. Nothing is
    guessed: where the stamps leave the order of day and month open, a later day is written as "(+1 day)".
    """

    def __init__(self, plant: Plant, t: Sequence[float] = (), stamps: Sequence[str] = ()) -> None:
        self.unit, self._finest = plant.time_unit, plant.dt / _PLACES_IN_A_ROW
        self._t, self._stamps = t, stamps

    @classmethod
    def of(cls, plant: Plant, log: Log) -> "Calendar":
        """That of a log whose `t` is in the plant's unit."""
        return cls.at(plant, log, log.t)

    @classmethod
    def at(cls, plant: Plant, log: Log, t: Any) -> "Calendar":
        """That of a log whose rows have the times `t` in the plant's unit."""
        return cls(plant) if (stamps := stamps_of(log)) is None else cls(plant, t, stamps)

    @property
    def dated(self) -> bool:
        """Whether there are any stamps."""
        return len(self._stamps) > 0

    def moment(self, t: float, within: float = 0.0) -> str:
        """The date, or such as "t = 3 s". A time that is good only to `within` has no finer digits."""
        return self.stamp(t, within) or f"t = {self.figure(t, within)} {self.unit}"

    def figure(self, t: float, within: float = 0.0) -> str:
        """A time or a duration as a number. Whole units are never rounded away."""
        text = rounded(t, min(max(self._finest, within), 1.0))
        return text.rstrip("0").removesuffix(".") if "." in text else text

    def stamp(self, t: float | None, within: float = 0.0) -> str | None:
        """The date at time `t`. None if there is no such time, or the log has no dates."""
        if t is None or not self.dated:
            return None
        stamp, later = self._anchor(t)
        to_minutes = within * SECONDS[self.unit] >= SECONDS["min"]
        if not later and not to_minutes:
            return stamp
        if (parts := _Parts.of(stamp)) is None:
            return f"{stamp} {'+' if later > 0 else '-'} {self.figure(abs(later))} {self.unit}" if later else stamp
        days, clock = parts.clock_after(later * SECONDS[self.unit], to_minutes)
        if (date := self._day(parts.date, days)) is None:
            return f"{parts.date}{parts.joint}{clock}{parts.zone} {_days_on(days)}"
        return f"{date}{parts.joint}{clock}{parts.zone}"

    def wall_time(self, t: float) -> WallTime | None:
        """The date at time `t` in parts. None unless the stamps show a time of day or a day that can be read."""
        if not self.dated:
            return None
        stamp, later = self._anchor(t)
        if (parts := _Parts.of(stamp)) is None:
            return None
        days, seconds = divmod(round(parts.seconds + later * SECONDS[self.unit], 6), DAY)
        date = self._day(parts.date, int(days))
        return WallTime(f"{parts.date} {_days_on(int(days))}".strip() if date is None else date, seconds, parts.zone)

    def _anchor(self, t: float) -> tuple[str, float]:
        """The last stamp up to `t`, or else the first, and the time since it."""
        row = max(bisect.bisect_right(self._t, t + self._finest) - 1, 0)
        stamp = str(self._stamps[row])
        if abs(t - self._t[row]) <= self._finest:
            return stamp, 0.0
        while row and self._stamps[row - 1] == stamp:  # A stamp that is coarser than the rows is true of its first.
            row -= 1
        return stamp, float(t - self._t[row])

    def _day(self, date: str, days: int) -> str | None:
        """`days` after `date`, if every format that fits the log agrees on it."""
        if not days:
            return date
        first, last = ((_Parts.of(str(self._stamps[row])) or _Parts(date)) for row in (0, -1))
        span = (self._t[-1] - self._t[0]) * SECONDS[self.unit] - last.seconds + first.seconds
        found = set()
        for form in _DATE_FORMATS:
            with contextlib.suppress(ValueError, OverflowError):
                own, start, end = (datetime.datetime.strptime(text, form) for text in (date, first.date, last.date))
                if (end - start).days == round(span / DAY):
                    found.add((own + datetime.timedelta(days)).strftime(form))
        return found.pop() if len(found) == 1 else None


class StreamCalendar(Calendar):
    """That of a stream, in constant memory: it keeps only the stamps that do not follow from earlier ones."""

    def __init__(self, plant: Plant) -> None:
        self._t: collections.deque[float]
        self._stamps: collections.deque[str]
        super().__init__(plant, collections.deque(maxlen=_REMEMBERED), collections.deque(maxlen=_REMEMBERED))

    def note(self, t: float, stamp: str | None) -> None:
        """Take the next row's stamp. A bare number, which a stream shows once its clock was set, is no date."""
        if stamp is not None and stamp != self.stamp(t) and _Parts.of(stamp) is not None:
            self._t.append(t)
            self._stamps.append(stamp)


class _Parts(NamedTuple):
    """A stamp, cut around its time of day."""

    date: str
    joint: str = ""
    clock: re.Match[str] | None = None
    zone: str = ""

    @classmethod
    def of(cls, stamp: str) -> "_Parts | None":
        if (clock := _TIME_OF_DAY.search(stamp)) is None:
            return cls(stamp) if re.fullmatch(r"\d{1,4}([-/. ])\w{1,3}\1\d{1,4}", stamp) else None
        before = stamp[: clock.start()]
        date = re.sub(r"(?<=\d)T$", "", before).rstrip(" ,_")
        # A bare 12:34 may be minutes and seconds.
        return cls(date, before[len(date) :], clock, stamp[clock.end() :]) if date or clock["second"] else None

    @property
    def seconds(self) -> float:
        if (clock := self.clock) is None:
            return 0.0
        hour = int(clock["hour"]) % 12 + 12 * (clock["half"] in "pP") if clock["half"] else int(clock["hour"])
        return 3600 * hour + 60 * int(clock["minute"]) + float(f"{clock['second'] or 0}.{clock['fraction'] or 0}")

    def clock_after(self, seconds: float, to_minutes: bool) -> tuple[int, str]:
        """How many midnights pass in `seconds`, and the time of day then, written as this one is."""
        own = collections.defaultdict(str, {} if self.clock is None else self.clock.groupdict(""))
        to_minutes, digits = to_minutes or not own["second"], len(own["fraction"])
        per_minute = 1 if to_minutes else 60 * 10**digits
        minutes, rest = divmod(math.floor((self.seconds + seconds) / 60 * per_minute + 0.5), per_minute)
        days, (hour, minute) = minutes // 1440, divmod(minutes % 1440, 60)
        if self.clock is None:
            return days, f" {hour:02}:{minute:02}" if hour or minute else ""
        text = f"{(hour - 1) % 12 + 1}:{minute:02}" if own["half"] else f"{hour:02}:{minute:02}"
        if not to_minutes:
            text += f":{rest // 10**digits:02}" + f"{own['point']}{rest % 10**digits:0{digits}}" * bool(digits)
        if own["half"]:
            text += own["gap"] + ("AP" if own["half"].isupper() else "ap")[hour >= 12] + own["meridiem"]
        return days, text


def _days_on(days: int) -> str:
    return f"({'+' if days > 0 else '-'}{counted(abs(days), 'day')})"
