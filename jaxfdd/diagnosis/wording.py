"""Events, forecasts and diagnoses in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxfdd.display import Account, Table, counted, number, printable
from jaxfdd.model.wording import fault_unit, moment, quantity
from jaxfdd.prognosis.results import forecast_account

if TYPE_CHECKING:
    from jaxfdd.diagnosis.diagnose import Diagnosis
    from jaxfdd.diagnosis.events import Event
    from jaxfdd.model.log import Log
    from jaxfdd.model.plant import Plant

UNEXPLAINED_AHEAD = "The forecast leaves out the unexplained change, which is still acting. Declare it as a fault."

_MOST_NAMES_IN_A_VERDICT = 4


def describe_event(event: Event, plant: Plant, log: Log | None = None) -> str:
    """One event in a sentence or two."""
    when = f"Alarm at {moment(event.alarm_time, plant, log)}"
    when += ", still present" if event.end_time is None else f", over by {moment(event.end_time, plant, log)}"
    since = f"since {moment(event.onset_time, plant, log)}"
    if not event.candidates:
        kinds = {"state": event.states, "output": event.outputs}
        places = [f"the {kind}{'s' * (len(own) > 1)} {', '.join(own)}" for kind, own in kinds.items() if own]
        where = f" It involves {' and '.join(places)}." if places else ""
        advice = "Check the model, its noise levels and its faults."
        return printable(f"Something that no declared fault explains, {since}.{where} {when}. {advice}")
    unit = fault_unit(plant, fault := plant.fault(event.fault or next(iter(event.candidates))))
    size = quantity(f"size {number(event.size, 4)} ± {number(event.size_std, 2)}", unit)
    if fault.category == "learnt":
        size = "like the logs that it was learnt from"
    elif fault.kind == "noise":
        size = f"{number(1 + (event.size or 0), 2)} ± {number(event.size_std, 1)} times as noisy"
    elif fault.kind == "stuck":
        size = "repeating its reading" if fault.spoils_readings else f"{size.removeprefix('size ')} off its command"
    elif event.rate and abs(event.rate) * (event.alarm_time - event.onset_time) > 0.1 * (event.size_std or 0):
        size += f", drifting by {quantity(number(event.rate, 2), unit)} per {plant.time_unit}"
    if event.fault is not None:
        return printable(f"{event.fault} {since}, {size}. {when}.")
    odds = ", ".join(f"{name} ({100 * share:.0f} %)" for name, share in event.candidates.items() if share >= 0.005)
    return printable(f"A fault that cannot be named yet, {since}. {when}. Candidates: {odds}. If the first, {size}.")


def diagnosis_account(result: Diagnosis) -> Account:
    """The verdict on a log, each event, and the forecast if there is one."""
    plant, log, events = result.monitor.plant, result.log, result.events
    verdict = f"{counted(len(events), 'event') if events else 'No fault found'} in {counted(len(log), 'row')}"
    names = list(dict.fromkeys(map(_suspect, events)))
    if len(names) > _MOST_NAMES_IN_A_VERDICT:
        names[_MOST_NAMES_IN_A_VERDICT:] = ["and more"]
    verdict += f": {', '.join(names)}." if names else "."
    lines = [describe_event(event, plant, log) for event in events] or _could_have_found(result)
    tables = [_events_table(events, plant)] if events else []
    if result.outlook is not None:
        ahead = forecast_account(result.outlook)
        verdict += f" {ahead.verdict}" if result.forecasts else ""
        lines, tables = [*lines, *(ahead.particulars or [ahead.verdict])], [*tables, *ahead.tables]
    if len(events) > 1 and plant.alarm_level is None:
        lines.append("The plant is not tuned, and an error in its model can look like several faults: see jaxfdd tune.")
    lines.append(f"The log runs from {moment(log.t[0], plant, log)} to {moment(log.t[-1], plant, log)}.")
    if gaps := [f"{count:,} of {name}" for name, count in result.missing.items() if count]:
        lines.append(f"Missing values: {', '.join(gaps)}.")
    return Account(verdict, lines, result.warnings, tables)


def _could_have_found(result: Diagnosis) -> list[str]:
    plant = result.monitor.plant
    sizes = {name: size for name, size in result.detectable.items() if plant.fault(name).category != "learnt"}
    seen = [
        f"{name} from {quantity(number(size, 2), fault_unit(plant, plant.fault(name)))}"
        for name, size in sizes.items()
        if size is not None
    ]
    blind = [name for name, size in sizes.items() if size is None or size > float(plant.fault(name).size)]
    return [f"Lasting steps of about these sizes could have been found: {', '.join(seen)}."] * bool(seen) + [
        f"This log does not rule out {', '.join(blind)}: a step of the declared size could have been missed."
    ] * bool(blind)


def _events_table(events: list[Event], plant: Plant) -> Table:
    rows = [
        [
            _suspect(event),
            *(number(time, 10) for time in (event.onset_time, event.alarm_time, event.named_time, event.end_time)),
            number(event.size, 4),
            number(event.size_std, 2),
        ]
        for event in events
    ]
    header = ["fault", "onset", "alarm", "named", "ended", "size", "sd"]
    return Table("Events", header, rows, f"Times in {plant.time_unit}.")


def _suspect(event: Event) -> str:
    if event.fault is not None:
        return event.fault
    return f"perhaps {next(iter(event.candidates))}" if event.candidates else "an unexplained change"
