"""Putting signals that have times of their own on common rows, dt apart.

A plant from `identify` knows nothing of the time within its steps, neither when it is fitted nor when it is watched.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxfdd.io.reading.tables import warn
from jaxfdd.model.logs.log import Log, as_read, assumptions_of, held_by_reader
from jaxfdd.model.plant import Plant

JITTER = 0.25
"""A gap within this share of the usual one is regular; a lost row doubles it."""


def on_whole_steps(log: Log, plant: Plant, source: object) -> Log:
    """The log at the times of its slowest output that keeps up with dt, if other signals have rows between these."""
    dt = plant.dt
    t, measured = log.t, ~np.isnan(log.y)
    partial = ~measured[:, measured.any(axis=0)].all(axis=1)
    between = (np.diff(t) < (1 - JITTER) * dt) & (partial[1:] | partial[:-1])
    if not between.any():
        return log
    clocks = [own for read in measured.T if len(own := np.unique(t[read])) > 1 and _gap(own) <= (1 + JITTER) * dt]
    if not clocks:
        return log
    slowest = max(clocks, key=_gap)
    steps = _continued(slowest[:: max(1, round(dt / _gap(slowest)))], t, dt)
    if len(steps) >= len(t):
        return log
    note = (
        f"{'The data frame' if hasattr(source, 'columns') else source} has signals at times of their own, and a plant "
        f"from identify takes only whole steps. So they are put on rows {dt:g} apart: outputs are interpolated, and "
        "inputs averaged."
    )
    warn(note)
    y = np.column_stack(
        [_read_at(steps, t[own], values[own], dt) for values, own in zip(log.y.T, measured.T, strict=True)]
    )
    u = np.array([_mean_from(steps, t, values, dt) for values in log.u.T]).reshape(-1, len(steps)).T
    stamps = None if log.stamps is None else log.stamps[_nearest(steps, t)]
    missing = np.array([_mean_from(steps, t, rows.astype(float), dt) > 0 for rows in held_by_reader(plant, log).T])
    whole = dataclasses.replace(log, t=steps, y=y, u=u, stamps=stamps)
    return as_read(whole, [*assumptions_of(log), note], missing.reshape(-1, len(steps)).T.astype(bool))


def _gap(t: Float[np.ndarray, " rows"]) -> float:
    return float(np.median(np.diff(t)))


def _nearest(steps: Float[np.ndarray, " steps"], t: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " steps"]:
    return np.searchsorted((t[1:] + t[:-1]) / 2, steps)


def _continued(
    known: Float[np.ndarray, " known"], t: Float[np.ndarray, " rows"], dt: float
) -> Float[np.ndarray, " steps"]:
    """The `known` times, and others dt apart where the log goes on without them, as when that sensor is out."""
    last = known[np.maximum(np.searchsorted(known, t, "right") - 1, 0)]
    others = np.unique(last + dt * np.round((t - last) / dt))
    apart = np.abs(others - known[_nearest(others, known)]) > dt / 2
    return np.union1d(known, others[apart & (others >= t[0]) & (others <= t[-1] + JITTER * dt)])


def _read_at(
    steps: Float[np.ndarray, " steps"], t: Float[np.ndarray, " rows"], values: Float[np.ndarray, " rows"], dt: float
) -> Float[np.ndarray, " steps"]:
    """An output between two readings that follow each other; else a reading within half a step; else NaN."""
    if not len(t):
        return np.full(len(steps), np.nan)
    nearest, following = _nearest(steps, t), np.searchsorted(t, steps)
    across = np.diff(t, prepend=-np.inf, append=np.inf)[following]
    alone = np.where(np.abs(t[nearest] - steps) < dt / 2, values[nearest], np.nan)
    return np.where(across <= (1 + 2 * JITTER) * dt, np.interp(steps, t, values), alone)


def _mean_from(
    steps: Float[np.ndarray, " steps"], t: Float[np.ndarray, " rows"], values: Float[np.ndarray, " rows"], dt: float
) -> Float[np.ndarray, " steps"]:
    """The mean of a held input from each step to the next. It is NaN if the input is so for any of that time."""
    edges = np.union1d(t[t > steps[0]], np.r_[steps, steps[-1] + dt])
    held = values[np.searchsorted(t, edges[:-1], "right") - 1]
    first = np.searchsorted(edges, steps)
    # Only the changes are averaged, so that an input that stands still keeps its very value.
    changes = held - np.repeat(held[first], np.diff(first, append=len(held)))
    lengths = np.diff(edges)
    return held[first] + np.add.reduceat(changes * lengths, first) / np.add.reduceat(lengths, first)
