"""The result of a forecast, and the same in plain words."""

import dataclasses

import numpy as np

from jaxfdd.display import Account, Displayed, Table, number, printable
from jaxfdd.model.plant import Plant
from jaxfdd.model.wording import moment, quantity, with_unit


@dataclasses.dataclass(frozen=True)
class Crossing:
    """The outlook for one limit.

    Attributes:
        probability: that `output` passes `limit` within the horizon.
        time_median, time_interval: the median and the central 90 % of the time at which it first does, on the
            log's own clock. None stands for a time beyond the horizon.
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
        mean, low, high: the mean and the central 90 % of each output, [rows, m].
        failed: the share of paths on which the model broke down. They count up to that point.
        plant: whose outputs these are.
    """

    crossings: list[Crossing]
    t: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    failed: float
    plant: Plant

    def _account(self) -> Account:
        return forecast_account(self)


def describe_crossing(crossing: Crossing, plant: Plant) -> str:
    """The outlook for one limit in a sentence."""
    chance = f"{_crosses(crossing, plant)} with probability {100 * crossing.probability:.0f} %"
    times = (crossing.time_interval[0], crossing.time_median, crossing.time_interval[1])
    early, median, late = ("beyond the horizon" if time is None else moment(time, plant) for time in times)
    return printable(f"{chance}." if times[0] is None else f"{chance}; median {median}, 90 % from {early} to {late}.")


def forecast_account(result: Forecast) -> Account:
    """Whether a limit is likely to be crossed, the outlook for each, and where the outputs end up."""
    plant, end = result.plant, moment(result.t[-1], result.plant)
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


def _crosses(crossing: Crossing, plant: Plant) -> str:
    return quantity(f"{crossing.output} crosses {crossing.limit:g}", plant.units.get(crossing.output))
