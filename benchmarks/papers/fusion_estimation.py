"""The sections of fusion.py on the plants, and on estimating and detecting their faults with one filter."""

import itertools

import jax
import numpy as np

import jaxfdd as fdd
from benchmarks.papers.comparison import Figure
from benchmarks.papers.fusion_setup import (
    LEAKS,
    ONSET,
    SETTLED,
    boiler_model,
    boiler_runs,
    drift,
    near,
    only,
    paper_ukf,
    run_all,
    tank_model,
    tank_runs,
    weighted,
)
from jaxfdd.model.analysis.observability import fault_model, invisible_directions


def _delays(alarms):
    after = alarms[:, ONSET + 1 :]
    return np.where(after.any(axis=1), after.argmax(axis=1) + 1, np.inf)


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
    model = fault_model(tank_model())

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
    averaged = run_all(weighted(boiler_model()), y, save=("mean",)).mean
    stacked = run_all(paper_ukf(boiler_model()), y, save=("mean",)).mean
    return [
        *near("Mean estimate of phi", phi[:, SETTLED].mean(), 1.0004, 0.01),
        *near("Its RMSE", np.sqrt(np.mean((phi[:, SETTLED] - 1) ** 2)), 0.0249, share=0.2),
        *near("Median delay", np.median(_delays(alarms)), 18, 2),
        Figure("Longest delay", "20", _delays(alarms).max()),
        Figure("Share of runs with a false alarm", "0", alarms[:, : ONSET + 1].any(axis=1).mean(), high=0.02),
        Figure("Weighted against stacked: largest difference", "2.3e-6", np.abs(averaged - stacked).max(), high=1e-4),
    ]
