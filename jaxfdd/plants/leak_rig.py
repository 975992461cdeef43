"""Lejun Hu's laboratory rig: two pumped tanks that feed a middle one. Levels are in sensor volts, time in seconds."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfdd.model.core.equations import Params
from jaxfdd.model.faults import ActuatorFault, ParameterFault, SensorFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.functions import signed_sqrt
from jaxfdd.simulation.scenario import Scenario


def derivative(x: Float[Array, "3"], u: Float[Array, "2"], p: Params, t: Scalar) -> Float[Array, "3"]:
    def flow(head: Float[Array, "*tanks"]) -> Float[Array, "*tanks"]:
        # The levels start equal, so the root is smoothed over one step of the sensors.
        return signed_sqrt(head, smoothing=0.01)

    from1, from3 = p["a1"] * flow(x[0] - x[1]), p["a2"] * flow(x[2] - x[1])
    leaks = jnp.array([p["leak1"], p["leak2"], p["leak3"]]) * flow(x)
    return jnp.array([p["b1"] * u[0] - from1, from1 + from3, p["b3"] * u[1] - from3]) - leaks


def measure(x: Float[Array, "3"], u: Float[Array, "2"], p: Params, t: Scalar) -> Float[Array, "3"]:
    return x


def leak_rig() -> Plant:
    """A real three-tank rig with a tap on each tank.

    The rig and its recording are Lejun Hu's. The parameters and noise are maximum-likelihood values for the healthy
    first 55 s of that recording.

    Returns:
        The plant, in seconds and the volts of its level sensors. Each tank may leak, and each sensor and pump may err.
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
            *(ParameterFault(f"leak{i}", size=0.025, description=f"tank {i} leaks") for i in (1, 2, 3)),
            *(SensorFault(f"h{i}", size=0.1, description=f"the level sensor of tank {i} is biased") for i in (1, 2, 3)),
            *(
                ActuatorFault(f"u{i}", size=0.4, description=f"the pump of tank {i} does not deliver as commanded")
                for i in (1, 3)
            ),
        ),
    )


def leak_rig_scenario() -> Scenario:
    """The recorded experiment's pump schedule: fill from nearly empty, then stop. Faults start at 61 s.

    Returns:
        A scenario of 216 s for `leak_rig`, after Lejun Hu's recording.
    """
    return Scenario(
        duration=216.0,
        onset=61.0,
        inputs={"u1": {0: 0.0, 20: 0.47, 105: 0.0}, "u3": {0: 0.0, 5: 0.47, 105: 0.0}},
        P0=0.0,
    )
