"""An industrial utility boiler, from the fusion study described in docs/papers/fusion.md. kg/s, kPa, °C, seconds.

The printed equations have no equilibrium near the printed operating points. They do once the repairs marked below
are made. The coefficients of the drum level are not printed at all: the output `level_placeholder` is made up.
"""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.errors import position
from jaxfdd.model.core.equations import Params
from jaxfdd.model.faults import ActuatorFault, ParameterFault, SensorFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.functions import signed_sqrt
from jaxfdd.plants.suites import with_suites
from jaxfdd.simulation.injections import Step
from jaxfdd.simulation.scenario import Scenario

HEADER_PRESSURE = 6306.0
STEAM_PER_ROOT = 0.03
FAULT_UNIT = 1e-6
"""The paper's fault coefficient at phi = 1, which in the end heats the steam by 16.7 °C at normal load."""

# How x3, x4 and x5 move: with themselves, with √(x2² - header²), and with the inputs.
# Printed: -0.29747 for -0.029747, -0.0211 for -0.00211, and both signs for 0.001 and for -0.00082.
HEAT_STATES = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [-0.00025831, -0.029747, -0.8787621548]])
HEAT_STEAM = np.array([-0.00211, 0.0015, -1.278e-3])
HEAT_INPUTS = np.array([[-0.0010967, 0.0475, 3.1846], [0.001, 0.32, -2.9461], [-0.00082, -0.2652778, 2.491]])
PRESSURE_INPUTS = np.array([-0.0404, 3.025, 0.0])


class _Load(NamedTuple):
    density: float
    pressure: float
    spray: float  # Not printed: the value that best holds the printed operating point.
    pressure_offset: float
    temperature_offset: float


LOADS = {
    "low": _Load(678.15, 6523.6, 0.0, 8.0715, 443.3579),
    "normal": _Load(667.1, 6711.5, 0.58, -0.6449, 446.4321),
    "high": _Load(654.628, 6887.9, 1.84, -6.8555, 441.9055),
}


def _root(pressure: Scalar) -> Scalar:
    return signed_sqrt((pressure - HEADER_PRESSURE) * (pressure + HEADER_PRESSURE))


def _pressure_loss(pressure: Scalar | float, root: Scalar | float) -> Scalar | float:
    return (1.8506e-7 * pressure + 0.0024) * root


def derivative(x: Float[Array, "5"], u: Float[Array, "3"], p: Params, t: Scalar) -> Float[Array, "5"]:
    root = _root(x[1])
    drum = jnp.array([(u[0] - STEAM_PER_ROOT * root) / 155.1411, PRESSURE_INPUTS @ u - _pressure_loss(x[1], root)])
    steam = (HEAT_STEAM + FAULT_UNIT * p["phi"] * np.array([0.0, 1.0, 1.0])) * root
    return jnp.concatenate([drum, HEAT_STATES @ x[2:] + steam + HEAT_INPUTS @ u])


def measure(x: Float[Array, "5"], u: Float[Array, "3"], p: Params, t: Scalar) -> Float[Array, "3"]:
    # Not from the plant: it only has a plausible form, and is zero at normal load.
    level = 0.01 * (x[0] - 667.1) + 0.007 * (STEAM_PER_ROOT * _root(x[1]) - 68.925588)
    return jnp.array([level, x[1] + p["pressure_offset"], x[2] + p["temperature_offset"]])


def boiler(load: Literal["low", "normal", "high"] = "normal", *, suites: int = 1) -> Plant:
    """A utility boiler. Its drum-level output is a placeholder, not from the plant.

    The states are the fluid's density, the drum pressure and three states of the steam temperature's model.
    The noise levels and the faults' sizes are this library's choice. The equations are those of
    *Fault Estimation and Monitoring with Multi-Sensor Data Fusion: An Unscented Kalman Filter Approach*,
    with its misprints repaired.

    Args:
        load: the operating point. `x0` and `u0` are its exact equilibrium.
        suites: how many sets of three sensors there are, with 1, 1.5 and 2 times the noise. With more than one,
            the outputs' names end in `_a`, `_b` and `_c`.

    Returns:
        The plant, in kg/s, kPa, °C and seconds. Its faults are the steam fault phi, biases of the pressure and
            temperature sensors, and errors in the fuel and the spray.
    """
    position(load, list(LOADS), "load")
    point = LOADS[load]
    root = np.sqrt(point.pressure**2 - HEADER_PRESSURE**2)
    water = STEAM_PER_ROOT * root
    fuel = (_pressure_loss(point.pressure, root) - PRESSURE_INPUTS[0] * water) / PRESSURE_INPUTS[1]
    inputs = np.array([water, fuel, point.spray])
    heat = np.linalg.solve(HEAT_STATES, -HEAT_STEAM * root - HEAT_INPUTS @ inputs)
    plant = Plant(
        name="boiler",
        states=("density", "drum_pressure", "x3", "x4", "x5"),
        inputs=("feedwater", "fuel", "spray"),
        outputs=("level_placeholder", "pressure", "temperature"),
        params={"phi": 0.0, "pressure_offset": point.pressure_offset, "temperature_offset": point.temperature_offset},
        derivative=derivative,
        measure=measure,
        dt=1.0,
        x0=(point.density, point.pressure, *heat),
        u0=inputs,
        P0=np.square([1.0, 1.0, 0.1, 0.01, 0.01]),
        Q=np.square([1e-3, 0.1, 0.01, 1e-4, 1e-4]),
        R=np.square([0.01, 1.0, 0.1]),
        faults=(
            ParameterFault("phi", size=1.0, description="the steam is heated too much or too little"),
            SensorFault("pressure", size=10.0, description="the drum's pressure sensor is biased"),
            SensorFault("temperature", size=1.0, description="the steam's temperature sensor is biased"),
            ActuatorFault("fuel", size=0.1, description="the fuel flow is not as commanded"),
            ActuatorFault("spray", size=0.2, description="the spray flow is not as commanded"),
        ),
        units={"pressure": "kPa", "temperature": "°C"} | dict.fromkeys(("feedwater", "fuel", "spray"), "kg/s"),
    )
    return with_suites(plant, suites)


def boiler_scenario() -> Scenario:
    """Steady inputs at any load. The steam fault phi steps from 0 to 1 at 350 s.

    Returns:
        A scenario of 1,000 s for `boiler`, after the study that it is from.
    """
    return Scenario(duration=1000.0, onset=350.0, cases=(Step("parameter:phi", 1.0),), P0=0.0)
