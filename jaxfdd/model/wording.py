"""Faults and quantities of a plant in plain words."""

from jaxfdd.model.core.structure import parameter_entry
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.faults import Fault
from jaxfdd.model.plant import Plant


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
