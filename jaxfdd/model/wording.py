"""Quantities and times of a plant in plain words."""

from jaxfdd.model.faults import Fault
from jaxfdd.model.log import Log
from jaxfdd.model.plant import Plant


def fault_unit(plant: Plant, fault: Fault) -> str | None:
    """The unit of a fault's size, if it is that of its target and the plant declares it."""
    in_units = fault.kind in ("additive", "stuck") and fault.category != "state" and not fault.spoils_readings
    return plant.units.get(fault.target) if in_units else None


def with_unit(name: str, unit: str | None) -> str:
    """Such as "level (m)"."""
    return f"{name} ({unit})" if unit else name


def quantity(figure: str, unit: str | None) -> str:
    """Such as "0.4 m"."""
    return f"{figure} {unit}" if unit else figure


def moment(t: float, plant: Plant, log: Log | None = None) -> str:
    """A time, with the log's own stamp if it has one for it."""
    stamp, time = None if log is None else log.stamp(t), f"t = {t:.10g} {plant.time_unit}"
    return time if stamp is None else f"{stamp} ({time})"
