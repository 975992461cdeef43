"""The levels of a plant, from rows that its fit did not see. Equation 15 of docs/theory.md."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxfdd.errors import raise_on_failure
from jaxfdd.filters.wrapping import FilterKind, built_filter
from jaxfdd.model import checks
from jaxfdd.model.augment import append_faults
from jaxfdd.model.levels import TIME_SCALES, Levels
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.causes import Causes
from jaxfdd.monitor.peaks import ChangeTest, Scores
from jaxfdd.monitor.priors import Priors
from jaxfdd.running.block import Spacing
from jaxfdd.running.pieces import BRIEF, Rows, run_pieces
from jaxfdd.tuning.likelihood import folds_of

# Tails are heavy if significantly more innovations than Gaussian noise would have lie beyond this many deviations.
_TAIL, _SIGNIFICANCE = 3.3, 1e-4
_NO_KNEE = 1e15
# The margin for one log under model error. Other days differ the less from the worst, the more have been seen.
_MARGIN, _LEAST_MARGIN = 3.0, 1.2
# A time scale gets this share of the peak on the next one.
_NEIGHBOUR_SHARE = 0.5


class Peak(NamedTuple):
    """The highest score in the held-out rows."""

    score: float
    time: float
    fault: str
    log: int


def default_margin(logs: int) -> float:
    """The level over the highest healthy score, after so many logs."""
    return max(_LEAST_MARGIN, _MARGIN / logs ** (1 / 3))


def held_out_levels(
    fitted: Plant, without_fold: Sequence[Plant], logs: Sequence[Rows], spacing: Spacing, filter: FilterKind
) -> tuple[Levels, Peak]:
    """Run the test for a change on each fold of `logs`, with the plant that was fitted without that fold."""
    priors, causes, outputs = Priors(), Causes(fitted, undeclared=False), len(fitted.outputs)
    brief = sum(len(log.y) for log in logs) <= BRIEF

    def held_out(noise: Any, knee: Any) -> Iterator[tuple[int, np.ndarray, Scores]]:
        """The number of a log, the times of some of its rows, and their scores."""

        def scores(plant: Plant, rows: Rows) -> Iterator[Scores]:
            gaussian = built_filter(filter, append_faults(plant, plant.faults, drifting=True))
            test = ChangeTest(plant, gaussian, causes, checks.stored(noise), priors.noise_memory, checks.stored(knee))
            return (part for _, part in run_pieces(test, rows, spacing, brief=brief))

        for number, (log, folds) in enumerate(zip(logs, folds_of(logs), strict=True)):
            for fold in np.unique(folds):
                first, last = np.flatnonzero(folds == fold)[[0, -1]]
                # A fold that alone excites some parameter leaves a plant that may not even run.
                for plant in (without_fold[fold], fitted):
                    parts = list(scores(plant, log.part(0, last + 1)))
                    if not parts[-1].status.any():
                        break
                whole = Scores(*map(np.concatenate, zip(*parts, strict=True)))
                raise_on_failure(whole.status, log.t, f"The test for a change on log {number + 1}")
                yield number, log.t[first : last + 1], Scores(*(part[first:] for part in whole))

    noise, beyond, measured = np.ones(outputs), 0, 0
    for _, _, part in held_out(noise, _NO_KNEE):
        noise = np.maximum(noise, part.noise_level.max(axis=0))
        beyond, measured = beyond + np.sum(np.abs(part.white) > _TAIL), measured + np.sum(~np.isnan(part.white))
    heavy = bool(beyond and special.pdtrc(beyond - 1, measured * special.erfc(_TAIL / math.sqrt(2))) < _SIGNIFICANCE)

    peaks, highest = np.zeros((len(fitted.faults), TIME_SCALES)), Peak(0.0, 0.0, "", 0)
    for number, t, part in held_out(noise, priors.knee if heavy else _NO_KNEE):
        peaks = np.maximum(peaks, part.peaks.max(axis=0))
        row, fault, _ = np.unravel_index(np.argmax(part.peaks), part.peaks.shape)
        highest = max(highest, Peak(float(part.peaks.max()), float(t[row]), fitted.fault_names[fault], number))
    peaks = _smoothed(peaks, max(len(log.y) for log in logs))
    by_fault, by_output = (
        dict(zip(*pair, strict=True)) for pair in ((fitted.fault_names, peaks), (fitted.outputs, noise))
    )
    return Levels(by_fault, by_output, heavy), highest


def _smoothed(peaks: np.ndarray, rows: int) -> np.ndarray:
    """Allow for misfits a little longer or shorter than those seen, and for time scales that no log has filled."""
    filled = int(np.clip(math.log2(rows) - 2, 0, TIME_SCALES - 1))
    peaks = np.concatenate([peaks[:, :filled], np.maximum.accumulate(peaks[:, filled:], axis=1)], axis=1)
    apart = np.abs(np.subtract.outer(np.arange(TIME_SCALES), np.arange(TIME_SCALES)))
    return np.max(peaks[:, :, None] * _NEIGHBOUR_SHARE ** apart[None], axis=1)
