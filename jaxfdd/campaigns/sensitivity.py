"""What a monitor can see: the smallest step in each fault that it finds in recordings, and how soon."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxfdd.campaigns import metrics
from jaxfdd.campaigns.campaign import campaign
from jaxfdd.campaigns.results import HEALTHY
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.faults import Fault
from jaxfdd.model.logs.log import Log
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.simulation.injections import Step, Uniform, reach

if TYPE_CHECKING:
    import pandas as pd

FOUND = 7 / 8
"""A size counts as found if at least this share of its runs alarm."""

_MULTIPLES_OF_SIZE = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
_LEAST_MULTIPLE_OF_MIN_SIZE = 1.5
# Rows in all, for a monitor of up to ten states. Fewer runs come first, and then only the start of each log.
_ROWS, _RUNS, _SHORTEST = 1_000_000, (8, 16), 256


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """What became of steps in one fault, added to healthy logs. Delays are medians, and None if half were missed.

    Attributes:
        size: the declared size, or as much of it as the fault's bounds allow.
        detection_rate, isolation_rate, delay: at that size, the share of runs that alarmed, the share that named it
            rightly, and the time to the alarm.
        smallest_size, smallest_delay: the least size tried at which, and above which, 7 in 8 runs alarmed, and the
            time that took. None if not even the largest was found.
        largest_size: the largest that was tried.
    """

    size: float
    detection_rate: float
    isolation_rate: float
    delay: float | None
    smallest_size: float | None
    smallest_delay: float | None
    largest_size: float


class Measured(NamedTuple):
    """The result of `measure_sensitivity`."""

    faults: dict[str, Sensitivity]
    false_alarms: dict[int, float]  # The time of the first, by the number of the log.


def measure_sensitivity(monitor: Monitor, logs: Sequence[Log]) -> Measured:
    """A small campaign on `logs`, with each fault at several sizes."""
    plant = monitor.plant
    ladders = {fault.name: _ladder(plant, fault) for fault in plant.faults}
    cases = [step for ladder in ladders.values() for step in ladder.values()]
    budget = _ROWS * min(1, (10 / len(monitor.filter.plant.states)) ** 2) / len(cases)
    each = _RUNS[1] if _RUNS[1] * max(map(len, logs)) <= budget else _RUNS[0]
    usable = [number for number, log in enumerate(logs) if not np.isnan(log.y[1:_SHORTEST]).all()]
    chosen = [usable[i] for i in np.unique(np.linspace(0, len(usable) - 1, each).astype(int))] if usable else [0]
    stretches = [logs[number][: max(_SHORTEST, int(budget / each))] for number in chosen]
    runs = len(chosen) + each * len(cases)
    frame = campaign(monitor, logs=stretches, faults=cases, runs=runs).to_frame()
    healthy = frame[(frame["case"] == HEALTHY) & frame["false_alarm_time"].notna()]
    by_case = iter([frame[frame["case"] == case] for case in frame["case"].cat.categories[1:]])
    return Measured(
        {name: _summarised(plant.fault(name), {size: next(by_case) for size in ladders[name]}) for name in ladders},
        {chosen[log]: float(time) for log, time in zip(healthy["log"], healthy["false_alarm_time"], strict=True)},
    )


def _ladder(plant: Plant, fault: Fault) -> dict[float, Step]:
    """The sizes to try, from the least up, each with every sign that the bounds allow."""
    if kind_of(fault).sticks:
        return {_rounded(float(fault.size)): Step(fault.name)}
    room, size, least = reach(plant, fault), float(fault.size), _LEAST_MULTIPLE_OF_MIN_SIZE * float(fault.min_size)
    sizes = [size, *(max(least, multiple * size) for multiple in _MULTIPLES_OF_SIZE)]
    ladder = {}
    for step in sorted({_rounded(min(step, max(room.values()))) for step in sizes}):
        signs = [sign for sign, most in room.items() if _rounded(most) >= step]
        ladder[step] = Step(fault.name, Uniform(step, step, either_sign=True) if len(signs) > 1 else signs[0] * step)
    return ladder


def _rounded(size: float) -> float:
    return float(f"{size:.6g}")


def _summarised(fault: Fault, runs: dict[float, "pd.DataFrame"]) -> Sensitivity:
    def share(size: float, column: str) -> float:
        return float(runs[size][column].notna().mean())

    def delay(size: float) -> float | None:
        waits = (runs[size]["alarm_time"] - runs[size]["onset"]).fillna(np.inf).clip(lower=0)
        return metrics.delay_quantile(waits.to_numpy(), 0.5)

    declared = min(_rounded(float(fault.size)), max(runs))
    missed = max((size for size in runs if share(size, "alarm_time") < FOUND), default=0.0)
    smallest = min((size for size in runs if size > missed), default=None)
    return Sensitivity(
        size=declared,
        detection_rate=share(declared, "alarm_time"),
        isolation_rate=share(declared, "named_time"),
        delay=delay(declared),
        smallest_size=smallest,
        smallest_delay=None if smallest is None else delay(smallest),
        largest_size=max(runs),
    )
