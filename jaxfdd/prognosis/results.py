"""The result of a forecast, and the same in plain words."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxfdd.display import Account, Displayed, Table, last_digit, percent, printable, rounded
from jaxfdd.model.logs.calendars import Calendar
from jaxfdd.model.plant import Plant
from jaxfdd.model.wording import quantity, with_unit

_PARTS_OF_AN_INTERVAL = 10  # A crossing time is good to one of so many parts of its 90 % interval.


@dataclasses.dataclass(frozen=True)
class Crossing:
    """The outlook for one limit.

    Attributes:
        output: the output, or the state, that has the limit.
        limit: its value.
        probability: that `output` passes `limit` within the horizon.
        time_median: the median of the time at which it first does, on the log's own clock. None stands for a time
            beyond the horizon.
        time_interval: the central 90 % of that time.
    """

    output: str
    limit: float
    probability: float
    time_median: float | None
    time_interval: tuple[float | None, float | None]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Displayed):
    """The outputs ahead, as sound sensors would read them without noise.

    Attributes:
        crossings: the outlook for each of the plant's limits.
        t: the times, from the start of the forecast to its horizon.
        mean: the mean of each output, `[rows, outputs]`.
        low: its 5 % quantile.
        high: its 95 % quantile.
        failed: the share of paths on which the model broke down. They count up to that point.
        plant: whose outputs these are.
    """

    crossings: list[Crossing]
    t: Float[np.ndarray, " rows"]
    mean: Float[np.ndarray, "rows outputs"]
    low: Float[np.ndarray, "rows outputs"]
    high: Float[np.ndarray, "rows outputs"]
    failed: float
    plant: Plant
    _calendar: Calendar | None = None  # The log's, if the forecast is part of a diagnosis.

    def _account(self) -> Account:
        return forecast_account(self)


def calendar_ahead(result: Forecast) -> Calendar:
    """What writes the times of a forecast."""
    return result._calendar or Calendar(result.plant)


def crossing_moments(crossing: Crossing, calendar: Calendar) -> list[str | None]:
    """The 5, 50 and 95 % points of a crossing's time, as finely as their spread supports."""
    times = (crossing.time_interval[0], crossing.time_median, crossing.time_interval[1])
    known = [time for time in times if time is not None]
    within = (known[-1] - known[0]) / _PARTS_OF_AN_INTERVAL if known else 0.0
    return [None if time is None else calendar.moment(time, within) for time in times]


def describe_crossing(crossing: Crossing, plant: Plant, calendar: Calendar) -> str:
    """The outlook for one limit in a sentence."""
    chance = f"{_crosses(crossing, plant)} with probability {percent(crossing.probability)}"
    if not any(moments := crossing_moments(crossing, calendar)):
        return printable(f"{chance}.")
    early, median, late = (moment or "beyond the horizon" for moment in moments)
    return printable(f"{chance}; median {median}, 90 % from {early} to {late}.")


def forecast_account(result: Forecast) -> Account:
    """Whether a limit is likely to be crossed, the outlook for each, and where the outputs end up."""
    plant, calendar = result.plant, calendar_ahead(result)
    end = calendar.moment(result.t[-1])
    if likely := [_crosses(crossing, plant) for crossing in result.crossings if crossing.probability >= 0.5]:
        verdict = f"By {end}, it is likely that {' and '.join(likely)}."
    elif result.crossings:
        verdict = f"No limit is likely to be crossed by {end}."
    else:
        verdict = f"Forecast to {end}; the plant declares no limits."
    rows = [
        [with_unit(name, plant.units.get(name)), *_with_range(float(mean), float(low), float(high))]
        for name, mean, low, high in zip(plant.outputs, result.mean[-1], result.low[-1], result.high[-1], strict=True)
    ]
    return Account(
        verdict,
        [describe_crossing(crossing, plant, calendar) for crossing in result.crossings],
        forecast_warnings(result),
        [Table(f"The outputs forecast for {end}", ["output", "mean", "5 %", "95 %"], rows)],
    )


def forecast_warnings(result: Forecast) -> list[str]:
    """Reasons to distrust a forecast."""
    broken = f"The model broke down on {result.failed:.1%} of the forecast's paths. Try a finer integrator."
    return [broken] if result.failed else []


def _with_range(mean: float, low: float, high: float) -> list[str]:
    return [rounded(value, last_digit((high - low) / 2)) for value in (mean, low, high)]


def _crosses(crossing: Crossing, plant: Plant) -> str:
    return quantity(f"{crossing.output} crosses {crossing.limit:g}", plant.units.get(crossing.output))
