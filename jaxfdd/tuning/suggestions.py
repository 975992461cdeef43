"""What else to fit: Rao's score test of each parameter that was held, and of a gain on each input."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfdd.tuning.probe import Probe

# In log-likelihood. Noise alone gives one parameter this much once in 100,000 fits.
_LEAST_GAIN = 10.0
_MOST_SUGGESTIONS = 3
# Model error makes every parameter seem to help a little, so a suggestion must stand out.
_LEAST_SHARE_OF_BEST, _LEAST_GAIN_PER_ROW = 0.5, 0.002


class Suggestion(NamedTuple):
    """A change that would explain some of the misfit, to first order."""

    name: str
    is_input: bool  # Then it is a factor on that input that should change.
    upwards: bool
    gain: float  # In log-likelihood.


def suggestions(probe: Probe) -> list[Suggestion]:
    """The few that promise most, with the fitted quantities free to follow."""
    lanes = [lane for lane, target in enumerate(probe.targets, probe.fitted) if target.is_held]
    if not lanes:
        return []
    used = np.r_[: probe.fitted, lanes]
    steps, gains = _score_tests(probe.fit.gradient[used], probe.fit.information[np.ix_(used, used)], probe.fitted)
    rows = sum(map(len, probe.fit.white))
    least = max(_LEAST_GAIN, _LEAST_GAIN_PER_ROW * rows, _LEAST_SHARE_OF_BEST * gains.max())
    targets = [probe.targets[lane - probe.fitted] for lane in lanes]
    found = [
        Suggestion(target.name, target.category == "actuator", bool(step > 0), float(gain))
        for target, step, gain in zip(targets, steps, gains, strict=True)
        if gain >= least
    ]
    return sorted(found, key=lambda suggestion: -suggestion.gain)[:_MOST_SUGGESTIONS]


def _score_tests(
    gradient: Float[np.ndarray, " unknowns"], information: Float[np.ndarray, "unknowns unknowns"], fitted: int
) -> tuple[Float[np.ndarray, " candidates"], Float[np.ndarray, " candidates"]]:
    """For each coordinate after the `fitted` ones: its scoring step and the gain, were it alone set free as well."""
    scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
    gradient, information = gradient / scale, information / np.outer(scale, scale)
    cross = information[:fitted, fitted:]
    followed = np.linalg.lstsq(information[:fitted, :fitted], cross, rcond=1e-9)[0]
    left = np.diag(information)[fitted:] - np.sum(cross * followed, axis=0)
    slope = gradient[fitted:] - gradient[:fitted] @ followed
    steps = np.where(left > 1e-5, slope / np.maximum(left, 1e-5), 0)
    return steps / scale[fitted:], steps * slope / 2
