"""The sensor-fusion study on a quadruple tank and a boiler: published and reference figures beside those obtained.

The paper prints almost no numbers. The references come from a separate NumPy implementation of the same set-up.
Each function in `SECTIONS` takes the number of runs and returns a list of `Figure`s. `tank_runs`, `boiler_runs`,
`methods` and `drift` give the curves behind them. Switch on float64 before calling them from elsewhere.
"""

import argparse
import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxfdd as fdd
from jaxfdd.model.observability import fault_model, invisible_directions

GROUPS = {suite: [f"h{tank}_{suite}" for tank in "1234"] for suite in "abc"}
LEAKS = {"healthy": (0, 0, 0, 0), "I": (0.3, 0, 0, 0), "II": (0, 0.6, 0.2, 0)}
ONSET, SETTLED = 350, slice(501, None)
BIAS_FROM, STUCK_FROM = 401, 300


class Figure(NamedTuple):
    """One number, and the range in which an implementation of this study should find it."""

    item: str
    reference: str
    obtained: float
    low: float = -np.inf
    high: float = np.inf

    @property
    def passed(self):
        return bool(self.low <= self.obtained <= self.high)

    def __str__(self):
        sides = [f"{sign} {side:.8g}" for sign, side in (("≥", self.low), ("≤", self.high)) if np.isfinite(side)]
        verdict = "" if not sides else "pass" if self.passed else "FAIL"
        return f"| {self.item} | {self.reference} | {self.obtained:.7g} | {', '.join(sides)} | {verdict} |"


def near(item, obtained, reference, tolerance=0.0, share=0.0):
    """A figure for each entry of `obtained`, to be within `tolerance`, or that `share`, of `reference`."""
    pairs = list(zip(np.atleast_1d(obtained), np.atleast_1d(reference), strict=True))
    figures = []
    for place, (found, wanted) in enumerate(pairs, 1):
        margin, label = tolerance + share * abs(wanted), f"{item} [{place}]" if len(pairs) > 1 else item
        figures.append(Figure(label, f"{wanted:.9g}", found, wanted - margin, wanted + margin))
    return figures


def paper_ukf(plant):
    return fdd.UKF(plant, alpha=1e-3, beta=2, kappa=3 - len(plant.states))


@functools.cache
def tank_model():
    """Three suites, and the four leaks as states."""
    leaks = [fdd.ParameterFault(f"leak{tank}", 0.05, name=f"theta{tank}") for tank in "1234"]
    return fdd.augment(fdd.plants.quadruple_tank(suites=3), leaks, variance=0.003**2)


@functools.cache
def boiler_model():
    return fdd.augment(fdd.plants.boiler(suites=3), fdd.ParameterFault("phi", 0.1), variance=0.01**2)


def _simulated(plant, scenario, seeds):
    scenario = scenario if seeds else scenario.replace(Q=0.0, R=0.0)
    logs = [fdd.simulate(plant, scenario, run=run) for run in range(max(seeds, 1))]
    return np.stack([log.y for log in logs]), np.stack([log.x for log in logs])


@functools.cache
def tank_runs(case, seeds, matched=False):
    """Readings, and the true states with the leaks, [runs, rows, ...]. No seeds means one run without noise.

    If `matched`, the first state is drawn from P0 and the leaks also wander, just as the filter assumes.
    """
    steps = [fdd.Step(f"parameter:leak{tank}", size) for tank, size in enumerate(LEAKS[case], 1)]
    scenario = fdd.plants.quadruple_tank_scenario().replace(faults=steps, P0=None if matched else 0.0)
    y, x = _simulated(tank_model() if matched else fdd.plants.quadruple_tank(suites=3), scenario, seeds)
    x = np.pad(x, ((0, 0), (0, 0), (0, 10 - x.shape[2])))
    x[:, ONSET:, 6:] += LEAKS[case]
    return y, x


@functools.cache
def boiler_runs(seeds):
    scenario = fdd.plants.boiler_scenario()
    return _simulated(fdd.plants.boiler(suites=3), scenario.replace(faults=scenario.cases), seeds)


def spoiled(y, how):
    """The readings with h1 of suite a 1 cm too high after 400 s, or frozen at 300 s."""
    y = y.copy()
    if how == "bias":
        y[:, BIAS_FROM:, 0] += 1.0
    else:
        y[:, STUCK_FROM:, 0] = y[:, STUCK_FROM, :1]
    return y


