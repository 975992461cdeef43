"""Where `check` linearises a plant. Each function returns the plant with that point as its x0 and u0."""

import numpy as np

from jaxfdd.errors import InputError, raise_on_failure
from jaxfdd.filters.gaussian import EKF
from jaxfdd.model.analysis.linearise import operating_inputs
from jaxfdd.model.delay_lines import with_own_start
from jaxfdd.model.logs.log import Log
from jaxfdd.model.plant import Plant, derived
from jaxfdd.running.block import default_inputs
from jaxfdd.running.driver import checked_log
from jaxfdd.running.pieces import BRIEF, joined, run_pieces
from jaxfdd.simulation.injections import Uniform
from jaxfdd.simulation.scenario import Scenario, default_onset
from jaxfdd.simulation.simulate import simulate


def at_operating_point(plant: Plant, scenario: Scenario | None) -> Plant:
    """Where the plant stands when the scenario's faults would start, or else its own x0."""
    if scenario is not None and not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, not {scenario!r:.80}.")
    if scenario is None or not (scenario.inputs or scenario.setpoints or scenario.x0 is not None):
        return derived(plant, u0=operating_inputs(plant))
    onset = default_onset(scenario, plant.dt)
    onset = (onset.low + onset.high) / 2 if isinstance(onset, Uniform) else onset
    run = simulate(plant, scenario.replace(duration=max(onset, plant.dt), faults=(), params={}, P0=0.0, Q=0.0, R=0.0))
    raise_on_failure(run.status, np.arange(len(run)) * plant.dt, "The simulation of the scenario")
    return derived(plant, **with_own_start(plant, x0=run.x[-1]), u0=np.asarray(run.u)[-1])


def at_typical_row(plant: Plant, log: Log) -> Plant:
    """The row whose estimated states and inputs are nearest to their medians: a point that the plant has been at."""
    if not isinstance(log, Log):
        raise InputError(f"log must be a Log, from read_log(path, plant) or Log(t=, y=, u=), not {log!r:.80}.")
    rows, spacing = checked_log(plant, log)
    seen = joined([part for _, part in run_pieces(EKF(plant), rows, spacing, ("mean",), brief=len(log) <= BRIEF)])
    raise_on_failure(seen.status, rows.t, "The filter")
    u = np.tile(default_inputs(plant), (len(log), 1)) if rows.u is None else rows.u
    points = np.hstack([seen.mean, u])
    off = np.abs(points - np.median(points, axis=0))
    row = np.argmin(np.sum(off / np.where(off.any(axis=0), off.mean(axis=0), 1), axis=1))
    return derived(plant, x0=seen.mean[row], u0=u[row])
