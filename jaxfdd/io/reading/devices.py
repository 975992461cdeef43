"""Noticing that a table holds the rows of several devices, and choosing among them."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxfdd.errors import InputError
from jaxfdd.io.reading.cells import is_label
from jaxfdd.io.reading.headers import bare, folded
from jaxfdd.io.reading.matching import column_numbered
from jaxfdd.io.reading.tables import ABSENT, RawTable, Unusable, coded, is_filled, listed, quoted, warn
from jaxfdd.io.reading.values import cleaned

Where = Mapping[str, object] | Mapping[int, object] | Mapping[str | int, object]
"""For a header or a column's number, the value, or the list of values, that the rows to be read have there."""

_DEVICES = (
    "device|dev|unit|node|host|station|site|asset|machine|equipment|instrument|logger|meter|rig|plant|location|room|"
    "vehicle|turbine|inverter|serial|sn|mac|imei|deveui|address|source|gerät|anlage|appareil"
)
_PARTS = "sensor|probe|channel|tank|pump|motor|engine|cell|battery|module|board|line|well|entity|client|slave|tag"
_IDENTIFIER = "id|name|no|nr|num|number|serial|code|address"
_OF_DEVICES = re.compile(rf"({_DEVICES})({_IDENTIFIER})*|({_PARTS})({_IDENTIFIER})+")
# With numbers under it, such a title is likelier to be that of a reading.
_OF_NAMES = re.compile(rf"{_PARTS}|name|id")
_OF_STEPS = re.compile(r"(step|mode)(type|name|index|id|no)?")  # They follow one another, even if their times restart.
_ADDRESS = re.compile(r"\d+(\.\d+){3}|(?=.*[a-f])[\da-f:-]{8,}", re.IGNORECASE)  # An IP or a hardware address.
_STATES = {"on", "off", "true", "false", "open", "closed", "running", "stopped", "ok", "good", "yes", "no"}
_MOST_WATCHED, _MOST_IDS = 6, 8
_TELLING_ROWS = 24  # Enough for three turns of the most devices that an "id" is taken to have.
# Of the steps from row to row, the share at which the device changes. Strict turns give 1, and two in random order 0.5.
_IN_TURN = 0.3
# A mode moves a reading gradually. A change of device moves it so many times as far as a usual step, time after time.
_ZIGZAG, _ZIGZAG_SHARE, _ZIGZAG_CHANGES = 3, 0.1, 8


class Devices:
    """Keeps the rows that `where` asks for, and watches the other columns that could tell devices apart."""

    def __init__(self, head: RawTable, used: Collection[int], where: Where | None) -> None:
        if not isinstance(where, Mapping | None):
            raise InputError(f"where must be like {{'device': 'A'}}, not {where!r:.80}.")
        self._wanted = {_place(head, str(title)): _spellings(values) for title, values in (where or {}).items()}
        ranks = {i: _suspicion(head, i) for i in head.columns if i not in used and i not in self._wanted}
        self.watched = sorted((i for i in ranks if ranks[i]), key=lambda i: -ranks[i])[:_MOST_WATCHED]
        self._header = head.header
        self.needed = {*self._wanted, *self.watched}

    def chosen(self, table: RawTable, *, whole: bool) -> RawTable:
        """The rows that were asked for. A `whole` table must have some."""
        for place, wanted in self._wanted.items():
            cells, codes = coded(table.columns[place])
            kept = np.array([_spelled(cell) in wanted for cell in cells], bool)[codes]
            if whole and not kept.any():
                raise Unusable(
                    f"{table.source} has no row with {listed(sorted(wanted))} under {table.header[place]!r}, only: "
                    f"{listed(cells[:100])}. Give one of these to --where."
                )
            table = table.rows(kept)
        return table

    def check(
        self,
        table: RawTable,
        t: Float[np.ndarray, " rows"],
        readings: Float[np.ndarray, " rows"],
        dt: float,
        *,
        doubts: bool = True,
    ) -> None:
        """Refuse, or warn of, one signal's `readings` at the times `t` if they seem to come from several devices."""
        rows = np.flatnonzero(~np.isnan(readings) & ~np.isnan(t))
        rows = rows[np.argsort(t[rows], kind="stable")]
        for place in list(self.watched):
            column = table.columns[place]
            own = rows[is_filled(column)[rows]]
            if not len(own) or (column == column[0]).all():
                continue
            names, codes = coded(column[own])
            title, worded = table.header[place], _are_words(names)
            if not 2 <= len(names) <= len(own) / 2 or not (_are_identifiers(names) or _are_dotted_ids(title, names)):
                continue
            # An "id" with many numbers counts rows or packets.
            titled = _is_titled(title, worded) or (folded(title) == "id" and len(names) <= _MOST_IDS)
            titled = titled and _are_identifiers(names)  # Under "meter", 1.1 and 1.2 may as well be readings.
            shared, in_turn, mixed = _signs(codes, t[own], readings[own], dt)
            option = f"--where {quoted(f'{title if table.named else place + 1}={names[0]}')}"
            found = f"{table.source}: the column {title!r:.60} has {len(names):,} values ({listed(names[:6])})"
            if (titled and (shared or in_turn or mixed)) or (worded and shared):
                raise Unusable(
                    f"{found}, whose rows run side by side. Read one device at a time, as with {option}. To merge "
                    "them all the same, give --where for each."
                )
            if doubts and (titled or mixed):
                warn(f"{found}. Their rows are merged. If they are several devices, choose one, as with {option}.")
                self.watched.remove(place)

    def differ(self, lines: Sequence[RawTable], *, titled: bool = True) -> bool:
        """Whether single `lines` differ in a watched column: any, or one that is `titled` as a device's."""
        for place in self.watched:
            names = {str(line.columns[place][0]) for line in lines if place in line.columns}
            if len(names) > 1 and (not titled or _is_titled(self._header[place], _are_words(names))):
                return True
        return False


