"""Matching a table's headers, or a long table's tags, to a plant's signals."""

import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence

from jaxfdd.errors import InputError, position
from jaxfdd.files import spreadsheet_text
from jaxfdd.io.reading.tables import listed, warn
from jaxfdd.model.plant import Plant
from jaxfdd.model.times import SECONDS

TIME_UNITS = {"ns": 1e-9, "us": 1e-6, **SECONDS}
# What columns are called, the surest first. "T" and "Ts" come last, as they may be temperatures.
CLOCKS = (
    "datetime", "timestamp", "timestring", "time", "tstamp", "rowtime", "elapsed", "elapsedtime", "unixtime", "epoch",
    "localtime", "eventtime", "sampletime", "xvalue", "zeit", "zeitstempel", "uhrzeit", "heure", "horodatage", "temps",
    "tiempo", "hora", "seconds", "secs", "sec", "minutes", "hours", "millis", "micros", "t", "ts",
)  # fmt: skip
DATES = ("date", "day", "datum", "fecha")
_ROLES = {
    "tag": (
        "tag", "tagname", "tagpath", "varname", "field", "signal", "variable", "point", "pointname", "channel",
        "parameter", "attribute", "metric", "series", "sensor", "name", "path", "measurement", "item", "topic",
    ),
    "value": ("value", "varvalue", "floatvalue", "intvalue", "val", "reading", "wert", "valeur"),
}  # fmt: skip
_SPELLED_UNITS = {
    **TIME_UNITS,
    **dict.fromkeys(("sec", "secs", "second", "seconds", "sek", "sekunden"), 1.0),
    **dict.fromkeys(("mins", "minute", "minutes", "minuten"), 60.0),
    **dict.fromkeys(("hr", "hrs", "hour", "hours", "std", "stunden"), 3600.0),
    **dict.fromkeys(("msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("μs", "usec", "micros", "microseconds"), 1e-6),
    "days": 86400.0,
}
# Units of one kind, which a log and a plant may differ in.
_SCALES = (
    ("c", "f", "k"), ("km", "m", "cm", "mm", "μm", "in", "ft"), ("kv", "v", "mv"), ("ka", "a", "ma", "μa"),
    ("w", "kw", "mw", "hp"), ("j", "kj", "mj", "wh", "kwh"), ("n", "kn", "lbf"), ("nm", "knm", "mnm"),
    ("t", "kg", "g", "lb"), ("m3", "l", "ml", "gal"), ("ms", "mms", "kmh", "mph"), ("rad", "deg"),
    ("rads", "degs", "rpm", "1min", "umin", "rps", "hz"), ("moll", "mmoll", "molm3", "gl", "mgl", "ppm"),
    ("pa", "hpa", "kpa", "mpa", "bar", "mbar", "psi", "atm"),
    ("m3s", "m3h", "ls", "lmin", "lh", "mls", "mlmin", "gpm", "kgs", "kgh", "th"),
)  # fmt: skip
_ASIDE = re.compile(r"\s*(\(.*\)|\[.*\]|\{.*\}|[/,].*|\sin\s.*|\s?°.*|%)\s*$")
_SUFFIX = re.compile(r"[\s_.]+([CKVWm]|(?i:deg_?[CF]|pct|percent|volts?|[cm]m|k?pa|m?bar|psi|rpm|pv|valuey?))_*$")


@functools.lru_cache(maxsize=4096)
def folded(title: str) -> str:
    """A header without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", title).casefold())


@functools.lru_cache(maxsize=4096)
def bare(title: str) -> str:
    """A header without a unit after it, as in "T1 (°C)", and without a comment sign before it."""
    return _ASIDE.sub("", " ".join(unicodedata.normalize("NFKC", title[:200]).lstrip(" #").split()))


def _stem(title: str) -> str:
    """A header as in "T1_degC" or "T1.PV", down to its name."""
    return folded(_SUFFIX.sub("", bare(title)))


def _leaf(title: str) -> str:
    """The last part of a path such as "[default]Rig/T1" or "RIG.T1.PV"."""
    path = _SUFFIX.sub("", re.sub(r"\s*[(\[{][^(\[{]*[)\]}]$", "", title[-200:]))
    return folded(re.split(r"[./\\|:\]]", path)[-1])


_RULES: tuple[Callable[[str], str], ...] = (
    str.strip,
    lambda title: bare(title).removeprefix("'"),
    folded,
    lambda title: folded(bare(title)),
    _stem,
    _leaf,
)


def seconds_in(text: str) -> float | None:
    """The unit of time that a header or a cell in a row of units ends in, in seconds."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", text))
    words = re.findall(r"[^\W\d_]+", spaced.casefold())
    return _SPELLED_UNITS.get(words[-1]) if words and not re.search(r"[:+]|(?<![\w.])\d", text) else None


def time_name(plant: Plant) -> str:
    """What the time is called among a plant's signals."""
    return next(name for name in ("time", "t", "timestamp", "row_time") if name not in (*plant.inputs, *plant.outputs))


def called(header: Sequence[str], names: Sequence[str], taken: Collection[int] = ()) -> list[int]:
    """The columns that have one of `names`, in their order, perhaps followed by a unit of time or "UTC"."""
    found = []
    for i, title in enumerate(header):
        word = folded(bare(title))
        stems = {word.removesuffix(ending) for ending in (*_SPELLED_UNITS, "utc", "local") if word.endswith(ending)}
        # After a single letter only a separate word is a unit: "t_ms" is the time, but "Th" is a temperature.
        forms = {word, *(stem for stem in stems if len(stem) > 1 or re.search(r"\w[_ ]\w", bare(title)))}
        if i not in taken and (known := forms.intersection(names)):
            found.append((min(map(names.index, known)), not title.islower(), i))
    return [i for *_, i in sorted(found)]


