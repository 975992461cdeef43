"""Is it true that steps of the size in a verdict "could have been found"?

    python -m benchmarks.monitor.assurances --data FOLDER [--only cell tclab] [--tunings FOLDER]

Each healthy recording that raises no alarm is diagnosed. Steps of the sizes that its diagnosis states are then added to
that very recording, with each sign at five onsets. Nine in ten should raise an alarm. The same is done with a
simulated log of each of some generated plants, through a campaign on that log.
"""

import argparse

import jax
import numpy as np
import pandas as pd

import jaxfdd as fdd
from benchmarks.monitor.generated_plants import generated
from benchmarks.rigs import add_options, tuned_splits, with_steps
from benchmarks.rigs.scoring import diagnosed

# Those to whose recordings every declared fault can be added without the library.
RIGS = ["tanks", "cell", "tclab", "cold-cell", "tclab-other-days"]


def checked(monitor, name, log):
    """For each fault, the stated size and how many steps of it are found."""
    plant = monitor.plant
    diagnosis = fdd.diagnose(monitor, log)
    if diagnosis.events:
        return
    for fault in plant.faults:
        size = diagnosis.detectable[fault.name]
        sizes = [] if size is None else [size, -size]
        # No command makes up for the loss of all of an actuator's gain.
        sizes = [each for each in sizes if fault.kind != "gain" or each > -1]
        delays = [diagnosed(monitor, trial).delay for trial in with_steps(plant, name, log, fault, sizes)]
        yield {"log": name, "fault": fault.name, "size": size, "steps": len(delays), "found": np.isfinite(delays).sum()}


def simulated(seed, runs=10):
    """The same for an exact model."""
    plant, scenario = generated(seed)
    log = fdd.simulate(plant, scenario)
    sizes = {name: size for name, size in fdd.diagnose(plant, log).detectable.items() if size is not None}
    steps = [fdd.Step(name, sign * size) for name, size in sizes.items() for sign in (1, -1)]
    table = fdd.campaign(plant, logs=log, faults=steps, runs=runs * len(sizes), healthy=False).to_frame()
    found = table.alarm_time.notna().to_numpy().reshape(-1, len(sizes), 2).sum(axis=(0, 2))
    for (name, size), count in zip(sizes.items(), found, strict=True):
        yield {"rig": "generated", "log": seed, "fault": name, "size": size, "steps": runs, "found": count}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_options(parser)
    parser.add_argument("--plants", type=int, default=8, help="generated ones")
    parser.set_defaults(only=RIGS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for rig, split in tuned_splits(options):
        monitor = fdd.Monitor(split.plant)
        for trial in split.trials:
            if trial.fault is None:
                rows += [{"rig": rig} | row for row in checked(monitor, trial.name, trial.log)]
    for seed in range(1000, 1000 + options.plants):
        rows += simulated(seed)
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.3g}".format))
    print(table.groupby("rig", sort=False)[["steps", "found"]].sum().to_string())


if __name__ == "__main__":
    main()
