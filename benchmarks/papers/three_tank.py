"""The three-tank study of El Sayed et al. (2021): published figures beside the ones obtained here.

Each function in `SECTIONS` returns a list of `Figure`s; `runs` and `estimates` give the curves behind them.
Switch on float64 before calling them from elsewhere.
"""

import functools
import warnings

import numpy as np

import jaxfdd as fdd
from benchmarks.papers.comparison import Figure, compare

L1, L2, L3, Q1, Q2 = "sensor:L1", "sensor:L2", "sensor:L3", "actuator:q1", "actuator:q2"
DT, ONSET = 0.1, 250.0
BETAS = (0.1, 1, 10, 30, 100, 300)
TABLE_III = (0.0105, 0.0205, 0.0305, 0.0404, 0.0505, 0.0605, 0.0711, 0.0805, 0.0904, 0.1005)
TABLE_IV = {Q1: (4.7e-6, 8.212e-6, 11.71e-6, 15.21e-6, 18.71e-6), Q2: (5.02e-6, 8.8e-6, 12.6e-6, 16.3e-6, 20e-6)}
PRINTED_FLOWS = {Q1: 3.5e-5, Q2: 3.75e-5}


def row(time):
    return round(time / DT)


@functools.lru_cache(maxsize=2)
def runs(fault, size, duration, seeds=0, moving=False):
    """(y, u) of closed-loop runs with a step at 250 s, each [runs, rows, ...]. No seeds means one run without noise."""
    scenario = fdd.plants.three_tank_scenario().replace(
        duration=duration,
        faults=fdd.Step(fault, size),
        R=None if seeds else 0.0,
        setpoints={"L1": {0: 0.4, 500: 0.45, 1000: 0.5, 1500: 0.45}} if moving else {},
    )
    plant = fdd.plants.three_tank()
    logs = [fdd.simulate(plant, scenario, seed=seed) for seed in range(seeds or 1)]
    return np.stack([log.y for log in logs]), np.stack([log.u for log in logs])


@functools.cache
def paper_filter(faults, beta, rule="exact", R=1e-4):
    """The paper's UKF weights its 2n outer points equally, which makes it the cubature filter."""
    return fdd.CKF(
        fdd.augment(fdd.plants.three_tank().replace(R=R), faults, time_constant=beta, rule=rule, steady=True)
    )


def estimates(filter, y, u):
    """The estimates of the appended faults, [runs, rows, faults]."""
    return np.asarray(fdd.run_batch(filter, y, u, save=("mean",)).mean)[..., 3:]


def share(fault, size, beta, duration, seeds=0, moving=False, **rule):
    """The single-fault filter's estimate as a share of the true size, [runs, rows]."""
    return estimates(paper_filter(fault, beta, **rule), *runs(fault, size, duration, seeds, moving))[..., 0] / size


def time_to(level, shares):
    """The median time after the onset at which the estimate first reaches `level`."""
    reached = shares[:, row(ONSET) :] >= level
    return np.median(np.where(reached.any(axis=1), reached.argmax(axis=1) * DT, np.inf))


def settling(shares):
    """The time after the onset from which the estimate stays within 2 %."""
    return (np.flatnonzero(np.abs(shares[0] - 1) > 0.02)[-1] + 1 - row(ONSET)) * DT


def window_error(shares, start):
    """The rms over runs of the error in the mean of 100 s, in percent."""
    return 100 * np.sqrt(np.mean((shares[:, row(start) : row(start + 100)].mean(axis=1) - 1) ** 2))


