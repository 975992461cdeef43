"""A nonlinear oscillator of which only the speed is measured (Tian, Cao and Chen, 2011, section 4.1). No units."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfdd.model.faults import SensorFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.integrators import Euler
from jaxfdd.simulation.scenario import Scenario


def derivative(x: Array, u: Array, p: Any, t: Array) -> Array:
    return jnp.array([x[1], -x[0] + (x[0] ** 2 + x[1] ** 2 - p["damping"]) * x[1]])


def measure(x: Array, u: Array, p: Any, t: Array) -> Array:
    return x[1:]


def second_order() -> Plant:
    """An oscillator that settles from inside the unit circle, and escapes to infinity from outside it.

    The paper gives it no fault; the sensor bias is added here.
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
        faults=(SensorFault("y", size=0.1),),
    )


def second_order_scenario() -> Scenario:
    """1,000 steps of free motion, too few for the noise to drive it away. Campaigns bias the sensor half way."""
    return Scenario(duration=1.0, onset=0.5, P0=0.0)
