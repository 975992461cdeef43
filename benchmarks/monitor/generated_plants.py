"""Are the monitor's probabilities honest? Names and size intervals on random plants that match their models.

    python -m benchmarks.monitor.generated_plants [--plants 24] [--logs 40] [--first-seed 1000]

Each plant is a stable network with saturating couplings, driven by random steps. Its faults are a bias on each sensor,
a bias on one input, a gain on the other, and a change in one parameter. Each is sized to take 3 to 60 rows to detect.
Only seeds below 1,000 may be used to choose a prior.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxfdd as fdd

SHAPES = ((2, 2), (3, 2), (4, 3), (6, 3))  # States and outputs.
ROWS = 400


def derivative(x, u, p, t):
    return p["A"] @ x + p["W"] @ jnp.tanh(x) + p["B"] @ u + p["load"] * p["E"] * jnp.cos(x[0])


def measure(x, u, p, t):
    return p["C"] @ x + p["bend"] * jnp.sin(p["C"] @ x)


def generated(seed):
    """A plant, and the scenario that it runs in."""
    random, (states, outputs) = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    rates, turning = 10 ** random.uniform(-1.7, -0.5, states), random.normal(0, 0.05, (states, states))
    params = {
        "A": turning - turning.T - np.diag(rates),
        "W": random.normal(0, 0.5 * rates.min() / states**0.5, (states, states)),
        "B": random.normal(size=(states, 2)) * rates[:, None],
        "E": random.normal(size=states) * rates,
        "C": random.normal(size=(outputs, states)) / states**0.5,
        "bend": random.uniform(0, 0.4),
        "load": 0.3,
    }
    plant = fdd.Plant(
        name="generated",
        states=[f"x{i}" for i in range(states)],
        inputs=("u0", "u1"),
        outputs=[f"y{i}" for i in range(outputs)],
        params=params,
        derivative=derivative,
        measure=measure,
        integrator=fdd.RK4(1),
        dt=1.0,
        x0=np.zeros(states),
        u0=[1.0, 1.0],
        P0=0.1,
        Q=10 ** random.uniform(-7, -5, states),
        R=10 ** random.uniform(-4.5, -3, outputs),
    )

    def faults(sizes):
        sensors = [fdd.SensorFault(name, size) for name, size in zip(plant.outputs, sizes[3:], strict=True)]
        gain = fdd.ActuatorFault("u1", sizes[1], kind="gain")
        return [fdd.ActuatorFault("u0", sizes[0]), gain, fdd.ParameterFault("load", sizes[2]), *sensors]

    seen = fdd.check(plant.replace(faults=faults(np.ones(3 + outputs))), times=[3, 6, 12, 30, 60]).faults
    sizes = [1.5 * random.choice(fault.detectable_size) for fault in seen.values()]
    inputs = {name: {t: random.uniform(0.5, 1.5) for t in range(0, ROWS, 40)} for name in plant.inputs}
    scenario = fdd.Scenario(duration=ROWS - 1, inputs=inputs, onset=fdd.Uniform(100, 200))
    return plant.replace(faults=faults(sizes)), scenario


def outcomes(seed, logs):
    """For each log with one fault: the names given at any time, and whether the 90 % interval holds the size."""
    plant, scenario = generated(seed)
    monitor = fdd.Monitor(plant)
    runs = fdd.campaign(monitor, scenario, runs=logs, healthy=False, seed=seed)
    for run, fault in runs.to_frame()["case"].items():
        log = runs.replay(run)
        found = fdd.diagnose(monitor, log)
        given = np.diff(found.findings.named.astype(int), axis=0, prepend=0) > 0
        right = [event for event in found.events if event.fault == fault and event.end_time is None]
        error = abs(right[0].size - log.faults[fault][-1]) / right[0].size_std if right else np.nan
        yield {
            "plant": seed,
            "alarmed": bool(found.events),
            "names": int(given.sum()),
            "wrong": int(np.delete(given, plant.fault_names.index(fault), axis=1).sum()),
            "sized": bool(right),
            "covered": bool(error <= stats.norm.ppf(0.95)),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--plants", type=int, default=24)
    parser.add_argument("--logs", type=int, default=40, help="logs per plant")
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(options.first_seed, options.first_seed + options.plants)
    table = pd.DataFrame(row for seed in seeds for row in outcomes(seed, options.logs))
    print(table.groupby("plant").sum().to_string())
    total = table.sum()
    print(f"{total.alarmed} of {len(table)} logs alarmed.")
    for what, count, among in (("Wrong names", "wrong", "names"), ("90 % intervals that hold", "covered", "sized")):
        low, high = stats.binomtest(total[count], total[among]).proportion_ci()
        share = total[count] / total[among]
        print(f"{what}: {total[count]} of {total[among]}, {share:.1%} (95 % interval {low:.1%} to {high:.1%}).")


if __name__ == "__main__":
    main()
