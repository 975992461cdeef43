"""Which targets are worth a hidden state, from one pass of the filter that has none.

Suppose that a target were off by a new N(0, σ²) in each window of rows. With the gradient s and the information J of
each window, the log-likelihood would gain, to second order,

    Σ over windows of  σ² s² / 2 (1 + σ² J)  -  ln(1 + σ² J) / 2

The best σ and length of window are a first guess of the spread and the time constant.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfdd.model.uncertainty import TIMING
from jaxfdd.tuning.probe import Probe, Target

_SPREADS = np.geomspace(0.003, 0.5, 12)
_WINDOW_STEP = 4
# Two targets whose effects are correlated beyond this are one.
_ALIKE = 0.99


class Candidate(NamedTuple):
    """A target, and how it seems to vary."""

    target: Target
    spread: float
    rows: int  # In a window.
    gain: float


def screened(probe: Probe) -> list[Candidate]:
    """Those that gain anything, the best first, without any that only repeats a better one."""
    found = {
        lane: _best_variation(target, [log[:, lane] for log in probe.fit.by_row])
        for lane, target in enumerate(probe.targets, probe.fitted)
        if target.scale
    }
    information = probe.fit.information
    kept: list[int] = []
    # Of two that are alike, a parameter says more than an input's gain, and is less like a fault of the actuator.
    for lane in sorted(found, key=lambda lane: (found[lane].target.category != "parameter", -found[lane].gain)):
        alike = np.abs(information[lane, kept]) > _ALIKE * np.sqrt(information[lane, lane] * information[kept, kept])
        if information[lane, lane] > 0 and not alike.any():
            kept.append(lane)
    return sorted((found[lane] for lane in kept), key=lambda candidate: -candidate.gain)


def _best_variation(target: Target, logs: list[Float[np.ndarray, "2 rows"]]) -> Candidate:
    longest = 1 if target.category == TIMING else max(log.shape[1] for log in logs)
    variances = (target.scale * _SPREADS[:, None]) ** 2
    candidates = []
    for rows in _WINDOW_STEP ** np.arange(np.ceil(np.log(longest) / np.log(_WINDOW_STEP)) + 1, dtype=int):
        sums = [np.add.reduceat(log, np.arange(0, log.shape[1], rows), axis=1) for log in logs]
        gradient, information = np.concatenate(sums, axis=1)
        widening = 1 + variances * information
        gains = np.sum(variances * gradient**2 / widening - np.log(widening), axis=1) / 2
        candidates.append(Candidate(target, float(_SPREADS[gains.argmax()]), int(rows), float(gains.max())))
    return max(candidates, key=lambda candidate: candidate.gain)
