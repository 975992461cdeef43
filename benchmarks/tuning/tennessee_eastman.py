"""The Tennessee Eastman process with no equations: identified from its healthy run, with no setting.

python -m benchmarks.tuning.tennessee_eastman [--data FOLDER]
"""

import argparse
import os
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxfdd as fdd

# The other signals are slow analysers.
SIGNALS = [f"xmeas{i}" for i in range(1, 23)] + [f"xmv{i}" for i in range(1, 12)]
# No published method finds these, so they also stand in for healthy runs with other noise.
UNSEEN = (3, 9, 15)


def diagnosed(monitor, frame):
    log = fdd.read_log(frame, monitor.plant)
    start = time.perf_counter()
    return fdd.diagnose(monitor, log), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    data = os.environ.get("JAXFDD_DATA")
    parser.add_argument("--data", type=Path, default=data, required=not data, help="default: $JAXFDD_DATA")
    folder = parser.parse_args().data / "tennessee-eastman"
    jax.config.update("jax_enable_x64", True)
    healthy = pd.read_csv(folder / "healthy.csv")
    runs = {number: pd.read_csv(folder / f"fault-{number:02d}.csv") for number in range(1, 22)}
    seen = [number for number in runs if number not in UNSEEN]

    found = fdd.identify(healthy, SIGNALS)
    print(f"Order {found.order}.", *found.warnings)
    monitor = fdd.Monitor(found.plant)
    diagnosed(monitor, runs[4])
    results = {number: diagnosed(monitor, run) for number, run in runs.items()}
    halves = {number: len(runs[number]) // 2 for number in seen}
    examples = {f"fault {number}": fdd.read_log(runs[number][:half], found.plant) for number, half in halves.items()}
    taught = fdd.Monitor(fdd.learn_faults(found.plant, examples))
    diagnosed(taught, runs[4])
    later = {number: diagnosed(taught, runs[number][half:]) for number, half in halves.items()}

    def longest_name(result):
        rows = np.asarray(result.findings.named).sum(axis=0)
        return taught.plant.fault_names[rows.argmax()] if rows.any() else None

    def first_name(result):
        return next((taught.plant.fault_names[fault] for _, fault in np.argwhere(result.findings.named)), None)

    table = pd.DataFrame(
        {
            "% alarmed": {number: 100 * result.findings.alarm.mean() for number, (result, _) in results.items()},
            "events": {number: len(result.events) for number, (result, _) in results.items()},
            "seconds": {number: seconds for number, (_, seconds) in results.items()},
            "named longest": {number: longest_name(result) for number, (result, _) in later.items()},
            "named first": {number: first_name(result) for number, (result, _) in later.items()},
        }
    )
    print(table.round(2).to_string())
    right = {column: sum(table[column][number] == f"fault {number}" for number in seen) for column in table.columns[3:]}
    print(f"Faulty rows that alarm: {table['% alarmed'][seen].mean():.1f} %. Of {len(seen)} learnt faults: {right}.")
    print(f"Seconds for a log: {table.seconds.median():.2f} (median), {table.seconds.max():.2f} (most).")

    alarms, rows = [], np.arange(len(healthy))
    for fold in np.array_split(rows, 5):
        others = [healthy.iloc[part] for part in (rows[: fold[0]], rows[fold[-1] + 1 :]) if len(part)]
        alarms.append(diagnosed(fdd.Monitor(fdd.identify(others, SIGNALS).plant), healthy.iloc[fold])[0].findings.alarm)
    print(f"Healthy rows that alarm, each fifth held out in turn: {np.sum(alarms)} of {len(healthy)}.")


if __name__ == "__main__":
    main()
