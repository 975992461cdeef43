"""Events, forecasts and diagnoses in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxfdd.display import Account, Table, counted, number, printable

if TYPE_CHECKING:
    from jaxfdd.diagnosis.diagnose import Diagnosis
    from jaxfdd.diagnosis.events import Event
    from jaxfdd.model.faults import Fault
    from jaxfdd.model.log import Log
    from jaxfdd.model.plant import Plant
    from jaxfdd.prognosis.forecast import Crossing, Forecast

UNEXPLAINED_AHEAD = "The forecast leaves out the unexplained change, which is still acting. Declare it as a fault."

_MOST_NAMES_IN_A_VERDICT = 4


def fault_unit(plant: Plant, fault: Fault) -> str | None:
    """The unit of a fault's size, if it is that of its target and the plant declares it."""
    in_units = fault.kind in ("additive", "stuck") and fault.category != "state" and not fault.spoils_readings
    return plant.units.get(fault.target) if in_units else None


def with_unit(name: str, unit: str | None) -> str:
    """Such as "level (m)"."""
    return f"{name} ({unit})" if unit else name


def describe_event(event: Event, plant: Plant, log: Log | None = None) -> str:
    """One event in a sentence or two."""
    when = f"Alarm at {_moment(event.alarm_time, plant, log)}"
    when += ", still present" if event.end_time is None else f", over by {_moment(event.end_time, plant, log)}"
    since = f"since {_moment(event.onset_time, plant, log)}"
    if not event.candidates:
        kinds = {"state": event.states, "output": event.outputs}
        places = [f"the {kind}{'s' * (len(own) > 1)} {', '.join(own)}" for kind, own in kinds.items() if own]
        where = f" It involves {' and '.join(places)}." if places else ""
        advice = "Check the model, its noise levels and its faults."
        return printable(f"Something that no declared fault explains, {since}.{where} {when}. {advice}")
    unit = fault_unit(plant, fault := plant.fault(event.fault or next(iter(event.candidates))))
    size = _quantity(f"size {number(event.size, 4)} ± {number(event.size_std, 2)}", unit)
    if fault.category == "learnt":
        size = "like the logs that it was learnt from"
    elif fault.kind == "noise":
        size = f"{number(1 + (event.size or 0), 2)} ± {number(event.size_std, 1)} times as noisy"
    elif fault.kind == "stuck":
        size = "repeating its reading" if fault.spoils_readings else f"{size.removeprefix('size ')} off its command"
    elif event.rate and abs(event.rate) * (event.alarm_time - event.onset_time) > 0.1 * (event.size_std or 0):
        size += f", drifting by {_quantity(number(event.rate, 2), unit)} per {plant.time_unit}"
    if event.fault is not None:
        return printable(f"{event.fault} {since}, {size}. {when}.")
    odds = ", ".join(f"{name} ({100 * share:.0f} %)" for name, share in event.candidates.items() if share >= 0.005)
    return printable(f"A fault that cannot be named yet, {since}. {when}. Candidates: {odds}. If the first, {size}.")


def describe_crossing(crossing: Crossing, plant: Plant) -> str:
    """The outlook for one limit in a sentence."""
    chance = f"{_crosses(crossing, plant)} with probability {100 * crossing.probability:.0f} %"
    times = (crossing.time_interval[0], crossing.time_median, crossing.time_interval[1])
    early, median, late = ("beyond the horizon" if time is None else _moment(time, plant) for time in times)
    return printable(f"{chance}." if times[0] is None else f"{chance}; median {median}, 90 % from {early} to {late}.")


def forecast_account(result: Forecast) -> Account:
    """Whether a limit is likely to be crossed, the outlook for each, and where the outputs end up."""
    plant, end = result.plant, _moment(result.t[-1], result.plant)
    if likely := [_crosses(crossing, plant) for crossing in result.crossings if crossing.probability >= 0.5]:
        verdict = f"By {end}, it is likely that {' and '.join(likely)}."
    elif result.crossings:
        verdict = f"No limit is likely to be crossed by {end}."
    else:
        verdict = f"Forecast to {end}; the plant declares no limits."
    rows = [
        [with_unit(name, plant.units.get(name)), *(number(value, 4) for value in values)]
        for name, *values in zip(plant.outputs, result.mean[-1], result.low[-1], result.high[-1], strict=True)
    ]
    return Account(
        verdict,
        [describe_crossing(crossing, plant) for crossing in result.crossings],
        forecast_warnings(result),
        [Table(f"The outputs forecast for {end}", ["output", "mean", "5 %", "95 %"], rows)],
    )


def forecast_warnings(result: Forecast) -> list[str]:
    """Reasons to distrust a forecast."""
    broken = f"The model broke down on {result.failed:.1%} of the forecast's paths. Try a finer integrator."
    return [broken] if result.failed else []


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
    lines.append(f"The log runs from {_moment(log.t[0], plant, log)} to {_moment(log.t[-1], plant, log)}.")
    if gaps := [f"{count:,} of {name}" for name, count in result.missing.items() if count]:
        lines.append(f"Missing values: {', '.join(gaps)}.")
    return Account(verdict, lines, result.warnings, tables)


def _could_have_found(result: Diagnosis) -> list[str]:
    plant = result.monitor.plant
    sizes = {name: size for name, size in result.detectable.items() if plant.fault(name).category != "learnt"}
    seen = [
        f"{name} from {_quantity(number(size, 2), fault_unit(plant, plant.fault(name)))}"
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


def _crosses(crossing: Crossing, plant: Plant) -> str:
    return _quantity(f"{crossing.output} crosses {crossing.limit:g}", plant.units.get(crossing.output))


def _quantity(figure: str, unit: str | None) -> str:
    return f"{figure} {unit}" if unit else figure


def _moment(t: float, plant: Plant, log: Log | None = None) -> str:
    """A time, with the log's own stamp if it has one for it."""
    stamp, time = None if log is None else log.stamp(t), f"t = {t:.10g} {plant.time_unit}"
    return time if stamp is None else f"{stamp} ({time})"
