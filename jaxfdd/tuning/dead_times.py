"""Finding dead times. The likelihood has many peaks in them, so whole rows are scanned first."""

from collections.abc import Sequence

import numpy as np

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.core.structure import DELAY
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.signals.delays import MOST_OUTPUT_ROWS, DeadTime
from jaxfdd.running.pieces import Rows, run_pieces
from jaxfdd.tuning.fitting import Problem

# Without bounds, the scan reaches so many rows, or this multiple of the declared delay, but only a share of the log.
_ROWS, _MULTIPLE, _SHARE_OF_LOG = 100, 4, 1 / 4
# Each scan tries at most so many delays, and the next looks closer around the best: 100 rows take two scans.
_TRIALS = 34
# The gradient may then move a delay by so many rows.
_REFINED_ROWS = 2


def with_each_delay(plant: Plant, fit: Sequence[str]) -> tuple[str, ...]:
    """`fit` with "delays" spelt out: those that the plant declares, or else one for each input."""
    if "delays" not in fit or "delays" in plant.params:
        return tuple(fit)
    if not (signals := list(plant.delays) or [name for name in plant.inputs if name not in plant.accuracy.values()]):
        raise InputError(f"{plant.name} has no input to delay. Name an output, as in {DELAY}{plant.outputs[0]}.")
    return tuple(dict.fromkeys([*(name for name in fit if name != "delays"), *(DELAY + name for name in signals)]))


def fitted_delays(problem: Problem) -> list[str]:
    """The signals whose dead times are sought."""
    labels = [
        name for name in problem.fit if name.startswith(DELAY) and name not in (*problem.hold, *problem.plant.params)
    ]
    for label in labels:
        position(
            label.removeprefix(DELAY), problem.plant.inputs + problem.plant.outputs, "signal to find the delay of:"
        )
    return [label.removeprefix(DELAY) for label in labels]


def located(problem: Problem, plant: Plant) -> tuple[Problem, list[str]]:
    """The problem that starts from `plant` with its likeliest delays, and those that lie at the end of their scan."""
    bounds, at_end, dt = dict(problem.bounds), [], plant.dt
    for name in fitted_delays(problem):
        low, high = _range(problem, name)
        others = derived(plant, delays={other: delay for other, delay in plant._delays.items() if other != name})
        first, last, best = low, high, low
        while True:
            step = dt * np.ceil((last - first) / dt / (_TRIALS - 1)) or dt
            tried = np.arange(first, last + step / 2, step).clip(max=high)
            best = tried[np.argmax([_likelihood(problem, others, name, delay, high) for delay in tried])]
            if step < 1.5 * dt:
                break
            first, last = max(low, best - step), min(high, best + step)
        at_end += [name] * bool(best > high - dt / 2 and DELAY + name not in problem.bounds)
        low, high = bounds[DELAY + name] = max(low, best - _REFINED_ROWS * dt), min(high, best + _REFINED_ROWS * dt)
        # Between two rows, where the likelihood is smooth.
        start = best + min(dt, high - best) / 4 if best < high else best - min(dt, best - low) / 4
        kept = DeadTime(checks.stored(start), int(np.ceil(high / dt)))
        plant = derived(others, delays={**others._delays, name: kept})
    return problem._replace(plant=plant, bounds=bounds), at_end


def _range(problem: Problem, name: str) -> tuple[float, float]:
    plant, label = problem.plant, DELAY + name
    given = checks.intervals({label: problem.bounds.get(label, (None, None))}, [label], "bounds", "quantity")[label]
    declared, longest = float(plant.delays.get(name, 0)), max(float(log.t[-1] - log.t[0]) for log in problem.logs)
    low = max(0.0, float(given[0] or 0))
    usual = min(max(_ROWS * plant.dt, _MULTIPLE * declared), max(_SHARE_OF_LOG * longest, declared + plant.dt))
    high = max(usual, low + plant.dt) if given[1] is None else float(given[1])
    high = min(high, MOST_OUTPUT_ROWS * plant.dt) if name in plant.outputs else high
    if not low < high < longest:
        raise InputError(
            f"The delay of {name} cannot be sought from {low:g} to {high:g} in logs of {longest:g} {plant.time_unit}. "
            "Narrow its bounds, or give a longer log."
        )
    return low, high


def _likelihood(problem: Problem, plant: Plant, name: str, delay: float, longest: float) -> float:
    """That of the logs with one column shifted, which needs no compiling for each delay."""
    gaussian, total = problem.gaussian(plant), 0.0
    for log in problem.logs:
        for _, part in run_pieces(
            gaussian, _shifted(plant, log, name, delay, longest), problem.spacing, ("log_likelihood",)
        ):
            total += float(part.log_likelihood.sum(dtype=float))
    return total if np.isfinite(total) else -np.inf


def _shifted(plant: Plant, log: Rows, name: str, delay: float, longest: float) -> Rows:
    t, half = log.t, plant.dt / 2
    if name in plant.inputs:
        if log.u is None:
            return log
        u, column = np.array(log.u), plant.inputs.index(name)
        u[:, column] = u[np.maximum(np.searchsorted(t, t - delay + half) - 1, 0), column]
        return log._replace(u=u)
    y, column = np.array(log.y), plant.outputs.index(name)
    later = y[np.minimum(np.searchsorted(t, t + delay - half), len(t) - 1), column]
    # Every trial keeps the same readings: those that each of them can place.
    y[:, column] = np.where(t + delay >= t[0] + longest - half, later, np.nan)
    y[t + delay > t[-1] + half, column] = np.nan
    return log._replace(y=y)
