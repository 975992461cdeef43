"""Tian, Cao and Chen (2011): published figures beside obtained ones. See docs/papers/prognosis.md.

Each section is a function that returns rows for `table`; switch on float64 before calling one. A row's reference and
tolerance come from an independent NumPy implementation of the same choices, because the paper reports single runs.
Row k is the paper's sample k, and row 0 has no measurement. Fault 0 is the healthy plant.
"""

import functools
import sys
from typing import NamedTuple

import jax
import numpy as np

import jaxfdd as fdd
from benchmarks.papers import comparison
from benchmarks.papers.prognosis_figures import (
    CHECKS,
    CROSSINGS,
    FORECASTS,
    PLANT_CHECKS,
    SECOND_ORDER,
    TRACKING,
    WARNINGS,
)
from jaxfdd.simulation.simulate import all_rows, bind, seed_key

NORMAL_MEAN, NORMAL_STD = np.array([0.1, 383.78]), np.array([0.002, 0.46])
LIMIT, HORIZON, ROWS = 393.0, 50, 402
VARIANTS, KINDS = "LIC", ("UKF", "AUKF", "FAUKF")
CHUNK = 256  # Forecasts per compiled call.


class Result(NamedTuple):
    """One row of a table. `passed` is None where no tolerance is set."""

    what: str
    published: str
    reference: str
    obtained: str
    passed: bool | None

    @property
    def cells(self):
        return self[:-1]


def listed(values, digits=2):
    return "" if values is None else " / ".join(f"{value:.{digits}f}" for value in np.atleast_1d(values))


def compared(what, published, reference, obtained, passed, digits=2):
    verdict = None if passed is None else bool(np.all(passed))
    return Result(what, listed(published, digits), listed(reference, digits), listed(obtained, digits), verdict)


@functools.cache
def filter_plant(variant):
    """The reactor with a drifting disturbance of each state: once per step (L, I) or on the derivative (C)."""
    plant, noise = fdd.plants.cstr(), {"state:CA": 1e-7, "state:T": 1e-3}
    faults = [fdd.StateFault(state, size=1.0) for state in plant.states]
    if variant == "C":
        # `augment_drift` would let the level grow within a step. Here it is held, then moves by dt × slope.
        held = fdd.discretise(fdd.augment(plant, faults, variance=noise))
        moves = {f"state:{level}": variance * plant.dt**2 for level, variance in noise.items()}
        wide = fdd.augment(held, [fdd.StateFault(level, size=1.0) for level in noise], variance=moves)
    else:
        onset = 101 * plant.dt if variant == "L" else None
        wide = fdd.augment_drift(fdd.discretise(plant), faults, variance=noise, rate_variance=noise, onset=onset)
    return wide.replace(P0=wide.Q)


def paper_filter(plant, kind, *, ceiling=2.0, softening=1.0, mean=NORMAL_MEAN, std=NORMAL_STD):
    """The paper's UKF, AUKF or FAUKF. They differ only in their numbers."""
    ukf = fdd.UKF(plant, alpha=1.0, beta=0.0, kappa=3.0 - len(plant.states))
    fuzzy = {"normal_mean": mean, "normal_cov": std**2} if kind == "FAUKF" else {}
    return fdd.StrongTracking(ukf, ceiling=1.0 if kind == "UKF" else ceiling, softening=softening, **fuzzy)


_simulate = jax.jit(jax.vmap(all_rows, (None, None, None, 0)), static_argnums=1)


def simulate_runs(truth, rows, seeds, seed):
    """States and measurements, [seeds + 1, rows, ·], as `fdd.simulate` gives them. The last run is free of noise."""
    key, runs = seed_key(seed), np.arange(seeds, dtype=np.uint32)
    noisy, quiet = (_simulate(bound, rows, key, runs) for bound in truth)
    x, y = (np.concatenate([getattr(noisy, name), getattr(quiet, name)[:1]]) for name in "xy")
    y[:, 0] = np.nan
    return x, y


@functools.cache
def reactor_runs(fault, seeds):
    """`simulate_runs` under the paper's fault 1 to 4, or 0 for none."""
    plant, scenario = fdd.plants.cstr().replace(integrator=fdd.RK4(20)), fdd.plants.cstr_scenario()
    cases = [(), *((case,) for case in scenario.cases)]
    truth = [bind(plant, each, cases)[fault] for each in (scenario, scenario.replace(Q=0.0, R=0.0))]
    return simulate_runs(truth, ROWS + HORIZON, seeds, fault)


def track(variant, kind, ys):
    return jax.device_get(
        fdd.run_batch(paper_filter(filter_plant(variant), kind), ys[:, :ROWS], save=("mean", "innovation", "inflation"))
    )