def only(y, outputs):
    """The tank's readings with all but `outputs` missing."""
    return np.where(np.isin(tank_model().outputs, outputs), y, np.nan)


def methods():
    """The ways of fusing the tank's three suites, by name."""
    ukf = paper_ukf(tank_model())
    apart = fdd.Federated(ukf, GROUPS, reset=False)
    return {
        "central": ukf,
        "federated, reset": fdd.Federated(ukf, GROUPS),
        "federated, no reset": apart,
        # Not offered by the library, because it counts the process noise's information three times.
        "naive": eqx.tree_at(lambda whole: whole.inflation, apart, apart.weights),
        "CI": fdd.CovarianceIntersection(ukf, GROUPS, weights={"a": 0.1**-2, "b": 0.15**-2, "c": 0.2**-2}),
    }


def weighted(plant):
    quantities = {name[:-2]: [f"{name[:-2]}_{suite}" for suite in "abc"] for name in plant.outputs}
    return fdd.WeightedFusion(paper_ukf(plant), quantities)


def _run(block, y, save=("mean", "cov")):
    out = jax.tree.map(np.asarray, fdd.run_batch(block, y, save=save))
    if out.status.any():
        raise fdd.RunError(f"{type(block).__name__} broke down in {out.status[:, -1].astype(bool).sum()} runs.")
    return out


def drift(plant, y, scheme="fixed"):
    """The estimates of the faults, their scores D and whether those are above 4, each [runs, rows, faults]."""
    detector = fdd.DriftDetector(fdd.ParameterEstimator(paper_ukf(plant), scheme), direction="up")
    out = _run(detector, y, save=None)
    return out.estimate.mean[..., -out.scores.shape[-1] :], out.scores, out.drifting


def _delays(alarms):
    after = alarms[:, ONSET + 1 :]
    return np.where(after.any(axis=1), after.argmax(axis=1) + 1, np.inf)


def _errors(out, x):
    """The mean squared errors of the levels and the leaks, and the mean NEES."""
    error = (out.mean - x)[:, SETTLED]
    nees = np.sum(error * np.linalg.solve(out.cov[:, SETTLED], error[..., None])[..., 0], axis=-1)
    return np.mean(error[..., :4] ** 2), np.mean(error[..., 6:] ** 2), nees.mean()


def tank_checks(seeds=0):
    plant, ukf = fdd.plants.quadruple_tank(suites=3), paper_ukf(tank_model())
    figures = near("Healthy steady level", plant.x0[:4], (12.262968, 12.783158, 1.633941, 1.409045), 1e-5)
    (y1, x1), (y2, x2) = ((part[0] for part in tank_runs(case, 0)) for case in ("I", "II"))
    first, second = fdd.run(ukf, y1), fdd.run(ukf, y2)
    figures += near("I, t = 400: h1", x1[400, 0], 8.700058, 1e-5)
    figures += near("I, t = 400: estimate of leak 1", first.mean[400, 6], 0.300745, 1e-4)
    figures += near("II, t = 400: level", x2[400, :3], (11.669188, 7.369191, 1.158004), 1e-5)
    figures += near("II, t = 400: leak estimate", second.mean[400, 6:], (0.004026, 0.590080, 0.156899, 0.004436), 1e-4)
    spread = np.sqrt(np.diag(first.cov[800]))[6:]
    figures += near("I, t = 800: sd of leak", spread, (0.012146, 0.012031, 0.015044, 0.016999), 1e-5)
    observer = fdd.Observer(fdd.plants.quadruple_tank(), 0.2 * np.eye(6, 4))
    for case, y, steady, residual in (
        ("I", y1, (7.256194,), (-0.415344, 0, 0, 0)),
        ("II", y2, (10.816266, 4.993421, 1.134681), (-0.021006, -0.490758, -0.097030, 0)),
    ):
        # The slowest time constant is 90 s, so three more runs' worth of rows is enough to settle.
        leaking = fdd.Scenario(params={f"leak{i}": size for i, size in enumerate(LEAKS[case], 1)}, P0=0, Q=0, R=0)
        x = plant.x0
        for _ in range(3):
            x = fdd.simulate(plant, leaking.replace(x0=x, duration=800)).x[-1]
        figures += near(f"{case}: steady level", x[: len(steady)], steady, 1e-5)
        figures += near(
            f"{case}, t = 800: observer residual", fdd.run(observer, y[:, :4]).residual[800], residual, 1e-5
        )
    return figures


