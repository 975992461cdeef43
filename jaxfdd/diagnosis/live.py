"""Events from a live stream, as they happen."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfdd.diagnosis.doubts import start_warnings
from jaxfdd.diagnosis.events import Event, find_events
from jaxfdd.diagnosis.forecaster import Forecaster, Outlook
from jaxfdd.errors import RunError, Status
from jaxfdd.monitor.finding import Finding
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.running.block import initial_state
from jaxfdd.running.clock import Spacing
from jaxfdd.running.pieces import Rows, joined, run_pieces


class News(NamedTuple):
    """What has happened to an event: "alarm", "named", "withdrawn" or "ended"."""

    change: str
    event: Event


class Watch:
    """Feeds rows to a monitor or a forecaster, and keeps only the few that its open events rest on."""

    def __init__(self, block: Monitor | Forecaster) -> None:
        self.block, self.state, self.rows = block, initial_state(block), 0
        self.outlook: Outlook | None = None
        self._kept: list[tuple[float, Finding]] = []
        self._told: list[Event] = []

    def take(self, y: Any, u: Any, t: float) -> list[News]:
        """Take one row. Returns the events that lost their name with it, then those that began, got one or ended."""
        rows = Rows(np.array([y]), np.array([u]), np.array([t]))
        self.state, output = next(run_pieces(self.block, rows, Spacing.ANY, state=self.state, length=1, brief=True))
        if output.status[0]:
            raise RunError(f"The monitor broke down at row {self.rows} (t = {t:g}): {Status(output.status[0]).advice}.")
        if isinstance(output, Outlook):
            self.outlook, output = jax.tree.map(lambda leaf: leaf[0], output), output.finding
        if not self.rows:
            errors = output.innovation[0] / np.sqrt(np.diag(output.innovation_cov[0]))
            for doubt in start_warnings(self.block.plant, rows.y[0], errors):
                warnings.warn(doubt, stacklevel=2)
        self.rows += 1
        changed = bool(output.alarm[0]) if not self._kept else _flags(output) != _flags(self._kept[-1][1])
        self._kept.append((t, output))
        news = []
        if changed:
            events, told = self.events(), list(map(_story, self._told))
            names = {None, *(event.fault for event in events)}
            news = [News("withdrawn", event) for event in self._told if event.fault not in names]
            news += [News(_change(event), event) for event in events if _story(event) not in told]
            self._told = [event for event in events if event.end_time is None]
        needed = {time for event in self._told for time in (event.alarm_time, event.named_time)}
        self._kept = [row for row in self._kept[:-1] if row[0] in needed] + self._kept[-1:]
        if changed:
            self._forget_ended(output)
        return news

    def events(self) -> list[Event]:
        """The open events, and any that ended at the last row, with their latest estimates."""
        times, findings = zip(*self._kept, strict=True)
        return find_events(joined(list(findings)), times, self.block.plant)

    def _forget_ended(self, now: Finding) -> None:
        """Clear from the kept rows the flags of whatever is over, so that it is not told again."""
        alarms = [event.alarm_time for event in self._told if event.named_time != event.alarm_time]
        self._kept = [
            (
                t,
                row._replace(
                    named=row.named & now.named, undecided=row.undecided & any(t >= alarm for alarm in alarms)
                ),
            )
            for t, row in self._kept
        ]


def _flags(finding: Finding) -> tuple[bool, ...]:
    return (bool(finding.undecided[0]), *finding.named[0].tolist())


def _change(event: Event) -> str:
    return "ended" if event.end_time is not None else "named" if event.fault else "alarm"


def _story(event: Event) -> tuple[Any, ...]:
    return event.alarm_time, event.fault, event.end_time
