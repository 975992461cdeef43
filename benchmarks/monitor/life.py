"""Can the monitor be left running? One long life of each plant, with faults that overlap, change, end and return.

    python -m benchmarks.monitor.life [--plants 4] [--rows 1000000] [--first-seed 1000]

The plants are the generated ones. Each fault comes and goes by itself, and half of its spells change their size on
the way. A row is settled once nothing has changed for 300 rows, five times the longest that a fault takes to find.
The library simulates none of this.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfdd as fdd
from benchmarks.monitor.generated_plants import derivative, generated, measure

# In rows.
SETTLED = 300
MEAN_ABSENCE = 12_000
MEAN_SPELL = 1500


def history_of_fault(size, rows, random):
    """Its size at each row."""
    sizes = np.zeros(rows)
    start = SETTLED + int(random.exponential(MEAN_ABSENCE))
    while start < rows:
        end = start + SETTLED + int(random.exponential(MEAN_SPELL))
        first, second = size * random.choice([-1, 1]) * random.uniform(0.75, 2, 2)
        sizes[start:end] = first
        if random.random() < 0.5:
            sizes[random.integers(start, end) : end] = second
        start = end + SETTLED + int(random.exponential(MEAN_ABSENCE))
    return sizes


def life_of(plant, rows, seed):
    """The log, and the size of each fault at each row."""
    random = np.random.default_rng(seed)
    faults = np.column_stack([history_of_fault(float(fault.size), rows, random) for fault in plant.faults])
    commands = np.repeat(random.uniform(0.5, 1.5, (rows // 40 + 1, 2)), 40, axis=0)[:rows]
    applied = np.column_stack([commands[:, 0] + faults[:, 0], commands[:, 1] * (1 + faults[:, 1])])
    process_noise = random.multivariate_normal(np.zeros(len(plant.states)), plant.Q, rows)
    sensor_noise = random.multivariate_normal(np.zeros(len(plant.outputs)), plant.R, rows)

    def step(x, row):
        u, load, noise = row
        params = plant.params | {"load": plant.params["load"] + load}
        slopes = [derivative(x, u, params, 0)]
        for share in (0.5, 0.5, 1):
            slopes.append(derivative(x + share * slopes[-1], u, params, 0))
        return x + jnp.array([1, 2, 2, 1]) @ jnp.stack(slopes) / 6 + noise, measure(x, u, params, 0)

    _, outputs = jax.lax.scan(step, jnp.asarray(plant.x0), (applied, faults[:, 2], process_noise))
    return fdd.Log(y=np.asarray(outputs) + faults[:, 3:] + sensor_noise, u=commands), faults


def judged(plant, log, faults):
    """For each settled row, how many faults there are and what the monitor says."""
    found = fdd.run(fdd.Monitor(plant), log.y, log.u, save=("alarm", "named", "status"))
    alarm, named, is_present = np.asarray(found.alarm), np.asarray(found.named), faults != 0
    rows = np.arange(len(faults))
    changes = np.r_[True, np.any(faults[1:] != faults[:-1], axis=1)]
    age = rows - np.maximum.accumulate(np.where(changes, rows, 0))
    table = pd.DataFrame(
        {
            "faults": np.minimum(is_present.sum(axis=1), 3),
            "half": np.where(rows < len(rows) / 2, "first", "second"),
            "failed": np.asarray(found.status) != 0,
            "alarm": alarm,
            "all names right": np.all(named == is_present, axis=1),
            "a wrong name": np.any(named & ~is_present, axis=1),
        }
    )
    return table[age >= SETTLED], int(changes.sum())


def in_per_cent(table, by):
    groups = table.groupby(by)
    shares = 100 * groups[["failed", "alarm", "all names right", "a wrong name"]].mean()
    return shares.round(2).assign(rows=groups.size()).to_string()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--plants", type=int, default=4)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of each life")
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tables = []
    for seed in range(options.first_seed, options.first_seed + options.plants):
        plant, _ = generated(seed)
        table, changes = judged(plant, *life_of(plant, options.rows, seed))
        print(f"Plant {seed}: {changes:,} changes.", flush=True)
        tables.append(table.assign(plant=seed))
    table = pd.concat(tables)
    print("Per cent of the settled rows, by how many faults are present (3 is three or more):")
    print(*(in_per_cent(table, by) for by in (["plant", "faults"], ["half", "faults"], "faults")), sep="\n\n")


if __name__ == "__main__":
    main()
