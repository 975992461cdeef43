"""Maximising a likelihood without a learning rate.

Far from the optimum, Fisher scoring in a trust region takes steps of the right size in every direction, whatever
the units. Close to it, the Fisher information is the wrong curvature unless the model is exact, so optax's L-BFGS
takes over, in coordinates that the information has whitened.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfdd.tuning.descent import ARMIJO, lbfgs
from jaxfdd.tuning.likelihood import Fit

INTERRUPTED = "it was interrupted"

# In θ: no variance or positive parameter changes by more than e² in one step.
_RADIUS = 2.0
# Log-likelihoods that a step is still expected to gain. The last is 1/20 of a standard error in one unknown.
_CLOSE, _CONVERGED = 0.1, 1e-3
# The most steps of L-BFGS between two of scoring, and the most that are taken to get past a jump of the likelihood.
_QUASI_NEWTON_STEPS, _CROSSING_STEPS = 20, 4


class Search(NamedTuple):
    """The best point found, and why the search ended if it did not converge."""

    theta: Float[np.ndarray, " unknowns"]
    fit: Fit
    history: list[float]
    trouble: str | None


def trust_region_step(
    gradient: Float[np.ndarray, " unknowns"],
    information: Float[np.ndarray, "unknowns unknowns"],
    relative: Bool[np.ndarray, " unknowns"],
    radius: float = _RADIUS,
) -> tuple[Float[np.ndarray, " unknowns"], Float[np.ndarray, "unknowns unknowns"], float]:
    """The scoring step, damped until it fits in `radius`; the damped information; and the gain it promises."""
    # A coordinate without a natural unit is measured in ten standard errors, and is limited only by the damping.
    own = np.diag(information)
    metric = np.where(relative | (own <= 0), 1, own / 100)
    for damping in 1e-6 * 2.0 ** np.arange(200):
        damped = information + np.diag(damping * metric + 1e-12 * own)
        scale = np.sqrt(np.diag(damped))
        step = np.linalg.solve(damped / np.outer(scale, scale), gradient / scale) / scale
        if np.all(np.abs(step) * np.where(relative, 1, np.sqrt(metric) * (radius < _RADIUS) / 100) <= radius):
            break
    return step, damped, float(step @ gradient - step @ information @ step / 2)


def maximise(
    evaluate: Callable[[Float[np.ndarray, " unknowns"]], Fit],
    first: Fit,
    relative: Bool[np.ndarray, " unknowns"],
    evaluations: int,
    noise: float,
) -> Search:
    """Climb from θ = 0, whose fit is `first`. `noise` is the rounding error of the log-likelihood."""
    ascent = _Ascent(evaluate, first, relative, evaluations, max(_CONVERGED * max(1, len(relative) / 4), noise))
    try:
        trouble = ascent.run()
    except KeyboardInterrupt:
        trouble = INTERRUPTED
    return Search(*ascent.best, ascent.history, trouble)


class _Ascent:
    def __init__(
        self,
        evaluate: Callable[[Float[np.ndarray, " unknowns"]], Fit],
        first: Fit,
        relative: Bool[np.ndarray, " unknowns"],
        evaluations: int,
        tolerance: float,
    ) -> None:
        self.evaluate, self.relative, self.evaluations, self.tolerance = evaluate, relative, evaluations, tolerance
        # One attribute, so that an interruption cannot part a point from its fit.
        self.best, self.history = (np.zeros(len(relative)), first), [first.log_likelihood]
        self.loss = 0.0  # Of the last attempt, against the best.

    def run(self) -> str | None:
        """Go to the maximum. Returns why it did not get there, if it did not."""
        radius = _RADIUS
        while self._scoring(self.best[1])[2] >= self.tolerance:
            if len(self.history) > self.evaluations:
                return (
                    f"it was still improving after {self.evaluations} evaluations. Tune the result again, or fit less"
                )
            step, _, promised = self._scoring(self.best[1], radius)
            # A smooth function cannot lose much more over a short step than the step promised.
            if promised < self.tolerance / 100 or (radius < _RADIUS / 100 and 10 * promised < self.loss < np.inf):
                drop, radius = self.loss, _RADIUS
                if not (drop < np.inf and self._cross_discontinuity()):
                    return self._at_a_discontinuity(drop)
            elif self._attempt(step, promised):
                radius = min(_RADIUS, 2 * radius)
            else:
                radius = min(radius, np.abs(step[self.relative]).max(initial=0) or radius) / 4
            if not self.loss and (self._scoring(self.best[1])[2] < _CLOSE * len(step) or len(self.history) % 25 == 0):
                self._quasi_newton()
        return None

    def _scoring(
        self, fit: Fit, radius: float = _RADIUS
    ) -> tuple[Float[np.ndarray, " unknowns"], Float[np.ndarray, "unknowns unknowns"], float]:
        return trust_region_step(fit.gradient, fit.information, self.relative, radius)

    def _visit(self, theta: Float[np.ndarray, " unknowns"], least_gain: float) -> Fit:
        """The fit at `theta`, which becomes the best point if it gains enough."""
        fit = self.evaluate(theta)
        gain = fit.log_likelihood - self.best[1].log_likelihood
        if gain > least_gain:
            self.best = theta, fit
        self.loss = 0.0 if gain > least_gain else max(-gain, np.finfo(float).tiny)
        self.history.append(self.best[1].log_likelihood)
        return fit

    def _attempt(self, step: Float[np.ndarray, " unknowns"], promised: float) -> bool:
        """Take the step if it gains a fair share of what it promised."""
        self._visit(self.best[0] + step, ARMIJO * promised)
        return not self.loss

    def _cross_discontinuity(self) -> bool:
        """Follow the gradient past a jump of the likelihood, downhill if need be. Whether that led higher."""
        theta, fit = self.best
        for _ in range(min(_CROSSING_STEPS, self.evaluations + 1 - len(self.history))):
            theta = theta + self._scoring(fit)[0]
            fit = self._visit(theta, self.tolerance)
            if not self.loss or self.loss == np.inf:
                break
        return not self.loss

    def _at_a_discontinuity(self, height: float) -> str | None:
        if height == np.inf:
            return "the filter breaks down just beyond this point. Give bounds, or use float64"
        # Where the likelihood jumps, its top is no sharper than its jumps, or than the unknowns' standard errors.
        if self._scoring(self.best[1])[2] < max(height, len(self.relative) / 2):
            return None
        return (
            "the likelihood jumps at this point, as it does at a kink in the equations (a table, a clip or a bound). "
            "Smooth the kinks, or use the UKF"
        )

    def _quasi_newton(self) -> None:
        whitening = np.linalg.inv(np.linalg.cholesky(self._scoring(self.best[1])[1])).T
        (init, update), place = lbfgs(whitened=True), np.zeros(len(self.relative))
        state = init(place)
        for _ in range(_QUASI_NEWTON_STEPS):
            uphill, state = update(-whitening.T @ self.best[1].gradient, state, place)
            move = -np.asarray(uphill, dtype=float)
            move /= max(1.0, np.abs(whitening @ move)[self.relative].max(initial=0) / _RADIUS)
            for _ in range(4):
                promised = self.best[1].gradient @ whitening @ move
                done = len(self.history) > self.evaluations or self._scoring(self.best[1])[2] < self.tolerance
                if done or not promised > 0:
                    return
                if self._attempt(whitening @ move, promised):
                    break
                move /= 4
            else:
                return
            place = place + move
