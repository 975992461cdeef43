"""A nonlinear oscillator of which only the speed is measured (Tian, Cao and Chen, 2011, section 4.1). No units."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfdd.model.core.equations import Params
from jaxfdd.model.faults import SensorFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.integrators import Euler
from jaxfdd.simulation.scenario import Scenario


def derivative(x: Float[Array, "2"], u: Float[Array, "0"], p: Params, t: Scalar) -> Float[Array, "2"]:
    return jnp.array([x[1], -x[0] + (x[0] ** 2 + x[1] ** 2 - p["damping"]) * x[1]])


def measure(x: Float[Array, "2"], u: Float[Array, "0"], p: Params, t: Scalar) -> Float[Array, "1"]:
    return x[1:]


def second_order() -> Plant:
    """An oscillator that settles from inside the unit circle, and escapes to infinity from outside it.

    From Tian, Cao and Chen (2011), who give it no fault. The sensor bias is added here.

    Returns:
        The plant, which has no units and no inputs. Only the speed x2 is measured.
    """
    return Plant(
        name="second-order",
        states=("x1", "x2"),
        outputs=("y",),
        params={"damping": 1.0},
        derivative=derivative,
        measure=measure,
        integrator=Euler(),
        dt=0.001,
        x0=(0.8, 0.2),
        P0=9e-6,
        Q=9e-6,
        R=1e-6,
        faults=(SensorFault("y", size=0.1, description="the speed sensor is biased"),),
    )


def second_order_scenario() -> Scenario:
    """1,000 steps of free motion, too few for the noise to drive it away. Campaigns bias the sensor half way.

    Returns:
        A scenario for `second_order`, the oscillator of Tian, Cao and Chen (2011).
    """
    return Scenario(duration=1.0, onset=0.5, P0=0.0)
