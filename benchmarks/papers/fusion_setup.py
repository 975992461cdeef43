"""The set-up of fusion.py: its models, simulated runs, ways of fusing and scores."""

import functools

import equinox as eqx
import jax
import numpy as np

import jaxfdd as fdd
from benchmarks.papers.comparison import Figure

GROUPS = {suite: [f"h{tank}_{suite}" for tank in "1234"] for suite in "abc"}
LEAKS = {"healthy": (0, 0, 0, 0), "I": (0.3, 0, 0, 0), "II": (0, 0.6, 0.2, 0)}
ONSET, SETTLED = 350, slice(501, None)
BIAS_FROM, STUCK_FROM = 401, 300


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


def run_all(block, y, save=("mean", "cov")):
    out = jax.tree.map(np.asarray, fdd.run_batch(block, y, save=save))
    if out.status.any():
        raise fdd.RunError(f"{type(block).__name__} broke down in {out.status[:, -1].astype(bool).sum()} runs.")
    return out


def drift(plant, y, scheme="fixed"):
    """The estimates of the faults, their scores D and whether those are above 4, each [runs, rows, faults]."""
    detector = fdd.DriftDetector(fdd.ParameterEstimator(paper_ukf(plant), scheme), direction="up")
    out = run_all(detector, y, save=None)
    return out.estimate.mean[..., -out.scores.shape[-1] :], out.scores, out.drifting


def errors_of(out, x):
    """The mean squared errors of the levels and the leaks, and the mean NEES."""
    error = (out.mean - x)[:, SETTLED]
    nees = np.sum(error * np.linalg.solve(out.cov[:, SETTLED], error[..., None])[..., 0], axis=-1)
    return np.mean(error[..., :4] ** 2), np.mean(error[..., 6:] ** 2), nees.mean()
