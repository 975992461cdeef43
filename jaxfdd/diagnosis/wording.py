"""Events in plain words."""

from collections.abc import Sequence

from jaxfdd.diagnosis.events import Event
from jaxfdd.display import Table, number, percent, plus_minus, printable
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.faults import Fault
from jaxfdd.model.logs.calendars import Calendar
from jaxfdd.model.plant import Plant
from jaxfdd.model.wording import described, fault_unit, quantity, size_scale

_LEAST_SHARE_TOLD = 0.005  # Less would round to 0 %.


def describe_event(event: Event, plant: Plant, calendar: Calendar | None = None) -> str:
    """One event in a sentence or two."""
    moment = (calendar or Calendar(plant)).moment
    when = f"Alarm at {moment(event.alarm_time)}"
    when += ", still present" if event.end_time is None else f", over by {moment(event.end_time)}"
    since = f"since {moment(event.onset_time)}"
    if (fault := likeliest_fault(event, plant)) is None:
        kinds = {"state": event.states, "output": event.outputs}
        places = [f"the {kind}{'s' * (len(own) > 1)} {', '.join(own)}" for kind, own in kinds.items() if own]
        where = f" It involves {' and '.join(places)}." if places else ""
        advice = "Check the model, its noise levels and its faults."
        return printable(f"Something that no declared fault explains, {since}.{where} {when}. {advice}")
    size = kind_of(fault).phrase.format(size=describe_size(event, plant) or "unknown")
    if fault.is_shift and drifts(event):
        rate = quantity(number(event.rate, 2), fault_unit(plant, fault))
        size += f" at the end, drifting by {rate} per {plant.time_unit}"
    if event.fault is not None:
        return printable(f"{described(plant, event.fault)} {since}, {size}. {when}.")
    odds = ", ".join(
        f"{name} ({': '.join(filter(None, [plant.fault(name).description, percent(share)]))})"
        for name, share in event.candidates.items()
        if share >= _LEAST_SHARE_TOLD
    )
    return printable(f"A fault that cannot be named yet, {since}. {when}. Candidates: {odds}. If the first, {size}.")


def likeliest_fault(event: Event, plant: Plant) -> Fault | None:
    """The fault whose size an event gives. None if no declared fault fits."""
    return plant.fault(event.fault or next(iter(event.candidates))) if event.candidates else None


def describe_size(event: Event, plant: Plant) -> str | None:
    """An event's size as every sentence, table and picture gives it. None if its fault has no size."""
    fault = likeliest_fault(event, plant)
    if fault is None or event.size is None or event.size_std is None or not kind_of(fault).has_size:
        return None
    healthy, unit = size_scale(plant, fault)
    return quantity(plus_minus(healthy + event.size, event.size_std), unit)


def drifts(event: Event) -> bool:
    """Whether an event's rate is worth a word: before the alarm, it moved the size by a tenth of its uncertainty."""
    return abs(event.rate or 0) * (event.alarm_time - event.onset_time) > 0.1 * (event.size_std or 0)


def suspect(event: Event, plant: Plant, *, briefly: bool = False) -> str:
    """What to call an event: with its fault's description, or `briefly` without."""
    if (fault := likeliest_fault(event, plant)) is None:
        return "an unexplained change"
    return "perhaps " * (event.fault is None) + (fault.name if briefly else described(plant, fault.name))


def events_table(events: Sequence[Event], plant: Plant, calendar: Calendar) -> Table:
    """A row for each event."""

    def cell(t: float | None) -> str:
        return "-" if t is None else calendar.stamp(t) or calendar.figure(t)

    rows = [
        [
            suspect(event, plant),
            *map(cell, (event.onset_time, event.alarm_time, event.named_time, event.end_time)),
            describe_size(event, plant) or "-",
        ]
        for event in events
    ]
    note = f"Times in {plant.time_unit}. " * (not calendar.dated) + "Sizes are ± one standard deviation."
    return Table("Events", ["fault", "onset", "alarm", "named", "ended", "size"], rows, note)
