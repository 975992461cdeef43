"""Records, from JSON lines or from Python, as the rows of a table whose header is their keys."""

import itertools
import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.io.reading.cells import has_clock
from jaxfdd.io.reading.headers import CLOCKS, ROLES, called, folded
from jaxfdd.io.reading.matching import Matcher
from jaxfdd.io.reading.tables import TEXT, RawTable, cell_text

Record = dict[str, str]
"""The cells of one row, by their titles."""
NumberedRecord = tuple[int, Record]
"""A record after the number of its line."""

# Objects of these names only group what is in them, so the name is no part of a title.
_ENVELOPES = {
    "body", "data", "fields", "header", "inputs", "measurements", "meta", "metadata", "metrics", "outputs", "payload",
    "readings", "reported", "sensors", "signals", "state", "tags", "value", "values",
}  # fmt: skip
_QUALITIES = ("quality", "qualitycode", "statuscode", "status", "q")  # The surest first.
_VALUES = ("value", "val")
_EXACT_WHOLE = 2.0**53


def records_in(content: object, matcher: Matcher, place: str) -> list[Record]:
    """The records in a mapping, in a list of them, or in the JSON of either. `place` says where that stands."""
    try:
        if isinstance(content, str | bytes | bytearray):
            content = _parsed(content)
        objects: Sequence[Any] = content if isinstance(content, list | tuple) else [content]
        if not all(isinstance(each, Mapping) for each in objects):
            raise InputError("it is not an object with keys and values")
        return [_record(part, matcher) for each in objects for part in _parts(each)]
    except RecursionError:
        raise InputError(f"{place}: it is nested too deeply.") from None
    except InputError as error:
        raise InputError(f"{place}: {error}.") from None


def table_of(head: RawTable, records: Sequence[NumberedRecord], places: Collection[int]) -> RawTable:
    """The cells that `records` have in `places` of a header. One whose key is absent is empty."""
    columns = {i: np.array([record.get(head.header[i], "") for _, record in records], TEXT) for i in places}
    return head._replace(columns=columns, lines=np.array([number for number, _ in records], int))


def head_of(source: str, header: Iterable[str], records: Sequence[NumberedRecord]) -> RawTable:
    """All the cells of `records`, from which the columns are matched."""
    empty = RawTable(source, list(header), {}, np.empty(0, int))
    return table_of(empty, records, range(len(empty.header)))


def _parsed(text: str | bytes | bytearray) -> object:
    text = text if isinstance(text, str) else text.decode("utf-8-sig", errors="replace")
    # An array may be written with an object to a line.
    text = text.strip().removesuffix(",")
    if text in ("", "[", "]") or text.startswith("#"):
        return []
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"it is not JSON ({getattr(error, 'msg', 'a number is too long')})") from None


def _parts(content: Mapping[object, object]) -> list[Mapping[object, object]]:
    """One object for each reading in a batch, which inherits the batch's other keys. Else the object itself."""
    for key, items in content.items():
        if isinstance(items, list) and items and all(map(_is_tagged, items)):
            shared = {other: value for other, value in content.items() if other != key}
            return [shared | dict(item) for item in items]
    return [content]


def _is_tagged(item: object) -> bool:
    return isinstance(item, Mapping) and all(called(list(map(str, item)), names) for names in ROLES.values())


def _record(content: Mapping[object, object], matcher: Matcher) -> Record:
    own_times: list[str] = []
    cells = dict(_cells(content, (), own_times, {*matcher.signals, *matcher.given.values()}))
    record: Record = {}
    # Where two would have one title, the outer one gets it.
    for path in sorted(cells, key=len):
        whole = ".".join(path)
        short = ".".join([*itertools.dropwhile(lambda key: folded(key) in _ENVELOPES, path[:-1]), path[-1]])
        is_asked_for = whole.removesuffix(".quality") in matcher.given.values()
        record[whole if is_asked_for or short in record else short] = cells[path]
    if own_times and not matcher.is_timed(list(record)):
        record[matcher.clock] = max(own_times, key=lambda time: (len(re.split(r"\D", time)[0]), time))
    return record


def _cells(
    content: object, path: tuple[str, ...], own_times: list[str], named: Collection[str]
) -> Iterator[tuple[tuple[str, ...], str]]:
    """Every value with the keys that lead to it. The stamps of single signals go to `own_times`.

    A key that the plant or the user has `named` stays as it is.
    """
    if not isinstance(content, Mapping):
        yield path, _cell(content)
        for number, item in enumerate(content if isinstance(content, list | tuple) else ()):
            yield from _cells(item, (*path[:-1], f"{path[-1]}[{number}]"), own_times, named)
        return
    fields = {_cell(key): value for key, value in content.items()}
    keys = {folded(key): key for key in fields}
    value = next((keys[name] for name in _VALUES if name in keys), None)
    quality = next((keys[name] for name in _QUALITIES if name in keys), None)
    # Without a value beside it, a "q" or a "status" may be anything.
    if quality is not None and (value is not None or folded(quality) not in ("q", "status")):
        fields[quality if quality in named else "quality"] = _quality(fields.pop(quality))
    # As in {"T1": {"value": 20.5}}.
    if value is not None and path and (path[-1] in named or folded(path[-1]) not in _ENVELOPES):
        if ".".join((*path, value)) in named:  # Its quality is found by the title that the value has.
            path = (*path, value)
        yield from _cells(fields.pop(value), path, own_times, named)
        stamps = [key for key in fields if called([key], CLOCKS) or has_clock(_cell(fields[key])[:100])]
        own_times += filter(None, [_cell(fields.pop(key)) for key in stamps][:1])
    for key, inner in fields.items():
        yield from _cells(inner, (*path, key), own_times, named)


def _quality(mark: object) -> object:
    """A quality as a historian's column has it."""
    if isinstance(mark, Mapping):  # OPC UA gives a code, and perhaps its name.
        return next(iter(mark.values()), None)
    if isinstance(mark, bool | np.bool_):
        return "good" if mark else "bad"
    return mark


def _cell(value: object) -> str:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]")
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < _EXACT_WHOLE:
        value = int(value)  # A code or an id is the same with ".0".
    # JSON can spell half a character, which NumPy refuses.
    return cell_text(value).encode(errors="replace").decode()
