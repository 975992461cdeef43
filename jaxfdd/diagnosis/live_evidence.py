"""What each row of a stream really says. `evidence.py` does the same for a whole log, with hindsight."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfdd.errors import InputError
from jaxfdd.model.logs.filling.live import Trace
from jaxfdd.model.logs.unknown_inputs import can_be_unknown, reach
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.allowances import Unsaid, input_ranges

# A reading so many standard deviations from its prediction is for the monitor to explain, whatever the logger does.
_SURPRISE = 5.0


class Step(NamedTuple):
    """A row for the monitor."""

    y: Float[np.ndarray, " outputs"]
    u: Float[np.ndarray, " inputs"]
    t: float
    unsaid: Unsaid | None


class Inputs(NamedTuple):
    """What is known of the inputs."""

    last: list[float]
    low: list[float]
    high: list[float]
    unknown_until: list[float]  # Infinite while one is missing.


class RowEvidence(NamedTuple):
    """What to do about one row."""

    row: Step
    earlier: Step | None  # Values of the row before that have now proved to be readings. They go first.
    disowned: Bool[np.ndarray, " outputs"]  # Those whose values so far may all have been filled in.
    notes: list[str]


class History(NamedTuple):
    """What the rows so far have shown of the logger."""

    t: float
    traces: tuple[Trace, ...]
    inputs: Inputs

    @classmethod
    def empty(cls, plant: Plant) -> "History":
        """Before the first row. A sensor with a declared step is expected to repeat itself."""
        traces = tuple(Trace(is_trusted=name in plant.resolution) for name in plant.outputs)
        blank = [math.nan] * len(plant.inputs)
        return cls(math.nan, traces, Inputs(blank, blank, blank, [-math.inf] * len(plant.inputs)))

    def to_plain(self) -> dict[str, Any]:
        """For JSON."""
        return self._asdict() | {"traces": [trace._asdict() for trace in self.traces]}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> "History":
        """The reverse."""
        traces = tuple(map(Trace.from_plain, stored["traces"]))
        return cls(stored["t"], traces, Inputs(*stored["inputs"]))

    def after(self, plant: Plant, y: np.ndarray, u: np.ndarray, t: float) -> tuple["History", RowEvidence]:
        """With one more row, in which a missing input is NaN."""
        each_output = zip(self.traces, y.tolist(), np.sqrt(np.diagonal(np.asarray(plant.R))).tolist(), strict=True)
        traces, taken = zip(*(trace.after(t, value, noise) for trace, value, noise in each_output), strict=True)
        missing = np.isnan(u) & can_be_unknown(plant)
        inputs = self._inputs_after(plant, u, missing, t)

        before = self.t < np.array(self.inputs.unknown_until)
        now = t < np.array(inputs.unknown_until)
        bands = np.array([each.band for each in taken])
        readings = np.array([each.reading for each in taken])
        row = Step(readings, np.array(inputs.last), t, _unsaid(plant, inputs, before, now, bands))
        earlier = None
        if any(each.earlier is not None for each in taken):
            corners = np.array([math.nan if each.earlier is None else each.earlier.value for each in taken])
            unsaid = _unsaid(plant, self.inputs, np.zeros_like(before), before, np.zeros_like(bands))
            earlier = Step(corners, np.array(self.inputs.last), self.t, unsaid)

        before_and_after = zip(plant.outputs, self.traces, traces, strict=True)
        notes = [new.habit.describe(name) for name, old, new in before_and_after if new.habit and not old.habit]
        disowned = np.array([each.disowns_start for each in taken])
        return History(t, traces, inputs), RowEvidence(row, earlier, disowned, notes)

    def _inputs_after(self, plant: Plant, u: np.ndarray, missing: np.ndarray, t: float) -> Inputs:
        last, low, high, until = map(np.array, self.inputs)
        if (lacking := missing & np.isnan(last)).any():
            raise InputError(f"The input {plant.inputs[int(np.argmax(lacking))]} has had no value yet.")
        if (is_back := ~missing & (until == np.inf)).any():
            until = np.where(is_back, t + reach(plant), until)
        parts = np.where(missing, last, u), np.fmin(low, u), np.fmax(high, u), np.where(missing, np.inf, until)
        return Inputs(*(part.tolist() for part in parts))

    def knowing(self, errors: Float[np.ndarray, " outputs"]) -> "History":
        """Once the monitor has found these `errors` in the row, in standard deviations."""
        if not (is_far := np.abs(errors) > _SURPRISE).any():
            return self
        traces = (trace.trusting() if far else trace for trace, far in zip(self.traces, is_far, strict=True))
        return self._replace(traces=tuple(traces))


def _unsaid(plant: Plant, inputs: Inputs, before: np.ndarray, now: np.ndarray, bands: np.ndarray) -> Unsaid | None:
    if not (before.any() or now.any() or bands.any()):
        return None
    low, high = input_ranges(plant, np.array(inputs.low), np.array(inputs.high))
    return Unsaid(before, now, low, high, bands)