def eight_state_filter():
    """The filter as printed: all five faults at once, with the numbers of eq. 33."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The augmented plant is unobservable")
        wide = fdd.augment(fdd.plants.three_tank())
        return fdd.CKF(wide.replace(P0=1e-2, R=1e-2, Q=[1e-9] * 3 + [1e-2] * 3 + [1e-12] * 2))


def printed_filter(seeds=None):
    """The operating point, and the errors of the 8-state filter."""
    plant, printed = fdd.plants.three_tank(), eight_state_filter()
    figures = [
        Figure("Equilibrium flow of pump 2 (m³/s)", "3.75e-5", float(plant.u0[1]), 3.183779e-5, 3.183785e-5),
        Figure("Rank of the 8-state model", "8 implied", fdd.check(plant).rank, 6, 6),
    ]
    for fault, size in ((L1, 0.03), (L2, -0.04), (Q1, 1.75e-5), (Q2, -7.5e-6)):
        found = estimates(printed, *runs(fault, size, 3250))[0, row(500), plant.fault_names.index(fault)]
        item = f"8-state filter, {fault} = {size:g}: error at 500 s (%)"
        figures.append(Figure(item, "0", 100 * abs(found / size - 1), 50 if fault == Q1 else -np.inf))
    return figures


def noise_free(seeds=None):
    """The paper's four scenarios at its β = 0.1 s, and the β that would give its settling times."""
    figures = []
    for fault, size, time, error in (
        (L1, 0.03, 4, 0.05),
        (L2, -0.04, 4, 0.05),
        (Q1, 1.75e-5, 8, 0.5),
        (Q2, -7.5e-6, 8, 0.5),
    ):
        shares, item = share(fault, size, 0.1, 3250), f"{fault} = {size:g}, β = 0.1"
        figures.append(Figure(f"{item}: settling (s)", str(time), settling(shares), high=time))
        figures.append(Figure(f"{item}: final error (%)", "0", 100 * abs(shares[0, -1] - 1), high=error))
    for fault, size, beta, time in ((L1, 0.03, 1, 3.9), (Q1, 1.75e-5, 2.3, 8.0)):
        found = settling(share(fault, size, beta, 3250))
        figures.append(
            Figure(f"{fault}, β = {beta}: settling (s)", f"{time:.0f} at β = 0.1", found, time - 0.2, time + 0.2)
        )
    return figures


def beta_sweep(seeds=None):
    """The time to 63 % of a step against β, without noise: by the default rule, and by eq. 32."""
    figures = []
    for fault, size, slack in ((L1, 0.03, 0.07), (Q1, 1.75e-5, 0.02)):
        for beta in BETAS:
            found, margin = time_to(1 - np.exp(-1), share(fault, size, beta, 3250)), 0.2 + slack * beta
            figures.append(Figure(f"{fault}, β = {beta}: time to 63 % (s)", "", found, beta - margin, beta + margin))
    for R in (1e-12, 1e-4, 1e-2):
        for beta in (1, 10, 100):
            found = time_to(1 - np.exp(-1), share(Q1, 1.75e-5, beta, 3250, rule="paper", R=R))
            figures.append(Figure(f"{Q1}, eq. 32, R = {R:g}, β = {beta}: time to 63 % (s)", str(beta), found))
    return figures


def noisy(seeds=100):
    """Sensor noise of 0.01 m: the paper's β = 100 s, a better β, and the trade of speed for error (its figs. 12-15)."""
    figures = []
    for fault, size, time, error, times, late, better, early in (
        (L1, 0.05, "118", "1", (330, 410), 0.8, 10, 1.0),
        (Q1, 1.75e-5, "125", "7", (205, 250), 0.5, 30, 0.9),
    ):
        for beta in (10, 30, 100, 300):
            shares, item = share(fault, size, beta, 1850, seeds), f"{fault} = {size:g}, β = {beta}"
            rise = Figure(f"{item}: median time to 95 % (s)", "", time_to(0.95, shares))
            last = Figure(f"{item}: rms error of the mean over 1750-1850 s (%)", "", window_error(shares, 1750))
            if beta == 100:
                rise = rise._replace(published=time, low=times[0], high=times[1])
                last = last._replace(published=error, high=late)
            figures += [rise, last]
            if beta == better:
                found = window_error(shares, 375)
                figures.append(Figure(f"{item}: rms error of the mean over 375-475 s (%)", error, found, high=early))
    return figures


