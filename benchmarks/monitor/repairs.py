"""Do events end after a repair? Every pair and triple of faults, on generated plants and on the catalogue.

    python -m benchmarks.monitor.repairs [--plants 8] [--first-seed 1000] [--only NAME ...]

The faults begin together in one run, and one after the other in the next. All are repaired at once.
A run is prompt if its last event ends within five times the rows that it took to find its events.
"""

import argparse
import itertools

import jax
import numpy as np
import pandas as pd

import jaxfdd as fdd
from benchmarks.monitor.generated_plants import generated

CATALOGUE = ("three_tank", "quadruple_tank", "jacketed_cstr", "cstr", "boiler", "tclab", "leak_rig", "deaerator")
# In rows.
ONSET = 100
STAGGER = 60
REPAIR = 500
END = 2000


def catalogue_plant(name):
    return getattr(fdd.plants, name)(), getattr(fdd.plants, f"{name}_scenario")()


def drawn_size(plant, fault, random):
    """From 0.5 to 1.5 typical sizes. A parameter that is zero when healthy, such as a leak, is only raised."""
    is_one_sided = fault.category == "parameter" and float(plant.params[fault.target]) == 0
    return float(fault.size) * random.uniform(0.5, 1.5) * (1 if is_one_sided else random.choice([-1, 1]))


def runs_of(plant, scenario, seed):
    """For each run its faults, the row of each one's onset, and its log."""
    random = np.random.default_rng(seed)
    combinations = [*itertools.combinations(plant.faults, 2), *itertools.combinations(plant.faults, 3)]
    for number, (chosen, stagger) in enumerate(itertools.product(combinations, (0, STAGGER))):
        onsets = ONSET + stagger * np.arange(len(chosen))
        # Every run has a step in every fault, most of size zero, so that one compiled program serves.
        steps = {name: fdd.Step(name, 0.0, onset=0.0, duration=plant.dt) for name in plant.fault_names}
        for fault, onset in zip(chosen, onsets, strict=True):
            times = {"onset": (onset - 0.5) * plant.dt, "duration": (REPAIR - onset) * plant.dt}
            steps[fault.name] = fdd.Step(fault.name, drawn_size(plant, fault, random), **times)
        faulty = scenario.replace(duration=END * plant.dt, faults=list(steps.values()))
        yield [fault.name for fault in chosen], onsets, fdd.simulate(plant, faulty, seed=seed, run=number)


def has_lasted(log):
    """Some faults make the reactor run away, and its simulation then has no readings left by which to see a repair."""
    return bool(np.isfinite(log.y[-1]).any())


def outcome(monitor, onsets, log):
    found = fdd.run(monitor, log.y, log.u, log.t, save=("alarm", "named", "status"))
    alarm, named = np.asarray(found.alarm), np.asarray(found.named)
    raised = np.diff(np.c_[alarm, named].astype(int), axis=0, prepend=0)[:REPAIR] > 0
    # Each event is timed from the latest onset before it.
    firsts = [row for row in np.argmax(raised, axis=0) if row >= ONSET]
    delay = max((row + 1 - onsets[onsets <= row][-1] for row in firsts), default=np.nan)
    ending = np.max(np.flatnonzero(alarm), initial=0) + 2 - REPAIR
    if found.status.any():
        return {"runs": 1, "failed": True, "in alarm": False, "prompt": False, "never end": False}
    return {
        "runs": 1,
        "failed": False,
        "in alarm": bool(alarm[REPAIR - 1]),
        "prompt": bool(alarm[REPAIR - 1] and ending <= 5 * delay),
        "never end": bool(alarm[-1]),
        "rows to find": delay,
        "rows to end": ending if alarm[REPAIR - 1] else np.nan,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--plants", type=int, default=8, help="generated ones")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", nargs="*", choices=CATALOGUE, default=CATALOGUE, help="of the catalogue")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(options.first_seed, options.first_seed + options.plants)
    plants = {f"generated {seed}": generated(seed) for seed in seeds} | {n: catalogue_plant(n) for n in options.only}
    rows = []
    for name, (plant, scenario) in plants.items():
        monitor = fdd.Monitor(plant)
        runs = runs_of(plant, scenario, options.first_seed)
        rows += [{"plant": name} | outcome(monitor, onsets, log) for _, onsets, log in runs if has_lasted(log)]
    by_plant = pd.DataFrame(rows).groupby("plant", sort=False)
    counts = by_plant[["runs", "failed", "in alarm", "prompt", "never end"]].sum()
    print(counts.join(by_plant[["rows to find", "rows to end"]].median()).to_string())
    total = counts.sum()
    print(f"Prompt: {total.prompt} of {total['in alarm']}, {total.prompt / total['in alarm']:.1%}.")
    print(f"Never end: {total['never end']} of {total.runs}.")


if __name__ == "__main__":
    main()
