"""Learning faults from logs in which they are present."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxfdd.errors import InputError, raise_on_failure
from jaxfdd.filters.gaussian import EKF
from jaxfdd.model import checks
from jaxfdd.model.calibration.patterns import LearntFault
from jaxfdd.model.logs.log import Log
from jaxfdd.model.plant import Plant, derived, require_plant, without_learnt
from jaxfdd.monitor.faults.learnt import student_fit
from jaxfdd.running.checked_logs import checked_logs
from jaxfdd.running.pieces import joined, run_pieces
from jaxfdd.tuning.signals import longest_repeats

# Half of them give a mean and a covariance, and the other half test those.
_FEWEST_ROWS = 20
# A covariance starts from the healthy one, with the weight of so many rows for each output.
_PRIOR_ROWS = 0.6
# In log-likelihood per row. A fault that gains less over the healthy plant would take hundreds of rows to name.
_LEAST_GAIN = 0.1


def learn_faults(plant: Plant, logs: Mapping[str, Log | Sequence[Log]]) -> Plant:
    """`plant` with faults that are known only by example. A monitor then gives their names to the alarms that they fit.

    Each is learnt as the mean and the covariance of the healthy filter's whitened innovations, so tune the plant first.

    Args:
        plant: tuned or identified, with at least one declared fault.
        logs: by the name to give it, one or more logs that have the fault in every row.

    Returns:
        The plant with those faults after its own. One that cannot be told from the healthy plant is left out, with a
            warning.

    Raises:
        InputError: if a name is that of a declared fault, or its logs have fewer than 20 whole rows.
    """
    gaussian = EKF(without_learnt(require_plant(plant, "learn_faults")))
    examples = checks.by_name(logs, "logs")
    if not examples or not gaussian.plant.faults:
        raise InputError("learn_faults needs a plant that declares some fault, and logs, as in {'fouling': log}.")
    learnt = []
    for name, own in examples.items():
        if name in gaussian.plant.fault_names:
            raise InputError(f"{name} is a declared fault already. Give the learnt one another name.")
        parts, frozen = _examined(gaussian, own, name)
        white, settled = np.concatenate(parts), np.concatenate([part[len(part) // 2 :] for part in parts])
        if len(white) < max(_FEWEST_ROWS, len(plant.outputs)):
            raise InputError(
                f"{name} has {len(white)} whole rows to learn from, and needs {max(_FEWEST_ROWS, len(plant.outputs))}."
            )
        # Stretches take turns, so that a fault that develops is in both halves.
        half = np.arange(len(white)) * 8 // len(white) % 2 == 0
        gain = np.mean([_gain(_moments(white[seen]), white[~seen]) for seen in (half, ~half)])
        if gain >= _LEAST_GAIN or frozen.any():
            means, whitenings = zip(_moments(white), _moments(settled), strict=True)
            learnt.append(LearntFault(name, np.array(means), np.array(whitenings), frozen.astype(float)))
        else:
            warnings.warn(f"The logs of {name} cannot be told from the healthy plant, so it is left out.", stacklevel=2)
    return derived(plant, faults=[*(fault for fault in plant.faults if fault.name not in examples), *learnt])


def _examined(
    gaussian: EKF, logs: Log | Sequence[Log], name: str
) -> tuple[list[Float[np.ndarray, "rows outputs"]], Bool[np.ndarray, " outputs"]]:
    """The whitened innovations of each log's whole rows, and whether each output stands still in most of each log."""
    checked, spacing, calendars, *_ = checked_logs(gaussian.plant, logs, f"learn_faults, for {name},")
    parts, fit = [], gaussian.plant.healthy_fit
    for rows, calendar in zip(checked, calendars, strict=True):
        out = joined([part for _, part in run_pieces(gaussian, rows, spacing, ("innovation", "innovation_cov"))])
        raise_on_failure(out.status, rows.t, f"The filter on a log of {name}", calendar.stamp)
        whole = ~np.isnan(out.innovation).any(axis=1)
        roots = np.linalg.cholesky(out.innovation_cov[whole].astype(float))
        parts.append(np.linalg.solve(roots, out.innovation[whole, :, None])[..., 0])
    healthy = np.inf if fit is None else np.asarray(fit.repeats)
    return parts, np.all([longest_repeats(rows.y) > np.maximum(healthy, 0.8 * len(rows.y)) for rows in checked], axis=0)


def _moments(
    white: Float[np.ndarray, "rows outputs"],
) -> tuple[Float[np.ndarray, " outputs"], Float[np.ndarray, "outputs outputs"]]:
    (rows, outputs), mean = white.shape, white.mean(axis=0)
    prior = _PRIOR_ROWS * outputs
    # From the rows themselves, since under a large fault their covariance is singular to rounding.
    root = np.linalg.qr(np.vstack([white - mean, np.sqrt(prior) * np.eye(outputs)]), mode="r").T / np.sqrt(rows + prior)
    return mean, np.tril(np.linalg.inv(root * np.sign(np.diag(root))))


def _gain(
    moments: tuple[Float[np.ndarray, " outputs"], Float[np.ndarray, "outputs outputs"]],
    white: Float[np.ndarray, "rows outputs"],
) -> float:
    (mean, whitening), outputs = moments, white.shape[1]
    fits = [np.mean(student_fit(rows, outputs)) for rows in ((white - mean) @ whitening.T, white)]
    return float(fits[0] + np.log(np.diag(whitening)).sum() - fits[1])
