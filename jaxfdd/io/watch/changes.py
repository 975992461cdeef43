"""What a live watch tells: each change as data and in words."""

import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfdd.diagnosis.events import Event
from jaxfdd.diagnosis.live import Outage
from jaxfdd.diagnosis.silence import Pulse
from jaxfdd.diagnosis.wording import describe_event
from jaxfdd.display import counted, printable
from jaxfdd.errors import Status
from jaxfdd.io.live.state_file import Progress
from jaxfdd.io.watch.answers import describe_baseline
from jaxfdd.model.logs.calendars import StreamCalendar
from jaxfdd.model.plant import Plant
from jaxfdd.model.wording import described, far_outside
from jaxfdd.prognosis.forecast import as_crossings
from jaxfdd.prognosis.forecaster import Outlook
from jaxfdd.prognosis.results import describe_crossing

Change = dict[str, Any]
"""The keys of one of the command's JSON lines, and under "text" the line that it prints without --json."""


class Narrator:
    """Words changes as of the last row that it was moved to."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._calendar = StreamCalendar(plant)
        self._t = 0.0
        self._stamp: str | None = None

    def move_to(self, t: float, stamp: str | None) -> None:
        """Take the time of the next row."""
        self._calendar.note(t, stamp)
        self._t = t
        self._stamp = stamp

    def change(self, kind: str, fields: Mapping[str, object], text: str) -> Change:
        """A change of any `kind`."""
        line = {"change": kind, "time": self._t, "stamp": self._stamp, **fields}
        # By way of JSON, so that a program gets the very types that a reader of the command's output does.
        return {**json.loads(json.dumps(line)), "text": f"[{self._now}] {kind}: {text}"}

    def event(self, kind: str, event: Event) -> Change:
        """What has happened to an event."""
        if kind == "withdrawn" and event.fault is not None:
            # After a restart, the plant may no longer declare the fault.
            name = described(self._plant, event.fault) if event.fault in self._plant.fault_names else event.fault
            text = printable(f"{name} no longer explains the rows.")
        else:
            text = describe_event(event, self._plant, self._calendar)
        return self.change(kind, dataclasses.asdict(event), text)

    def clock(self, jump: float) -> Change:
        """That the stream's clock was set."""
        size = f"{self._calendar.figure(abs(jump))} {self._plant.time_unit}"
        way = "back" if jump < 0 else "forward"
        text = f"The clock was set {way} by about {size}. The watch goes on, and t keeps counting."
        return self.change("clock", {"jump": jump}, text)

    def warning(self, outlook: Outlook) -> Change:
        """The likeliest crossing of a limit."""
        crossings = as_crossings(self._plant, outlook.probability, outlook.crossing_time)
        likeliest = crossings[int(np.argmax(np.nan_to_num(outlook.probability)))]
        text = describe_crossing(likeliest, self._plant, self._calendar)
        return self.change("warning", dataclasses.asdict(likeliest), text)

    def pulses(self, old: Sequence[Pulse], new: Sequence[Pulse], cause: str = "") -> Iterator[Change]:
        """The outputs that have fallen silent, or are back."""
        for name, before, now in zip(self._plant.outputs, old, new, strict=True):
            if before.silent == now.silent:
                continue
            since = self._t if before.last is None else before.last
            when = self._calendar.moment(since)
            text = f"{name} has readings again, for the first time since {when}."
            if now.silent:
                text = f"{name} has had no reading since {when}, so its faults cannot be seen.{cause}"
            yield self.change("silent" if now.silent else "back", {"output": name, "since": since}, printable(text))

    def extrapolation(self, old: Mapping[str, int], new: Mapping[str, int], u: np.ndarray) -> Iterator[Change]:
        """The inputs that have left the range of the tuning's logs, or are back in it."""
        for name, value in zip(self._plant.inputs, map(float, u), strict=True):
            if (name in old) == (name in new):
                continue
            assert self._plant.levels is not None
            fields = {"input": name, "value": value, "range": self._plant.levels.ranges[name].tolist()}
            text = f"{name} has stayed near the range of the tuning's logs for a while."
            if name in new:
                text = f"{far_outside(self._plant, name, value)}. A change that comes with that gets no name."
            yield self.change("outside" if name in new else "inside", fields, printable(text))

    def outage(self, old: Outage | None, new: Outage | None) -> Iterator[Change]:
        """That the model has begun to fail, or has stopped."""
        if old is None and new is not None:
            status = Status(new.status)
            text = f"The monitor broke down: {status.advice}. Its estimates begin anew, and open events are kept."
            yield self.change("failed", {"status": status.name, "cause": status.advice}, text)
        if old is not None and new is None:
            when = self._calendar.moment(old.since)
            text = f"The monitor runs soundly again. It failed at {counted(old.failures, 'row')} since {when}."
            yield self.change("resumed", {"since": old.since, "failures": old.failures}, text)

    def greeting(self, file: object, saved: Progress, events: Sequence[Event]) -> Iterator[str]:
        """What a watch that goes on from a `file` knows already, in sentences."""
        if saved.memory.rows:
            names = ", ".join(event.fault or "an alarm without a name" for event in events) or "nothing"
            text = f"Going on from {file}, after {counted(saved.memory.rows, 'row')} up to {self._now}. Open: {names}."
            silent = [name for name, pulse in zip(self._plant.outputs, saved.pulses, strict=True) if pulse.silent]
            if silent:
                text += f" Silent: {', '.join(silent)}."
            yield printable(text)
        if saved.memory.baseline:
            yield describe_baseline(self._plant, saved.memory.baseline)
        if saved.memory.outage is not None:
            yield f"The model has been failing since {self._calendar.moment(saved.memory.outage.since)}."

    def counts(self, last: Progress) -> str:
        """How many rows there were, and what was amiss with them."""
        counts = zip(self._plant.outputs, last.missing, strict=True)
        gaps = ", ".join(f"{count:,} of {name}" for name, count in counts if count)
        summary = f"Read {counted(last.memory.rows, 'row')}."
        if gaps:
            summary += f" Missing values: {gaps}."
        if last.memory.failures:
            summary += f" The model failed at {counted(last.memory.failures, 'row')}."
        return summary

    @property
    def _now(self) -> str:
        time = f"t = {self._calendar.figure(self._t)}"
        return time if self._stamp is None else f"{printable(self._stamp)}, {time}"
