"""The cubature Kalman filter bank of Ahmad Nazri, Ismail and Yusof, on the jacketed reactor.

    python -m benchmarks.papers.ckf_bank [--seeds 25] [--mismatch-seeds 2]

Prints published or reference figures beside those obtained. docs/papers/ckf-bank.md discusses them.
"""

import argparse

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxfdd as fdd

SIZE, ONSET_ROW, ROWS = 0.5, 25, 100
PUBLISHED_DIAGONAL, PUBLISHED_OFF_DIAGONAL = (0.114, 1.137), (11.4, 58.6)
MISMATCHES = [(size, ONSET_ROW) for size in (0.4, 0.3, 0.2, 0.05)] + [(SIZE, row) for row in (10, 50, 75)]

# From an independent NumPy filter on SciPy's LSODA: the healthy CKF's last outputs, and the noise-free RMSE.
REFERENCE_OUTPUTS = {
    1: (0.7052039, 0.6353998, 0.5647942),
    2: (0.8960731, 0.5355627, 0.4276428),
    4: (0.5408339, 0.7325309, 0.4253291),
    7: (1.2006763, 1.0576556, 0.6658233),
}
REFERENCE_MATRIX = np.array(
    [
        [0, 0.138873, 0.221278, 0.339138, 0.160199, 0.279458, 0.330904, 0.456150],
        [0.138873, 0, 0.145929, 0.220988, 0.115233, 0.162414, 0.222101, 0.330709],
        [0.221278, 0.145929, 0, 0.138654, 0.204234, 0.214974, 0.162859, 0.279730],
        [0.339138, 0.220988, 0.138654, 0, 0.275931, 0.203394, 0.115305, 0.162929],
        [0.160199, 0.115233, 0.204234, 0.275931, 0, 0.141617, 0.223761, 0.342049],
        [0.279458, 0.162414, 0.214974, 0.203394, 0.141617, 0, 0.146106, 0.221311],
        [0.330904, 0.222101, 0.162859, 0.115305, 0.223761, 0.146106, 0, 0.138744],
        [0.456150, 0.330709, 0.279730, 0.162929, 0.342049, 0.221311, 0.138744, 0],
    ]
)


def banks(plant):
    """The paper's rule and the two that use likelihoods, all with the CKF and the paper's assumptions."""
    told = {"sizes": SIZE, "onset": ONSET_ROW * plant.dt, "filter": fdd.CKF}
    return {
        "RMSE rule": fdd.RMSEBank(plant, **told),
        "Likelihood bank": fdd.LikelihoodBank(plant, **told, prior=0.5, switch_probability=0),
        "IMM": fdd.IMM(plant, sizes=SIZE, filter=fdd.CKF),
    }


def simulation(plant, hypothesis, seed=None, size=SIZE, onset_row=ONSET_ROW):
    """One run from x0 with the faults of `hypothesis`. Without a seed it has no noise."""
    # Absent faults are injected with size zero, so that all hypotheses share one compiled simulation.
    faults = [fdd.Step(name, size * (hypothesis >> i & 1)) for i, name in enumerate(plant.fault_names)]
    noise = {"Q": 0.0, "R": 0.0} if seed is None else {}
    scenario = fdd.Scenario(duration=ROWS * plant.dt, onset=onset_row * plant.dt, faults=faults, P0=0.0, **noise)
    return fdd.simulate(plant, scenario, seed=seed or 0, run=hypothesis)


def measurements(plant, seeds, **fault):
    """[8 hypotheses, seeds, 101 rows, 3 outputs]. Row 0 holds x0, and the paper does not measure it."""
    ys = np.array([[simulation(plant, h, seed, **fault).y for seed in seeds] for h in range(8)])
    ys[:, :, 0] = np.nan
    return ys


def run_all(block, ys, field):
    """One field of the block's output for every hypothesis and seed, in batches of one shape."""
    runs = ys.reshape(-1, 8, *ys.shape[2:])
    results = np.concatenate([getattr(fdd.run_batch(block, eight, save=(field,)), field) for eight in runs])
    return results.reshape(*ys.shape[:2], *results.shape[1:])


def plant_error(plant):
    """The largest difference between the simulator and SciPy's Radau, healthy and with the actuator fault."""

    def radau(x, u1, rows):
        times, u = np.arange(rows + 1) * plant.dt, np.array([u1, 0, 0, 0, 0])
        slope = jax.jit(lambda t, x: plant.derivative(x, u, plant.params, t))
        return solve_ivp(slope, times[[0, -1]], x, "Radau", t_eval=times, rtol=1e-11, atol=1e-12).y.T

    healthy = radau(np.asarray(plant.x0), 0.0, ROWS)
    faulty = np.concatenate([healthy[:ONSET_ROW], radau(healthy[ONSET_ROW], SIZE, ROWS - ONSET_ROW)])
    return max(np.abs(simulation(plant, h).x - exact).max() for h, exact in enumerate((healthy, faulty)))


