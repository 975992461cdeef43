"""Campaigns on small plants with dead time, angles, coarse sensors, and faults that are no bias.

python -m benchmarks.monitor.declared_features [--runs 64] [--only NAME ...]
"""

import argparse

import jax
import jax.numpy as jnp
import pandas as pd

import jaxfdd as fdd


def whole_state(x, u, p, t):
    return x


def heater(delays):
    plant = fdd.Plant(
        states="T",
        inputs="heat",
        outputs="T",
        derivative=lambda x, u, p, t: (u - x) / 20,
        measure=whole_state,
        dt=1.0,
        x0=[0],
        u0=[0],
        P0=1e-4,
        Q=1e-8,
        R=1e-4,
        faults=(fdd.SensorFault("T", 0.1), fdd.ActuatorFault("heat", 0.1)),
        delays=delays,
    )
    return plant, fdd.Scenario(duration=600, inputs={"heat": lambda t: t // 100 % 2}, onset=fdd.Uniform(200, 400))


def compass():
    plant = fdd.Plant(
        states="heading",
        inputs="rate",
        outputs="compass",
        derivative=lambda x, u, p, t: u,
        measure=whole_state,
        dt=0.1,
        x0=[3.13],
        P0=1e-3,
        Q=1e-6,
        R=0.02**2,
        faults=(fdd.SensorFault("compass", 0.2), fdd.ActuatorFault("rate", 0.05)),
        angles=("heading", "compass"),
    )
    return plant, fdd.Scenario(duration=60, inputs={"rate": {0: 0.0, 15: 0.3}}, onset=fdd.Uniform(10, 40))


def attitude():
    def turning(q, u, p, t):
        return u[0] / 2 * jnp.array([-q[3], q[2], -q[1], q[0]])

    def north(q, u, p, t):
        a, b, c, d = q
        return jnp.array([a * a + b * b - c * c - d * d, 2 * (b * c - a * d), 2 * (b * d + a * c)])

    plant = fdd.Plant(
        states=tuple("abcd"),
        inputs="gyro",
        outputs=tuple("xyz"),
        derivative=turning,
        measure=north,
        project=lambda q, u, p, t: q / jnp.linalg.norm(q),
        dt=0.05,
        x0=[1, 0, 0, 0],
        u0=[0.6],
        P0=1e-3,
        Q=1e-7,
        R=4e-4,
        faults=(fdd.SensorFault("x", 0.2), fdd.ActuatorFault("gyro", 0.1)),
    )
    return plant, fdd.Scenario(duration=40, onset=fdd.Uniform(10, 20))


def tank(*more, noise=0.01, **settings):
    plant = fdd.Plant(
        states="level",
        inputs=("pump", *settings.get("accuracy", {}).values()),
        outputs="level",
        params={"outlet": 0.05, "leak": 0.0},
        derivative=lambda x, u, p, t: u[0] - (p["outlet"] + p["leak"]) * fdd.signed_sqrt(x),
        measure=whole_state,
        dt=1.0,
        x0=[0.4],
        P0=1e-4,
        Q=1e-8,
        R=noise**2,
        faults=(fdd.SensorFault("level", 0.1), fdd.ParameterFault("leak", 0.01), *more),
        **settings,
    )
    inputs = {"pump": lambda t: 0.0316 * (1 + 0.15 * jnp.sin(t / 40))}
    inputs |= dict.fromkeys(plant.inputs[1:], lambda t: jnp.where(t % 50 < 10, 0.1, 0.01))
    return plant, fdd.Scenario(duration=1000, inputs=inputs, onset=fdd.Uniform(250, 500))


def sticking(**settings):
    faults = fdd.SensorFault("level", kind="stuck"), fdd.SensorFault("level", kind="noise")
    return tank(*faults, fdd.ActuatorFault("pump", 0.005, kind="stuck"), **settings)


CASES = {
    "input-delay": lambda: heater({"heat": 12.4}),
    "output-delay": lambda: heater({"T": 5.5}),
    "angle": compass,
    "quaternion": attitude,
    "resolution": lambda: tank(noise=0.001, resolution={"level": 0.05}),
    "saturation": lambda: tank(saturation={"level": (None, 0.45)}),
    "accuracy": lambda: tank(noise=0.001, accuracy={"level": "sd"}),
    "stuck-and-noisy": sticking,
    "stuck-and-coarse": lambda: sticking(noise=0.003, resolution={"level": 0.01}),
}
NOISE_FACTORS = (0.1, 2, 3, 10)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=64, help="of each fault, and without one")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.only:
        plant, scenario = CASES[name]()
        faults = [fdd.Step(fault.name) for fault in plant.faults if fault.kind != "noise"]
        if "noise:level" in plant.fault_names:
            faults += [fdd.Step("noise:level", factor - 1) for factor in NOISE_FACTORS]
        runs = fdd.campaign(plant, scenario, faults=faults, runs=options.runs * (len(faults) + 1)).to_frame()
        table = pd.DataFrame(
            {
                "false alarms": runs.false_alarm_time.notna(),
                "alarmed": runs.alarm_time.notna(),
                "named right first": runs.named_time.notna(),
                "right at end": runs.right_at_end,
            }
        )
        table = table.groupby(runs.case, observed=True).sum()
        table["median time to name"] = (
            (runs.named_time - runs.onset).groupby(runs.case, observed=True).median().round(1)
        )
        print(f"\n{name}, {options.runs} runs each\n{table.to_string()}", flush=True)


if __name__ == "__main__":
    main()