def _signs(
    codes: Int[np.ndarray, " rows"], t: Float[np.ndarray, " rows"], readings: Float[np.ndarray, " rows"], dt: float
) -> tuple[bool, bool, bool]:
    """Whether rows of different `codes` share their times, whether they take turns, and whether they mix oddly."""
    change, steps = np.diff(codes) != 0, np.diff(t)
    order = np.argsort(codes, kind="stable")
    within = np.diff(codes[order]) == 0
    own_steps = np.diff(t[order])[within]
    own_moves = abs(np.diff(readings[order]))[within]
    # Where one step hands over to the next, both may have a row for that time. No other change is near it then.
    alone = np.convolve(np.pad(change, 2).astype(int), np.ones(5, int), "valid") == 1
    clashes = change & (steps == 0) & ~alone
    shared = clashes.sum() >= 2 and clashes.sum() >= 0.5 * change.sum() and np.mean(own_steps == 0) < 0.1
    # Each device comes back again and again, whereas a mode or a step lasts.
    if change.sum() < max(5, 2 * codes.max() + 1):
        return bool(shared), False, False
    regular = np.quantile(own_steps, 0.1) >= 0.75 * np.median(own_steps) >= 0.5 * dt
    crowded = regular and change.mean() > 0.5 and np.median(steps) < 0.75 * dt
    moves, often = np.abs(np.diff(readings)), change.mean() > _ZIGZAG_SHARE and change.sum() >= _ZIGZAG_CHANGES
    zigzag = often and np.median(moves[change]) > _ZIGZAG * np.mean(own_moves)
    return bool(shared), bool(change.mean() > _IN_TURN), bool(crowded or zigzag)


def _suspicion(head: RawTable, place: int) -> int:
    """How much a column is worth keeping, to judge from its first rows: from 0, not at all, to 3."""
    names, codes = coded(head.columns[place][is_filled(head.columns[place])])
    worded = bool(names) and _are_words(names)
    if (place < head.levels and not head.header[place]) or _OF_STEPS.fullmatch(folded(head.header[place])):
        return 0
    if not _are_identifiers(names):
        return int(_are_dotted_ids(head.header[place], names))
    if _is_titled(head.header[place], worded) or folded(head.header[place]) == "id":
        return 3
    if len(codes) < _TELLING_ROWS:
        return 2 if len(names) > 1 and worded else int(bool(names))
    if len(names) > len(codes) / 2:
        return 0
    # Devices that take turns come back after equally many rows.
    order = np.argsort(codes, kind="stable")
    waits = np.diff(order)[np.diff(codes[order]) == 0]
    return 2 if len(names) > 1 and np.mean(waits == len(names)) > 0.5 else int(worded)


def _are_identifiers(names: list[str]) -> bool:
    """Whether cells could name devices, which neither fractions nor states do."""
    fractions = any(re.fullmatch(r"[+-]?\d*[.,]\d+(e[+-]?\d+)?", _spelled(name)) for name in names[:100])
    return not fractions and not (names and {name.casefold() for name in names} <= _STATES)


def _are_dotted_ids(title: str, names: list[str]) -> bool:
    """Whether a few cells such as 1.1 and 1.2 stand under a device's title, as addresses on a bus do."""
    dotted = len(names) <= _MOST_IDS and all(
        re.fullmatch(r"\d+(\.\d+)?", _spelled(name).removesuffix("e0")) for name in names
    )
    return dotted and _is_titled(title, worded=False)


def _are_words(names: Collection[str]) -> bool:
    return all(is_label(name) or _ADDRESS.fullmatch(name) for name in names)


def _is_titled(title: str, worded: bool) -> bool:
    word = folded(bare(title))
    return bool(_OF_DEVICES.fullmatch(word) or (worded and _OF_NAMES.fullmatch(word)))


def _place(head: RawTable, title: str) -> int:
    found = [i for i, each in enumerate(head.header) if each == title]
    found = found or [i for i, each in enumerate(head.header) if folded(title) in (folded(each), folded(bare(each)))]
    if not found and re.fullmatch(r"[0-9]{1,9}", title):
        found = column_numbered(head, int(title))
    if len(found) != 1:
        count = "several columns" if found else "no column"
        raise Unusable(f"{head.source} has {count} {title!r} for --where; it has: {listed(head.header)}.")
    return found[0]


def _spellings(values: object) -> set[str]:
    return {_spelled(str(each)) for each in (values if isinstance(values, list | tuple | set) else [values])}


def _spelled(cell: str) -> str:
    """A cell in which 7 is not "7.0", whichever source it came from."""
    return "" if cell == ABSENT else re.sub(r"^(\d+)\.0+(e0)?$", r"\1", cleaned(cell))
