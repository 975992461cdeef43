"""A stirred reactor with a wall and a cooling jacket (Ahmad Nazri, Ismail and Yusof). Time is in seconds.

States and inputs are relative deviations from reference values, so the nominal inputs are zero. The states are
the concentration and the temperatures of the reactor, the wall and the jacket; the three temperatures are measured.
The inputs are the feed's concentration, flow and temperature, and the coolant's temperature and flow.
"""

import itertools

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfdd.model.core.equations import Params
from jaxfdd.model.faults import ActuatorFault, SensorFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.adaptive import Adaptive
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.simulation.injections import Step, Uniform
from jaxfdd.simulation.scenario import Scenario

DT = 0.5
PARAMS = dict(p1=0.03333, p2=4.08e7, p3=25.347, p4=0.663, p5=1.45, p6=5.97, p7=5.97, p8=0.167, p9=1.33)  # noqa: C408
FAULTS = ("actuator:u1", "sensor:y1", "sensor:y2")


def derivative(x: Float[Array, "4"], u: Float[Array, "5"], p: Params, t: Scalar) -> Float[Array, "4"]:
    concentration, reactor, wall, jacket = x
    reaction = p["p2"] * jnp.exp(-p["p3"] / (1 + reactor)) * (1 + concentration)
    feed, coolant = p["p1"] * (1 + u[1]), p["p8"] * (1 + u[4])
    return jnp.array(
        [
            feed * (u[0] - concentration) - reaction,
            feed * (u[2] - reactor) + p["p4"] * (wall - reactor) + p["p5"] * reaction,
            p["p6"] * (reactor - wall) + p["p7"] * (jacket - wall),
            coolant * (u[3] - jacket) + p["p9"] * (wall - jacket),
        ]
    )


def measure(x: Float[Array, "4"], u: Float[Array, "5"], p: Params, t: Scalar) -> Float[Array, "3"]:
    return x[1:]


def jacketed_cstr() -> Plant:
    """A jacketed reactor whose filter turns stiff when a temperature sensor is biased.

    From Ahmad Nazri, Ismail and Yusof, *Fault Detection and Diagnosis Using Cubature Kalman Filter for Nonlinear
    Process Systems*.

    Returns:
        The plant, in seconds and in relative deviations from reference values. Its outputs are the temperatures of the
            reactor, the wall and the jacket.
    """
    return Plant(
        name="jacketed-cstr",
        states=("x1", "x2", "x3", "x4"),
        inputs=("u1", "u2", "u3", "u4", "u5"),
        outputs=("y1", "y2", "y3"),
        params=PARAMS,
        derivative=derivative,
        measure=measure,
        # A biased sensor drags the estimated temperature up, and the reaction's rate with it.
        integrator=Adaptive(),
        dt=DT,
        x0=(-0.9754, 0.4725, 0.4269, 0.3793),
        u0=(0.0,) * 5,
        P0=1e-6,
        Q=1e-6,
        R=1e-6,
        faults=(
            ActuatorFault("u1", size=0.3, min_size=0.02, description="the feed's concentration is not as commanded"),
            SensorFault("y1", size=0.3, min_size=0.02, description="the reactor's temperature sensor is biased"),
            SensorFault("y2", size=0.3, min_size=0.02, description="the wall's temperature sensor is biased"),
        ),
    )


def jacketed_cstr_scenario() -> Scenario:
    """100 rows in open loop. Campaigns inject every combination of the faults, each with its own size and onset.

    Returns:
        A scenario with seven cases for `jacketed_cstr`, after Ahmad Nazri, Ismail and Yusof.
    """
    combinations = (names for count in (1, 2, 3) for names in itertools.combinations(FAULTS, count))
    return Scenario(
        duration=99 * DT,
        onset=Uniform(10 * DT, 75 * DT),
        cases=tuple(tuple(Step(name, Uniform(0.05, 0.5)) for name in names) for names in combinations),
    )
