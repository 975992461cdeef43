"""Uncertainty that the logs do not show, but cannot rule out: other days, and what the fit has left open."""

import numpy as np
from jaxtyping import Float

from jaxfdd.model.core.structure import parameter_value
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.plant import Plant
from jaxfdd.model.uncertainty import TIMING, Uncertainty, is_timing
from jaxfdd.tuning.fitting import Fitted
from jaxfdd.tuning.probe import Probe
from jaxfdd.tuning.variation import SLOWEST, longest_duration

# How far a parameter of an inexact model is taken to differ on another day.
_DAY_TO_DAY = 0.1
# Such a difference could matter on another day if it would just show in one of the logs: at two standard deviations.
_LEAST_SCORE = 2.0
_MOST_OF_EACH = 3
# Logs hold too few swings of a wander to show its range, if its time constant is over this share of their length.
_SLOW_SHARE = 1 / 30
# In the logarithm of a parameter: what is known of it without logs. It is left open if they tell less than that.
_UNKNOWN = 0.5
_SWITCHED_OFF = 1e-3  # As a share of its starting value.
# A parameter with less than this share in a direction is left out of it.
_LEAST_SHARE = 0.1


def of_other_days(fitted: Fitted, probe: Probe) -> list[Uncertainty]:
    """The few targets that would move the outputs most if all were a little off, and each in a way of its own."""
    plant = fitted.plant()
    declared = {
        target for entry in fitted.problem.plant.uncertainty if entry.cause == "declared" for target in entry.targets
    }
    lanes = {
        lane: target
        for lane, target in enumerate(probe.targets, probe.fitted)
        if target.scale and target.category != TIMING and target.label not in declared
    }
    targets = list(lanes.values())
    spreads = np.array([_usual_spread(plant, target.category, target.name, target.scale) for target in targets])
    sizes = spreads * [target.scale for target in targets]
    left = probe.fit.information[np.ix_(list(lanes), list(lanes))] * np.outer(sizes, sizes) / len(fitted.problem.logs)
    time = SLOWEST * longest_duration(fitted.problem)
    entries: list[Uncertainty] = []
    while targets and len(entries) < _MOST_OF_EACH and np.diag(left).max() / 2 > _LEAST_SCORE:
        best = int(np.argmax(np.diag(left)))
        entries.append(
            Uncertainty(targets[best].label, spreads[best], time_constant=time, kind="gain", cause="few logs")
        )
        # What it can stand in for needs no state of its own.
        left = left - np.outer(left[best], left[best]) / left[best, best]
    return entries


def for_other_days(fitted: Fitted) -> Fitted:
    """`fitted` with each slow wander as wide as other days may need. It stays as fast, so the fit hardly changes."""
    plant = fitted.plant()
    duration = longest_duration(fitted.problem)
    factors = {}
    for entry in plant.uncertainty:
        if entry.cause != "logs" or is_timing(entry) or not float(entry.time_constant or 0) > _SLOW_SHARE * duration:
            continue
        category, _, name = entry.name.partition(":")
        scale = float(parameter_value(plant, name)) if category == "parameter" else 1.0
        factors[entry.name] = max(1.0, _usual_spread(plant, category, name, scale) / float(entry.spread[0]))
    return fitted._replace(widening=factors)


def _usual_spread(plant: Plant, category: str, name: str, scale: float) -> float:
    """No wider than would hide a declared fault there: its `min_size` is to be two standard deviations."""
    spread = _DAY_TO_DAY
    for fault in plant.faults:
        if (fault.category, fault.target) != (category, name) or not fault.is_shift:
            continue
        if not kind_of(fault).is_offset:
            spread = min(spread, float(fault.min_size) / 2)
        elif category == "parameter":
            spread = min(spread, float(fault.min_size) / abs(scale) / 2)
    return spread


def of_fit(fitted: Fitted) -> list[Uncertainty]:
    """A constant for each combination of fitted parameters that the logs have left open."""
    unknowns = fitted.unknowns
    parameters = {label for part in unknowns.parts if part.key.startswith("parameter:") for label in part.labels}
    estimates = fitted.estimates
    places = [i for i, label in enumerate(unknowns.labels) if label in parameters and estimates[label]]
    # One without a fixed sign has no natural unit, so nothing says how far it could be off.
    places = [i for i in places if unknowns.relative[i]]
    # One that the fit has all but switched off does nothing at any multiple of its value.
    starts = {i: abs(parameter_value(fitted.problem.plant, unknowns.labels[i])) for i in places}
    places = [i for i in places if abs(estimates[unknowns.labels[i]]) > _SWITCHED_OFF * starts[i]]
    if not places:
        return []
    slopes = np.diag(unknowns.reported(unknowns.tangents(fitted.search.theta)))[places]
    to_logarithms = slopes / np.array(list(estimates.values()))[places]
    prior = np.diag(unknowns.relative / _UNKNOWN**2)
    cov = _inverse(fitted.search.fit.information + prior)[np.ix_(places, places)] * np.outer(
        to_logarithms, to_logarithms
    )
    variances, directions = np.linalg.eigh(cov)
    entries = []
    for variance, direction in list(zip(variances, directions.T, strict=True))[::-1][:_MOST_OF_EACH]:
        if variance < _UNKNOWN**2 / 2:
            break
        members = np.flatnonzero(np.abs(direction) > _LEAST_SHARE)
        spreads = np.sqrt(variance) * direction[members] * np.sign(direction[members[0]])
        targets = [f"parameter:{unknowns.labels[places[member]]}" for member in members]
        entries.append(Uncertainty(targets, spreads, kind="gain", cause="fit"))
    return entries


def _inverse(information: Float[np.ndarray, "unknowns unknowns"]) -> Float[np.ndarray, "unknowns unknowns"]:
    scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
    return np.linalg.pinv(information / np.outer(scale, scale), hermitian=True) / np.outer(scale, scale)
