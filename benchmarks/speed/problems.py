"""The plants and logs that filters are timed on."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxfdd as fdd


class Problem(NamedTuple):
    """One model, as a plant and as the plain functions that peers take. `xp` is `jnp` or `np`."""

    plant: fdd.Plant
    transition: Callable  # (x, u, xp)
    measure: Callable  # (x)

    def logs(self, runs, rows):
        """Noisy readings around the operating point, and inputs that all runs share."""
        plant = self.plant
        noise = np.random.default_rng(0).normal(size=(runs, rows, len(plant.outputs))) * np.sqrt(np.diag(plant.R))
        u = np.asarray(plant.u0) * (1 + 0.1 * np.sin(0.3 * np.arange(rows)))[:, None]
        return jnp.asarray(np.asarray(self.measure(plant.x0)) + noise), jnp.asarray(u)


def problem(states):
    """Five states are the three tanks with both pump faults appended. Other sizes are a chain of tanks."""
    return _three_tanks() if states == 5 else _chain(states)


def _three_tanks():
    tanks = fdd.plants.three_tank()
    p = {name: float(value) for name, value in tanks.params.items()}

    def transition(x, u, xp):
        def flow(mu, head):
            return p[mu] * p["pipe_area"] * xp.sign(head) * xp.sqrt(2 * 9.81 * xp.abs(head))

        q13, q32, q20 = flow("mu13", x[0] - x[2]), flow("mu32", x[2] - x[1]), flow("mu20", x[1])
        net = xp.array([u[0] + x[3] - q13, u[1] + x[4] + q32 - q20, q13 - q32])
        return xp.concatenate([x[:3] + tanks.dt * net / p["tank_area"], x[3:]])

    return Problem(fdd.augment(tanks, ["actuator:q1", "actuator:q2"], variance=1e-14), transition, lambda x: x[:3])


def _drain(x, u, xp):
    flow = 0.05 * xp.sqrt(xp.abs(x))
    return x - flow + xp.concatenate([u, flow[:-1]])


def _chain(states):
    names = [f"h{i}" for i in range(states)]
    plant = fdd.Plant(
        states=names,
        inputs=["feed"],
        outputs=names[::2],
        transition=lambda x, u, p, t: _drain(x, u, jnp),
        measure=lambda x, u, p, t: x[::2],
        dt=1,
        x0=np.ones(states),
        u0=[0.05],
        P0=1e-3,
        Q=1e-5,
        R=1e-2,
    )
    return Problem(plant, _drain, lambda x: x[::2])
