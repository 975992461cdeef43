"""Recognising a user's functions in another process: by what they trace to, and by a few of their values."""

import functools
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxfdd.campaigns.scoring import Case
from jaxfdd.model.structure import function_of, roles_of
from jaxfdd.model.tracing import as_given
from jaxfdd.numerics.digests import own_numbers, without_places
from jaxfdd.numerics.frozen import Frozen, frozen_parts
from jaxfdd.simulation.controllers import Controller
from jaxfdd.simulation.scenario import Schedule
from jaxfdd.simulation.simulate import Truth

_PROBES = 8
_OWN_WRAPPERS = ("jaxfdd.model.discrete", "jaxfdd.model.equations")
_Call = tuple[Callable[..., PyTree[Array]], tuple[PyTree[np.ndarray], ...]]


def equations(case: Case, version: int) -> dict[str, Any]:
    """The record of the functions in `case`, as a folder of that `version` holds it."""
    calls = _calls(case)
    values = [
        value
        for function, arguments in calls
        for leaf in jax.tree.leaves(_at_probes(function, arguments))
        for value in np.nan_to_num(np.asarray(leaf, dtype=float), posinf=0, neginf=0).ravel().tolist()
    ]
    if version == 1:
        return {"jax": jax.__version__, "traced": _printed(calls), "values": values}
    traces = [part.trace for part in frozen_parts([function for function, _ in calls])]
    if not all(trace.text for trace in traces):
        return {"jax": jax.__version__, "traced": None, "values": values}
    # Zeros and ones are left to JAX, which adds and drops them from version to version.
    written = [np.abs(each).ravel() for trace in traces for each in own_numbers(trace.program)]
    numbers = np.unique(np.concatenate([[0, 1], *written]))
    return {
        "jax": jax.__version__,
        "traced": hashed(" ".join(trace.text for trace in traces)),
        "constants": hashed(" ".join(f"{number:.10g}" for number in numbers[np.isfinite(numbers)])),
        "values": values,
    }


def same_equations(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether two records agree. Another JAX traces the same code differently, and a callback shows only in values."""
    if old["jax"] == new["jax"] and old["traced"] and new["traced"] and old["traced"] != new["traced"]:
        return False
    if "constants" in old and "constants" in new and old["constants"] != new["constants"]:
        return False
    tolerance = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5
    return len(old["values"]) == len(new["values"]) and np.allclose(old["values"], new["values"], tolerance, 0)


def _calls(case: Case) -> list[_Call]:
    """Each function, and its arguments at the probes."""
    plant, truth = case.block.plant, case.truth
    t = np.linspace(0, (case.rows - 1) * plant.dt, _PROBES, dtype=jnp.result_type(float))
    x, u = _around(plant.x0), _around(np.ones(len(plant.inputs)) if plant.u0 is None else plant.u0)
    params = jax.tree.map(lambda value: np.broadcast_to(value, (_PROBES, *value.shape)), plant.params)
    calls: list[_Call] = [(function_of(plant, role), (x, u, params, t)) for role in roles_of(plant)]
    if isinstance(truth, Truth):
        calls += [(signal, (t,)) for signal in (*truth.inputs, *truth.setpoints) if not isinstance(signal, Schedule)]
        if (controller := truth.controller) is not None and truth.law is not None:
            y, feedforward = (_around(np.ones(len(names))) for names in (controller.measures, controller.drives))
            calls.append((Partial(_control, truth.law, controller), (y, feedforward)))
    return calls


def _control(
    law: Frozen, controller: Controller, y: Float[Array, " measured"], feedforward: Float[Array, " driven"]
) -> PyTree[Array]:
    return law(controller, y, y[::-1] / 2, feedforward)


def _around(centre: ArrayLike) -> Float[np.ndarray, "probes size"]:
    # Spread out without a random generator, whose stream could change with NumPy.
    wobble = 0.1 * np.sin(np.arange(_PROBES * np.size(centre)) ** 2 + 1).reshape(_PROBES, -1)
    return (np.asarray(centre) * (1 + wobble) + 1e-3 * np.abs(wobble)).astype(jnp.result_type(float))


@jax.jit
def _at_probes(function: Callable[..., PyTree[Array]], arguments: tuple[PyTree[Array], ...]) -> PyTree[Array]:
    return jax.vmap(lambda *given: function(*given))(*arguments)


def _printed(calls: list[_Call]) -> str | None:
    """Format 1 hashed the printed programs of the functions as given. None if the package's own code is part of one."""
    if any(type(as_given(function)).__module__ in _OWN_WRAPPERS for function, _ in calls):
        return None
    code = ""
    for function, arguments in calls:
        given = jax.tree.map(as_given, function, is_leaf=lambda node: as_given(node) is not node)
        traced = jax.make_jaxpr(functools.partial(given))(*jax.tree.map(lambda leaf: leaf[0], arguments))
        constants = (" ".join(f"{value:.6g}" for value in np.asarray(each, float).ravel()) for each in traced.consts)
        code += without_places(str(traced)) + ";".join(constants)
    return hashed(code)


def hashed(text: str) -> str:
    """A digest that is the same in every process."""
    return hashlib.sha256(text.encode()).hexdigest()
