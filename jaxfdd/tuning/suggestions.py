"""What else to fit: Rao's score test of each parameter that was held, and of a gain on each input."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxfdd.model.core.parameters import is_structured
from jaxfdd.running.block import default_inputs
from jaxfdd.tuning.fitting import Fitted
from jaxfdd.tuning.likelihood import evaluate
from jaxfdd.tuning.unknowns import INPUT_GAINS, Values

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


def suggestions(fitted: Fitted) -> list[Suggestion]:
    """The few that promise most, with the fitted quantities free to follow."""
    plant, unknowns, theta = fitted.plant(), fitted.unknowns, fitted.search.theta
    values, own = unknowns.values(theta), unknowns.tangents(theta)
    scalars = [name for name, value in plant.params.items() if not is_structured(value) and not value.ndim]
    held = [name for name in scalars if not _moves(own, f"parameter:{name}")]
    candidates = [(name, False) for name in held] + [
        (name, True) for name in plant.inputs if name not in plant.accuracy.values()
    ]
    if not candidates:
        return []
    values |= {f"parameter:{name}": np.asarray(plant.params[name], float) for name in held}
    values[INPUT_GAINS] = np.ones(len(plant.inputs))
    count = len(theta) + len(candidates)
    tangents = jax.tree.map(lambda value: np.zeros((count, *np.shape(value))), values)
    for key, slopes in own.items():
        tangents[key][: len(theta)] = slopes
    for lane, (name, is_input) in enumerate(candidates, len(theta)):
        if is_input:
            tangents[INPUT_GAINS][lane, plant.inputs.index(name)] = 1
        else:
            tangents[f"parameter:{name}"][lane] = 1
    usual = np.asarray(default_inputs(plant))
    logs = [log._replace(u=np.tile(usual, (len(log.y), 1))) if log.u is None else log for log in fitted.problem.logs]
    fit = evaluate(fitted.problem.gaussian(plant), logs, values, tangents)
    if fit.log_likelihood == -np.inf:
        return []
    steps, gains = _score_tests(fit.gradient, fit.information, len(theta))
    rows = sum(len(log.y) for log in logs)
    least = max(_LEAST_GAIN, _LEAST_GAIN_PER_ROW * rows, _LEAST_SHARE_OF_BEST * gains.max())
    found = [
        Suggestion(name, is_input, bool(step > 0), float(gain))
        for (name, is_input), step, gain in zip(candidates, steps, gains, strict=True)
        if gain >= least
    ]
    return sorted(found, key=lambda suggestion: -suggestion.gain)[:_MOST_SUGGESTIONS]


def _moves(tangents: Values, key: str) -> bool:
    return key in tangents and bool(np.any(tangents[key]))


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
