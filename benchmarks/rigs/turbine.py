"""A 4.8 MW wind turbine at full load, simulated. Its numbers follow Odgaard, Stoustrup and Kinnaert (2013).

A formula stands in for their table of the power coefficient. The truth has wind shear and another coefficient than
the model, and both differ from run to run.
"""

import jax.numpy as jnp
import numpy as np

import jaxfdd as fdd

BLADES = (1, 2, 3)
TWINS = [f"{signal}m{copy}" for signal in ("b1", "b2", "b3", "wr", "wg") for copy in (1, 2)]
RADIUS = 57.5
GEAR = 95
RATED_SPEED = 162
RATED_POWER = 4.8e6
GENERATOR_EFFICIENCY = 0.98
# The natural frequency and the damping of a pitch drive: sound, after a drop in pressure, and with air in the oil.
FREQUENCIES = np.array([11.11, 5.73, 3.42])
DAMPINGS = np.array([0.6, 0.45, 0.9])


def _rotor_torque(pitch, rotor, wind, p, t):
    at_blades = wind * (1 + p["shear"] * jnp.cos(1.7 * t + 2.094 * np.arange(3)))
    tip_ratio = RADIUS * rotor / at_blades
    pitch = jnp.maximum(pitch, 0)
    inverse = 1 / (tip_ratio + 0.08 * pitch) - 0.035 / (pitch**3 + 1)
    coefficient = 0.5176 * (116 * inverse - 0.4 * pitch - 5) * jnp.exp(-21 * inverse) + 0.0068 * tip_ratio
    return jnp.sum(1.225 * np.pi * RADIUS**3 * p["cp"] * 0.95 * coefficient / tip_ratio * at_blades**2 / 6)


def derivative(x, u, p, t):
    """The first three inputs are each pitch's reference less its reading."""
    pitch = x[:3]
    pitch_rate = x[3:6]
    rotor, generator, twist, torque, wind = x[6:]
    drop = jnp.array([p[f"hyd{blade}"] for blade in BLADES])
    air = jnp.array([p[f"air{blade}"] for blade in BLADES])

    def blended(sound, with_drop, with_air):
        return sound + drop * (with_drop - sound) + air * (with_air - sound)

    pitch_acceleration = blended(*FREQUENCIES**2) * u[:3] - 2 * blended(*FREQUENCIES * DAMPINGS) * pitch_rate
    slip = rotor - generator / GEAR
    shaft = 2.7e9 * twist + 775.49 * slip
    drive_train = [
        (_rotor_torque(pitch, rotor, wind, p, t) - shaft - 7.11 * rotor) / 55e6,
        (p["eta"] * shaft / GEAR - 45.6 * generator - torque - p["offset"]) / 390,
        slip,
        50 * (u[3] - torque),
        (p["mean"] - wind) / 35,
    ]
    return jnp.concatenate([pitch_rate, pitch_acceleration, jnp.array(drive_train)])


def measure(x, u, p, t):
    """Each pitch and each speed twice, then the torque, the power and the wind."""
    torque = x[9] + p["offset"]
    twice = [x[state] for state in (0, 1, 2, 6, 7) for _ in range(2)]
    return jnp.array([*twice, torque, GENERATOR_EFFICIENCY * x[7] * torque, x[10] + 1.5])


def turbine():
    """The plant, with the benchmark's kinds of fault."""
    drives = [f"{kind}{blade}" for kind in ("hyd", "air") for blade in BLADES]
    return fdd.Plant(
        name="turbine",
        states=("b1", "b2", "b3", "db1", "db2", "db3", "wr", "wg", "th", "tg", "v"),
        inputs=("e1", "e2", "e3", "tref"),
        outputs=(*TWINS, "tg", "P", "v"),
        params={"eta": 0.97, "offset": 0.0, "mean": 20.0, "cp": 1.0, "shear": 0.0} | dict.fromkeys(drives, 0.0),
        derivative=derivative,
        measure=measure,
        dt=0.01,
        integrator=fdd.RK4(1),
        x0=[24, 24, 24, 0, 0, 0, RATED_SPEED / GEAR, RATED_SPEED, 1.395e-3, 30234, 20],
        u0=[0, 0, 0, 30234],
        P0=[0.01] * 6 + [1e-8, 1e-4, 1e-14, 1, 0.1],
        Q=[1e-8] * 6 + [1e-12, 1e-8, 0, 1e-2, 2.04**2 * 2 * 0.01 / 35],
        R=[0.2] * 6 + [0.02513] * 2 + [0.05] * 2 + [90, 1e3, 0.5],
        faults=(
            *(fdd.SensorFault(name, kind="stuck") for name in TWINS),
            *(fdd.SensorFault(name, 0.15, kind="gain") for name in TWINS),
            *(fdd.ParameterFault(name, 1.0, bounds=(0, 1)) for name in drives),
            fdd.ParameterFault("offset", 100.0),
            fdd.ParameterFault("eta", 0.05),
        ),
    )


class FullLoad(fdd.Controller):
    """PI control of the speed by the pitch, at constant power."""

    measures = tuple(TWINS)
    drives = ("e1", "e2", "e3", "tref")

    def init(self):
        return jnp.array(24.0)

    def step(self, integral, y, setpoint, feedforward, dt):
        means = y.reshape(5, 2).mean(axis=1)
        error = means[4] - RATED_SPEED
        integral = jnp.clip(integral + error * dt, 0, 90)
        pitch = jnp.clip(integral + 4 * error, 0, 90)
        return integral, jnp.append(pitch - means[:3], RATED_POWER / GENERATOR_EFFICIENCY / means[4])


def run(plant, cp, shear, seed, faults=()):
    """30 s of the true turbine."""
    scenario = fdd.Scenario(
        duration=30,
        controller=FullLoad(),
        setpoints=dict.fromkeys(TWINS, 0.0),
        params={"cp": cp, "shear": shear},
        faults=faults,
    )
    return fdd.simulate(plant, scenario, seed=seed)
