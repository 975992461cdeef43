"""What a learnt correction does on the cell and the cascaded tanks, on logs that the tuning has not seen.

python -m benchmarks.tuning.grey_box [--only cell tanks]
"""

import argparse
import time

import jax
import numpy as np
import pandas as pd

import jaxfdd as fdd
from benchmarks.rigs import RIGS, add_options
from jaxfdd.campaigns.sensitivity import measure_sensitivity

# The first rows depend on where the log starts, and not on the model.
_SETTLING = 20


def judged(plant, logs):
    errors = [fdd.run(fdd.EKF(plant), log.y, log.u, log.t).innovation[_SETTLING:] for log in logs]
    measured = measure_sensitivity(fdd.Monitor(plant), logs)
    return {
        "rms prediction error": np.sqrt(np.nanmean(np.concatenate(errors) ** 2)),
        "healthy logs that alarm": sum(bool(fdd.diagnose(plant, log).events) for log in logs),
        **{f"smallest {name}": found.smallest_size for name, found in measured.faults.items()},
        **{f"share named, {name}": found.isolation_rate for name, found in measured.faults.items()},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_options(parser)
    parser.set_defaults(only=["tanks", "cell"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for rig in options.only:
        for split in RIGS[rig](options.data):
            unseen, columns = [trial for trial in split.trials if trial.fault is None], {}
            for label, learn in (("equations", False), ("with the correction", True)):
                start = time.perf_counter()
                tuning = fdd.tune(split.plant, split.healthy, fit=split.fit, learn=learn, sensitivity=False)
                seconds = time.perf_counter() - start
                columns[label] = judged(tuning.plant, [trial.log for trial in unseen]) | {"seconds to tune": seconds}
            print(f"\n{rig}, judged on {', '.join(trial.name for trial in unseen)}; training: {tuning.training}")
            print(pd.DataFrame(columns).to_string(float_format="{:.3g}".format), flush=True)


if __name__ == "__main__":
    main()
