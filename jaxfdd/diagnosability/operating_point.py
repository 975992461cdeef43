"""Where `check` linearises a plant: at one point, and along the course of a scenario or a log."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfdd.errors import InputError, raise_on_failure
from jaxfdd.filters.gaussian import EKF
from jaxfdd.model.analysis.linearise import operating_inputs
from jaxfdd.model.logs.calendars import Calendar
from jaxfdd.model.logs.log import Log
from jaxfdd.model.plant import Plant, derived
from jaxfdd.running.block import default_inputs
from jaxfdd.running.driver import checked_log
from jaxfdd.running.pieces import BRIEF, joined, run_pieces
from jaxfdd.simulation.injections import Uniform
from jaxfdd.simulation.scenario import Scenario, default_onset, onset_of
from jaxfdd.simulation.simulate import MOST_STORED_ROWS, bind, recorded_rows

MOST_FOLLOWED_ROWS = 10_000
"""How far a course is followed, before the onset and after it."""


class Course(NamedTuple):
    """The rows that a healthy plant goes through, and the one at which faults would start."""

    x: Float[np.ndarray, "rows states"]
    u: Float[np.ndarray, "rows inputs"]
    t: Float[np.ndarray, " rows"]
    status: Int[np.ndarray, " rows"]
    onset: int


class Operation(NamedTuple):
    """How a plant is run, for `check`."""

    working: Plant  # With the operating point as its x0 and u0.
    course: Callable[[], Course] | None  # It is worked out only if it is needed.


def under_scenario(plant: Plant, scenario: Scenario | None) -> Operation:
    """Where the plant stands when the scenario's faults would start, or else its own x0."""
    if scenario is None:
        return Operation(derived(plant, u0=operating_inputs(plant)), None)
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, not {scenario!r:.80}.")
    onsets = [onset_of(injection, scenario, plant.dt) for injection in scenario.faults]
    onset = min(map(_middle, onsets or [default_onset(scenario, plant.dt)]))
    row = max(int(onset / plant.dt + 1e-6), 1)
    if row >= MOST_STORED_ROWS:
        raise InputError(f"The scenario's faults start after {row:,} rows, too many to simulate. Start them sooner.")
    signals = {what: jax.tree.map(_middle, getattr(scenario, what)) for what in ("inputs", "setpoints", "params")}
    [truth] = bind(plant, scenario.replace(**signals, P0=0.0, Q=0.0, R=0.0), [()])

    @functools.cache
    def course() -> Course:
        count = min(max(scenario.rows(plant.dt), row + 1), row + MOST_FOLLOWED_ROWS)
        rows = recorded_rows(truth, count, seed=0, run=0)
        x, u, status = map(np.asarray, (rows.x, rows.acting, rows.status))
        return Course(x, u, np.arange(count) * plant.dt, status, row)

    if not (scenario.inputs or scenario.setpoints or scenario.params or scenario.x0 is not None):
        return Operation(derived(plant, u0=operating_inputs(plant)), course)
    run = course()
    raise_on_failure(run.status[: row + 1], run.t, "The simulation of the scenario")
    real = {name: truth.plant.params[name] for name in scenario.params}
    real |= {name: signal(run.t[row]) for name, signal in truth.params.items()}
    return Operation(derived(plant, x0=run.x[row], u0=run.u[row], params=real), course)


def _middle(number: Any) -> Any:
    return (number.low + number.high) / 2 if isinstance(number, Uniform) else number


def under_log(plant: Plant, log: Log) -> Operation:
    """The row whose estimated states and inputs are nearest to their medians: a point that the plant has been at.

    On the log's course, faults start half way, as they do in a scenario.
    """
    if not isinstance(log, Log):
        raise InputError(f"log must be a Log, from read_log(path, plant) or Log(t=, y=, u=), not {log!r:.80}.")
    rows, spacing = checked_log(plant, log)
    seen = joined([part for _, part in run_pieces(EKF(plant), rows, spacing, ("mean",), brief=len(log) <= BRIEF)])
    raise_on_failure(seen.status, rows.t, "The filter", Calendar.at(plant, log, rows.t).stamp)
    u = np.tile(default_inputs(plant), (len(log), 1)) if rows.u is None else rows.u
    points = np.hstack([seen.mean, u])
    off = np.abs(points - np.median(points, axis=0))
    row = np.argmin(np.sum(off / np.where(off.any(axis=0), off.mean(axis=0), 1), axis=1))

    def course() -> Course:
        # A row for each dt, however the log is spaced: the latest that it has by then.
        middle = (rows.t[0] + rows.t[-1]) / 2
        half = min(int((rows.t[-1] - middle) / plant.dt), MOST_FOLLOWED_ROWS)
        t = middle + np.arange(-half, half + 1) * plant.dt
        latest = np.searchsorted(rows.t, t + plant.dt / 4, side="right") - 1
        return Course(seen.mean[latest], u[latest], t, seen.status[latest], half)

    return Operation(derived(plant, x0=seen.mean[row], u0=u[row]), course)
