"""A small linear plant that the monitor's tests share, so that it is compiled once. Also a user's plant file."""

import jax.numpy as jnp
import numpy as np

import jaxfdd as fdd

ROWS = 600
A = np.array([[0.9, 0.0], [0.1, 0.95]])
B = np.array([0.1, 0.0])

plant = fdd.Plant(
    states=("upper", "lower"),
    inputs=("pump",),
    outputs=("upper", "lower"),
    params={"gain": 1.0},
    transition=lambda x, u, p, t: jnp.array([0.9 * x[0] + 0.1 * p["gain"] * u[0], 0.1 * x[0] + 0.95 * x[1]]),
    measure=lambda x, u, p, t: x,
    dt=1.0,
    x0=(1.0, 2.0),
    P0=1e-4,
    Q=1e-6,
    R=1e-4,
    faults=(fdd.SensorFault("upper", 0.08), fdd.SensorFault("lower", 0.08), fdd.ActuatorFault("pump", 0.15)),
)
scenario = fdd.Scenario(duration=ROWS - 1, inputs={"pump": 1.0})


def recording(seed=0, *, upper=0.0, lower=0.0, pump=0.0, gain=1.0):
    """A log made without the library. Each fault is a number or an array with a value per row."""
    random, x, y = np.random.default_rng(seed), np.array([1.0, 2.0]), np.empty((ROWS, 2))
    pump = np.broadcast_to(pump, ROWS)
    for k in range(ROWS):
        y[k] = x + random.normal(0, 0.01, 2)
        x = A @ x + gain * B * (1 + pump[k]) + random.normal(0, 0.001, 2)
    y[:, 0] += upper
    y[:, 1] += lower
    return fdd.Log(t=np.arange(ROWS), y=y, u=np.ones(ROWS))


def during(size, start, end=ROWS):
    return np.where((np.arange(ROWS) >= start) & (np.arange(ROWS) < end), size, 0.0)
