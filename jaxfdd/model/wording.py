"""Faults and quantities of a plant in plain words."""

from jaxfdd.model.faults import Fault
from jaxfdd.model.plant import Plant


def fault_unit(plant: Plant, fault: Fault) -> str | None:
    """The unit of a fault's size, if it is that of its target and the plant declares it."""
    in_units = fault.kind in ("additive", "stuck") and fault.category != "state" and not fault.spoils_readings
    return plant.units.get(fault.target) if in_units else None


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