def observability(seeds=0):
    model = fault_model(tank_model(), 4)

    def rank(sensors, leaks=range(4)):
        count = len(sensors)
        seen = model._replace(C=np.eye(6)[list(sensors)], D=np.zeros((count, 4)), R=np.eye(count)).only(*leaks)
        return 6 + len(leaks) - len(invisible_directions(seen))

    figures = []
    for label, sensors, expected in (("h1", [0], 4), ("h1, h2", [0, 1], 8), ("h1, h2, v1, v2", [0, 1, 4, 5], 8)):
        figures += near(f"Rank with {label}", rank(sensors), expected)
    figures += near("Rank with three levels", list(map(rank, itertools.combinations(range(4), 3))), [8.5] * 4, 0.5)
    figures += near("Rank with four levels", rank(range(4)), 10)
    for pair in itertools.combinations(range(4), 2):
        item = f"Rank with h1, h2 for leaks {pair[0] + 1} and {pair[1] + 1}"
        figures += near(item, rank([0, 1], pair), 7 if pair in ((0, 2), (1, 3)) else 8)
    return figures


def tank_drift(seeds):
    results = {case: drift(tank_model(), tank_runs(case, seeds)[0]) for case in LEAKS}
    figures = []
    for case, means in (("I", (0.3002, -0.0002, -0.0001, 0.0003)), ("II", (0, 0.6, 0.2005, 0.0003))):
        figures += near(f"{case}: mean leak estimate", results[case][0][:, SETTLED].mean(axis=(0, 1)), means, 0.005)
    for case, tank, median, longest in (("I", 1, 5, 6), ("II", 2, 4, 5), ("II", 3, 16, 23)):
        delays = _delays(results[case][2][..., tank - 1])
        figures += near(f"Median delay, tank {tank}", np.median(delays), median, 2)
        figures.append(Figure(f"Longest delay, tank {tank}", str(longest), delays.max()))
    wrong = [
        alarms[:, : ONSET + 1].any(axis=(1, 2)) | alarms[..., np.equal(LEAKS[case], 0)].any(axis=(1, 2))
        for case, (_, _, alarms) in results.items()
    ]
    figures.append(Figure("Share of runs with a false or wrong-tank alarm", "0", np.mean(wrong), high=0.02))
    figures.append(Figure("Largest D before the fault", "3.29", results["I"][1][:, : ONSET + 1].max()))
    lower = only(tank_runs("II", seeds)[0], [f"h{tank}_{suite}" for tank in "12" for suite in "abc"])
    means = drift(tank_model(), lower)[0][:, SETTLED].mean(axis=(0, 1))
    for tank, (found, reference) in enumerate(zip(means, (0.06, 0.44, 0.02, 0.45), strict=True), 1):
        figures.append(Figure(f"II with h1 and h2 only: estimate of leak {tank}", str(reference), found))
    return figures


def noise_schemes(seeds):
    (y, x), figures = tank_runs("II", seeds), []
    for scheme, mse, means, medians in (
        ("fixed", 8.2e-5, (0.600, 0.201), (4, 16)),
        ("annealed", 2.6e-2, (0.300, 0.083), (7, 22)),
        ("forgetting", 8.6e-5, (0.593, 0.197), (6, 13)),
        ("robbins-monro", 3.5e-4, (0.600, 0.201), (4, 18)),
    ):
        leaks, _, alarms = drift(tank_model(), y, scheme)
        figures += near(f"{scheme}: MSE of leaks", np.mean((leaks - x[..., 6:])[:, SETTLED] ** 2), mse, share=0.15)
        figures += near(f"{scheme}: mean of leaks 2, 3", leaks[:, SETTLED, 1:3].mean(axis=(0, 1)), means, 0.005)
        figures += near(f"{scheme}: delay, tanks 2, 3", np.median(_delays(alarms[..., 1:3]), axis=0), medians, 2)
        false, item = alarms[..., 3].any(axis=1).mean(), f"{scheme}: share of runs with a false alarm in tank 4"
        figures += near(item, false, 1, 0.02) if scheme == "annealed" else [Figure(item, "", false)]
    return figures


