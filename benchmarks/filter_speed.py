"""Compare `run_batch` with dynamax under `jit(vmap)`: python benchmarks/filter_speed.py [--runs N] [--rows T]

The work is the log-likelihood of many noisy logs of the three-tank plant with both pump faults appended:
5 states, 3 outputs, one Euler step a row, float64. The two libraries take turns in one process, so that a
busy machine slows both alike. Nothing is timed until their answers agree.
"""

import argparse
import importlib.metadata
import platform
import statistics
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import (
    ParamsNLGSSM,
    UKFHyperParams,
    extended_kalman_filter,
    unscented_kalman_filter,
)

import jaxfdd as fdd
from jaxfdd.running.tiles import worker_count

# Each filter, and the settings that make dynamax's UKF the same one. None stands for its EKF.
FILTERS = {
    "EKF": (fdd.EKF, None),
    "UKF": (fdd.UKF, UKFHyperParams(alpha=1.0, beta=2.0, kappa=0.0)),
    "CKF": (fdd.CKF, UKFHyperParams(alpha=1.0, beta=0.0, kappa=0.0)),
}
# dynamax adds 1e-9 to S, which is about 1e-4 here, so its gains are off by a part in 1e5.
TOLERANCE_PER_ROW = 1e-5


def make_logs(tanks, runs, rows):
    """One trajectory under changing pump commands, seen through each run's own sensor noise."""
    flows = {
        name: lambda t, usual=float(usual), phase=phase: usual * (1 + 0.5 * jnp.sin(0.3 * t + phase))
        for phase, (name, usual) in enumerate(zip(tanks.inputs, tanks.u0, strict=True))
    }
    log = fdd.simulate(tanks, fdd.Scenario(duration=rows * tanks.dt, inputs=flows, P0=0, Q=0, R=0))[:rows]
    noise = np.random.default_rng(0).normal(size=(runs, *log.y.shape)) * np.sqrt(np.diag(tanks.R))
    return jnp.asarray(log.y + noise), log.u


def with_jaxfdd(kind, plant, u):
    block = kind(plant)
    return lambda ys: np.asarray(fdd.run_batch(block, ys, u, save=("log_likelihood",)).log_likelihood).sum(axis=1)


def with_dynamax(settings, tanks, plant, u):
    def transition(x, pumps):
        levels, faults = x[:3], x[3:]
        return jnp.concatenate([levels + tanks.dt * tanks.derivative(levels, pumps + faults, tanks.params, 0), faults])

    model = ParamsNLGSSM(plant.x0, plant.P0, transition, plant.Q, lambda x, pumps: x[:3], plant.R)
    # dynamax's input at row k drives the step into that row; here it drives the step out of it.
    inputs = jnp.asarray(np.roll(u, 1, axis=0))

    def likelihood(y):
        if settings is None:
            return extended_kalman_filter(model, y, inputs=inputs, output_fields=[]).marginal_loglik
        return unscented_kalman_filter(model, y, settings, inputs=inputs, output_fields=[]).marginal_loglik

    batched = jax.jit(jax.vmap(likelihood))
    return lambda ys: np.asarray(batched(ys))


def timed(function, ys):
    start = time.perf_counter()
    result = function(ys)
    return time.perf_counter() - start, result


def compare(name, contenders, ys, repeats):
    """One row of the table, for the pair (jaxfdd, dynamax)."""
    runs, rows = ys.shape[:2]
    first_calls, answers = zip(*(timed(function, ys) for function in contenders), strict=True)
    difference = np.abs(answers[0] - answers[1]).max() / rows
    if not difference <= TOLERANCE_PER_ROW:
        raise SystemExit(f"{name}: the log-likelihoods differ by {difference:.1e} a row, so nothing was timed.")
    turns = [[timed(function, ys)[0] for function in contenders] for _ in range(repeats)]
    medians = [statistics.median(column) for column in zip(*turns, strict=True)]
    ratios = [theirs / ours for ours, theirs in turns]
    return [
        name,
        *(f"{1e9 * seconds / (runs * rows):,.0f}" for seconds in medians),
        f"{statistics.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})",
        *(f"{first - later:.1f}" for first, later in zip(first_calls, medians, strict=True)),
        f"{difference:.0e}",
    ]


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def count(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=count, default=4096, help="logs in the batch (default: %(default)s)")
    parser.add_argument("--rows", type=count, default=200, help="rows in each log (default: %(default)s)")
    parser.add_argument("--repeats", type=count, default=5, help="timed turns of each library (default: %(default)s)")
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    versions = (f"{package} {importlib.metadata.version(package)}" for package in ("jax", "jaxlib", "dynamax"))
    print(f"{processor()}, {worker_count()} workers on {jax.devices()[0].device_kind}, {platform.system()}")
    print(f"Python {platform.python_version()}, {', '.join(versions)}")
    print(f"{options.runs:,} runs of {options.rows:,} rows, float64, median of {options.repeats} turns")
    print("Compile time is the first call less a later one.\n")

    tanks = fdd.plants.three_tank()
    plant = fdd.augment(tanks, ["actuator:q1", "actuator:q2"], time_constant=30.0)
    ys, u = make_logs(tanks, options.runs, options.rows)
    header = ["Filter", "jaxfdd ns/step", "dynamax ns/step", "Speed-up (range)"]
    header += ["jaxfdd compile s", "dynamax compile s", "Difference/row"]

    def show(cells):
        padded = (cell.rjust(len(title)) for cell, title in zip(cells, header, strict=True))
        print(f"| {' | '.join(padded)} |", flush=True)

    show(header)
    show(["-" * len(title) for title in header])
    for name, (kind, settings) in FILTERS.items():
        contenders = with_jaxfdd(kind, plant, u), with_dynamax(settings, tanks, plant, u)
        show(compare(name, contenders, ys, options.repeats))


if __name__ == "__main__":
    main()
