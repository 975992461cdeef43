"""Are names honest when a fault changes the dynamics a great deal?

    python -m benchmarks.monitor.large_faults [--plants 8] [--runs 16] [--first-seed 1000]

The generated plants get two parameters that act on their dynamics: one speeds up every state's decay,
and one is the inertia of the first state. Each is made several times larger or smaller, and an
actuator's gain falls as far as total loss. Every plant is run with its own sensors, which show such
a fault within a few rows, and with sensors so noisy that it takes many.
Only seeds below 1,000 may be used to choose a prior.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfdd as fdd
from benchmarks.monitor import generated_plants

SIZES = {
    "parameter:decay": (-0.5, 1, 4),
    "parameter:inertia": (-0.75, 1, 4),
    "parameter:load": (0.3, 1.5),
    "actuator:u1": (-0.25, -0.5, -1),
}
SENSORS = {"fine": 1, "noisy": 30}  # Factors on the variance of the noise.


def derivative(x, u, p, t):
    rates = generated_plants.derivative(x, u, p, t) + (p["decay"] - 1) * jnp.diag(p["A"]) * x
    return jnp.append(rates[0] / p["inertia"], rates[1:])


def extended(seed, noise):
    """A generated plant with those parameters, and a scenario that keeps it moving."""
    plant, scenario = generated_plants.generated(seed)
    scaled = [type(f)(f.target, min(float(f.size) * noise**0.5, 0.5), kind=f.kind) for f in plant.faults]
    added = [fdd.ParameterFault(name, 1.0, kind="gain", bounds=(-0.9, None)) for name in ("decay", "inertia")]
    plant = fdd.Plant(
        **{name: getattr(plant, name) for name in ("states", "inputs", "outputs", "dt", "x0", "u0", "P0", "Q")},
        params=plant.params | {"decay": 1.0, "inertia": 1.0},
        derivative=derivative,
        measure=generated_plants.measure,
        integrator=fdd.RK4(1),
        R=noise * plant.R,
        faults=[*scaled, *added],
    )
    random = np.random.default_rng(seed)
    inputs = {name: {t: random.uniform(0, 2) for t in range(0, 600, 25)} for name in plant.inputs}
    return plant, scenario.replace(inputs=inputs, duration=599)


def outcomes(plant, scenario, runs, seed):
    """For each run, whether its first name was right or wrong, and whether its last was right."""
    cases = [(name, size) for name, sizes in SIZES.items() for size in sizes]
    faults = [fdd.Step(name, size) for name, size in cases]
    table = fdd.campaign(plant, scenario, faults=faults, runs=runs * len(cases), healthy=False, seed=seed).to_frame()
    names, sizes = zip(*(cases[run % len(cases)] for run in table.index), strict=True)
    is_right = table.named_time.notna()
    return pd.DataFrame(
        {
            "fault": names,
            "size": sizes,
            "runs": 1,
            "failed": table.status != 0,
            "alarmed": table.alarm_time.notna(),
            "first right": is_right,
            "first wrong": table.wrong_name >= 0,
            "right at end": table.right_at_end,
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--plants", type=int, default=8)
    parser.add_argument("--runs", type=int, default=16, help="of each size on each plant")
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    table = pd.concat(
        outcomes(*extended(seed, noise), options.runs, seed).assign(sensors=sensors)
        for seed in range(options.first_seed, options.first_seed + options.plants)
        for sensors, noise in SENSORS.items()
    )
    print(table.groupby(["sensors", "fault", "size"]).sum().to_string())
    total = table.drop(columns=["sensors", "fault", "size"]).sum()
    named = total["first right"] + total["first wrong"]
    print(f"Wrong first names: {total['first wrong']} of {named}, {total['first wrong'] / named:.1%}.")
    print(f"Right at the end: {total['right at end']} of {total.runs}, {total['right at end'] / total.runs:.1%}.")


if __name__ == "__main__":
    main()
