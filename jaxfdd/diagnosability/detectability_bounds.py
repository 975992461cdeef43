"""How soon and how well faults can be detected, sized and told apart, from their settled signatures.

With J the information that the rows since the onset hold about a step's size, an unbiased estimate has a standard
deviation of at least 1/√J (Cramér-Rao), and a step f gives the log-likelihood ratio f² J / 2 but for noise. Another
unknown, such as the onset, leaves only the part of the signature that is orthogonal to its own.
"""

import bisect
import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy
from jaxtyping import Float

from jaxfdd.diagnosability.course_filter import CourseFilter
from jaxfdd.model.calibration.levels import TIME_SCALES
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.monitor.signatures import SettledFilter

# Ages in rows at which a wait can end: all that have two significant digits, up to a billion.
_AGES = [*range(10), *(digits * 10**power for power in range(8) for digits in range(10, 100))]
# The long run is 2³² rows, which is past the last of those ages.
_LONG_RUN_DOUBLINGS = 32
# Only so many rows after an onset are looked at one by one, for innovations beyond the knee.
_ROWS_BEYOND_KNEE = 4096
# A share of a signature this small is rounding.
_NOTHING_LEFT = 1e-9

Curve = list[float | None]
Signatures = SettledFilter | CourseFilter


@dataclasses.dataclass(frozen=True)
class FaultLimits:
    """The best that can be done for a step in one fault. Lists have an entry per time; None means never.

    Sizes are in the fault's own units, and times count from its onset.

    Attributes:
        size: the fault's typical size, as declared.
        min_size: its dead zone, as declared.
        has_effect: whether it changes anything at the operating point.
        observable_alone: whether a constant value can be estimated from an unknown state, with no other fault.
        observable_together: whether that still holds with all the other faults unknown too.
        detection_time: when a step of `size` passes its level, if it does within the monitor's window.
        level: the score that it must pass then, or else at the end of the window.
        detectable_size: the step that passes its level by each time in half of all runs.
        alarming_size: the step that is then also beyond `min_size`, and so raises an alarm if it lasts.
        size_std: the Cramér-Rao bound on the size, with the onset known.
        size_std_unknown_onset: the same, with the onset estimated too.
        size_std_together: the same, with the onset known but all the other faults estimated too.
    """

    size: float
    min_size: float
    has_effect: bool
    observable_alone: bool
    observable_together: bool
    detection_time: float | None
    level: float
    detectable_size: Curve
    alarming_size: Curve
    size_std: Curve
    size_std_unknown_onset: Curve
    size_std_together: Curve


@dataclasses.dataclass(frozen=True)
class FaultPair:
    """How alike two faults look. Angles are between signatures, in degrees: 0 is the same, 90 nothing in common.

    Attributes:
        faults: their two names.
        transient_angle: from a common onset until steps of typical size in both are detectable.
        long_run_angle: once the transient is forgotten. None if one of them leaves no lasting trace.
        separation_time: when a step of typical size in either fits better than any step in the other, by the odds
            that the monitor needs for a name. None means never: neither at the operating point, nor as the plant
            moves in the scenario or the log that was given.
    """

    faults: tuple[str, str]
    transient_angle: float | None
    long_run_angle: float | None
    separation_time: float | None


class StepTest:
    """A monitor's test for a change on a step in one fault, without noise: its levels, its window and its knee."""

    def __init__(self, monitor: Monitor, settled: Signatures, index: int) -> None:
        self.monitor, self.settled, self.index = monitor, settled, index
        self.oldest = round(monitor.window / monitor.plant.dt) - 1
        self.early = np.zeros((0, 1))
        if monitor.mixture.context.noise.knee is not None:
            self.early = np.abs(settled.signatures(min(self.oldest + 1, _ROWS_BEYOND_KNEE))[..., index])

    def level(self, age: int) -> float:
        """The score that a change of this age must pass."""
        table = np.broadcast_to(self.monitor.inflation.level, (len(self.monitor.plant.faults), TIME_SCALES))
        return float(self.monitor.threshold) * float(table[self.index, min((age + 1).bit_length(), TIME_SCALES) - 1])

    def score(self, size: float, age: int) -> float:
        """The score of a step of `size` typical sizes."""
        shifts, knee = size * self.early[: age + 1], float(self.monitor.priors.knee)
        whole = size**2 * np.sum(self.settled.size_traces(age + 1)[:, self.index] ** 2)
        return float(whole - np.sum(shifts * np.maximum(shifts - knee, 0))) / 2

    def detection_age(self) -> int | None:
        """The rows after its onset at which a step of typical size passes its level."""
        return next((age for age in self._ages(self.oldest, _AGES) if self.score(1, age) >= self.level(age)), None)

    def passing_size(self, age: int) -> float | None:
        """The least step, in typical sizes, that has passed a level by `age`."""

        def least(age: int) -> float:
            if not (information := np.sum(self.settled.size_traces(age + 1)[:, self.index] ** 2)) > 0:
                return math.inf
            low = high = math.sqrt(2 * self.level(age) / information)
            while self.score(high, age) < self.level(age) * (1 - 1e-9):
                low, high = high, 2 * high
            return (
                low if low == high else scipy.optimize.brentq(lambda f: self.score(f, age) - self.level(age), low, high)
            )

        # A step scores most at the end of each time scale.
        size = min(map(least, self._ages(age, [2**scale - 2 for scale in range(1, TIME_SCALES)])))
        return size if size < math.inf else None

    def _ages(self, last: int, tried: Sequence[int]) -> list[int]:
        return [*(age for age in tried if age < min(last, self.oldest)), min(last, self.oldest)]


