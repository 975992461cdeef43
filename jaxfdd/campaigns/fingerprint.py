"""Recognising the settings of a campaign or a watch, so that a stored one never answers for another.

They are described as the user gave them: a plant, a monitor or a filter by the arguments of its constructor, which are
public and so outlast a change inside the package. Anything else is described by all its fields.
"""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from jaxfdd.campaigns import probes
from jaxfdd.campaigns.blocks import fault_names_of, traced
from jaxfdd.filters.gaussian import CKF, EKF, UKF, GaussianFilter
from jaxfdd.model.core.parameters import is_structured
from jaxfdd.model.core.structure import appended_states, function_of, roles_of
from jaxfdd.model.declared import declared_plant
from jaxfdd.model.faults import FAULT_TYPES
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.numerics.description import (
    Arguments,
    Description,
    Entries,
    Sampled,
    arguments_of,
    describe,
    first_difference,
    is_digest,
    is_own,
)
from jaxfdd.numerics.digests import without_places
from jaxfdd.numerics.frozen import Frozen, freeze, frozen_parts
from jaxfdd.prognosis.forecaster import Forecaster
from jaxfdd.running.block import Block
from jaxfdd.simulation.controllers import Controller, control_law
from jaxfdd.simulation.scenario import Scenario
from jaxfdd.simulation.signals import DrawnSchedule, Schedule

# What a message calls the settings whose path holds one of these names. The first that fits is taken.
_TOPICS = {
    "monitor": "monitor settings",
    "block": "numbers in the block",
    "equations": "equations",
    "params": "parameters",
    "Q": "noise covariances",
    "R": "noise covariances",
    "plant": "plant settings",
    "injections": "injections",
    "inputs": "inputs",
}


def fingerprint(block: Block, rows: int, operation: Mapping[str, Any]) -> Entries:
    """All that the results depend on: the `block`, and its `operation` over so many rows."""
    view = functools.partial(_as_given, block.plant, rows)
    settings = {"precision": str(jnp.result_type(float)), "plant": _sampled_plant(block.plant, rows), **operation}
    name = "monitor" if type(block) in (Monitor, Forecaster) else "block"
    described = describe({name: block}, view)
    entries = describe(settings, view).entries | described.entries
    if described.unseen:
        # Only a trace of its step shows what a user's own class does.
        trace, _ = traced(block)
        entries["code"] = {"jax": jax.__version__, "traced": trace.digest, "calls_python": trace.calls_python}
        entries["names"] = list(fault_names_of(block))
    return entries


def _as_given(plant: Plant, rows: int, node: Any) -> Any:
    """`node` in the terms in which it was declared. `plant` is described apart, so nothing of it is repeated."""
    kind = type(node)
    if kind is Plant:
        return None if node is plant else _plant(node)
    if kind is Frozen and node in (functions := frozen_parts(plant)):
        return f"function {functions.index(node)} of the plant"
    if kind in FAULT_TYPES.values():
        return arguments_of(node, kind, description=None)
    if kind in (GaussianFilter, EKF, UKF, CKF):
        return arguments_of(node, GaussianFilter)
    if kind is Monitor:
        return _monitor(node, functools.partial(_as_given, plant, rows))
    if kind is Forecaster:
        return _forecaster(node)
    if isinstance(node, Scenario):
        return _scenario(node, probes.times(rows, plant.dt))
    if isinstance(node, Controller) and (law := control_law(node, plant.dt)) is not None:
        loops = {"measures": node.measures, "drives": node.drives}
        return loops | {"numbers": jax.tree.leaves(node), "equations": Sampled([probes.control(law, node)])}
    return node


def _plant(plant: Plant, **stand_ins: Any) -> Arguments:
    frozen: dict[str, Any] = {role: function_of(plant, role) for role in roles_of(plant)}
    # How a parameter is built, as a network is, shows in the equations.
    params = {name: _arrays(value) for name, value in plant.params.items()}
    return arguments_of(plant, Plant, params=params, units=None, **frozen | stand_ins)


def _arrays(parameter: Any) -> Any:
    return jax.tree.leaves(parameter) if is_structured(parameter) else parameter


