"""Taking back process noise that bought little likelihood with much blindness. Equation 17 of docs/theory.md.

Under model error, maximum likelihood raises Q of the slow states. The filter then follows whatever acts slowly, faults
included. Lowering such a variance costs hardly any fit, and is worth it for as long as the healthy logs' own scores do
not rise as fast as a fault's.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxfdd.detectors.false_alarms import DEFAULT_QUIET_ROWS
from jaxfdd.model.lowered import lower
from jaxfdd.model.plant import Plant, derived
from jaxfdd.monitor.glr import DEFAULT_WINDOW, slot_count
from jaxfdd.monitor.thresholds import change_threshold
from jaxfdd.tuning.levels import HealthyLogs, filled_scales, smoothed

# Each trial halves a standard deviation.
_STEP = 4.0
# What a log-likelihood of one per row is worth, in the logarithm of a detectable size.
_PRICE_OF_FIT = 2.0
# A step must make a fault visible at a size this much smaller, in logarithms, after paying for the fit.
_LEAST_GAIN = 0.1
# Sizes count between this share of `min_size`, at which a fault of `min_size` is found surely, and this multiple of
# the typical size.
_SMALLEST, _LARGEST = 0.5, 30.0


def lowered(plant: Plant, factors: Float[np.ndarray, " states"]) -> Plant:
    """`plant` with the process variances multiplied by `factors`, and the correlations kept."""
    return derived(plant, Q=np.asarray(plant.Q) * np.sqrt(np.outer(factors, factors)))


def process_noise_factors(
    plant: Plant, least: Mapping[str, float], healthy: HealthyLogs, margin: float
) -> Float[np.ndarray, " states"]:
    """The factor on each state's process variance. Only those in `least` are lowered, and to no less than that."""
    threshold = default_threshold(plant)
    factors, variances = np.ones(len(plant.states)), np.diag(np.asarray(plant.Q))
    best = _detectability_cost(plant, healthy, threshold, margin)
    for state in map(plant.states.index, least):
        while variances[state] * factors[state] / _STEP > least[plant.states[state]]:
            trial = np.where(np.arange(len(factors)) == state, factors / _STEP, factors)
            if (
                not (cost := _detectability_cost(lowered(plant, trial), healthy, threshold, margin))
                < best - _LEAST_GAIN
            ):
                break
            factors, best = trial, cost
    return factors


def _detectability_cost(plant: Plant, healthy: HealthyLogs, threshold: float, margin: float) -> float:
    """The sum over the faults of the logarithm of the smallest step that would pass its level, less the fit."""
    steps, fit = smallest_steps(plant, healthy, margin, threshold)
    smallest = [_SMALLEST * float(fault.min_size / fault.size) for fault in plant.faults]
    return float(np.log(np.clip(steps, smallest, _LARGEST)).sum()) - _PRICE_OF_FIT * fit


def smallest_steps(
    plant: Plant, healthy: HealthyLogs, margin: float, threshold: float | None = None
) -> tuple[Float[np.ndarray, " faults"], float]:
    """The step in each fault that would just pass its level, in typical sizes, and the log-likelihood of a row."""
    if threshold is None:
        threshold = default_threshold(plant)
    faults, scales = len(plant.faults), min(filled_scales(healthy.logs), slot_count(DEFAULT_WINDOW) - 1)
    peaks, information, counts, fit = np.zeros(1), np.zeros(1), np.zeros(1), 0.0
    for part in (part for log in healthy.logs for part in healthy.scores(plant, log)):
        if part.status.any():
            return np.full(faults, np.inf), -np.inf
        own = part.information[:, :faults, :scales].astype(float)
        peaks, fit = np.maximum(peaks, part.peaks[:, :faults].max(axis=0)), fit + float(part.log_likelihood.sum())
        information, counts = information + np.log(np.where(own > 0, own, 1)).sum(axis=0), counts + (own > 0).sum(0)
    levels = np.maximum(threshold, margin * smoothed(peaks, healthy.logs)[:, :scales])
    log_sizes = np.where(counts > 0, (np.log(2 * levels) - information / np.maximum(counts, 1)) / 2, np.inf)
    return np.exp(log_sizes.min(axis=1)), fit / sum(len(log.y) for log in healthy.logs)


def default_threshold(plant: Plant) -> float:
    """That of the default monitor, which white noise hardly ever passes."""
    return float(change_threshold(lower(plant).model, DEFAULT_QUIET_ROWS, slot_count(DEFAULT_WINDOW)))
