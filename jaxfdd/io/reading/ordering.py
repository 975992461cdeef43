"""Putting a log's rows in order of time."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfdd.errors import InputError
from jaxfdd.io.reading.layout import DataRows
from jaxfdd.io.reading.stamps import Stamps, runs_backwards
from jaxfdd.io.reading.tables import RawTable, warn
from jaxfdd.model.plant import Plant

# A row may be out of order by this many typical gaps. More is a clock that was reset, which sorting would hide.
_DISORDER = 10


def _is_habit(clashes: int, rows: int) -> bool:
    """Whether stamps repeat too often for a logger's hiccups, which are taken to touch a tenth of its rows at most."""
    return clashes > max(2, 0.1 * rows)


def _timed(table: RawTable, stamps: Stamps, valued: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " timed"]:
    """The rows that have a time. One that has values but no time is refused."""
    timeless = np.isnan(stamps.t)
    if (orphans := np.flatnonzero(timeless & valued)).size or timeless.all():
        row = orphans[0] if orphans.size else 0
        raise InputError(
            f"{table.place(row)} has no time. Mend it, or delete it if it is a total or a remark. If the rows are one "
            "dt apart, --column time=none ignores the times."
        )
    return np.flatnonzero(~timeless)


def in_order(
    table: RawTable, stamps: Stamps, values: Float[np.ndarray, "rows signals"], dt: float
) -> tuple[Stamps, Float[np.ndarray, "kept signals"]]:
    """The rows from oldest to newest, without exact repeats."""
    rows = _timed(table, stamps, ~np.isnan(values).all(axis=1))
    if runs_backwards(stamps.t[rows]):
        rows = rows[::-1]
    steps = np.diff(stamps.t[rows])
    if (steps < 0).any():
        # Exports that overlap repeat whole rows, however far back.
        comparable = np.nan_to_num(values, nan=np.inf)
        content = np.column_stack([stamps.t, comparable])[rows]
        _, firsts = np.unique(content, axis=0, return_index=True)
        rows = rows[np.sort(firsts)]
        steps = np.diff(stamps.t[rows])
    if (steps < 0).any():
        worst = int(np.argmin(steps))
        times = stamps.t[rows]
        is_first_time = times[1:] == times[0]
        restarts = np.count_nonzero((steps < 0) & is_first_time)
        if -steps[worst] > _DISORDER * np.median(np.abs(steps)) or restarts > 1:
            raise InputError(
                f"{table.place(rows[worst + 1])}: the time goes backwards. If it starts again with each step, name a "
                "column that runs on with --column time=HEADER, or say time=none if rows are one dt apart. If another "
                "device's rows begin there, choose one with --where HEADER=VALUE. Otherwise split the log, or sort it."
            )
        warn(f"{table.source}: {np.sum(steps < 0):,} row(s) were out of order, and have been sorted.")
        rows = rows[np.argsort(stamps.t[rows], kind="stable")]
    ordered = values[rows]
    missing = np.isnan(ordered)
    same = (ordered[1:] == ordered[:-1]) | (missing[1:] & missing[:-1])
    if (spread := _spread(stamps.t[rows], dt)) is not None:
        _tell_of_spreading(table, stamps.t[rows], spread)
        return stamps.rows(rows)._replace(t=spread), values[rows]
    rows = rows[np.r_[True, (np.diff(stamps.t[rows]) > 0) | ~same.all(axis=1)]]
    clashes = (np.diff(stamps.t[rows]) == 0) & (np.abs(np.diff(values[rows], axis=0)) > 0).any(axis=1)
    if _is_habit(int(clashes.sum()), len(rows)):
        warn(
            f"{table.place(rows[np.argmax(clashes) + 1])}: {clashes.sum():,} rows have other values for the time of "
            "the row before. If they are from several devices, choose one with --where HEADER=VALUE."
        )
    return stamps.rows(rows), values[rows]


