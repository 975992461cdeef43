"""The cascaded tanks, the cell, the servo and the air handler. Their numbers are first guesses, for `tune`."""

import jax.numpy as jnp
import numpy as np

import jaxfdd as fdd


def _tank_flows(levels, pump, p, t):
    upper, lower = fdd.signed_sqrt(levels)
    return jnp.array([p["k4"] * pump[0] - p["k1"] * upper, p["k2"] * upper - p["k3"] * lower])


def _lower_level(levels, pump, p, t):
    return levels[1:]


def cascaded_tanks():
    """The benchmark of Schoukens et al. (2016), in sensor volts. The model leaves out the overflow between tanks."""
    return fdd.Plant(
        name="cascaded-tanks",
        states=("upper", "lower"),
        inputs="u",
        outputs="y",
        params={"k1": 0.05, "k2": 0.05, "k3": 0.05, "k4": 0.04},
        derivative=_tank_flows,
        measure=_lower_level,
        dt=4.0,
        x0=[5.0, 5.0],
        P0=4.0,
        Q=1e-3,
        R=1e-3,
        bounds=dict.fromkeys(("upper", "lower"), (0, 10)),
        faults=(fdd.SensorFault("y", 1.0), fdd.ActuatorFault("u", 0.3, kind="gain")),
    )


def cell(table):
    """A 2 Ah cell as a resistor, one RC pair and the open-circuit voltage in the file `table`. Charging is positive."""
    charges, voltages = np.loadtxt(table, delimiter=",", skiprows=1, unpack=True)
    return fdd.Plant(
        name="cell",
        states=("soc", "v1"),
        inputs="current",
        outputs="voltage",
        params={"R0": 0.07, "R1": 0.03, "tau": 30.0},
        derivative=lambda x, u, p, t: jnp.array([u[0] / (2 * 3600), (p["R1"] * u[0] - x[1]) / p["tau"]]),
        measure=lambda x, u, p, t: jnp.interp(x[0], charges, voltages) + x[1] + p["R0"] * u,
        dt=1.0,
        x0=[0.7, 0.0],
        P0=[0.04, 1e-4],
        Q=[1e-9, 1e-7],
        R=1e-5,
        faults=(fdd.SensorFault("voltage", 0.05), fdd.ActuatorFault("current", 0.5), fdd.ParameterFault("R0", 0.02)),
    )


def _carriage(x, u, p, t):
    force = 35.15065 * u[0] - p["Fv"] * x[1] - p["Fc"] * jnp.sign(x[1]) - p["offset"]
    return jnp.array([x[1], force / p["M"]])


def servo():
    """The positioning axis of Janot, Gautier and Brunot (2019): a mass with viscous and dry friction."""
    return fdd.Plant(
        name="servo",
        states=("q", "v"),
        inputs="vir",
        outputs="qm",
        params={"M": 90.0, "Fv": 200.0, "Fc": 20.0, "offset": 0.0},
        derivative=_carriage,
        measure=lambda x, u, p, t: x[:1],
        dt=1e-3,
        x0=[0.0, 0.0],
        P0=[1e-6, 1e-3],
        Q=[0.0, 1e-8],
        R=1e-14,
        faults=(fdd.ActuatorFault("vir", 3.0), fdd.SensorFault("qm", 1e-4), fdd.ParameterFault("Fv", 100.0)),
    )


def _air_flows(x, u, p, t):
    mixed, supply = x
    outdoor, returned, _, damper, cool, heat, _ = u
    mixture = returned + (p["leak"] + p["opening"] * damper) * (outdoor - returned)
    heated = mixed + p["fan_heat"] + p["heating"] * (heat + p["valve_leak"])
    cooled = heated - (1 - jnp.exp(-p["cooling"] * cool)) * (heated - p["water"])
    return jnp.array([(mixture - mixed) / p["mixing_time"], (cooled - supply) / p["coil_time"]])


def air_handler():
    """A mixing box, a heating coil and a cooling coil, in °F and minutes."""
    return fdd.Plant(
        name="air-handler",
        states=("mixed", "supply"),
        inputs=("oat", "rat", "fan", "damper", "cool", "heat", "on"),
        outputs=("mat", "sat"),
        running="on",
        params={
            "leak": 0.1,
            "opening": 0.7,
            "mixing_time": 3.0,
            "fan_heat": 2.0,
            "heating": 30.0,
            "cooling": 3.0,
            "water": 45.0,
            "coil_time": 4.0,
            "valve_leak": 0.0,
        },
        derivative=_air_flows,
        measure=lambda x, u, p, t: x,
        dt=1.0,
        time_unit="min",
        x0=[70.0, 70.0],
        P0=15.0**2,
        Q=0.1,
        R=0.05,
        units=dict.fromkeys(("oat", "rat", "mat", "sat"), "°F"),
        faults=(
            fdd.SensorFault("mat", 5.0),
            fdd.SensorFault("sat", 5.0),
            fdd.ParameterFault("valve_leak", 0.3, bounds=(0, 1)),
        ),
    )
