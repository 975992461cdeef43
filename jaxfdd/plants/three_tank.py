"""Three tanks in a row under two PID loops (El Sayed et al., 2021). SI units."""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfdd.model.core.equations import Params
from jaxfdd.model.faults import ActuatorFault, SensorFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.functions import signed_sqrt
from jaxfdd.numerics.integrators import Euler
from jaxfdd.simulation.controllers import PID
from jaxfdd.simulation.injections import Step
from jaxfdd.simulation.scenario import Scenario

GRAVITY = 9.81
PUMP_LIMIT = 1.2e-4
PARAMS = {"tank_area": 0.0154, "pipe_area": 5e-5, "mu13": 0.5, "mu32": 0.5, "mu20": 0.675}
LEVELS = (0.4, 0.2, 0.3)


def derivative(x: Float[Array, "3"], u: Float[Array, "2"], p: Params, t: Scalar) -> Float[Array, "3"]:
    def flow(mu: str, head: Scalar) -> Scalar:
        return p[mu] * p["pipe_area"] * signed_sqrt(2 * GRAVITY * head)

    q13, q32, q20 = flow("mu13", x[0] - x[2]), flow("mu32", x[2] - x[1]), flow("mu20", x[1])
    return jnp.array([u[0] - q13, u[1] + q32 - q20, q13 - q32]) / p["tank_area"]


def measure(x: Float[Array, "3"], u: Float[Array, "2"], p: Params, t: Scalar) -> Float[Array, "3"]:
    return x


def three_tank() -> Plant:
    """Three tanks with a level sensor each and two pumps.

    From El Sayed et al. (2021). Pump 1 feeds tank 1, which drains through tank 3 into tank 2. Pump 2 feeds tank 2,
    which has the only outlet.

    Returns:
        The plant, in SI units. Each sensor and each pump may err.

    Examples:
        >>> plant = fdd.plants.three_tank()
        >>> plant.outputs
        ('L1', 'L2', 'L3')
        >>> plant.fault("sensor:L2").description
        'the level sensor of tank 2 is biased'
    """
    # The flows that hold the levels. The paper prints 3.75e-5 for pump 2, which is not an equilibrium.
    through = PARAMS["mu13"] * PARAMS["pipe_area"] * math.sqrt(2 * GRAVITY * (LEVELS[0] - LEVELS[2]))
    outflow = PARAMS["mu20"] * PARAMS["pipe_area"] * math.sqrt(2 * GRAVITY * LEVELS[1])
    return Plant(
        name="three-tank",
        states=("L1", "L2", "L3"),
        inputs=("q1", "q2"),
        outputs=("L1", "L2", "L3"),
        params=PARAMS,
        derivative=derivative,
        measure=measure,
        integrator=Euler(),
        dt=0.1,
        x0=LEVELS,
        u0=(through, outflow - through),
        P0=1e-4,
        Q=1e-9,
        R=1e-4,
        faults=(
            *(
                SensorFault(f"L{i}", size=0.03, description=f"the level sensor of tank {i} is biased")
                for i in (1, 2, 3)
            ),
            *(
                ActuatorFault(f"q{i}", size=1.75e-5, description=f"pump {i} does not deliver as commanded")
                for i in (1, 2)
            ),
        ),
        units={"L1": "m", "L2": "m", "L3": "m", "q1": "m³/s", "q2": "m³/s"},
        limits=dict.fromkeys(("L1", "L2", "L3"), (None, 0.62)),
    )


def three_tank_scenario() -> Scenario:
    """Both loops closed, sensor noise only. Campaigns inject a 0.03 m sensor bias or a 50 % pump fault at 250 s.

    Returns:
        A scenario of 400 s for `three_tank`, after El Sayed et al. (2021).
    """
    return Scenario(
        duration=400.0,
        onset=250.0,
        # The paper's gains have no units. They are stable as fractions of the pump's range.
        controller=PID(
            measures=("L1", "L2"),
            drives=("q1", "q2"),
            kp=28.78 * PUMP_LIMIT,
            ki=2.4 * PUMP_LIMIT,
            kd=-13.89 * PUMP_LIMIT,
            derivative_filter=2.0,
            limits=(0.0, PUMP_LIMIT),
        ),
        cases=(
            *(Step(f"sensor:{level}", 0.03) for level in ("L1", "L2", "L3")),
            Step("actuator:q1", 1.75e-5),
            Step("actuator:q2", 1.875e-5),
        ),
        P0=0.0,
        Q=0.0,
    )