def _spread(t: Float[np.ndarray, " rows"], dt: float) -> Float[np.ndarray, " rows"] | None:
    """Finer times for stamps that are coarser than the sampling, as when a spreadsheet has dropped the seconds."""
    ticks, first, counts = np.unique(t, return_index=True, return_counts=True)
    # The first and last ticks are seldom full.
    usual = float(np.median(counts[1:-1]) if len(ticks) > 2 else counts.max())
    tick = float(np.median(np.diff(ticks))) if len(ticks) > 1 else np.inf
    if usual <= 1 or tick <= 1.5 * dt:
        return None
    if len(ticks) < 3:
        usual = max(usual, tick / dt if np.isfinite(tick) else 0)
        tick = min(tick, usual * dt)
    slots = np.maximum(counts, np.where(np.isin(np.arange(len(ticks)), (0, len(ticks) - 1)), np.round(usual), 0))
    place = np.arange(len(t)) - np.repeat(first, counts)
    place[: counts[0]] += int(slots[0] - counts[0])
    return t + tick * place / np.repeat(slots, counts)


def _tell_of_spreading(table: RawTable, t: Float[np.ndarray, " rows"], spread: Float[np.ndarray, " rows"]) -> None:
    most, gap = np.unique(t, return_counts=True)[1].max(), np.median(np.diff(spread))
    warn(f"{table.source}: {most:,} rows share a stamp. They are spread evenly, {gap:.3g} apart.")


def _each_spread(
    layout: DataRows, t: Float[np.ndarray, " rows"], values: Float[np.ndarray, " rows"], dt: float
) -> Float[np.ndarray, " rows"]:
    """The times of a long table, with each signal's spread over its stamps if they are coarser than the sampling."""
    finer, coarse = t.copy(), None
    for number in range(len(layout.places.values)):
        rows = np.flatnonzero((layout.series == number) & ~np.isnan(t))
        rows = rows[::-1] if runs_backwards(t[rows]) else rows
        rows = rows[np.argsort(t[rows], kind="stable")]
        if len(rows) > 1 and (spread := _spread(t[rows], dt)) is not None:
            finer[rows] = np.round(spread, 12)
            # Rows that only repeat each other are of exports that overlap.
            changes = np.diff(values[rows])
            is_same_time = np.diff(t[rows]) == 0
            clashes = is_same_time & (np.abs(changes) > 0)
            coarse = rows if _is_habit(int(clashes.sum()), len(rows)) else coarse
    if coarse is None:
        return t
    _tell_of_spreading(layout.table, t[coarse], finer[coarse])
    return finer


def merged(
    layout: DataRows, stamps: Stamps, readings: list[Float[np.ndarray, " _rows"]], plant: Plant
) -> tuple[Stamps, Float[np.ndarray, "times signals"]]:
    """Signals with times of their own, as a row for every time at which one of them was recorded."""
    table, places, _, series = layout
    assert series is not None
    flat = np.empty(len(series))
    for number, own in enumerate(readings):
        flat[series == number] = own
    rows = _timed(table, stamps, ~np.isnan(flat))
    stamps = stamps._replace(t=_each_spread(layout, stamps.t, flat, plant.dt))
    t, first, row_of = np.unique(stamps.t[rows], return_index=True, return_inverse=True)
    values = np.full((len(t), len(readings)), np.nan)
    for number, name in enumerate(places.values):
        mine = (series[rows] == number) & ~np.isnan(flat[rows])
        values[row_of[mine], number] = flat[rows[mine]]
        if len(lost := rows[mine][values[row_of[mine], number] != flat[rows[mine]]]):
            clash = f"{table.place(lost[0])}: {name} has different values for one time, in {len(lost):,} case(s)."
            if _is_habit(len(lost), int(mine.sum())):
                raise InputError(
                    f"{clash} If they are from several devices, choose one with --where HEADER=VALUE. If the stamps "
                    f"are coarser than the sampling, dt must be the time between readings, not {plant.dt:g}."
                )
            warn(f"{clash} The last is used.")
    return stamps.rows(rows[first]), values
