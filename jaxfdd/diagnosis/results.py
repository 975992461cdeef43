"""The result of diagnosing a log, and the same in plain words."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfdd.diagnosis.events import Event
from jaxfdd.diagnosis.wording import describe_event, events_table, suspect
from jaxfdd.display import Account, Displayed, counted, number
from jaxfdd.model.fault_kinds import LEARNT, kind_of
from jaxfdd.model.logs.calendars import Calendar
from jaxfdd.model.logs.log import Log
from jaxfdd.model.signals.running import is_off
from jaxfdd.model.wording import described, fault_unit, quantity
from jaxfdd.monitor.finding import Finding
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.prognosis.results import Crossing, Forecast, forecast_account
from jaxfdd.simulation.injections import reach

_MOST_NAMES_IN_A_VERDICT = 4
_SETTLING_SHARE = 0.2  # Of a log. Until then the filter is finding the state, and few rows could have shown a step.
_PAUSE = 20  # A gap of more than so many usual ones, and so many dt, is a pause, as it is for a live watch.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Displayed):
    """What a monitor found in a log. `diagnose` returns it, and it prints as a verdict in plain words.

    Attributes:
        events: in order of their alarms. Empty if the plant was healthy.
        outlook: the forecast from the last row, if a horizon was given.
        warnings: reasons to distrust the result.
        log: the rows that were diagnosed, with their times and inputs filled in.
        findings: the monitor's output at each row, without the covariances.
        innovation_std: the predicted standard deviation of each innovation, under the plant's own noise.
        monitor: the monitor that ran.
        error: None, unless this is the `diagnosis` of a `RunError`. It then holds that error's message.
    """

    events: list[Event]
    outlook: Forecast | None
    warnings: list[str]
    log: Log
    findings: Finding
    innovation_std: Float[np.ndarray, "rows outputs"]
    monitor: Monitor
    error: str | None = None
    _mistake: str | None = None  # The warning that a unit or a sign explains the first event.

    def _account(self) -> Account:
        return _diagnosis_account(self)

    @property
    def _off(self) -> Bool[np.ndarray, " rows"]:
        return is_off(self.monitor.plant, np.asarray(self.log.u))

    @property
    def forecasts(self) -> list[Crossing]:
        """The outlook for each limit; empty without a horizon."""
        return [] if self.outlook is None else self.outlook.crossings

    @property
    def missing(self) -> dict[str, int]:
        """How many values of each output were missing."""
        return dict(zip(self.monitor.plant.outputs, np.isnan(self.log.y).sum(axis=0).tolist(), strict=True))

    @property
    def detectable(self) -> dict[str, float | None]:
        """For each fault, about the smallest lasting step that this log would have shown; None if there is none.

        Nine in ten steps of this size, of either sign and at any onset, would have raised an alarm in this very log. It
        is no less than what `tune` has measured.
        """
        plant = self.monitor.plant
        on = ~self._off
        watched = self.findings.detectable_size[on] if on.any() else self.findings.detectable_size
        settled = watched[int(_SETTLING_SHARE * len(watched)) :]
        sizes = np.quantile(settled, 0.9, axis=0, method="higher")
        measured = {} if plant.levels is None else plant.levels.smallest
        result: dict[str, float | None] = {}
        for fault, size in zip(plant.faults, sizes.tolist(), strict=True):
            floor, most = measured.get(fault.name, 0.0), max(reach(plant, fault).values())
            possible = floor is not None and size < np.inf and size <= most
            result[fault.name] = max(size, float(floor or 0)) if possible else None
        return result

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, ready for JSON.

        Returns:
            What `jaxfdd diagnose --json` prints. No number is rounded.
        """
        data = {
            "rows": len(self.log),
            "events": [dataclasses.asdict(event) for event in self.events],
            "forecasts": [dataclasses.asdict(crossing) for crossing in self.forecasts],
            "first_stamp": self.log.stamp(self.log.t[0]),
            "missing": self.missing,
            "detectable": self.detectable,
            "warnings": self.warnings,
        }
        if self.error is not None:
            data["error"] = self.error
        return data


def calendar_of(result: Diagnosis) -> Calendar:
    """What writes the times of a diagnosis."""
    return Calendar.of(result.monitor.plant, result.log)


