"""From the mean time between false alarms that a user asks for to a threshold."""

from collections.abc import Callable

from jax.typing import ArrayLike

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Duration
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar

# About four months at a row a second.
DEFAULT_QUIET_ROWS = 1e7


def chosen_threshold(
    plant: Plant, false_alarm_time: Duration | None, threshold: ArrayLike | None, for_rows: Callable[[float], float]
) -> Scalar:
    """`threshold` if it is given, or what `for_rows` makes of the mean time in rows."""
    at_most_one(false_alarm_time=false_alarm_time, threshold=threshold)
    if threshold is None:
        threshold = for_rows(quiet_rows(false_alarm_time, plant))
    return checks.stored(checks.positive(threshold, "threshold"))


def at_most_one(**settings: object) -> None:
    """Refuse more than one of the `settings` that each fix a threshold."""
    given = [name for name, value in settings.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"Give {given[0]} or {given[1]}, not both: one follows from the other.")


def quiet_rows(false_alarm_time: Duration | None, plant: Plant) -> float:
    """A mean time between false alarms, checked, in rows. None gives the default."""
    if false_alarm_time is None:
        return DEFAULT_QUIET_ROWS
    rows = float(checks.duration(false_alarm_time, plant.time_unit, "false_alarm_time")) / plant.dt
    if rows <= 1:
        raise InputError(f"false_alarm_time must be longer than one row (dt = {plant.dt:g}), not {rows * plant.dt:g}.")
    return rows
