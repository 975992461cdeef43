"""How the likelihood responds, row by row, to each parameter and to the gain and the timing of each input."""

from typing import NamedTuple

import jax
import numpy as np

from jaxfdd.model.core.parameters import entry_name, is_structured
from jaxfdd.model.plant import Plant
from jaxfdd.model.uncertainty import TIMING
from jaxfdd.running.block import default_inputs
from jaxfdd.tuning.fitting import Fitted
from jaxfdd.tuning.likelihood import Fit, evaluate
from jaxfdd.tuning.unknowns import INPUT_GAINS, INPUT_LAGS

# Each entry is a pass over the logs, so a longer array is left alone.
_MOST_ENTRIES = 8


class Target(NamedTuple):
    """One number that could be otherwise."""

    category: str  # "parameter", "actuator" for an input's gain, or "timing".
    name: str
    key: str  # Among the values of a fit.
    entry: tuple[int, ...]
    scale: float  # A change in it of 100 %. Zero for a parameter that is.
    is_held: bool  # Whether it is worth suggesting to fit it.

    @property
    def label(self) -> str:
        """As the target of an `Uncertainty`."""
        return f"{self.category}:{self.name}"


class Probe(NamedTuple):
    """A fit with a coordinate for each unknown, and then one for each target."""

    fitted: int  # How many unknowns there are.
    targets: list[Target]
    fit: Fit


def probed(fitted: Fitted) -> Probe | None:
    """At the best point. None if there is nothing to probe, or a derivative is not finite."""
    plant = fitted.plant()
    values = fitted.unknowns.values(fitted.search.theta)
    own = fitted.unknowns.tangents(fitted.search.theta)
    unknowns = len(fitted.search.theta)
    if not (targets := _targets(plant, moved={key for key, slopes in own.items() if np.any(slopes)})):
        return None
    for key in {target.key for target in targets if target.category == "parameter"}:
        values[key] = np.asarray(plant.params[key.removeprefix("parameter:")], float)
    values[INPUT_GAINS] = np.ones(len(plant.inputs))
    values[INPUT_LAGS] = np.zeros(len(plant.inputs))
    tangents = jax.tree.map(lambda value: np.zeros((unknowns + len(targets), *np.shape(value))), values)
    for key, slopes in own.items():
        tangents[key][:unknowns] = slopes
    for lane, target in enumerate(targets, unknowns):
        tangents[target.key][(lane, *target.entry)] = 1
    usual = np.asarray(default_inputs(plant))
    logs = [log._replace(u=np.tile(usual, (len(log.y), 1))) if log.u is None else log for log in fitted.problem.logs]
    fit = evaluate(fitted.problem.gaussian(plant), logs, values, tangents, by_row=True)
    return None if fit.log_likelihood == -np.inf else Probe(unknowns, targets, fit)


def _targets(plant: Plant, moved: set[str]) -> list[Target]:
    targets = []
    for name, value in plant.params.items():
        if is_structured(value) or value.size > _MOST_ENTRIES:
            continue
        key = f"parameter:{name}"
        is_held = not value.ndim and key not in moved
        for entry, number in np.ndenumerate(np.asarray(value, float)):
            targets.append(Target("parameter", entry_name(name, entry), key, entry, float(number), is_held))
    for place, name in enumerate(plant.inputs):
        if name not in (*plant.accuracy.values(), plant.running):
            targets.append(Target("actuator", name, INPUT_GAINS, (place,), 1.0, is_held=True))
            targets.append(Target(TIMING, name, INPUT_LAGS, (place,), 1.0, is_held=False))
    return targets