def filter_outputs(plant, clean):
    """The healthy CKF's outputs at the last row of each hypothesis's noise-free run: [8, 3]."""
    return np.array([fdd.run(fdd.CKF(plant), y).mean[-1, 1:] for y in clean[:, 0]])


def rmse_scores(plant, ys):
    """The RMSE so far: [true hypothesis, seed, row, assumed hypothesis]."""
    return run_all(banks(plant)["RMSE rule"], ys, "rmse")


def accuracies(plant, ys, scores=None):
    """For each bank, the share of runs in which it names the true hypothesis, row by row.

    `scores` saves the work of `rmse_scores`, if they are at hand.
    """
    named = {"RMSE rule": (rmse_scores(plant, ys) if scores is None else scores).argmin(axis=-1)}
    named |= {name: run_all(bank, ys, "best") for name, bank in banks(plant).items() if name not in named}
    return {name: (best == np.arange(8)[:, None, None]).mean(axis=(0, 1)) for name, best in named.items()}


def mismatch_table(plant, seeds):
    """For each bank, its final accuracy under each real (size, onset row) of `MISMATCHES`."""
    columns = [accuracies(plant, measurements(plant, seeds, size=size, onset_row=row)) for size, row in MISMATCHES]
    return {name: [column[name][-1] for column in columns] for name in columns[0]}


def print_check_values(plant):
    clean = measurements(plant, [None])
    print(f"Plant against SciPy's Radau: largest difference {plant_error(plant):.1e}")
    outputs = filter_outputs(plant, clean)
    for h, reference in REFERENCE_OUTPUTS.items():
        print(f"Healthy CKF at row 100, hypothesis {h}: reference {reference}, obtained {outputs[h].round(7)}")
    matrix = rmse_scores(plant, clean)[:, 0, -1]
    print(f"Noise-free RMSE, within {np.abs(matrix - REFERENCE_MATRIX).max():.1e} of the reference:")
    print(np.array2string(matrix, precision=6, suppress_small=True, max_line_width=120), flush=True)


def print_fixed_steps(plant):
    """What fixed steps make of the stiffest hypothesis."""
    log = simulation(plant, 7)
    states = np.asarray(fdd.run(fdd.CKF(plant), log.y).mean)
    for substeps in (4, 30, 60, 120):
        out = fdd.run(fdd.CKF(plant.replace(integrator=fdd.RK4(substeps))), log.y)
        error = np.abs(out.mean - states)[:, 1:].max()
        print(f"RK4({substeps}), hypothesis 7: status {out.status[-1]}, outputs off by up to {error:.1e}", flush=True)


def print_accuracy(plant, seeds):
    ys = measurements(plant, range(seeds))
    scores = rmse_scores(plant, ys)
    mean, own = scores[:, :, -1].mean(axis=1), np.eye(8, dtype=bool)
    for what, entries, published in (("diagonal", own, PUBLISHED_DIAGONAL), ("rest", ~own, PUBLISHED_OFF_DIAGONAL)):
        print(
            f"Mean RMSE, {what}: published {published}, obtained {mean[entries].min():.4f} to {mean[entries].max():.4f}"
        )
    print(f"The rest is within {np.abs(mean - REFERENCE_MATRIX)[~own].max():.4f} of the noise-free matrix")
    for name, shares in accuracies(plant, ys, scores).items():
        first = np.flatnonzero(shares >= 0.99)[:1]
        print(f"{name}: {round(shares[-1] * 8 * seeds)} of {8 * seeds} right; 99 % first at row {first}", flush=True)


def print_mismatches(plant, seeds):
    print(f"Accuracy in % when the real (size, onset row) differ, {8 * seeds} runs each:")
    print(" " * 16 + "".join(f"{column!s:>12}" for column in MISMATCHES))
    for name, shares in mismatch_table(plant, range(seeds)).items():
        print(f"{name:16}" + "".join(f"{100 * share:12.1f}" for share in shares))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=25, help="runs per hypothesis with the paper's faults")
    parser.add_argument("--mismatch-seeds", type=int, default=2, help="the same, with other sizes and onsets")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    plant = fdd.plants.jacketed_cstr()
    print_check_values(plant)
    print_fixed_steps(plant)
    print_accuracy(plant, arguments.seeds)
    print_mismatches(plant, arguments.mismatch_seeds)


if __name__ == "__main__":
    main()
