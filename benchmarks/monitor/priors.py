"""What each of the monitor's priors does: the real rigs and some generated plants, with one prior changed at a time.

    python -m benchmarks.monitor.priors --data FOLDER [--tunings FOLDER] [--prior ramp knee]

The rigs are tuned once, under the default priors.
"""

import argparse

import jax

jax.config.update("jax_enable_x64", True)

import pandas as pd  # noqa: E402

import jaxfdd as fdd  # noqa: E402
from benchmarks.monitor.generated_plants import generated  # noqa: E402
from benchmarks.rigs import CHOSEN_ON, add_options, tuned_splits  # noqa: E402
from benchmarks.rigs.scoring import board, outcomes_by_rig  # noqa: E402

TRIED = {
    "ramp": (0.003, 0.3),
    "oversize": (0.005, 0.5),
    "several": (0.005, 0.5),
    "undeclared": (1e-7, 1e-3),
    "disturbance": (0.0007, 0.07),
    "again": (0.00025, 0.025),
    "same_fault": (40, 4000),
    "temperature": (1, 2),
    "caution": (0, 1),
    "noise_memory": (10, 100),
    "knee": (1.5, 100),
    "least_noise": (0.1, 1),
    "lasting": (0, 1),
    "lasting_margin": (0, 3.5),
}
SEEDS, RUNS = range(0, 24, 2), 64


def measured(splits, plants, priors):
    rigs = board(outcomes_by_rig(splits, priors))
    runs = pd.concat(
        fdd.campaign(fdd.Monitor(plant, priors=priors), scenario, runs=RUNS, healthy=False).to_frame()
        for plant, scenario in plants
    )
    flights, added = rigs[rigs.index == "flights"].sum(), rigs[rigs.index != "flights"].sum()
    return {
        "flights right": flights["right"],
        "named": flights["named rightly"],
        "delay": flights["mean delay"],
        "rigs false": added["of those alarmed"] + added["early"],
        "right": added["named rightly"],
        "wrong": added["wrongly"],
        "generated right": runs["named_time"].notna().sum(),
        "misnamed": (runs["wrong_name"] >= 0).sum(),
        "rows to name": round((runs["named_time"] - runs["onset"]).mean(), 1),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_options(parser)
    parser.set_defaults(only=list(CHOSEN_ON))
    parser.add_argument("--prior", nargs="+", choices=list(TRIED), default=list(TRIED))
    options = parser.parse_args()
    splits, plants = list(tuned_splits(options)), list(map(generated, SEEDS))
    for change in [{}, *({name: value} for name in options.prior for value in TRIED[name])]:
        figures = measured(splits, plants, fdd.Priors(**change))
        print(change or "default", *(f"{name}: {value:g}" for name, value in figures.items()), sep=" | ", flush=True)
