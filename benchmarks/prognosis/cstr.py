"""Forecasts of the reactor's 393 K limit by the default monitor, which is told neither the fault nor its onset."""

import argparse

import jax
import numpy as np

import jaxfdd as fdd

HORIZON_ROWS = 50
# The fault's number in Tian et al. (2011), its name and rate, and the row to forecast from.
CASES = [(2, "TF", 2.0, 122), (3, "CF", 0.01, 122), (4, "UA", -125.0, 300), (None, None, 0.0, 300)]


@jax.jit
def final_state(monitor, y, u, rows):
    return jax.lax.fori_loop(0, rows, lambda k, state: monitor.step(state, y[k], u[k])[0], monitor.init())


def outlooks(monitor, scenario, row, runs):
    """For each run: the forecast from `row`, and the time at which the true temperature crossed the limit."""
    plant = monitor.plant
    for run in range(runs):
        truth = fdd.simulate(plant, scenario, seed=1, run=run)
        state = final_state(monitor, truth.y, truth.u, row + 1)
        [crossing] = fdd.forecast(monitor, state, horizon=HORIZON_ROWS * plant.dt, paths=400, seed=run).crossings
        beyond = truth.t[truth.x[:, 1] > crossing.limit]
        yield crossing, beyond[0] if len(beyond) else np.inf


def covers(crossing, time, now, dt):
    """Whether the 90 % interval holds `time`. An end beyond the horizon says only that it is later."""
    early, late = crossing.time_interval
    early = now + (HORIZON_ROWS + 1) * dt if early is None else early
    return early - dt / 2 <= time <= (np.inf if late is None else late + dt / 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    plant = fdd.plants.cstr()
    monitor = fdd.Monitor(plant)
    print("fault     from row   P > 1/2   interval covers the truth   median error (rows)")
    for number, name, rate, row in CASES:
        faults = [] if name is None else [fdd.Ramp(f"parameter:{name}", rate)]
        results = list(outlooks(monitor, fdd.plants.cstr_scenario().replace(faults=faults), row, runs))
        label, warned = f"{number} ({name})" if name else "healthy", np.mean([c.probability > 0.5 for c, _ in results])
        line = f"{label:10}{row:8}{warned:10.1%}"
        if name:
            errors = [(c.time_median or np.inf) - time for c, time in results if np.isfinite(time)]
            covered = np.mean([covers(*result, row * plant.dt, plant.dt) for result in results])
            line += f"{covered:28.1%}{np.median(errors) / plant.dt:22.0f}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