@functools.cache
def tracked(variant, kind, fault, seeds):
    return track(variant, kind, reactor_runs(fault, seeds)[1][:seeds])


@jax.jit
def _mean_paths(plant, states, times):
    def step(x, row):
        x = jax.vmap(plant.advance, (1, None, 0), 1)(x, plant.u0, times + row * plant.dt)
        return x, x[:2]

    return jax.lax.scan(step, states, np.arange(HORIZON))[1].transpose(2, 0, 1)


def forecast(variant, means, row):
    """The paper's forecast from a row, or from an array of rows: the next 50 noise-free outputs, [runs, …, 50, 2]."""
    plant, starts = filter_plant(variant), means[:, row]
    states, times = (
        starts.reshape(-1, means.shape[-1]),
        np.resize(np.multiply(row, plant.dt), starts.shape[:-1]).ravel(),
    )
    chunks = np.minimum(np.arange(0, len(states), CHUNK)[:, None] + np.arange(CHUNK), len(states) - 1)
    paths = np.concatenate([_mean_paths(plant, states[chunk].T, times[chunk]) for chunk in chunks])
    return paths[: len(states)].reshape(*starts.shape[:-1], HORIZON, 2)


def ase(errors):
    """The paper's averaged normalised square error of each run."""
    with np.errstate(over="ignore"):
        return np.sum((errors / NORMAL_STD) ** 2, axis=-1).mean(axis=-1)


def first(condition):
    """The first row at which `condition` holds in each run, or NaN."""
    return np.where(condition.any(axis=-1), condition.argmax(axis=-1), np.nan)


def ripple(k):
    """A fixed stand-in for sensor noise at the rows `k`, which any implementation can repeat."""
    return np.stack([0.001 * np.sin(1.7 * k), 0.3 * np.cos(2.3 * k)], axis=1)


def temperature_states(variant, mean):
    """T, and the level and the slope of its disturbance. Variant C carries dt × slope."""
    return mean[1::2] / (1, 1, filter_plant(variant).dt if variant == "C" else 1)


def check_values(seeds):
    """Deterministic values of the plant and of the filters."""
    for fault, row, *state in PLANT_CHECKS:
        found = reactor_runs(fault, seeds)[0][-1, row]
        yield compared(f"Fault {fault}, row {row}: CA / T", None, state, found, abs(found - state) < (1e-7, 1e-5), 6)
    y = reactor_runs(2, seeds)[1][-1] + ripple(np.arange(ROWS + HORIZON))
    for (variant, kind), expected in CHECKS.items():
        out = track(variant, kind, np.broadcast_to(y, (seeds, *y.shape)))
        path = forecast(variant, out.mean[:1], 122)[0, :, 1]
        fit = ase(out.innovation[0, 1:123]), out.inflation[0, 1:123].mean()
        state = temperature_states(variant, out.mean[0, 122])
        found = np.array([*state, *fit, path[-1], 123 + first(path > LIMIT)])
        passed = abs(found - expected) < [1e-4] * 5 + [1e-3] * 2
        yield compared(f"{variant} {kind}: T, a, b, ASE, g, T(172), crossing", None, expected, found, passed, 4)


def crossing_times(seeds):
    """When the temperature first leaves its range."""
    for fault, (published, reference, tolerance) in CROSSINGS.items():
        true, measured = (first(values[..., 1] > LIMIT) for values in reactor_runs(fault, seeds))
        found = np.array([true[-1], true[:-1].mean(), measured[:-1].mean()])
        passed = abs(found - reference) <= (0, tolerance, tolerance)
        yield compared(f"Fault {fault} over 393 K: noise-free, true, measured", published, reference, found, passed, 1)
    quenched = first(reactor_runs(1, seeds)[0][..., 1] < 350)
    found = np.array([quenched[-1], np.nanmedian(quenched[:-1])])
    yield compared(
        "Fault 1 under 350 K: noise-free, median", 300, (336, 273), found, abs(found - (336, 275)) <= (0, 10), 0
    )


