"""Minimising a function of logarithms without a learning rate: optax's L-BFGS, with a cap on each step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

# No quantity changes by more than a factor of e in one step, and a change of 0.2 % is not worth a step.
_LONGEST_STEP, _SHORTEST_STEP = 1.0, 2e-3
_NEGLIGIBLE_GAIN = 1e-4


class Point(NamedTuple):
    """A place, and the function there. The value is infinite where the function cannot be evaluated."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray


@functools.cache
def lbfgs(*, whitened: bool) -> tuple[Any, Any]:
    """The compiled `init` and `update` of L-BFGS. In `whitened` coordinates the first guess of the curvature is one."""
    import optax  # Slow to import, and needed only here.

    method = optax.scale_by_lbfgs(scale_init_precond=not whitened)
    return jax.jit(method.init), jax.jit(method.update)


def descend(
    evaluate: Callable[[np.ndarray], Point], point: Point, lowest: np.ndarray, evaluations: int
) -> tuple[Point, bool]:
    """Go downhill from `point`, with θ ≥ `lowest`. Returns the best point, and whether it is a local minimum."""
    init, update = lbfgs(whitened=False)
    state, curved = init(point.theta), False
    while True:
        slope = np.where((point.theta <= lowest) & (point.gradient > 0), 0, point.gradient)
        if not slope.any():
            return point, True
        uphill, state = update(slope, state, point.theta)
        step = -np.asarray(uphill, dtype=float)
        if curved and -_NEGLIGIBLE_GAIN < slope @ step < 0:
            return point, True
        # Until the curvature is known, the slope gives only a direction. A full step also crosses plateaus.
        step = step if curved and slope @ step < 0 else -slope / np.abs(slope).max() * _LONGEST_STEP
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        while True:
            if np.abs(step).max() < _SHORTEST_STEP:
                return point, True
            if evaluations <= 0:
                return point, False
            trial, evaluations = evaluate(np.maximum(point.theta + step, lowest)), evaluations - 1
            if trial.value < point.value + 1e-4 * min(0, slope @ (trial.theta - point.theta)):
                break
            step /= 3
        if point.value - trial.value < _NEGLIGIBLE_GAIN / 10 and np.abs(slope).max() < _NEGLIGIBLE_GAIN / 10:
            return trial, True
        curved = (trial.gradient - point.gradient) @ (trial.theta - point.theta) > 0
        point, state = trial, state if curved else init(trial.theta)