def boiler_checks(seeds=0):
    figures = []
    for load, inputs, heat, published, pole in (
        ("low", (50.125332, 2.661894), (37.418487, 3.454014, -3.408198), 3.454, -0.014393),
        ("normal", (68.925588, 3.686687), (46.065428, 2.901171, -2.986207), 2.9012, -0.011064),
        ("high", (83.125071, 4.476090), (43.482744, -0.134652, -0.250903), -0.1347, -0.009647),
    ):
        plant = fdd.plants.boiler(load)
        A, B = map(np.asarray, _slopes(plant))
        figures += near(f"{load}: u1, u2", plant.u0[:2], inputs, 1e-5)
        figures += near(f"{load}: x3, x4, x5", plant.x0[2:], heat, 1e-5)
        figures += near(f"{load}: x4 against the published value", plant.x0[3], published, 1e-4)
        figures += near(f"{load}: pressure pole", A[1, 1], pole, 1e-6)
    poles = np.sort_complex(np.linalg.eigvals(A[2:, 2:]))
    figures += near("Temperature poles", [*poles.real[:2], poles[2].imag], (-0.843874, -0.017444, 0.001346), 1e-6)
    figures += near("Steady gain from spray", -np.linalg.solve(A[2:, 2:], B[2:, 2])[0], -12.3, 0.05)
    y, times = boiler_runs(0)[0][0], np.array([400, 450, 1000])
    figures += near("Temperature at t = 400, 450, 1000", y[times, 2], (496.080651, 501.176976, 509.205912), 1e-4)
    estimates = np.asarray(fdd.run(paper_ukf(boiler_model()), y).mean)[times, 5]
    return figures + near("Estimate of phi at those times", estimates, (0.935407, 1.011257, 0.999999), 1e-3)


@jax.jit
def _slopes(plant):
    return jax.jacfwd(plant.derivative, (0, 1))(plant.x0, plant.u0, plant.params, 0.0)


def boiler_drift(seeds):
    y = boiler_runs(seeds)[0]
    phi, _, alarms = (part[..., 0] for part in drift(boiler_model(), y))
    averaged = _run(weighted(boiler_model()), y, save=("mean",)).mean
    stacked = _run(paper_ukf(boiler_model()), y, save=("mean",)).mean
    return [
        *near("Mean estimate of phi", phi[:, SETTLED].mean(), 1.0004, 0.01),
        *near("Its RMSE", np.sqrt(np.mean((phi[:, SETTLED] - 1) ** 2)), 0.0249, share=0.2),
        *near("Median delay", np.median(_delays(alarms)), 18, 2),
        Figure("Longest delay", "20", _delays(alarms).max()),
        Figure("Share of runs with a false alarm", "0", alarms[:, : ONSET + 1].any(axis=1).mean(), high=0.02),
        Figure("Weighted against stacked: largest difference", "2.3e-6", np.abs(averaged - stacked).max(), high=1e-4),
    ]


# MSE of levels, MSE of leaks and NEES, in the columns of `COLUMNS`.
COLUMNS = ("matched", "healthy sensors", "bias", "stuck")
_CENTRAL = ((7.36e-4, 2.04e-4, 10.2), (5.38e-4, 7.28e-5, 6.9), (0.088, 6.9e-4, 514), (2.19, 1.05e-2, 12057))
TABLE = {
    "central": _CENTRAL,
    "federated, reset": (_CENTRAL[0], (5.38e-4, 7.29e-5, 6.9), *_CENTRAL[2:]),
    "federated, no reset": (
        (7.44e-4, 2.04e-4, 10.1), (5.49e-4, 7.34e-5, 6.8), (0.066, 9.2e-4, 349), (1.43, 1.08e-2, 7551)
    ),
    "naive": ((8.58e-4, 2.18e-4, 24.7), (4.64e-4, 4.90e-5, 14.3), (0.065, 7.6e-4, 511), (1.35, 8.8e-3, 10310)),
    "CI": ((8.48e-4, 2.16e-4, 8.7), (5.18e-4, 5.67e-5, 5.3), (0.137, 1.3e-3, 438), (3.08, 1.56e-2, 9400)),
}  # fmt: skip
ALONE = ((1.02e-3, 2.26e-4, 10.1), (7.35e-4, 7.79e-5, 6.7))
WITH_EXCLUSION = {
    "central": (9.3e-4, 8.4e-5, 6.7),
    "federated, no reset": (1.03e-3, 1.01e-4, 5.4),
    "naive": (8.1e-4, 6.3e-5, 10.3),
    "CI": (8.6e-4, 6.6e-5, 5.4),
}


