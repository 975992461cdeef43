"""Recognising a campaign's settings, so that a folder never mixes the runs of two.

Only what the user declared goes in, so a folder outlives an upgrade. Format 1 also took the derived threshold.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfdd.campaigns.equations import equations, same_equations
from jaxfdd.campaigns.first_generation import first_threshold
from jaxfdd.campaigns.scoring import Case
from jaxfdd.monitor.priors import Priors
from jaxfdd.numerics.digests import without_places
from jaxfdd.simulation.scenario import Schedule
from jaxfdd.simulation.simulate import Truth


def fingerprint(cases: list[Case], version: int) -> dict[str, Any]:
    """Everything besides the seed that the runs of `cases` depend on, as a folder of that `version` holds it."""
    monitor, forecaster, truth = cases[0].monitor, cases[0].forecaster, cases[0].truth
    plant, real, simulated = monitor.plant, truth.plant, truth if isinstance(truth, Truth) else None
    controller, signals = simulated and simulated.controller, _signals(truth)
    asked = (monitor.quiet_rows, None) if monitor.quiet_rows else (None, monitor.threshold)
    threshold = first_threshold(monitor) if version == 1 else asked
    numbers = {
        "parameters": (plant.params, real.params),
        "initial states": (plant.x0, plant.P0, real.x0, real.P0),
        "noise covariances": (plant.Q, plant.R, real.Q, simulated and simulated.R),
        "fault sizes": [(fault.size, fault.min_size, fault.rate, fault.time_constant) for fault in plant.faults],
        "limits or bounds": (plant.limits, plant.bounds),
        "monitor settings": (threshold, monitor.confidence, plant.alarm_level, monitor.filter.rule),
        "injections": [tuple(case.truth.plan)[:6] for case in cases],
        "inputs, set-points or gains": ([each for each in signals if isinstance(each, Schedule)], controller),
    }
    # Not all digits count, because another machine may round a derived value differently.
    digits = 6 if version == 1 or jnp.result_type(float) == np.float32 else 10
    outlook = None
    if forecaster is not None:
        plan = forecaster.future.truth
        numbers["forecast settings"] = (forecaster.probability, plan.inputs, plan.setpoints, plan.controller)
        outlook = [forecaster.future.rows, forecaster.stride, forecaster.paths]
    return {
        "plant": plant.name,
        "recordings": _recordings(cases),
        "faults": [f"{fault.name} ({fault.kind} {fault.category} {fault.target})" for fault in plant.faults],
        "rows": cases[0].rows,
        "dt": plant.dt,
        "precision": str(jnp.result_type(float)),
        "integrator": without_places(repr(plant.integrator)),
        "loops": controller and [list(controller.measures), list(controller.drives)],
        "filter": type(monitor.filter).__name__,
        "onset_slots": monitor.slots,
        "forecasts": outlook,
        "numbers": {
            name: _digest(_digits(tree, digits)) for name, tree in (numbers | _optional_numbers(cases)).items()
        },
        "equations": equations(cases[0], version),
    }


def _optional_numbers(cases: list[Case]) -> dict[str, Any]:
    """Settings that a folder mentions only if they were given, as none of format 1 does."""
    monitor, plant = cases[0].monitor, cases[0].monitor.plant
    declared: dict[str, Mapping[str, Any]] = {
        "delay": plant.delays,
        "period": plant.angles,
        "saturation": plant.saturation,
        "resolution": plant.resolution,
        "accuracy": {name: plant.inputs.index(column) for name, column in plant.accuracy.items()},
    }
    # Named by their signals, which the digits alone would not show.
    given: dict[str, Any] = {f"{what} of {name}": own[name] for what, own in declared.items() for name in own}
    if any(np.any(case.truth.plan.in_place) for case in cases):
        given["positions of stuck actuators"] = [case.truth.plan.in_place for case in cases]
    if any(fault.bounds is not None for fault in plant.faults):
        given["bounds on faults"] = [fault.range for fault in plant.faults]
    if plant.healthy_fit is not None:
        given["limits on the misfit"] = plant.healthy_fit
    if learnt := [fault for fault in plant.faults if fault.category == "learnt"]:
        given["learnt faults"] = learnt
    if plant.levels is not None:
        given["levels"] = (plant.levels, plant.levels.heavy_tails)
    if _digits(monitor.priors) != _digits(Priors()):
        given["priors"] = monitor.priors
    return given


def _recordings(cases: list[Case]) -> str | None:
    if isinstance(truth := cases[0].truth, Truth):
        return None
    shares = [case.truth.in_shares for case in cases if not isinstance(case.truth, Truth)]
    # Whatever marks a missing value, its bits must not matter.
    arrays = (
        np.asarray(part, float) for part in (truth.logs.t, truth.logs.y, truth.logs.u, truth.logs.lengths, shares)
    )
    return hashlib.sha256(b"".join(np.where(np.isnan(part), np.inf, part).tobytes() for part in arrays)).hexdigest()


def _signals(truth: Any) -> tuple[Any, ...]:
    return (*truth.inputs, *truth.setpoints) if isinstance(truth, Truth) else ()


def difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """In words, the first thing in which the `old` settings differ from the `new`."""
    for key, value in new.items():
        if key == "numbers":
            if changed := [name for name in value | old[key] if old[key].get(name) != value.get(name)]:
                return f"other {changed[0]}"
        elif key == "recordings":
            if old.get(key) != value:
                return "other recordings" if old.get(key) else "simulated runs"
        elif key == "equations":
            if not same_equations(old[key], value):
                return "other equations"
        elif old[key] != value:
            return f"{key} = {old[key]}, not {value}"
    return None


def _digits(tree: Any, count: int = 10) -> str:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: node is None)
    return ";".join(" ".join(f"{value:.{count}g}" for value in np.asarray(leaf, float).ravel()) for leaf in leaves)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
