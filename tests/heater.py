"""A heated block whose loss and whose heater can differ from its model's."""

import numpy as np

import jaxfdd as fdd


def _warming(x, u, p, t):
    power = u[0] + p["bend"] * u[0] ** 3
    return x + 0.1 * (p["gain"] * power - p["loss"] * x)


plant = fdd.Plant(
    name="heater",
    states="heat",
    inputs=("power", "on"),
    outputs="probe",
    params={"gain": 2.0, "loss": 1.0, "bend": 0.0},
    transition=_warming,
    measure=lambda x, u, p, t: x,
    dt=1.0,
    x0=2.0,
    u0=[1.0, 1.0],
    P0=1.0,
    Q=0.002**2,
    R=0.01**2,
    faults=(fdd.SensorFault("probe", 0.5), fdd.ParameterFault("loss", 0.4)),
)


def powers(rows, seed=0, low=0.5, high=1.5):
    """A new level every 25 rows."""
    return np.repeat(np.random.default_rng(seed).uniform(low, high, rows // 25 + 1), 25)[:rows]


def wander(rows, spread, time_constant, seed=0):
    """A factor with this spread in its logarithm."""
    kept = np.exp(-1 / time_constant)
    z = np.random.default_rng([seed, 1]).normal(size=rows)
    for row in range(1, rows):
        z[row] = kept * z[row - 1] + np.sqrt(1 - kept**2) * z[row]
    return np.exp(spread * z)


def recording(power, seed=0, *, gain=2.0, loss=1.0, bend=0.0, bias=0.0, on=1.0):
    """Simulated in NumPy, apart from the library. Each value may be one for every row."""
    gain, loss, bias, on = (np.broadcast_to(value, len(power)) for value in (gain, loss, bias, on))
    noise = np.random.default_rng([seed, 2]).normal(size=(2, len(power)))
    heat = np.full(len(power), 2.0)
    for row in range(len(power) - 1):
        heating = gain[row] * (power[row] + bend * power[row] ** 3)
        heat[row + 1] = heat[row] + 0.1 * (heating - loss[row] * heat[row]) + 0.002 * noise[0, row]
    return fdd.Log(y=heat + bias + 0.01 * noise[1], u=np.column_stack([power, on]))
