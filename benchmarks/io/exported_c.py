"""Exported monitors on the real leak and the flights, against Python; and their size on a Cortex-M4.

    python -m benchmarks.io.exported_c [--only leak flights] [--tunings FOLDER]

It needs cc, and arm-none-eabi-gcc for the sizes. Every program is built with the address and undefined-behaviour
sanitizers, and with all warnings as errors.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxfdd as fdd
from benchmarks.rigs import add_options, tuned_splits
from jaxfdd.io.logs import write_log

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-Os", "-fstack-usage"]
SMALLEST_PROGRAM = """#include "fdd.h"
fdd_state state; fdd_output out; fdd_real y[FDD_OUTPUTS], u[FDD_INPUTS];
int main(void) { fdd_init(&state); for (;;) fdd_step(&state, y, u, 0, &out); }
"""


def changes_in_python(monitor, log):
    """When each name is given and taken, and when each alarm without one begins."""
    found = fdd.run(monitor, log.y, log.u, log.t, save=["named", "undecided"])
    named, undecided = (np.diff(np.asarray(flags, int), axis=0, prepend=0) for flags in (found.named, found.undecided))
    changes = [(row, monitor.plant.fault_names[fault]) for row, fault in np.argwhere(named)]
    changes += [(row, "alarm") for row in np.flatnonzero(undecided > 0)]
    return sorted((float(f"{log.t[row]:.10g}"), what) for row, what in changes)


def changes_in_c(folder, plant, log):
    write_log(folder / "log.csv", log, plant)
    text = subprocess.check_output([folder / "example"], input=(folder / "log.csv").read_text(), text=True)
    lines = re.findall(r"\[t = (\S+)\] (?:(alarm)|(?:named|ended|withdrawn): (?!the change)(\S+))", text)
    return sorted((float(t), alarm or fault) for t, alarm, fault in lines)


def size_on_cortex_m4(block, folder, regular):
    """Flash and RAM, in kB, of a program that does nothing else. RAM includes the step's stack."""
    fdd.export(block, folder, regular=regular)
    (folder / "main.c").write_text(SMALLEST_PROGRAM)
    for command in (["-c", "fdd.c", *STRICT], ["main.c", "fdd.o", "--specs=nano.specs", "--specs=nosys.specs", "-lm"]):
        subprocess.run(["arm-none-eabi-gcc", *CORTEX_M4, *command], cwd=folder, check=True, capture_output=True)
    sizes = subprocess.check_output(["arm-none-eabi-size", folder / "a.out"], text=True).splitlines()[1]
    code, data, zeros = map(int, sizes.split()[:3])
    stack = max(int(line.split()[-2]) for line in (folder / "fdd.su").read_text().splitlines())
    return f"{(code + data) / 1e3:.0f} kB of flash, {(data + zeros + stack) / 1e3:.1f} kB of RAM"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_options(parser)
    parser.set_defaults(only=["leak", "flights"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for plant in (fdd.plants.three_tank(), fdd.plants.tclab()) if shutil.which("arm-none-eabi-gcc") else ():
            for kind, regular in ((fdd.EKF, False), (fdd.Monitor, True), (fdd.Monitor, False)):
                size = size_on_cortex_m4(kind(plant), folder, regular)
                print(f"{plant.name}, {kind.__name__}, float{', regular' * regular}: {size}", flush=True)
        jax.config.update("jax_enable_x64", True)
        for rig, split in tuned_splits(options):
            fdd.export(monitor := fdd.Monitor(split.plant), folder)
            subprocess.run(
                ["cc", *STRICT, *SANITIZED, "fdd.c", "example.c", "-lm", "-o", "example"], cwd=folder, check=True
            )
            for trial in split.trials:
                ours, expected = changes_in_c(folder, split.plant, trial.log), changes_in_python(monitor, trial.log)
                verdict = "the same" if ours == expected else f"DIFFERENT: {ours} in C, {expected} in Python"
                print(f"{rig}, {trial.name}: {len(expected)} changes, {verdict}", flush=True)


if __name__ == "__main__":
    main()
