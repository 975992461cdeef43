"""Matching a table's headers, or a long table's tags, to a plant's signals."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from jaxfdd.errors import InputError, position
from jaxfdd.files import spreadsheet_text
from jaxfdd.model.plant import SECONDS, Plant

_CLOCKS = (
    "datetime", "timestamp", "time", "t", "rowtime", "elapsed", "elapsedtime", "unixtime", "epoch", "ts", "zeit",
    "zeitstempel", "uhrzeit", "temps", "heure", "tiempo", "hora", "seconds", "minutes", "hours",
)  # fmt: skip
_DATES = ("date", "day", "datum", "fecha")
_TAGS = (
    "tag",
    "tagname",
    "name",
    "signal",
    "variable",
    "sensor",
    "point",
    "pointname",
    "channel",
    "parameter",
    "field",
)
_VALUES = ("value", "val", "reading", "wert")
_QUALITIES = ("quality", "status")
_UNITS = {
    **SECONDS,
    **dict.fromkeys(("sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("msec", "millis", "milliseconds"), 1e-3),
    **{"days": 86400.0, "us": 1e-6, "μs": 1e-6, "ns": 1e-9},
}
_ASIDE = re.compile(r"\s*(\(.*\)|\[.*\]|\{.*\}|[/,].*|\sin\s.*|\s?°.*|%)\s*$")


def folded(title: str) -> str:
    """A header without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", title).casefold())


def bare(title: str) -> str:
    """A header without a unit after it, as in "T1 (°C)", and without a comment sign before it."""
    return _ASIDE.sub("", unicodedata.normalize("NFKC", title).strip().lstrip("#").strip())


def seconds_in(text: str) -> float | None:
    """The unit of time that a header or a cell in a row of units ends in, in seconds."""
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).casefold())
    return _UNITS.get(words[-1]) if words and ":" not in text else None


def time_name(plant: Plant) -> str:
    """What the time is called among a plant's signals."""
    return next(name for name in ("time", "t", "timestamp", "row_time") if name not in (*plant.inputs, *plant.outputs))


class Places(NamedTuple):
    """Where the time is, and either the signals (a wide table) or the tag, value and quality (a long one)."""

    time: list[int]  # None, one column, or a date and a time of day.
    signals: dict[str, int]
    long: tuple[int, int, int | None] | None


class Matcher:
    """Finds a plant's signals among headers. `columns` gives the header of any that is not simply its name."""

    def __init__(self, plant: Plant, columns: Mapping[str, str] | None) -> None:
        self.signals, self.clock, self.given = (*plant.outputs, *plant.inputs), time_name(plant), dict(columns or {})
        if "t" in self.given and "t" not in self.signals:
            self.given[self.clock] = self.given.pop("t")
        for name in self.given:
            position(name, [self.clock, *self.signals, "tag", "value"], "signal in the column settings:")

    def score(self, header: Sequence[str]) -> float:
        """The share of the signals that `header` has; 1 for a long table's."""
        found = self._candidates(header, self.signals)
        return 1.0 if self._long(header) else sum(map(bool, found.values())) / len(self.signals)

    def match(self, titles: Sequence[str], source: str, what: str = "column") -> dict[str, int]:
        """The place of every signal among `titles`."""
        found = self._candidates(titles, self.signals)
        for name, places in found.items():
            if len(places) > 1:
                alike = ", ".join(repr(titles[i]) for i in places)
                raise InputError(
                    f"{source} has several {what}s for {name}: {alike}. Rename one, "
                    f"or choose with --column {name}=HEADER."
                )
        if lacking := [self.given.get(name, name) for name, places in found.items() if not places]:
            name = next(name for name, places in found.items() if not places)
            raise InputError(
                f"{source} has no {what} for {', '.join(lacking)}; it has: {', '.join(titles) or 'nothing':.300}. "
                "A log is one "
                f"table with a header line and a {what} per signal. Name the right one with --column {name}=HEADER, "
                f"or in Python with columns={{{name!r}: HEADER}}."
            )
        return {name: places[0] for name, places in found.items()}

    def places(self, header: Sequence[str], source: str) -> Places:
        """What each needed column of a table is."""
        wide = all(self._candidates(header, self.signals).values())
        long = None if wide else self._long(header)
        signals = {} if long else self.match(header, source)
        taken = [*signals.values(), *(long or ())]
        if self.clock in self.given:
            if len(time := self._candidates(header, [self.clock])[self.clock]) != 1:
                raise InputError(
                    f"{source} has {len(time)} columns called {self.given[self.clock]!r}; it has: "
                    f"{', '.join(header):.300}."
                )
        else:
            time = _first(header, _CLOCKS, taken)
        date = _first(header, _DATES, [*taken, *time])
        return Places(date + time if not time or folded(header[time[0]]) != "datetime" else time, signals, long)

    def _candidates(self, titles: Sequence[str], names: Sequence[str]) -> dict[str, list[int]]:
        """Each name's places by the strictest rule that finds any, among those not claimed by a stricter one."""
        rules = (str.strip, lambda title: bare(title).removeprefix("'"), folded, lambda title: folded(bare(title)))
        found: dict[str, list[int]] = {name: [] for name in names}
        for strictness, rule in enumerate(rules):
            claimed = {i for places in found.values() for i in places}
            forms = [None if i in claimed else rule(title) for i, title in enumerate(titles)]
            for name in [name for name in names if not found[name]]:
                wanted = self.given.get(name, name).strip()
                accepted = (wanted, spreadsheet_text(wanted)) if strictness < 2 else (folded(wanted),)
                # A lone "t" is the time, even for a plant that has a temperature T.
                found[name] = [i for i, form in enumerate(forms) if form and form in accepted]
                if (
                    strictness >= 2
                    and name == "T"
                    and len(found[name]) == 1
                    and not _first(titles, _CLOCKS, found[name])
                ):
                    found[name] = []
        return found

    def _long(self, header: Sequence[str]) -> tuple[int, int, int | None] | None:
        tag, value = (
            _first(header, [folded(self.given[role])] if role in self.given and role not in self.signals else usual, ())
            for role, usual in (("tag", _TAGS), ("value", _VALUES))
        )
        timed = self.clock in self.given or _first(header, (*_CLOCKS, *_DATES), ())
        return (tag[0], value[0], next(iter(_first(header, _QUALITIES, ())), None)) if tag and value and timed else None


def _first(header: Sequence[str], names: Sequence[str], taken: Collection[int | None]) -> list[int]:
    """The column, if any, with the earliest of `names`, perhaps followed by a unit of time or "UTC"."""
    for name in names:
        for i, title in enumerate(header):
            # After a single letter only a separate word is a unit: "t_ms" is the time, but "Th" is a temperature.
            endings = ("", *_UNITS, "utc", "local") if len(name) > 1 or "_" in title else ("",)
            if i not in taken and folded(bare(title)) in (name + ending for ending in endings):
                return [i]
    return []
