"""Minimising a function of logarithms without a learning rate: optax's L-BFGS, with a cap on each step."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

# No quantity changes by more than a factor of e in one step, and a change of 0.2 % is not worth a step.
_LONGEST_STEP, _SHORTEST_STEP = 1.0, 2e-3
# In the logarithm of the objective: 0.01 % of it.
_NEGLIGIBLE_GAIN = 1e-4
ARMIJO = 1e-4
"""The share of its promised gain that a step must achieve (Nocedal and Wright, 2006)."""


class Point(NamedTuple):
    """A place, and the function there. The value is infinite where the function cannot be evaluated."""

    theta: Float[np.ndarray, " unknowns"]
    value: float
    gradient: Float[np.ndarray, " unknowns"]


@functools.cache
def lbfgs(*, whitened: bool) -> tuple[Callable[..., PyTree[Array]], Callable[..., tuple[Array, PyTree[Array]]]]:
    """The compiled `init` and `update` of L-BFGS. In `whitened` coordinates the first guess of the curvature is one."""
    import optax  # Slow to import, and needed only here.

    method = optax.scale_by_lbfgs(scale_init_precond=not whitened)
    return jax.jit(method.init), jax.jit(method.update)


def descend(
    evaluate: Callable[[Float[np.ndarray, " unknowns"]], Point],
    point: Point,
    lowest: Float[np.ndarray, " unknowns"],
    evaluations: int,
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
            if trial.value < point.value + ARMIJO * min(0, slope @ (trial.theta - point.theta)):
                break
            step /= 3
        if point.value - trial.value < _NEGLIGIBLE_GAIN / 10 and np.abs(slope).max() < _NEGLIGIBLE_GAIN / 10:
            return trial, True
        curved = (trial.gradient - point.gradient) @ (trial.theta - point.theta) > 0
        point, state = trial, state if curved else init(trial.theta)
