"""The scoreboard: tune on healthy recordings of real rigs, then diagnose rows that the tuning did not see.

    python -m benchmarks.monitor.real_plants --data FOLDER [--only flights cell]

The flights' faults, the two leaks and the servo's pulses are real, and the turbine is simulated. On the other rigs,
faults are added to the healthy recordings at several onsets.
docs/plants.md says where the recordings come from.
"""

import argparse

import jax

jax.config.update("jax_enable_x64", True)

from benchmarks.rigs import add_options, tuned_splits  # noqa: E402
from benchmarks.rigs.scoring import board, outcomes_by_rig  # noqa: E402

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_options(parser)
    parser.add_argument("--each", action="store_true", help="print the outcome of every log")
    options = parser.parse_args()
    outcomes = outcomes_by_rig(tuned_splits(options))
    if options.each:
        print(*(outcome for rig in outcomes.values() for outcome in rig), sep="\n")
    print(board(outcomes).to_string())