class Matcher:
    """Finds a plant's signals among headers. `columns` gives the header of any that is not simply its name."""

    def __init__(self, plant: Plant, columns: Mapping[str, str] | None) -> None:
        if not isinstance(plant, Plant):
            raise InputError(f"A log is read for a Plant, as in read_log(path, plant), not for {plant!r:.80}.")
        self.signals, self.clock = (*plant.outputs, *plant.inputs), time_name(plant)
        self.given, self._units = {name: str(title) for name, title in (columns or {}).items()}, dict(plant.units)
        if "t" in self.given and "t" not in self.signals:
            self.given[self.clock] = self.given.pop("t")
        for name in self.given:
            position(name, [self.clock, *self.signals, *_ROLES], "signal in the column settings:")

    def score(self, header: Sequence[str]) -> float:
        """The share of the signals that `header` has, or 1 for a long table's; a little more if it has a time too."""
        share = 1.0 if self.is_long(header) else self.share(header)
        return share + 0.001 * (share == 1 and self._is_timed(header))

    def share(self, titles: Sequence[str]) -> float:
        """The share of the signals that are among `titles`."""
        return sum(map(bool, self._candidates(titles, self.signals).values())) / len(self.signals)

    def is_long(self, header: Sequence[str]) -> bool:
        """Whether the columns are a time, a tag and a value, and not the signals."""
        return all(self.role(header, role) for role in _ROLES) and self._is_timed(header) and self.share(header) < 1

    def role(self, header: Sequence[str], role: str) -> list[int]:
        """The columns that may hold a long table's "tag" or "value"."""
        given = role in self.given and role not in self.signals
        return self._candidates(header, [role])[role] if given else called(header, _ROLES[role])

    def times(self, header: Sequence[str], taken: Collection[int], source: str) -> list[int]:
        """The columns that may hold the time, the likeliest first."""
        if self.clock not in self.given:
            return called(header, CLOCKS, taken)
        if not (found := self._candidates(header, [self.clock])[self.clock]):
            raise InputError(f"{source} has no column {self.given[self.clock]!r}; it has: {listed(header)}.")
        if found[0] in taken:
            raise InputError(f"{source}: {header[found[0]]!r} is a signal's column, so it cannot be the time too.")
        return found

    def match(self, titles: Sequence[str], source: str, what: str = "column") -> dict[str, int]:
        """The place of every signal among `titles`."""
        found = self._candidates(titles, self.signals)
        for name, places in found.items():
            if len(places) > 1:
                raise InputError(
                    f"{source} has several {what}s for {name}: {listed(titles[i] for i in places)}. Rename one, "
                    f"or choose with --column {name}=HEADER."
                )
        if lacking := [name for name, places in found.items() if not places]:
            raise InputError(
                f"{source} has no {what} for {', '.join(self.given.get(name, name) for name in lacking)}; it has: "
                f"{listed(titles)}. Name the right one with --column {lacking[0]}=HEADER, or in Python with "
                f"columns={{{lacking[0]!r}: HEADER}}. A log is one table with a header line and a {what} per signal, "
                "so join first any signals that have files of their own."
            )
        for name, (place,) in found.items():
            if not any(rule(titles[place]) in self._accepted(name, rule) for rule in _RULES[:-1]):
                warn(f"{source}: {titles[place]!r:.80} is taken for {name}. If it is not, say --column {name}=HEADER.")
            self.check_unit(name, titles[place][len(_SUFFIX.sub("", bare(titles[place]))) :], source)
        return {name: places[0] for name, places in found.items()}

    def check_unit(self, name: str, unit: str, source: str) -> None:
        """Warn if a log gives a signal in a unit that is plainly not the plant's."""
        declared = self._units.get(name, "")
        theirs, own = (re.sub("^deg(?=[cfk]$)", "", folded(text.removeprefix(" in "))) for text in (unit, declared))
        if theirs != own and any(theirs in scale and own in scale for scale in _SCALES):
            warn(
                f"{source} gives {name} in {listed([unit.strip(' ()[]/,_.')])}, but the plant has it in "
                f"{declared}. The numbers are not converted."
            )

    def _is_timed(self, header: Sequence[str]) -> bool:
        if self.clock in self.given:
            return bool(self._candidates(header, [self.clock])[self.clock])
        return bool(called(header, (*CLOCKS, *DATES)))

    def _accepted(self, name: str, rule: Callable[[str], str]) -> set[str]:
        wanted = self.given.get(name, name).strip()
        return ({wanted, spreadsheet_text(wanted)} if rule in _RULES[:2] else {folded(wanted)}) - {""}

    def _candidates(self, titles: Sequence[str], names: Sequence[str]) -> dict[str, list[int]]:
        """Each name's places by the strictest rule that finds any, among those not claimed by a stricter one."""
        found: dict[str, list[int]] = {name: [] for name in names}
        for rule in _RULES:
            claimed = {i for places in found.values() for i in places}
            lacking = [name for name in names if not found[name]]
            forms = [(i, rule(title)) for i, title in enumerate(titles) if lacking and i not in claimed]
            for name in lacking:
                accepted = self._accepted(name, rule)
                places = [i for i, form in forms if form in accepted]
                # A lone "t" is the time, even for a plant that has a temperature T.
                lone_t = name == "T" and rule not in _RULES[:2] and called(titles, CLOCKS) == places
                found[name] = [] if lone_t else places
        return found
