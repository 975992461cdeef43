"""The whole loop.

Faults act on a plant, and two of them are gains of the controller. So its PI stage belongs to the plant, whose one
input is the control error. `ThreeElement` forms that error from the noisy and faulty readings.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model.core.equations import Params
from jaxfdd.model.faults import ParameterFault, SensorFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.integrators import RK4
from jaxfdd.plants.deaerator_loop import physics
from jaxfdd.simulation.controllers import Controller
from jaxfdd.simulation.injections import Step
from jaxfdd.simulation.scenario import Scenario

NOISE = {"L": 0.29, "P": 0.28, "w_p": 7.3e4, "w_out": 9e4, "P_p": 7.72, "P_e": 2.0, "O_T": 0.002, "O": 0.002}
"""Standard deviations. Those of w_out, O_T and O are ours: the paper's 0.02 on O_T hides a fault in k_p."""

_ERROR_WEIGHTS = (0.05, 1 / physics.CONDENSATE, -1 / physics.OUTFLOW)


class ThreeElement(Controller):
    """Eq. 9: k1 (set point - level) + k2 outflow - k3 inflow. A missing reading is replaced by the last one.

    Each flow is weighed by its value at rest, which is its default set point, so those two set points cancel.
    """

    measures: tuple[str, ...] = eqx.field(static=True, default=("L", "w_p", "w_out"), init=False)
    drives: tuple[str, ...] = eqx.field(static=True, default=("error",), init=False)

    def init(self) -> Float[Array, "3"]:
        return jnp.array([physics.LEVEL, physics.CONDENSATE, physics.OUTFLOW])

    def step(
        self,
        state: Float[Array, "3"],
        y: Float[Array, "3"],
        setpoint: Float[Array, "3"],
        feedforward: Float[Array, "1"],
        dt: float,
    ) -> tuple[Float[Array, "3"], Float[Array, "1"]]:
        readings = jnp.where(jnp.isnan(y), state, y)
        return readings, feedforward + jnp.sum(np.array(_ERROR_WEIGHTS, y.dtype) * (setpoint - readings))


def _condensate(opening: Scalar, pressure: Scalar, p: Params) -> Scalar:
    return physics.condensate_flow(physics.line_conductance(opening) * p["C_eq"] / physics.CONDUCTANCE, pressure)


def transition(x: Float[Array, "4"], u: Float[Array, "1"], p: Params, t: Scalar) -> Float[Array, "4"]:
    opening = jnp.clip(p["k_p"] * u[0] + x[2], 0, 1)

    def rates(vessel: Float[Array, "2"], t: Scalar) -> Float[Array, "2"]:
        steam = physics.steam_flow(p["C_f"], vessel[1])
        return physics.vessel_rates(vessel, _condensate(opening, vessel[1], p), steam, p["w_out"])

    vessel = RK4(1).integrate(rates, x[:2], t, jnp.asarray(physics.DT, x.dtype))
    return jnp.array([*vessel, physics.next_integral(x[2], u[0], p["k_p"], p["k_I"], p["k_a"]), opening])


def measure(x: Float[Array, "4"], u: Float[Array, "1"], p: Params, t: Scalar) -> Float[Array, "8"]:
    enthalpy, pressure, integral, opening = x
    flow = _condensate(opening, pressure, p)
    pump, demand = physics.SHUTOFF_PRESSURE - physics.PUMP_DROOP * flow**2, p["k_p"] * u[0] + integral
    return jnp.array([physics.level(enthalpy, pressure), pressure, flow, p["w_out"], pump, pressure, demand, opening])


def deaerator() -> Plant:
    """A deaerator with its condensate pump, valve, steam pipe and PI controller, and seven faults.

    The states are the vessel's enthalpy h and pressure P, the controller's integral O_I, and the opening O that
    the valve was given at the last row. C_eq is the condensate line's conductance at the usual opening.

    After Fathi, Korbicz and Ramirez, *Fault detection in coal fired power plants using nonlinear filtering*. They give
    no dimensions, so these are chosen to meet their published values.

    Returns:
        The plant, in psia, lb/hr, Btu/lb, inches of level and seconds. Its one input is the control error.
    """
    return Plant(
        name="deaerator",
        states=("h", "P", "O_I", "O"),
        inputs=("error",),
        outputs=tuple(NOISE),
        params={
            "C_eq": physics.CONDUCTANCE,
            "C_f": physics.STEAM_CONDUCTANCE,
            "w_out": physics.OUTFLOW,
            "k_p": physics.K_P,
            "k_I": physics.K_I,
            "k_a": physics.ANTI_WINDUP,
        },
        transition=transition,
        measure=measure,
        dt=physics.DT,
        x0=(physics.ENTHALPY, physics.PRESSURE, physics.OPENING, physics.OPENING),
        u0=0.0,
        P0=(1e-2, 1e-2, 1e-4, 1e-4),
        Q=(1e-8, 1e-8, 1e-10, 1e-10),
        R=np.square(list(NOISE.values())),
        faults=(
            SensorFault("L", size=3.0, description="the level sensor is biased"),
            SensorFault("w_p", size=0.1, kind="gain", description="the inflow meter's gain is wrong"),
            SensorFault("w_out", size=0.1, kind="gain", description="the outflow meter's gain is wrong"),
            ParameterFault("k_p", size=0.5, kind="gain", description="the controller's proportional gain is wrong"),
            ParameterFault("k_I", size=0.5, kind="gain", description="the controller's integral gain is wrong"),
            ParameterFault("C_eq", size=0.15, kind="gain", description="the condensate line's resistance changes"),
            ParameterFault("C_f", size=0.2, kind="gain", description="the steam pipe's resistance changes"),
        ),
        limits={"L": (90.0, 150.0)},
    )


def deaerator_scenario() -> Scenario:
    """Sensor noise only. Faults start at 100 s, and at 120 s the level is lowered, which shows up the gains.

    Returns:
        A scenario of 500 rows for `deaerator`, under the three-element controller of Fathi, Korbicz and Ramirez, with
            a case for each fault.
    """
    return Scenario(
        duration=499.0,
        onset=100.0,
        controller=ThreeElement(),
        setpoints={"L": {120.0: 115.0}},
        cases=(
            Step("sensor:L", 3.0),
            Step("sensor:w_p", 0.1),
            Step("sensor:w_out", 0.1),
            Step("parameter:k_p", -0.5),
            Step("parameter:k_I", 1.0),
            Step("parameter:C_eq", -0.15),
            Step("parameter:C_f", -0.2),
        ),
        P0=0.0,
        Q=0.0,
    )
