"""Diagnosing a whole log."""

import dataclasses
from typing import Any

import numpy as np

from jaxfdd.diagnosis.events import Event, find_events
from jaxfdd.diagnosis.monitor import Finding, Monitor
from jaxfdd.diagnosis.refine import refine
from jaxfdd.errors import InputError, raise_on_failure
from jaxfdd.filters.gaussian import Belief
from jaxfdd.model.log import Log
from jaxfdd.model.plant import Plant
from jaxfdd.running.block import with_spacing
from jaxfdd.running.driver import checked_rows
from jaxfdd.running.pieces import PIECE, joined, run_pieces


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnosis:
    """What a monitor found in a log.

    Attributes:
        events: in order of their alarms. Empty if the plant was healthy.
        t: the time of each row.
        findings: the monitor's output at each row, without the covariances.
        monitor: the monitor that ran.
    """

    events: list[Event]
    t: np.ndarray = dataclasses.field(repr=False)
    findings: Finding = dataclasses.field(repr=False)
    monitor: Monitor = dataclasses.field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, ready for JSON."""
        return {"rows": len(self.t), "events": [dataclasses.asdict(event) for event in self.events], "forecasts": []}


def as_monitor(plant: Plant | Monitor) -> Monitor:
    """A monitor as it is, or the default one for a plant."""
    return plant if isinstance(plant, Monitor) else Monitor(plant)


def diagnose(plant: Plant | Monitor, log: Log) -> Diagnosis:
    """Find the faults in `log`, with a plant's default monitor or with the `Monitor` given in its place.

    Alarms and names come when a live monitor would have given them. Onsets and sizes use the whole log.

    Raises:
        RunError: if the filter broke down. A failed run is never reported as healthy.
    """
    monitor = as_monitor(plant)
    if not isinstance(log, Log):
        raise InputError(f"diagnose needs a Log, from read_log(path, plant) or Log(t=, y=, u=), not {log!r:.80}.")
    if np.isnan(log.y).all():
        raise InputError("The log holds no measurement at all, so nothing can be said of the plant.")
    rows, spacing = checked_rows(monitor.plant, log.y, log.u, log.t)
    running = with_spacing(monitor, spacing)
    # Covariances would fill the memory on a long log. The few that are needed are computed again from these states.
    starts, parts = [], []
    for state, part in run_pieces(running, rows):
        starts.append(state)
        parts.append(part._replace(cov=None, innovation_cov=None))
        if part.status.any():
            break
    findings = joined(parts)
    raise_on_failure(findings.status, rows.t, "The monitor")

    def belief_after(row: int) -> Belief:
        if row < 0:
            return starts[0].standings.leader
        piece, place = divmod(row, PIECE)
        part = next(run_pieces(running, rows.part(piece * PIECE, row + 1), state=starts[piece]))[1]
        return Belief(part.mean[place], part.cov[place], part.status[place])

    events = find_events(findings, rows.t, monitor.plant.fault_names)
    return Diagnosis(refine(events, running, rows, findings, belief_after), rows.t, findings, monitor)