def separation_age(settled: Signatures, pair: tuple[int, int], log_odds: float) -> int | None:
    """The rows after its onset at which a step of typical size in either fault beats the other by `log_odds`."""

    def separated(age: int) -> bool:
        first, second = settled.size_traces(age + 1).T[list(pair)]
        return min(_unexplained(first, second[:, None]), _unexplained(second, first[:, None])) ** 2 >= 2 * log_odds

    return _first_age(separated)


def transient_angle(settled: SettledFilter, pair: tuple[int, int], age: int) -> float | None:
    """The angle between two signatures up to `age`."""
    return _angle(*settled.size_traces(age + 1).T[list(pair)])


def long_run_angle(settled: SettledFilter, pair: tuple[int, int]) -> float | None:
    """The angle between what two signatures settle to."""
    return _angle(*settled.late_signatures(_LONG_RUN_DOUBLINGS).T[list(pair)])


def size_curves(test: StepTest, ages: Sequence[int]) -> dict[str, Curve]:
    """The lists of `FaultLimits`, by name."""
    monitor, settled, index = test.monitor, test.settled, test.index
    size, min_size = float(monitor.plant.faults[index].size), float(monitor.plant.faults[index].min_size)

    def bounds(unknowns: Callable[[int], Float[np.ndarray, "length others"]]) -> Curve:
        lengths = (_unexplained(settled.size_traces(age + 1)[:, index], unknowns(age + 1)) for age in ages)
        return [size / length if length > 0 else None for length in lengths]

    def alarming(passing: float | None, std: float | None, age: int) -> float | None:
        margin = float(monitor.priors.lasting_margin) * math.sqrt(test.level(age) / float(monitor.threshold))
        return None if passing is None or std is None else max(passing, min_size + margin * std)

    known = bounds(lambda rows: settled.size_traces(rows)[:, :0])
    passing = [least and size * least for least in map(test.passing_size, ages)]
    return {
        "detectable_size": passing,
        "alarming_size": list(map(alarming, passing, known, ages)),
        "size_std": known,
        "size_std_unknown_onset": bounds(lambda rows: settled.onset_traces(rows)[:, [index]]),
        "size_std_together": bounds(lambda rows: np.delete(settled.size_traces(rows), index, axis=1)),
    }


def _first_age(reached: Callable[[int], bool]) -> int | None:
    place = bisect.bisect_left(_AGES, True, key=reached)
    return _AGES[place] if place < len(_AGES) else None


def _unexplained(trace: Float[np.ndarray, " length"], others: Float[np.ndarray, "length others"]) -> float:
    """The length of the part of `trace` that no combination of the columns `others` can imitate."""
    lengths = np.linalg.norm(others, axis=0)
    others = others[:, lengths > 0] / lengths[lengths > 0]
    left = float(np.linalg.norm(trace - others @ np.linalg.lstsq(others, trace, rcond=_NOTHING_LEFT)[0]))
    return left if left > _NOTHING_LEFT * np.linalg.norm(trace) else 0.0


def _angle(first: Float[np.ndarray, " length"], second: Float[np.ndarray, " length"]) -> float | None:
    if not (first.any() and second.any()):
        return None
    along = abs(first @ second) / np.linalg.norm(second)
    return math.degrees(math.atan2(_unexplained(first, second[:, None]), along))