def tables(seeds=100):
    """Tables III and IV: the rms error of the mean over 550-650 s at β = 30 s. The sensors take turns."""
    cases = [((L1, L2, L3)[i % 3], 0.01 * (i + 1), found, 6e-4) for i, found in enumerate(TABLE_III)]
    for pump, column in TABLE_IV.items():
        cases += [(pump, 0.1 * (i + 1) * PRINTED_FLOWS[pump], found, 2.5e-7) for i, found in enumerate(column)]
    figures = []
    for fault, size, published, limit in cases:
        error = window_error(share(fault, size, 30, 650, seeds), 550) / 100 * size
        figures.append(Figure(f"{fault} = {size:.4g}: error", f"{published - size:.3g}", error, high=limit))
    return figures


def changing_setpoint(seeds=None):
    """L1's set-point steps every 500 s, without noise."""
    figures = []
    for fault, size, limits in ((L1, -0.03, {1: 0.1, 10: 0.5}), (Q1, 1.75e-5, {1: 0.5, 10: 0.2})):
        for beta, limit in limits.items():
            worst = 100 * np.abs(share(fault, size, beta, 2000, moving=True)[0, row(500) :] - 1).max()
            figures.append(
                Figure(f"{fault} = {size:g}, β = {beta}: worst error after 500 s (%)", "0", worst, high=limit)
            )
    return figures


def isolation(seeds=100):
    """Not in the paper: the monitor without its dead zone, against the delays of a bank of step hypotheses."""
    plant = fdd.plants.three_tank()
    plant = plant.replace(faults=[type(fault)(fault.target, fault.size, min_size=0) for fault in plant.faults])
    cases = ((L1, 0.03, 1.4), (L3, 0.01, 3.5), (Q1, 1.75e-5, 18.3), (Q2, -7.5e-6, 38.2))
    steps = [fdd.Step(fault, size) for fault, size, _ in cases]
    scenario = fdd.plants.three_tank_scenario()
    result = fdd.campaign(plant, scenario, faults=steps, runs=seeds * len(steps), healthy=False).to_dict()["faults"]
    figures = []
    for fault, size, delay in cases:
        item, found = f"{fault} = {size:g}", result[fault]
        median = found["naming_delay_median"] or np.inf
        figures.append(Figure(f"{item}: named rightly (%)", "", 100 * found["isolated"] / found["runs"], 97))
        figures.append(Figure(f"{item}: median delay to the name (s)", "", median, 0.75 * delay, 1.25 * delay))
    return figures


def check_values(seeds=None):
    """Noise-free estimates at 260, 280 and 500 s, against a separate NumPy implementation of the same study."""
    figures = []
    for fault, size, faults, beta, expected in (
        (L1, 0.03, (L1,), 10, (1.9074989e-2, 2.7770508e-2, 2.9933848e-2)),
        (L2, -0.04, (L2,), 10, (-2.5431817e-2, -3.7296129e-2, -3.9985143e-2)),
        (Q1, 1.75e-5, (Q1,), 10, (1.1062880e-5, 1.8062413e-5, 1.7499031e-5)),
        (Q2, -7.5e-6, (Q2,), 10, (-4.7406247e-6, -7.7373308e-6, -7.4995579e-6)),
        (L1, 0.03, (L1, L2, L3), 30, (9.5331898e-3, 1.9125355e-2, 2.7705870e-2)),
        (Q1, 1.75e-5, (Q1, Q2), 30, (2.3643894e-6, 1.1061691e-5, 1.7499874e-5)),
    ):
        found = estimates(paper_filter(faults, beta), *runs(fault, size, 3250))[0, [2600, 2800, 5000], 0]
        item = f"{fault} = {size:g}, filter with {len(faults)} fault(s), β = {beta}: relative difference"
        figures.append(Figure(item, "", np.abs(found / expected - 1).max(), high=1e-5))
    return figures


SECTIONS = {
    section.__name__: section
    for section in (check_values, printed_filter, noise_free, beta_sweep, noisy, tables, changing_setpoint, isolation)
}


if __name__ == "__main__":
    compare(__doc__, SECTIONS, seeds=100)
