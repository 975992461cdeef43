"""Maximising a likelihood without a learning rate.

Far from the optimum, Fisher scoring in a trust region takes steps of the right size in every direction, whatever
the units. Close to it, the Fisher information is the wrong curvature unless the model is exact, so optax's L-BFGS
takes over, in coordinates that the information has whitened.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfdd.tuning.descent import lbfgs
from jaxfdd.tuning.likelihood import Fit

# In θ: no variance or positive parameter changes by more than e² in one step.
_RADIUS = 2.0
# Log-likelihoods that a step is still expected to gain. The last is 1/20 of a standard error.
_CLOSE, _CONVERGED = 0.1, 1e-3
_POLISHING_STEPS = 20


class Search(NamedTuple):
    """The best point found, and why the search ended if it did not converge."""

    theta: np.ndarray
    fit: Fit
    history: list[float]
    trouble: str | None


def _trusted_step(fit: Fit, relative: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The scoring step, damped until it fits in `radius`; the damped information; and the gain it promises."""
    # A coordinate without a natural unit is measured in ten standard errors, and is limited only by the damping.
    own = np.diag(fit.information)
    metric = np.where(relative | (own == 0), 1, own / 100)
    for damping in 1e-6 * 2.0 ** np.arange(200):
        damped = fit.information + np.diag(damping * metric + 1e-12 * own)
        scale = np.sqrt(np.diag(damped))
        step = np.linalg.solve(damped / np.outer(scale, scale), fit.gradient / scale) / scale
        if np.all(np.abs(step) * np.where(relative, 1, np.sqrt(metric) * (radius < _RADIUS) / 100) <= radius):
            break
    return step, damped, float(step @ fit.gradient - step @ fit.information @ step / 2)


def maximise(
    evaluate: Callable[[np.ndarray], Fit], first: Fit, relative: np.ndarray, evaluations: int, noise: float
) -> Search:
    """Climb from θ = 0, whose fit is `first`. `noise` is the rounding error of the log-likelihood."""
    theta, best, history = np.zeros(len(relative)), first, [first.log_likelihood]
    radius, tolerance, broke = _RADIUS, max(_CONVERGED, noise), False

    def attempt(step: np.ndarray, promised: float) -> bool:
        """Take the step if it gains a fair share of what it promised."""
        nonlocal theta, best, broke
        fit = evaluate(theta + step)
        broke = fit.log_likelihood == -np.inf
        if gained := fit.log_likelihood - best.log_likelihood > 1e-4 * promised:
            theta, best = theta + step, fit
        history.append(best.log_likelihood)
        return gained

    def remaining() -> float:
        return _trusted_step(best, relative, _RADIUS)[2]

    def polish() -> None:
        whitening = np.linalg.inv(np.linalg.cholesky(_trusted_step(best, relative, _RADIUS)[1])).T
        (init, update), place = lbfgs(whitened=True), np.zeros(len(theta))
        state = init(place)
        for _ in range(_POLISHING_STEPS):
            uphill, state = update(-whitening.T @ best.gradient, state, place)
            move = -np.asarray(uphill, dtype=float)
            move /= max(1.0, np.abs(whitening @ move)[relative].max(initial=0) / _RADIUS)
            for _ in range(4):
                promised = best.gradient @ whitening @ move
                if not promised > 0 or len(history) > evaluations or remaining() < tolerance:
                    return
                if attempt(whitening @ move, promised):
                    break
                move /= 4
            else:
                return
            place = place + move

    while remaining() >= tolerance:
        if len(history) > evaluations:
            trouble = f"it was still improving after {evaluations} evaluations. Tune the result again, or fit less"
            return Search(theta, best, history, trouble)
        step, _, promised = _trusted_step(best, relative, radius)
        if promised < tolerance / 100:
            cause = "the filter breaks down" if broke else "the likelihood does not rise as its gradient says"
            return Search(theta, best, history, f"{cause} just beyond this point. Give bounds, or use float64")
        if attempt(step, promised):
            radius = min(_RADIUS, 2 * radius)
        else:
            radius = min(radius, np.abs(step[relative]).max(initial=0) or radius) / 4
        if remaining() < _CLOSE or len(history) % 25 == 0:
            polish()
    return Search(theta, best, history, None)
