"""Recognising the settings in folders of formats 1 to 3, and in watches of format 1.

Those files hold hashes of the lists below, so any change to a list would lock them. Their runs are of an earlier
generation and are never added to: this only decides whether a call is shown what the folder holds.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxfdd.campaigns import probes
from jaxfdd.campaigns.first_generation import first_threshold, onset_slots
from jaxfdd.campaigns.scoring import Case
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.monitor.priors import Priors
from jaxfdd.numerics.description import first_difference, hashed, sampled, significant_digits
from jaxfdd.numerics.digests import without_places
from jaxfdd.simulation.signals import Schedule
from jaxfdd.simulation.simulate import Truth


def earlier_difference(old: Mapping[str, Any], cases: list[Case], version: int, known: Mapping[str, Any]) -> str | None:
    """In words, how the `old` settings differ from those of `cases` and the `known` ones. Code is not compared."""
    block = old["block"]["name"] if "block" in old else None
    if block != (cases[0].trace and type(cases[0].block).__name__):
        return f"another block, {block}" if block else "another block, the package's own monitor"
    if old.get("recordings") != _recordings(cases):
        return "other recordings" if old.get("recordings") else "simulated runs"
    for key, value in {**known, **_names(cases[0])}.items():
        if old[key] != value:
            return f"{key} = {old[key]}, not {value}"
    digits = 6 if version == 1 else significant_digits()
    numbers = _numbers(cases, version) | _optional_numbers(cases)
    hashes = {name: hashed(_digits(tree, digits)) for name, tree in numbers.items()}
    stored = {name: text for name, text in old["numbers"].items() if name != "numbers in the block"}
    changed = first_difference(stored | {"equations": old["equations"]}, hashes | {"equations": _equations(cases[0])})
    return changed and f"other {changed}"


def _names(case: Case) -> dict[str, Any]:
    plant = case.block.plant
    controller = case.truth.controller if isinstance(case.truth, Truth) else None
    monitor = case.block if isinstance(case.block, Monitor) else None
    forecaster = case.forecaster
    return {
        "plant": plant.name,
        "faults": [f"{fault.name} ({fault.kind} {fault.category} {fault.target})" for fault in plant.faults],
        "rows": case.rows,
        "dt": plant.dt,
        "precision": str(jnp.result_type(float)),
        "integrator": without_places(repr(plant.integrator)),
        "loops": controller and [list(controller.measures), list(controller.drives)],
        "filter": monitor and type(monitor.filter).__name__,
        "onset_slots": monitor and onset_slots(monitor),
        "forecasts": forecaster and [forecaster.future.rows, forecaster.stride, forecaster.paths],
    }


def _numbers(cases: list[Case], version: int) -> dict[str, PyTree[ArrayLike]]:
    block = cases[0].block
    plant = block.plant
    real = cases[0].truth.plant
    simulated = cases[0].truth if isinstance(cases[0].truth, Truth) else None
    schedules = [signal for signal in _signals(cases[0]) if isinstance(signal, Schedule)]
    plans = [case.truth.plan for case in cases]
    numbers = {
        "parameters": (plant.params, real.params),
        "initial states": (plant.x0, plant.P0, real.x0, real.P0),
        "noise covariances": (plant.Q, plant.R, real.Q, simulated and simulated.R),
        "fault sizes": [(fault.size, fault.min_size, fault.rate, fault.time_constant) for fault in plant.faults],
        "limits or bounds": (plant.limits, plant.bounds),
        "monitor settings": _monitor_settings(block, version) if isinstance(block, Monitor) else None,
        "injections": [(plan.ranges, plan.period, plan.duty, plan.site, plan.stuck, plan.dropped) for plan in plans],
        "inputs, set-points or gains": (schedules, simulated and simulated.controller),
    }
    if (forecaster := cases[0].forecaster) is not None:
        ahead = forecaster.future.truth
        numbers["forecast settings"] = (forecaster.probability, ahead.inputs, ahead.setpoints, ahead.controller)
    if any(np.any(plan.in_place) for plan in plans):
        numbers["positions of stuck actuators"] = [plan.in_place for plan in plans]
    if any(np.any(plan.has_reading) for plan in plans):  # No such folder has them.
        numbers["readings of stuck sensors"] = [plan.reading for plan in plans]
    return numbers


def _monitor_settings(monitor: Monitor, version: int) -> PyTree[ArrayLike]:
    asked = (monitor.quiet_rows, None) if monitor.quiet_rows else (None, monitor.threshold)
    threshold = first_threshold(monitor) if version == 1 else asked
    return threshold, monitor.confidence, monitor.plant.alarm_level, monitor.filter.rule


def _optional_numbers(cases: list[Case]) -> dict[str, PyTree[ArrayLike]]:
    """Settings that a folder mentions only if they were given, as none of format 1 does."""
    block = cases[0].block
    plant = block.plant
    declared: dict[str, Mapping[str, object]] = {
        "delay": plant.delays,
        "period": plant.angles,
        "saturation": plant.saturation,
        "resolution": plant.resolution,
        "accuracy": {name: plant.inputs.index(column) for name, column in plant.accuracy.items()},
    }
    # Named by their signals, which the digits alone would not show.
    given: dict[str, object] = {f"{what} of {name}": own[name] for what, own in declared.items() for name in own}
    if any(fault.bounds is not None for fault in plant.faults):
        given["bounds on faults"] = [fault.range for fault in plant.faults]
    if plant.healthy_fit is not None:
        given["limits on the misfit"] = plant.healthy_fit
    if learnt := [fault for fault in plant.faults if fault.category == "learnt"]:
        given["learnt faults"] = learnt
    if plant.levels is not None:
        given["levels"] = (plant.levels, plant.levels.heavy_tails)
    if isinstance(block, Monitor) and _digits(block.priors) != _digits(Priors()):
        given["priors"] = block.priors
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


def _signals(case: Case) -> tuple[Any, ...]:
    return (*case.truth.inputs, *case.truth.setpoints) if isinstance(case.truth, Truth) else ()


def _equations(case: Case) -> dict[str, Any]:
    """Without their digest, which was made in another way."""
    t = probes.times(case.rows, case.block.plant.dt)
    calls = probes.equations(case.block.plant, t)
    calls += [(signal, (t,)) for signal in _signals(case) if not isinstance(signal, Schedule)]
    if isinstance(truth := case.truth, Truth) and truth.controller is not None and truth.law is not None:
        calls.append(probes.control(truth.law, truth.controller))
    return sampled(calls) | {"traced": None}


def _digits(tree: PyTree[ArrayLike], count: int = 10) -> str:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: node is None)
    return ";".join(" ".join(f"{value:.{count}g}" for value in np.asarray(leaf, float).ravel()) for leaf in leaves)
