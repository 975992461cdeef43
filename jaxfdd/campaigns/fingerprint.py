"""Recognising a campaign's settings, so that a folder never mixes the runs of two.

Only what the user declared goes in, so a folder outlives an upgrade. Format 1 also took the derived threshold.
"""

import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfdd.campaigns.first_generation import first_threshold
from jaxfdd.campaigns.scoring import Case
from jaxfdd.model.controllers import PID
from jaxfdd.model.scenario import Schedule
from jaxfdd.model.simulation import Truth
from jaxfdd.model.structure import roles_of
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.monitor.priors import Priors

_PROBES = 8
_PLACES_IN_MEMORY_AND_FILES = re.compile(r"0x[0-9a-f]+|\S+\.py:\d+")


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
        "injections": [tuple(case.truth.plan)[:-1] for case in cases],
        "inputs, set-points or gains": ([each for each in signals if isinstance(each, Schedule)], controller),
    }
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
        "integrator": _PLACES_IN_MEMORY_AND_FILES.sub("", repr(plant.integrator)),
        "loops": controller and [list(controller.measures), list(controller.drives)],
        "filter": type(monitor.filter).__name__,
        "onset_slots": monitor.slots,
        "forecasts": outlook,
        "numbers": {name: _digest(_digits(tree)) for name, tree in (numbers | _optional_numbers(monitor)).items()},
        "equations": _equations(cases[0]),
    }


def _optional_numbers(monitor: Monitor) -> dict[str, Any]:
    """Settings that a folder mentions only if they were given, as none of format 1 does."""
    plant = monitor.plant
    given: dict[str, Any] = {}
    if any(fault.bounds is not None for fault in plant.faults):
        given["bounds on faults"] = [fault.range for fault in plant.faults]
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
            if not _same_equations(old[key], value):
                return "other equations"
        elif old[key] != value:
            return f"{key} = {old[key]}, not {value}"
    return None


def _equations(case: Case) -> dict[str, Any]:
    """The user's functions: what they trace to, so that a comment does not matter, and a few of their values."""
    plant, truth = case.monitor.plant, case.truth
    controller = truth.controller if isinstance(truth, Truth) else None

    def around(centre: Any) -> np.ndarray:
        # Spread out without a random generator, whose stream could change with NumPy.
        wobble = 0.1 * np.sin(np.arange(_PROBES * np.size(centre)) ** 2 + 1).reshape(_PROBES, -1)
        return (np.asarray(centre) * (1 + wobble) + 1e-3 * np.abs(wobble)).astype(jnp.result_type(float))

    t = np.linspace(0, (case.rows - 1) * plant.dt, _PROBES, dtype=jnp.result_type(float))
    x, u = around(plant.x0), around(np.ones(len(plant.inputs)) if plant.u0 is None else plant.u0)
    params = {name: np.broadcast_to(value, (_PROBES, *value.shape)) for name, value in plant.params.items()}
    calls: list[tuple[Callable[..., Any], tuple[Any, ...]]]
    calls = [(getattr(plant, role), (x, u, params, t)) for role in roles_of(plant)]
    calls += [(signal, (t,)) for signal in _signals(truth) if not isinstance(signal, Schedule)]
    if controller is not None and type(controller) is not PID:
        y, feedforward = (around(np.ones(len(names))) for names in (controller.measures, controller.drives))
        calls.append((lambda y, u: controller.step(controller.init(), y, y[::-1] / 2, u, plant.dt), (y, feedforward)))

    code, values = "", []
    for function, arguments in calls:
        traced = jax.make_jaxpr(function)(*jax.tree.map(lambda leaf: leaf[0], arguments))
        code += _PLACES_IN_MEMORY_AND_FILES.sub("", str(traced)) + _digits(traced.consts)
        for leaf in jax.tree.leaves(jax.jit(jax.vmap(function))(*arguments)):
            values += np.nan_to_num(np.asarray(leaf, dtype=float), posinf=0, neginf=0).ravel().tolist()
    return {"jax": jax.__version__, "traced": _digest(code), "values": values}


def _same_equations(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    if old["jax"] == new["jax"]:
        return bool(old["traced"] == new["traced"])
    # Another JAX traces the same code differently, which leaves the values to go by.
    tolerance = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5
    return len(old["values"]) == len(new["values"]) and np.allclose(old["values"], new["values"], tolerance, 0)


def _digits(tree: Any) -> str:
    """Six of them, because another machine may round a derived value such as the threshold differently."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: node is None)
    return ";".join(" ".join(f"{value:.6g}" for value in np.asarray(leaf, dtype=float).ravel()) for leaf in leaves)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