def table_two(seeds, variant="L"):
    """Mean tracking errors and median forecast errors of UKF / AUKF / FAUKF."""
    for (fault, start, end), (published, references) in TRACKING.items():
        errors = np.array([ase(tracked(variant, kind, fault, seeds).innovation[:, start : end + 1]) for kind in KINDS])
        label, reference, found = f"Fault {fault}, tracking {start}-{end}", references.get(variant), errors.mean(axis=1)
        if reference is not None:
            passed = abs(found - reference) <= (0.15 if variant == "L" else 0.05)
            yield compared(label, published, reference, found, passed)
        if variant == "L":
            better = 100 * np.mean(errors[2] < errors[1:2], axis=1), 100 * np.mean(errors[0] < errors[2])
            yield compared("  % of runs: FAUKF < AUKF, UKF < FAUKF", None, None, np.hstack(better), better[0] >= 90, 0)
    for (fault, row), (published, references) in FORECASTS.items():
        if (reference := references.get(variant)) is not None:
            found = np.median([forecast_errors(variant, kind, fault, row, seeds) for kind in KINDS], axis=1)
            passed = abs(np.log2(found / reference)) <= 1
            yield compared(f"Fault {fault}, forecast from {row}", published, reference, found, passed)
    late = [ase(tracked(variant, kind, 1, seeds).innovation[:, 352:402]) for kind in KINDS]
    yield compared("Fault 1, tracking 352-401, median", None, None, np.nanmedian(late, axis=1), None)
    yield compared("  % of runs that broke down", None, None, 100 * np.isnan(late).mean(axis=1), None, 1)
    late = np.nan_to_num([forecast_errors(variant, kind, 1, 401, seeds) for kind in KINDS], nan=np.inf)
    yield compared("Fault 1, forecast from 401", None, None, np.median(late, axis=1), None, 0)


def forecast_errors(variant, kind, fault, row, seeds):
    measured = reactor_runs(fault, seeds)[1][:seeds, row + 1 : row + 1 + HORIZON]
    return ase(measured - forecast(variant, tracked(variant, kind, fault, seeds).mean, row))


def warned(variant, kind, fault, row, seeds):
    """Whether each run's forecast from `row`, or from any of several rows, crosses the limit."""
    return (
        (forecast(variant, tracked(variant, kind, fault, seeds).mean, row)[..., 1] > LIMIT)
        .reshape(seeds, -1)
        .any(axis=1)
    )


def warnings(seeds):
    """The percentage of runs in which UKF / AUKF / FAUKF warn."""
    for variant in VARIANTS:
        for (fault, row), (references, least, most) in WARNINGS.items():
            reference = np.array(references[variant])
            found = np.array([100 * warned(variant, kind, fault, row, seeds).mean() for kind in KINDS])
            passed = abs(found - reference) <= 15 if least is None else (least <= found) & (found <= most)
            yield compared(f"{variant}: fault {fault}, from row {row}", None, reference, found, passed, 1)
        ever = [warned(variant, kind, 0, np.arange(1, 301), seeds) for kind in KINDS]
        found = 100 * np.mean(ever, axis=1)
        passed = found[2] <= 3 and (variant == "C" or 8 <= found[1] <= 35)
        reference = (0, {"L": 22, "I": 18, "C": 0}[variant], 0)
        yield compared(f"{variant}: fault 0, from any of rows 1-300", None, reference, found, passed, 1)


def second_order_errors(seeds, rows=8001):
    """The RMSE of x1 at every row for each (kind, softening), from a wrong start. Escaped runs are left out."""
    plant, scenario = fdd.plants.second_order(), fdd.plants.second_order_scenario()
    truth = [bind(plant, each, [()])[0] for each in (scenario, scenario.replace(Q=0.0, R=0.0))]
    x, y = (values[:seeds] for values in simulate_runs(truth, rows, seeds, 0))
    bounded = np.logical_and.accumulate(np.abs(x).max(axis=-1) < 10, axis=1)
    curves = {}
    for kind, softening in SECOND_ORDER:
        settings = {"ceiling": 1.1, "softening": softening, "mean": 0.0, "std": 0.1 / 3}
        out = fdd.run_batch(paper_filter(plant.replace(x0=(2.3, 2.2)), kind, **settings), y, save=("mean",))
        errors = np.where(bounded, np.asarray(out.mean)[..., 0] - x[..., 0], 0)
        curves[kind, softening] = np.sqrt(np.sum(errors**2, axis=0) / bounded.sum(axis=0))
    return curves


def second_order(seeds):
    """The RMSE of x1 at rows 300 / 1000 / 3000 / 8000. The tolerance is for row 1000."""
    for (kind, softening), curve in second_order_errors(seeds).items():
        reference, allowed = SECOND_ORDER[kind, softening]
        passed = None if allowed is None else allowed[0] <= curve[1000] <= allowed[1]
        yield compared(f"{kind}, softening {softening}", None, reference, curve[[300, 1000, 3000, 8000]], passed, 3)


SECTIONS = {
    "checks": check_values,
    "crossings": crossing_times,
    **{f"table-{variant}": functools.partial(table_two, variant=variant) for variant in VARIANTS},
    "warnings": warnings,
    "second-order": second_order,
}


table = functools.partial(comparison.table, header=("Item", "Published", "Reference", "Obtained"))

if __name__ == "__main__":
    sys.exit(comparison.compare(__doc__, SECTIONS, seeds=200, table=table) > 0)