def _sampled_plant(plant: Plant, rows: int) -> Arguments:
    """The block's own plant, whose functions are known by their values too."""
    t = probes.times(rows, plant.dt)
    calls = probes.equations(plant, t)
    stand_ins: dict[str, Any] = dict.fromkeys(roles_of(plant), "given")
    if not is_own(type(plant.integrator)):
        stand_ins["integrator"] = without_places(repr(plant.integrator))
        calls.append((Partial(Plant.advance, plant), (*probes.states_and_inputs(plant), t)))
    if appended_states(plant):
        # They are zero at x0, so the values near it hardly show how they act.
        stand_ins["faults"] = declared_plant(plant).faults
    return _plant(plant, equations=Sampled(calls), **stand_ins)


def _monitor(monitor: Monitor, view: Callable[[Any], Any]) -> Arguments:
    changes = _changes_to_filter(monitor, view)
    if quiet_rows := float(monitor.quiet_rows):
        # The threshold that is derived from this changes with the monitor's generation.
        time = quiet_rows * monitor.plant.dt
        return arguments_of(monitor, Monitor, filter=changes, false_alarm_time=time, threshold=None)
    return arguments_of(monitor, Monitor, filter=changes, false_alarm_time=None)


def _changes_to_filter(monitor: Monitor, view: Callable[[Any], Any]) -> Description:
    """How its filter differs from the default. The whole would show how the monitor lays out its states."""
    default = Monitor(monitor.plant, threshold=monitor.threshold, priors=monitor.priors)
    usual = describe(default.filter, view)
    given = describe(monitor.filter, view)
    changes = {
        path: given.entries.get(path, "None")
        for path in given.entries | usual.entries
        if given.entries.get(path) != usual.entries.get(path)
    }
    return Description(changes, given.unseen - usual.unseen)


def _forecaster(forecaster: Forecaster) -> Arguments:
    future = forecaster.future
    dt = forecaster.plant.dt

    def signal(planned: Any) -> Any:
        if isinstance(planned, DrawnSchedule):
            return planned
        if isinstance(planned, Schedule):
            return {"times": planned.starts, "values": planned.values}
        return Sampled([(planned, (probes.times(future.rows, dt),))])

    scenario = {
        "inputs": list(map(signal, future.truth.inputs)),
        "setpoints": list(map(signal, future.truth.setpoints)),
        "controller": future.truth.controller,
        "held": future.held,
        "params": {name: signal(planned) for name, planned in future.truth.params.items()},
        "assumed": future.assumed._replace(
            params={name: _arrays(each) for name, each in future.assumed.params.items()}
        ),
        "injections": future.truth.plan if future.assumed.faults else None,
    }
    return arguments_of(
        forecaster,
        Forecaster,
        plant=forecaster.monitor,
        horizon=(future.rows - 1) * dt,
        every=forecaster.stride * dt,
        scenario=scenario,
    )


def _scenario(scenario: Scenario, t: Float[np.ndarray, " points"]) -> Arguments:
    def signal(given: Any) -> Any:
        return Sampled([(freeze(given, (0.0,)), (t,))]) if callable(given) else given

    return arguments_of(
        scenario,
        Scenario,
        inputs={name: signal(given) for name, given in scenario.inputs.items()},
        setpoints={name: signal(given) for name, given in scenario.setpoints.items()},
        params={name: given if is_structured(given) else signal(given) for name, given in scenario.params.items()},
        # A campaign describes the injections that it really makes.
        faults=None,
        cases=None,
    )


def difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """In words, the first thing in which the `old` settings differ from the `new`."""
    name = old.get("block", "the package's own monitor")
    if old.get("block") != new.get("block"):
        return f"another block, {name}"
    if "code" in old and (version := old["code"]["jax"]) != jax.__version__:
        return f"code of your own that can be recognised only under JAX {version}; load_campaign opens its runs"
    if "code" in old and old["code"]["calls_python"]:
        return "a block that calls back to Python, which cannot be recognised; load_campaign opens its runs"
    if (path := first_difference(old, new)) is None:
        return None
    if path == "code":
        return "other code in a class of your own"
    if path.startswith("logs"):
        return "other recordings" if "logs.y" in old else "simulated runs"
    return _in_words(path, old.get(path, "the default"), new.get(path, "the default"))


def _in_words(path: str, old: Any, new: Any) -> str:
    names = re.findall(r"\w+", path)
    topic = next((topic for name, topic in _TOPICS.items() if name in names), None)
    if is_digest(old) or is_digest(new):
        return f"other {topic or 'settings'} ({path})"
    change = f"{path} = {old}, not {new}"
    return change if topic is None else f"other {topic} ({change})"
