"""The scoreboard: tune on healthy recordings of five real rigs, then diagnose rows that the tuning did not see.

    python benchmarks/real_plants.py --data FOLDER [--only flights cell]

The flights' faults and the leak are real. On the other rigs, faults of the declared size are added to the healthy
recordings, with each sign at several onsets. docs/plants.md says where the recordings come from.
"""

import argparse
import os
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)

from rigs import RIGS  # noqa: E402
from rigs.scoring import board, diagnosed  # noqa: E402

import jaxfdd as fdd  # noqa: E402

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("JAXFDD_DATA"), help="default: $JAXFDD_DATA")
    parser.add_argument("--only", nargs="+", choices=list(RIGS), default=list(RIGS))
    parser.add_argument("--each", action="store_true", help="print the outcome of every log")
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("give the folder of recordings, with --data or in JAXFDD_DATA")
    outcomes = {}
    for name in arguments.only:
        outcomes[name] = [
            diagnosed(monitor, trial)
            for split in RIGS[name](arguments.data)
            for monitor in [fdd.Monitor(fdd.tune(split.plant, split.healthy, fit=split.fit, sensitivity=False).plant)]
            for trial in split.trials
        ]
        if arguments.each:
            print(*outcomes[name], sep="\n")
    print(board(outcomes).to_string())
