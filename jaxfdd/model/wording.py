"""Faults and quantities of a plant in plain words."""

from jaxfdd.display import number
from jaxfdd.model.arguments.times import SECONDS
from jaxfdd.model.core.structure import parameter_entry
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.faults import Fault
from jaxfdd.model.plant import Plant
from jaxfdd.model.uncertainty import Uncertainty, as_faults, is_timing


def fault_unit(plant: Plant, fault: Fault) -> str | None:
    """The unit of a fault's size, if it is that of its target and the plant declares it."""
    # A fault on a state acts on its equation, whose unit is another.
    if fault.category == "state" or not kind_of(fault).in_target_units:
        return None
    if fault.category == "parameter" and fault.target not in plant.units:
        whole, _ = parameter_entry(plant, fault.target)
        return plant.units.get(whole)
    return plant.units.get(fault.target)


def size_scale(plant: Plant, fault: Fault) -> tuple[float, str | None]:
    """The figure that stands for health where a fault's size is told, and the words that follow a figure."""
    if words := kind_of(fault).multiple_of_healthy:
        return 1.0, words
    return 0.0, fault_unit(plant, fault)


def described(plant: Plant, name: str) -> str:
    """A fault's name, and its description if it has one: "parameter:leak (the drain valve leaks)"."""
    description = plant.fault(name).description
    return f"{name} ({description})" if description else name


def with_unit(name: str, unit: str | None) -> str:
    """Such as "level (m)"."""
    return f"{name} ({unit})" if unit else name


def quantity(figure: str, unit: str | None) -> str:
    """Such as "0.4 m"."""
    return f"{figure} {unit}" if unit else figure


def uncertainty_in_words(plant: Plant, entry: Uncertainty) -> str:
    """Such as "R0 wanders by 6 % in 10 minutes."."""
    faults = as_faults(entry)
    subjects = [_subject(fault) for fault in faults]
    spreads = [abs(spread) for spread in entry.spread.tolist()]
    amounts = [
        quantity(number(spread, 2), fault_unit(plant, fault)) for spread, fault in zip(spreads, faults, strict=True)
    ]
    if entry.kind == "gain" or is_timing(entry):
        amounts = [f"{number(100 * spread, 2)} %" for spread in spreads]
    subject = ", ".join(subjects)
    amount = ", ".join(amounts)
    if is_timing(entry):
        return f"Just after {faults[0].target} moves, {amount} of the move is in doubt."
    if entry.cause == "fit":
        return f"The logs leave {subject} open by {amount}, so the fitted value is not trusted."
    if entry.cause == "few logs":
        return f"The logs are too few to show other days, so {subject} is allowed to differ by {amount}."
    ending = "s" * (len(faults) == 1)
    if entry.time_constant is None:
        return f"{subject} differ{ending} by {amount} from log to log."
    if entry.time_constant < plant.dt:
        return f"{subject} jitter{ending} by {amount} from row to row."
    return (
        f"{subject} wander{ending} by {amount} in {_duration(float(entry.time_constant) * SECONDS[plant.time_unit])}."
    )


def _subject(fault: Fault) -> str:
    if fault.category == "parameter":
        return fault.target
    if fault.category == "state":
        return f"The equation of {fault.target}"
    return f"{fault.target}'s {'gain' if fault.kind == 'gain' else 'offset'}"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{number(seconds / length, 2)} {unit}"
    return f"{number(seconds, 2)} s"


def far_outside(plant: Plant, name: str, value: float) -> str:
    """That an input has a `value` far from those of the tuning."""
    assert plant.levels is not None
    low, high = (number(end) for end in plant.levels.ranges[name].tolist())
    unit = plant.units.get(name)
    seen = f"it stayed at {quantity(low, unit)}" if low == high else f"it ran from {low} to {quantity(high, unit)}"
    return f"{name} is at {quantity(number(value), unit)}, far outside the logs of the tuning, where {seen}"
