"""The Temperature Control Lab: two heaters side by side, each with a sensor. In °C, seconds, watts and % of power."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model.core.equations import Params
from jaxfdd.model.faults import ActuatorFault, SensorFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.integrators import RK4
from jaxfdd.simulation.scenario import Scenario

WATTS_PER_PERCENT = 0.032


def derivative(x: Float[Array, "5"], u: Float[Array, "2"], p: Params, t: Scalar) -> Float[Array, "5"]:
    heaters, sensors, room = x[:2], x[2:4], x[4]
    to_sensors = p["Ub"] * (heaters - sensors)
    losses = p["Ua"] * (heaters - room) + p["Uc"] * (heaters - heaters[::-1])
    return jnp.concatenate(
        [(WATTS_PER_PERCENT * u - losses - to_sensors) / p["CH"], to_sensors / p["CS"], jnp.zeros(1)]
    )


def measure(x: Float[Array, "5"], u: Float[Array, "2"], p: Params, t: Scalar) -> Float[Array, "2"]:
    return x[2:4]


def tclab() -> Plant:
    """Two heaters and two temperature sensors on one board, in a room of unknown temperature.

    The parameters are maximum-likelihood values for two recordings by Alexander Dowling's group. Ub, CH and CS
    cannot be identified together, so leave Ub out of a fit.

    Returns:
        The plant, in °C, seconds and % of each heater's power. Each sensor and each heater may err.
    """
    # Independent causes of the first state: the room, a board still warm from earlier use, and each side of it.
    causes = np.array([[5, 5, 5, 5, 5], [10, 10, 10, 10, 0], [5, 0, 5, 0, 0], [0, 5, 0, 5, 0]])
    return Plant(
        name="tclab",
        states=("TH1", "TH2", "TS1", "TS2", "Tamb"),
        inputs=("Q1", "Q2"),
        outputs=("T1", "T2"),
        params={"Ua": 0.033, "Ub": 0.0094, "Uc": 0.013, "CH": 5.9, "CS": 0.17},
        derivative=derivative,
        measure=measure,
        integrator=RK4(1),
        dt=1.0,
        x0=[22.0] * 5,
        P0=causes.T @ causes + np.eye(5),
        Q=0.03**2,
        R=0.09**2,
        faults=(
            # Draughts and the supply voltage move a healthy board by as much as these dead zones.
            *(SensorFault(f"T{i}", size=5.0, min_size=1.5, description=f"sensor {i} is biased") for i in (1, 2)),
            *(
                ActuatorFault(f"Q{i}", size=70.0, min_size=30.0, description=f"heater {i} does not heat as commanded")
                for i in (1, 2)
            ),
        ),
        units={"T1": "°C", "T2": "°C", "Q1": "%", "Q2": "%"},
        limits=dict.fromkeys(("T1", "T2"), (None, 100.0)),
    )


def tclab_scenario() -> Scenario:
    """A step test from room temperature: heater 1 at half power, joined by heater 2 after five minutes.

    Returns:
        A scenario of 900 s for `tclab`, in which faults start at 500 s. It is this library's own.
    """
    return Scenario(duration=900.0, onset=500.0, inputs={"Q1": 50.0, "Q2": {0: 0.0, 300: 50.0}}, P0=0.0)
