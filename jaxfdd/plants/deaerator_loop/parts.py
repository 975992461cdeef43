"""The models of the local filters. Section numbers are the paper's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model.core.equations import Function, Params
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.functions import signed_sqrt
from jaxfdd.numerics.precision import full_products
from jaxfdd.plants.deaerator_loop import physics
from jaxfdd.plants.deaerator_loop.whole import NOISE

_State = Float[Array, " states"]
_Inputs = Float[Array, " inputs"]

_PUBLISHED_DEMAND_NOISE = 0.02
_AT_REST = {
    "h": physics.ENTHALPY,
    "P": physics.PRESSURE,
    "P_e": physics.PRESSURE,
    "P_p": physics.PUMP_PRESSURE,
    "w_p": physics.CONDENSATE,
    "w_e": physics.STEAM,
    "w_out": physics.OUTFLOW,
    "C_eq": physics.CONDUCTANCE,
    "O": physics.OPENING,
    "O_I": physics.OPENING,
    "k_I": physics.K_I,
    "k_p": physics.K_P,
    "error": 0.0,
}


def deaerator_parts() -> dict[str, Plant]:
    """A small plant for each local filter, by name.

    Those of Fathi, Korbicz and Ramirez, by their sections, are "line" (4.1), "flow" (4.2), "steam" (4.3), "integral"
    (4.4.1), "proportional" (4.4.2), "level" (4.5) and "outflow" (4.6). The last two take the steam flow as an input,
    which no sensor gives. "vessel", which estimates it, and "gains", which estimates both gains, are this library's.

    Returns:
        The nine plants, by those names.
    """
    parts = {
        "line": _static(("w_p", "C_eq"), ("P_p", "P"), _line),
        "flow": _static(("P_p", "w_p"), ("O", "P"), _pump_pressure),
        "steam": _static(("P_e", "w_e"), (), _pipe_pressure),
        "integral": _controller(1e-5, 0.0, _PUBLISHED_DEMAND_NOISE),
        "proportional": _controller(0.0, 1e-5, _PUBLISHED_DEMAND_NOISE),
        "gains": _controller(1e-7, 1e-6, NOISE["O_T"]),
        "level": _vessel({}, ("w_p", "w_e", "w_out"), ("P",), _known_flows, _pressure),
        "outflow": _vessel({"w_out": 1e-3}, ("w_p", "w_e"), ("L", "P"), _unknown_outflow, _level_and_pressure),
        "vessel": _vessel({"w_out": 1e-3, "w_e": 1e-4}, ("w_p",), ("L", "P"), _unknown_flows, _level_and_pressure),
    }
    return {name: part.replace(name=f"deaerator {name}") for name, part in parts.items()}


def _part(states: tuple[str, ...], inputs: tuple[str, ...], outputs: tuple[str, ...], **declared: Any) -> Plant:
    x0, u0 = ([_AT_REST[name] for name in names] for names in (states, inputs))
    declared = {"R": [NOISE[name] ** 2 for name in outputs], **declared}
    return Plant(states=states, inputs=inputs, outputs=outputs, dt=physics.DT, x0=x0, u0=u0, **declared)


def _static(states: tuple[str, str], inputs: tuple[str, ...], constraint: Function) -> Plant:
    """A measured algebraic state, and the random walk that determines it."""
    # The paper's variance of 1e-4 gives its results only if it is relative.
    wander = 1e-4 * _AT_REST[states[1]] ** 2
    return _part(
        states,
        inputs,
        states[:1],
        algebraic=states[:1],
        constraint=constraint,
        transition=_second,
        measure=_first,
        P0=(0.0, 2 * wander),
        Q=(0.0, wander),
    )


def _first(x: _State, u: _Inputs, p: Params, t: Scalar) -> Float[Array, "1"]:
    return x[:1]


def _second(x: _State, u: _Inputs, p: Params, t: Scalar) -> Float[Array, "1"]:
    return x[1:]


def _line(x: _State, u: _Inputs, p: Params, t: Scalar) -> Scalar:
    return x[1] * signed_sqrt(physics.WATER_DENSITY * (u[0] - u[1] - physics.LIFT)) - x[0]


def _pump_pressure(x: _State, u: _Inputs, p: Params, t: Scalar) -> Scalar:
    return (x[1] / physics.line_conductance(u[0])) ** 2 / physics.WATER_DENSITY + physics.LIFT + u[1] - x[0]


def _pipe_pressure(x: _State, u: _Inputs, p: Params, t: Scalar) -> Scalar:
    return physics.SUPPLY_PRESSURE - (x[1] / physics.STEAM_CONDUCTANCE) ** 2 / physics.STEAM_DENSITY - x[0]


def _controller(integral_wander: float, proportional_wander: float, noise: float) -> Plant:
    """The PI stage. A gain without variance is known."""
    wander = (integral_wander, proportional_wander)
    return _part(
        ("O_I", "k_I", "k_p"),
        ("error",),
        ("O_T",),
        transition=_integrate,
        measure=_demand,
        P0=(noise**2, *wander),
        Q=(0.0, *wander),
        R=noise**2,
    )


def _integrate(x: _State, u: _Inputs, p: Params, t: Scalar) -> _State:
    return jnp.array([physics.next_integral(x[0], u[0], x[2], x[1], physics.ANTI_WINDUP), x[1], x[2]])


def _demand(x: _State, u: _Inputs, p: Params, t: Scalar) -> Scalar:
    return x[0] + x[2] * u[0]


def _vessel(
    unknown: dict[str, float],
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    transition: Function,
    measure: Function,
) -> Plant:
    """The vessel, with the `unknown` flows as random walks of these relative variances."""
    by_state, by_inflow = map(np.asarray, _vessel_slopes())
    # The start is known as well as one reading of L and P tells it. The noise on the input w_p is process noise.
    start = np.linalg.inv(by_state) * np.array([NOISE["L"], NOISE["P"]])
    push = by_inflow * NOISE["w_p"] * physics.DT
    wander = np.diag([0.0, 0.0, *(share * _AT_REST[name] ** 2 for name, share in unknown.items())])
    P0, Q = (wander + np.pad(block, (0, len(unknown))) for block in (start @ start.T, np.outer(push, push)))
    return _part(("h", "P", *unknown), inputs, outputs, transition=transition, measure=measure, P0=P0, Q=Q)


@jax.jit
@full_products()
def _vessel_slopes() -> tuple[Float[Array, "2 2"], Float[Array, "2"]]:
    """At rest: of (L, P) by (h, P), and of the rates of (h, P) by w_p."""
    rest = jnp.array([physics.ENTHALPY, physics.PRESSURE])
    by_inflow = jax.jacfwd(physics.vessel_rates, 1)(rest, physics.CONDENSATE, physics.STEAM, physics.OUTFLOW)
    return jax.jacfwd(_level_and_pressure)(rest, jnp.zeros(0), {}, jnp.zeros(())), by_inflow


def _euler(x: _State, condensate: Scalar, steam: Scalar, outflow: Scalar) -> _State:
    return jnp.concatenate([x[:2] + physics.DT * physics.vessel_rates(x[:2], condensate, steam, outflow), x[2:]])


def _known_flows(x: _State, u: _Inputs, p: Params, t: Scalar) -> _State:
    return _euler(x, u[0], u[1], u[2])


def _unknown_outflow(x: _State, u: _Inputs, p: Params, t: Scalar) -> _State:
    return _euler(x, u[0], u[1], x[2])


def _unknown_flows(x: _State, u: _Inputs, p: Params, t: Scalar) -> _State:
    return _euler(x, u[0], x[3], x[2])


def _pressure(x: _State, u: _Inputs, p: Params, t: Scalar) -> Scalar:
    return x[1]


def _level_and_pressure(x: _State, u: _Inputs, p: Params, t: Scalar) -> Float[Array, "2"]:
    return jnp.array([physics.level(x[0], x[1]), x[1]])
