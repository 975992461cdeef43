"""Tuning β by gradient on the three tanks, from 1 s and from 300 s, against the best of a fine grid.

The objective is the error 125 s after the onset.
"""

import argparse

import jax
import numpy as np

import jaxfdd as fdd

AT = 125.0
GRID = np.geomspace(1, 300, 120)


def grid_errors(plant, scenario, step, runs):
    """The rms error at `AT` for each β of the grid, as a share of the fault, on the runs that tuning simulates."""
    logs = [fdd.simulate(plant, scenario.replace(faults=step), run=run) for run in range(runs)]
    y, u = np.stack([log.y for log in logs]), np.stack([log.u for log in logs])

    @jax.jit
    def last_estimates(beta):
        wide = fdd.augment(plant, step.fault, time_constant=beta, steady=True)
        return fdd.run_batch(fdd.EKF(wide), y, u, save=("mean",)).mean[:, -1, -1]

    return np.array([np.sqrt(np.mean((np.asarray(last_estimates(beta)) / step.size - 1) ** 2)) for beta in GRID])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=64)
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    plant, scenario = fdd.plants.three_tank(), fdd.plants.three_tank_scenario().replace(duration=250 + AT)
    for step in (fdd.Step("actuator:q1", 1.75e-5), fdd.Step("sensor:L1", 0.05)):
        errors = grid_errors(plant, scenario, step, runs)
        dips = np.flatnonzero((errors[1:-1] < errors[:-2]) & (errors[1:-1] < errors[2:])) + 1
        print(f"{step.fault}, minima of the grid:", ", ".join(f"{errors[i]:.3%} at {GRID[i]:.1f} s" for i in dips))
        for start in (1.0, 300.0):
            tuned = fdd.tune_time_constant(
                plant, scenario, step.fault, at=AT, start=start, cases=[step], runs=runs, steady=True
            )
            error = np.sqrt(tuned.value) * float(plant.fault(step.fault).size) / step.size
            print(
                f"  from {start:g} s: {error:.3%} at {tuned.time_constants[step.fault]:.1f} s, "
                f"{error / errors.min():.3f} of the grid's best, {len(tuned.history)} evaluations, "
                f"{'pass' if tuned.converged and error <= 1.1 * errors.min() else 'FAIL'}",
                flush=True,
            )


if __name__ == "__main__":
    main()
