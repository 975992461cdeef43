"""Which uncertainty a tuned plant keeps: what its logs show, or else what they cannot rule out, if it hides nothing."""

from collections.abc import Callable
from typing import NamedTuple

from jaxfdd.model.plant import derived
from jaxfdd.tuning import assumed
from jaxfdd.tuning.consistency import check_innovations, shows_model_error
from jaxfdd.tuning.detectability import smallest_steps
from jaxfdd.tuning.fitting import Fitted
from jaxfdd.tuning.levels import HealthyLogs, noise_levels
from jaxfdd.tuning.likelihood import FOLDS, folds_of
from jaxfdd.tuning.probe import Probe
from jaxfdd.tuning.screening import screened
from jaxfdd.tuning.variation import with_variation

# An uncertainty hides a fault if the smallest step grows by this factor, and past the declared size. One that the logs
# do not even show is held to this share of that size.
_BLINDER = 1.2
_SHARE_IF_ASSUMED = 0.5


class Choice(NamedTuple):
    """The fit that is kept, and what there is to tell of the choice."""

    fitted: Fitted
    has_variation: bool = False
    # By fault, about the smallest step that passes its level: without the uncertainty, and with it.
    costs: dict[str, tuple[float, float]] | None = None
    hidden: tuple[str, ...] = ()  # The faults for whose sake a variation that the logs show was left out.


def chosen(plain: Fitted, probe: Probe | None, margin: float, say: Callable[[str], None]) -> Choice:
    """The first of the alternatives to the `plain` fit that hides no fault."""
    problem = plain.problem
    varying = plain
    if probe is not None:
        varying = with_variation(plain, screened(probe), lambda fit: say(f"Finding what varies: {fit:.1f}"))
    tests = check_innovations(plain.search.fit.white, problem.plant.outputs)
    has_model_error = varying is not plain or shows_model_error(tests)
    has_few_logs = len(problem.logs) < FOLDS

    left_open = tuple(assumed.of_fit(plain))
    plain = plain._replace(assumed=left_open)
    alternatives = []
    if varying.search is not plain.search:
        varying = varying._replace(assumed=left_open)
        alternatives.append(assumed.for_other_days(varying) if has_few_logs else varying)
    if probe is not None and has_model_error and has_few_logs and (others := assumed.of_other_days(plain, probe)):
        alternatives.append(plain._replace(assumed=(*others, *plain.assumed)))

    hidden: tuple[str, ...] = ()
    without = _smallest(plain, margin) if alternatives else {}
    for fitted in alternatives:
        say("Weighing what that costs")
        has_variation = fitted.search is not plain.search
        share = 1.0 if has_variation else _SHARE_IF_ASSUMED
        costs = {name: (without[name], size) for name, size in _smallest(fitted, margin).items()}
        blinded = [
            name
            for name, (before, after) in costs.items()
            if after > _BLINDER * before and after > share * float(problem.plant.fault(name).size)
        ]
        if not blinded:
            return Choice(fitted, has_variation, costs, hidden)
        if has_variation:
            hidden = tuple(blinded)
    return Choice(plain, hidden=hidden)


def _smallest(fitted: Fitted, margin: float) -> dict[str, float]:
    problem = fitted.problem
    plant = fitted.plant()
    if not plant.faults:
        return {}
    healthy = HealthyLogs(problem.logs, problem.spacing, problem.filter, folds_of(problem.logs))
    levels = noise_levels(plant, [plant] * FOLDS, healthy)
    steps, _ = smallest_steps(derived(plant, levels=levels), healthy, margin)
    return {
        fault.name: float(step * fault.size) for fault, step in zip(plant.faults, steps, strict=True) if fault.is_shift
    }