def pauses(result: Diagnosis) -> Int[np.ndarray, " pauses"]:
    """The rows after which the log pauses."""
    gaps = np.diff(result.log.t)
    usual = max(result.monitor.plant.dt, float(np.median(gaps)) if len(gaps) else 0.0)
    return np.flatnonzero(gaps > _PAUSE * usual)


def _diagnosis_account(result: Diagnosis) -> Account:
    plant, events, calendar = result.monitor.plant, result.events, calendar_of(result)
    verdict = _verdict(result, calendar)
    lines = [describe_event(event, plant, calendar) for event in events] or _could_have_found(result)
    tables = [events_table(events, plant, calendar)] if events else []
    if result.outlook is not None:
        ahead = forecast_account(result.outlook)
        verdict += f" {ahead.verdict}" if result.forecasts else ""
        lines, tables = [*lines, *(ahead.particulars or [ahead.verdict])], [*tables, *ahead.tables]
    if result.error is not None:
        verdict = f"Incomplete, as the run broke down. Up to there: {verdict}"
    warnings = [warning for warning in result.warnings if warning != result._mistake]
    if result._mistake is not None:
        verdict = f"{result._mistake} As the log stands: {verdict}"
    elif len(events) > 1 and plant.alarm_level is None:
        lines.append("The plant is not tuned, and an error in its model can look like several faults: see jaxfdd tune.")
    lines.append(_extent(result, calendar))
    if off := int(result._off.sum()):
        lines.append(f"The plant was off in {counted(off, 'row')}, in which nothing was watched.")
    if gaps := [f"{count:,} of {name}" for name, count in result.missing.items() if count]:
        lines.append(f"Missing values: {', '.join(gaps)}.")
    return Account(verdict, lines, warnings, tables)


def _verdict(result: Diagnosis, calendar: Calendar) -> str:
    events, rows, t = result.events, counted(len(result.log), "row"), result.log.t
    if not events:
        span = f", from {calendar.stamp(t[0])} to {calendar.stamp(t[-1])}" * calendar.dated
        return f"No fault found in {rows}{span}."
    plant, moment = result.monitor.plant, calendar.moment
    names = list(dict.fromkeys(suspect(event, plant, briefly=True) for event in events))
    verdict = f"{counted(len(events), 'event')} in {rows}: {', '.join(_first_few(names))}."
    if not calendar.dated and {suspect(event, plant) for event in events} == set(names):
        return verdict
    if lasting := [f"{suspect(own, plant)} since {moment(own.onset_time)}" for own in events if own.end_time is None]:
        return f"{verdict} Still present: {'; '.join(_first_few(lasting))}."
    end, last = max(((own.end_time, own) for own in events if own.end_time is not None), key=lambda pair: pair[0])
    over = "Over" if len(events) == 1 else "All are over. The last"
    return f"{verdict} {over}: {suspect(last, plant)} from {moment(last.onset_time)} to {moment(end)}."


def _first_few(names: list[str]) -> list[str]:
    return names[:_MOST_NAMES_IN_A_VERDICT] + ["and more"] * (len(names) > _MOST_NAMES_IN_A_VERDICT)


def _extent(result: Diagnosis, calendar: Calendar) -> str:
    t, paused = result.log.t, pauses(result)
    # The JSON has times as numbers, so the reader needs to know where they count from.
    origin = f" (t = {calendar.figure(t[0])} {calendar.unit})" * calendar.dated
    text = f"The log runs from {calendar.moment(t[0])}{origin} to {calendar.moment(t[-1])}."
    if not len(paused):
        return text
    row = paused[np.argmax(t[paused + 1] - t[paused])]
    often = f" {len(paused):,} times, for longest" * (len(paused) > 1)
    return f"{text} It pauses{often} from {calendar.moment(t[row])} to {calendar.moment(t[row + 1])}."


def _could_have_found(result: Diagnosis) -> list[str]:
    plant = result.monitor.plant
    sizes = {name: size for name, size in result.detectable.items() if kind_of(plant.fault(name)) is not LEARNT}
    seen = [
        f"{described(plant, name)} from {quantity(number(size, 2), fault_unit(plant, plant.fault(name)))}"
        for name, size in sizes.items()
        if size is not None
    ]
    blind = [
        described(plant, name) for name, size in sizes.items() if size is None or size > float(plant.fault(name).size)
    ]
    return [f"Lasting steps of about these sizes could have been found: {', '.join(seen)}."] * bool(seen) + [
        f"This log does not rule out {', '.join(blind)}: a step of the declared size could have been missed."
    ] * bool(blind)