def _cell(item, found, reference):
    parts = zip(("MSE of levels", "MSE of leaks", "NEES"), found, reference, (0.15, 0.15, 0.1), strict=True)
    return [near(f"{item}: {label}", value, wanted, share=share)[0] for label, value, wanted, share in parts]


def fusion_table(seeds):
    (y, x), blocks, figures, means = tank_runs("I", seeds), methods(), [], {}
    logs = [tank_runs("I", seeds, matched=True), (y, x), (spoiled(y, "bias"), x), (spoiled(y, "stuck"), x)]
    for name, block in blocks.items():
        for column, (readings, truth), reference in zip(COLUMNS, logs, TABLE[name], strict=True):
            out = _run(block, readings)
            figures += _cell(f"{name}; {column}", _errors(out, truth), reference)
            if readings is y:
                means[name] = out.mean
    for column, (readings, truth), reference in zip(COLUMNS, logs, ALONE, strict=False):
        out = _run(blocks["central"], only(readings, GROUPS["a"]))
        figures += _cell(f"suite a alone; {column}", _errors(out, truth), reference)
    bold = paper_ukf(tank_model().replace(Q=tank_model().Q / 3, P0=tank_model().P0 / 3))
    figures += _cell("central with Q/3 and P0/3; healthy sensors", _errors(_run(bold, y), x), (4.59e-4, 4.87e-5, 14.5))
    means["weighted"] = _run(weighted(tank_model()), y, save=("mean",)).mean
    for name, reference, most in (("weighted", "1.1e-8", 1e-6), ("federated, reset", "6e-4", 2e-3)):
        difference = np.abs(means[name] - means["central"]).max()
        figures.append(Figure(f"{name} against central: largest difference", reference, difference, high=most))
    return figures


def exclusion(seeds):
    (y, x), figures, save = tank_runs("I", seeds), [], ("mean", "cov", "excluded")
    for name, inner in methods().items():
        block, healthy = fdd.Exclusion(inner, GROUPS), _errors(_run(inner, y), x)[0]
        for how, median in (("bias", 403), ("stuck", 358)):
            out, item = _run(block, spoiled(y, how), save), f"{name}; {how}"
            errors = _errors(out, x)
            right = out.excluded[:, SETTLED, 0].all(axis=1) & ~out.excluded[..., 1:].any(axis=(1, 2))
            figures += _cell(item, errors, WITH_EXCLUSION[name]) if name in WITH_EXCLUSION else []
            figures += [
                Figure(f"{item}: share of runs with suite a, and no other, excluded", "1", right.mean(), low=0.98),
                Figure(f"{item}: median time of that", str(median), np.median(out.excluded[..., 0].argmax(axis=1))),
                Figure(f"{item}: MSE of levels over the healthy one", "", errors[0] / healthy, high=2),
            ]
    return figures


def recovery(seeds):
    y, figures, save = tank_runs("I", seeds)[0], [], ("mean", "cov", "excluded")
    block = fdd.Exclusion(methods()["central"], GROUPS)
    needless = [_run(block, tank_runs(case, seeds)[0], save).excluded.any(axis=(1, 2)) for case in ("I", "II")]
    figures.append(Figure("Share of runs with sound sensors and an exclusion", "0", np.mean(needless), high=0.02))
    mended = np.concatenate([spoiled(y, "bias")[:, :600], y[:, 600:]], axis=1)
    out = _run(block, mended, save).excluded[:, 600:, 0]
    figures.append(Figure("Bias ends at 600 s: share taken back", "", np.mean(out[:, 0] & ~out[:, -1]), low=0.98))
    return [*figures, Figure("Median wait for that", "", np.median(out.sum(axis=1)))]


SECTIONS = {
    section.__name__: section
    for section in (
        *(tank_checks, observability, tank_drift, noise_schemes),
        *(boiler_checks, boiler_drift, fusion_table, exclusion, recovery),
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=64, help="noisy runs per case; the ranges assume 50 or more")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be 1 or more")
    jax.config.update("jax_enable_x64", True)
    failed = 0
    for name in arguments.only:
        figures = SECTIONS[name](arguments.seeds)
        print(f"\n## {name}\n\n| Item | Reference | Obtained | Range | |\n|---|---|---|---|---|")
        print(*figures, sep="\n", flush=True)
        failed += sum(not figure.passed for figure in figures)
    print(f"\n{failed} figure(s) out of range.")


if __name__ == "__main__":
    main()
