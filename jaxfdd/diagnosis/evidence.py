"""What the rows of a log really say, and how a monitor is to take them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxfdd.diagnosis.log_warnings import between
from jaxfdd.display import counted
from jaxfdd.model.logs.calendars import Calendar
from jaxfdd.model.logs.filling.whole import RealReadings, real_readings
from jaxfdd.model.logs.log import Log
from jaxfdd.model.logs.unknown_inputs import WHILE_UNKNOWN, held, missing_inputs, still_acting
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals.running import is_off, spells
from jaxfdd.monitor.allowances import Allowing, Unsaid, input_ranges
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.running.block import Block, default_inputs
from jaxfdd.running.clock import Spacing
from jaxfdd.running.driver import checked_log, filled
from jaxfdd.running.pieces import Rows


class Evidence(NamedTuple):
    """A log, with a step for each row and for each dt of its gaps."""

    logged: Rows  # As the log has them, with missing inputs held.
    readings: RealReadings
    missing: Bool[np.ndarray, "rows inputs"]
    steps: Rows  # With only the real readings.
    spacing: Spacing
    given: Int[np.ndarray, " rows"]  # The step of each row.

    @classmethod
    def of(cls, plant: Plant, log: Log) -> "Evidence":
        """Refuses a log that does not suit `plant`."""
        rows, spacing = checked_log(plant, log)
        missing = np.zeros((len(log), len(plant.inputs)), bool)
        if rows.u is not None:
            missing = missing_inputs(plant, log, rows.u)
            rows = rows._replace(u=np.where(missing, held(rows.u), rows.u)) if missing.any() else rows
        readings = real_readings(plant, rows.y, rows.t)
        # A fault may begin in a gap, so the search for its onset needs rows there.
        return cls(rows, readings, missing, *filled(plant, rows._replace(y=readings.y), spacing))

    def unknown(self, plant: Plant) -> Bool[np.ndarray, "steps inputs"]:
        """Whether each input, as it reaches the plant, is unknown at each step."""
        missing = np.repeat(self.missing, np.diff(self.given, append=len(self.steps.y)), axis=0)
        return still_acting(plant, missing, self.steps.t) if missing.any() else missing

    def unmodelled(self, plant: Plant) -> Bool[np.ndarray, " steps"]:
        """The steps at which the equations alone do not hold, as the plant is off or an input is unknown."""
        unknown = self.unknown(plant).any(axis=1)
        return np.asarray(unknown if self.steps.u is None else unknown | is_off(plant, self.steps.u))

    def for_monitor(self, monitor: Monitor) -> tuple[Block, Rows]:
        """The block to run, which has the monitor's state and output, and its rows."""
        plant, steps = monitor.plant, self.steps
        has_unknown_inputs = bool(self.missing.any())
        has_bands = self.readings.bands is not None
        if not has_unknown_inputs and not has_bands:
            return monitor, steps
        u = np.tile(default_inputs(plant), (len(steps.y), 1)) if steps.u is None else steps.u
        y, bands = np.array(steps.y), np.zeros(steps.y.shape)
        if self.readings.bands is not None:
            bands[self.given] = self.readings.bands
            y[bands > 0] = self.logged.y[self.readings.bands > 0]
        now = self.unknown(plant)
        before = np.concatenate([now[:1], now[:-1]])
        low, high = input_ranges(plant, np.fmin.reduce(u), np.fmax.reduce(u))
        unsaid = Unsaid(before, now, low, high, bands)
        return Allowing(monitor, has_unknown_inputs, has_bands), Rows(y, unsaid.beside(u), steps.t)

    def notes(self, plant: Plant, calendar: Calendar) -> Iterator[str]:
        """What was left out or allowed for."""
        yield from self.readings.notes
        t = self.logged.t
        for name, missing in zip(plant.inputs, self.missing.T, strict=True):
            if outages := spells(missing):
                longest = max(outages, key=lambda spell: spell.stop - spell.start)
                when = ", for longest" * (len(outages) > 1) + " " + between(t[longest][0], t[longest][-1], calendar)
                yield f"The input {name} is missing in {counted(int(missing.sum()), 'row')}{when}. {WHILE_UNKNOWN}"
