"""Recognising a campaign's settings, so that a folder never mixes the runs of two.

Of the package's own monitor, only what the user declared goes in, so a folder outlives an upgrade. Format 1 also took
the derived threshold. Any other block is known by all its numbers and by what its step traces to.
"""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxfdd.campaigns.blocks import fault_names_of
from jaxfdd.campaigns.equations import equations, hashed, same_equations
from jaxfdd.campaigns.first_generation import first_threshold
from jaxfdd.campaigns.recordings import Recording
from jaxfdd.campaigns.scoring import Case
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.monitor.priors import Priors
from jaxfdd.numerics.digests import without_places
from jaxfdd.simulation.scenario import Schedule
from jaxfdd.simulation.simulate import Truth


def fingerprint(cases: list[Case], version: int) -> dict[str, Any]:
    """Everything besides the seed that the runs of `cases` depend on, as a folder of that `version` holds it."""
    block, forecaster, truth, trace = cases[0].block, cases[0].forecaster, cases[0].truth, cases[0].trace
    plant, real, simulated = block.plant, truth.plant, truth if isinstance(truth, Truth) else None
    controller, signals = simulated and simulated.controller, _signals(truth)
    monitor = block if isinstance(block, Monitor) else None
    numbers: dict[str, object] = {
        "parameters": (plant.params, real.params),
        "initial states": (plant.x0, plant.P0, real.x0, real.P0),
        "noise covariances": (plant.Q, plant.R, real.Q, simulated and simulated.R),
        "fault sizes": [(fault.size, fault.min_size, fault.rate, fault.time_constant) for fault in plant.faults],
        "limits or bounds": (plant.limits, plant.bounds),
        "monitor settings": monitor and _monitor_settings(monitor, version),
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
    code = {}
    if trace is not None:
        numbers["numbers in the block"] = jax.tree.map(_key_as_numbers, block)
        known = {"name": type(block).__name__, "jax": jax.__version__, "traced": trace.digest}
        names = {"fields": list(trace.fields), "faults": list(fault_names_of(block)) if "named" in trace.fields else []}
        code = {"block": known | names | {"calls_python": trace.calls_python}}
    return code | {
        "plant": plant.name,
        "recordings": _recordings(cases),
        "faults": [f"{fault.name} ({fault.kind} {fault.category} {fault.target})" for fault in plant.faults],
        "rows": cases[0].rows,
        "dt": plant.dt,
        "precision": str(jnp.result_type(float)),
        "integrator": without_places(repr(plant.integrator)),
        "loops": controller and [list(controller.measures), list(controller.drives)],
        "filter": monitor and type(monitor.filter).__name__,
        "onset_slots": monitor and monitor.slots,
        "forecasts": outlook,
        "numbers": {name: hashed(_digits(tree, digits)) for name, tree in (numbers | _optional_numbers(cases)).items()},
        "equations": equations(cases[0], version),
    }


def _monitor_settings(monitor: Monitor, version: int) -> PyTree[ArrayLike]:
    asked = (monitor.quiet_rows, None) if monitor.quiet_rows else (None, monitor.threshold)
    threshold = first_threshold(monitor) if version == 1 else asked
    return threshold, monitor.confidence, monitor.plant.alarm_level, monitor.filter.rule


def _key_as_numbers(leaf: Array) -> Array:
    is_key = isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(leaf) if is_key else leaf


def _optional_numbers(cases: list[Case]) -> dict[str, PyTree[ArrayLike]]:
    """Settings that a folder mentions only if they were given, as none of format 1 does."""
    block, plant = cases[0].block, cases[0].block.plant
    declared: dict[str, Mapping[str, object]] = {
        "delay": plant.delays,
        "period": plant.angles,
        "saturation": plant.saturation,
        "resolution": plant.resolution,
        "accuracy": {name: plant.inputs.index(column) for name, column in plant.accuracy.items()},
    }
    # Named by their signals, which the digits alone would not show.
    given: dict[str, object] = {f"{what} of {name}": own[name] for what, own in declared.items() for name in own}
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


def _signals(truth: Truth | Recording) -> tuple[Callable[[Array], Array], ...]:
    return (*truth.inputs, *truth.setpoints) if isinstance(truth, Truth) else ()


def difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """In words, the first thing in which the `old` settings differ from the `new`."""
    if other := _other_block(old.get("block"), new.get("block")):
        return other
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


def _other_block(old: Mapping[str, Any] | None, new: Mapping[str, Any] | None) -> str | None:
    """The same for what is known of two blocks' code. None stands for the package's own monitor."""
    if old is None or new is None or old["name"] != new["name"]:
        name = "the package's own monitor" if old is None else old["name"]
        return None if old is new else f"another block, {name}"
    if old["jax"] != new["jax"]:
        return f"a {old['name']} that can be recognised only under JAX {old['jax']}; load_campaign opens its runs"
    if old["calls_python"]:
        return f"a {old['name']} that calls back to Python, which cannot be recognised; load_campaign opens its runs"
    return None if old == new else f"other code or equations in its {old['name']}"


def _digits(tree: PyTree[ArrayLike], count: int = 10) -> str:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: node is None)
    return ";".join(" ".join(f"{value:.{count}g}" for value in np.asarray(leaf, float).ravel()) for leaf in leaves)
