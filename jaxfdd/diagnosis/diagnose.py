"""Diagnosing a whole log."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxfdd.diagnosis.events import EVENT_FIELDS, Event, find_events
from jaxfdd.diagnosis.monitor import Finding, Monitor
from jaxfdd.errors import InputError, raise_on_failure
from jaxfdd.model.log import Log
from jaxfdd.model.plant import Plant
from jaxfdd.running.driver import run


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

    Raises:
        RunError: if the filter broke down. A failed run is never reported as healthy.
    """
    monitor = as_monitor(plant)
    if not isinstance(log, Log):
        raise InputError(f"diagnose needs a Log, from read_log(path, plant) or Log(t=, y=, u=), not {log!r:.80}.")
    if np.isnan(log.y).all():
        raise InputError("The log holds no measurement at all, so nothing can be said of the plant.")
    saved = (*EVENT_FIELDS, "alarm", "statistic", "evidence", "mean", "innovation")
    findings = jax.device_get(run(monitor, log.y, log.u, log.t, save=saved))
    t = np.arange(len(log)) * monitor.plant.dt if log.t is None else log.t
    raise_on_failure(findings.status, t, "The monitor")
    return Diagnosis(find_events(findings, t, monitor.plant.fault_names), t, findings, monitor)
