"""The sensor-fusion study on a quadruple tank and a boiler: published and reference figures beside those obtained.

The paper prints almost no numbers. The references come from a separate NumPy implementation of the same set-up.
Each function in `SECTIONS` takes the number of runs and returns a list of `Figure`s. Those on fusion are here,
the others in fusion_estimation.py, and the curves behind them in fusion_setup.py. Switch on float64 first.
"""

import functools

import numpy as np

import jaxfdd as fdd
from benchmarks.papers.comparison import Figure, compare, table
from benchmarks.papers.fusion_estimation import (
    boiler_checks,
    boiler_drift,
    noise_schemes,
    observability,
    tank_checks,
    tank_drift,
)
from benchmarks.papers.fusion_setup import (
    GROUPS,
    SETTLED,
    errors_of,
    methods,
    near,
    only,
    paper_ukf,
    run_all,
    spoiled,
    tank_model,
    tank_runs,
    weighted,
)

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
            out = run_all(block, readings)
            figures += _cell(f"{name}; {column}", errors_of(out, truth), reference)
            if readings is y:
                means[name] = out.mean
    for column, (readings, truth), reference in zip(COLUMNS, logs, ALONE, strict=False):
        out = run_all(blocks["central"], only(readings, GROUPS["a"]))
        figures += _cell(f"suite a alone; {column}", errors_of(out, truth), reference)
    bold = paper_ukf(tank_model().replace(Q=tank_model().Q / 3, P0=tank_model().P0 / 3))
    figures += _cell(
        "central with Q/3 and P0/3; healthy sensors", errors_of(run_all(bold, y), x), (4.59e-4, 4.87e-5, 14.5)
    )
    means["weighted"] = run_all(weighted(tank_model()), y, save=("mean",)).mean
    for name, reference, most in (("weighted", "1.1e-8", 1e-6), ("federated, reset", "6e-4", 2e-3)):
        difference = np.abs(means[name] - means["central"]).max()
        figures.append(Figure(f"{name} against central: largest difference", reference, difference, high=most))
    return figures


def exclusion(seeds):
    (y, x), figures, save = tank_runs("I", seeds), [], ("mean", "cov", "excluded")
    for name, inner in methods().items():
        block, healthy = fdd.Exclusion(inner, GROUPS), errors_of(run_all(inner, y), x)[0]
        for how, median in (("bias", 403), ("stuck", 358)):
            out, item = run_all(block, spoiled(y, how), save), f"{name}; {how}"
            errors = errors_of(out, x)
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
    needless = [run_all(block, tank_runs(case, seeds)[0], save).excluded.any(axis=(1, 2)) for case in ("I", "II")]
    figures.append(Figure("Share of runs with sound sensors and an exclusion", "0", np.mean(needless), high=0.02))
    mended = np.concatenate([spoiled(y, "bias")[:, :600], y[:, 600:]], axis=1)
    out = run_all(block, mended, save).excluded[:, 600:, 0]
    figures.append(Figure("Bias ends at 600 s: share taken back", "", np.mean(out[:, 0] & ~out[:, -1]), low=0.98))
    return [*figures, Figure("Median wait for that", "", np.median(out.sum(axis=1)))]


SECTIONS = {
    section.__name__: section
    for section in (
        *(tank_checks, observability, tank_drift, noise_schemes),
        *(boiler_checks, boiler_drift, fusion_table, exclusion, recovery),
    )
}


if __name__ == "__main__":
    compare(__doc__, SECTIONS, 64, functools.partial(table, header=("Item", "Reference", "Obtained", "Range")))
