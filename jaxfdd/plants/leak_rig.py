"""Lejun Hu's laboratory rig: two pumped tanks that feed a middle one. Levels are in sensor volts, time in seconds."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfdd.model.faults import ActuatorFault, ParameterFault, SensorFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.functions import signed_sqrt
from jaxfdd.simulation.scenario import Scenario


def derivative(x: Array, u: Array, p: Any, t: Array) -> Array:
    def flow(head: Array) -> Array:
        # The levels start equal, so the root is smoothed over one step of the sensors.
        return signed_sqrt(head, smoothing=0.01)

    from1, from3 = p["a1"] * flow(x[0] - x[1]), p["a2"] * flow(x[2] - x[1])
    leaks = jnp.array([p["leak1"], p["leak2"], p["leak3"]]) * flow(x)
    return jnp.array([p["b1"] * u[0] - from1, from1 + from3, p["b3"] * u[1] - from3]) - leaks


def measure(x: Array, u: Array, p: Any, t: Array) -> Array:
    return x


def leak_rig() -> Plant:
    """A real three-tank rig with a tap on each tank.

    The parameters and noise are maximum-likelihood values for the healthy first 55 s of the published recording.
    """
    return Plant(
        name="leak-rig",
        states=("h1", "h2", "h3"),
        inputs=("u1", "u3"),
        outputs=("h1", "h2", "h3"),
        params={"a1": 0.01654, "a2": 0.02017, "b1": 0.03517, "b3": 0.03501, "leak1": 0.0, "leak2": 0.0, "leak3": 0.0},
        derivative=derivative,
        measure=measure,
        units={"h1": "V", "h2": "V", "h3": "V"},
        dt=1.0,
        x0=(0.156, 0.156, 0.156),
        P0=0.3**2,
        Q=0.0037**2,
        R=0.0034**2,
        faults=(
            *(ParameterFault(leak, size=0.025) for leak in ("leak1", "leak2", "leak3")),
            *(SensorFault(level, size=0.1) for level in ("h1", "h2", "h3")),
            *(ActuatorFault(pump, size=0.4) for pump in ("u1", "u3")),
        ),
    )


def leak_rig_scenario() -> Scenario:
    """The recorded experiment's pump schedule: fill from nearly empty, then stop. Faults start at 61 s."""
    return Scenario(
        duration=216.0,
        onset=61.0,
        inputs={"u1": {0: 0.0, 20: 0.47, 105: 0.0}, "u3": {0: 0.0, 5: 0.47, 105: 0.0}},
        P0=0.0,
    )
