"""How soon a sensor's sticking or a change in its noise is found, from the mean gain per row of its cumulative sum."""

import abc
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfdd.diagnosability.detectability_bounds import Curve, StepTest
from jaxfdd.model.fault_kinds import NOISE, STUCK_SENSOR, FaultKind, kind_of
from jaxfdd.monitor.faults.noise_change import RATIOS
from jaxfdd.monitor.signatures import SettledFilter

# Without a declared resolution, a sensor's step is taken to be this share of its noise.
_FINE_STEP = 0.01


class SensorTest(abc.ABC):
    """The test for one such fault, at the levels of `step`. `noise` is the covariance of the sensors."""

    def __init__(self, step: StepTest, noise: Float[np.ndarray, "outputs outputs"]) -> None:
        assert isinstance(step.settled, SettledFilter)
        plant = step.monitor.plant
        self.levels, self.fault = step, plant.faults[step.index]
        output = plant.outputs.index(self.fault.target)
        self.deviation = float(step.settled.innovation_std[output])
        self.share = float(noise[output, output]) / self.deviation**2
        self.step = float(plant.resolution.get(self.fault.target, _FINE_STEP * self.deviation))

    @abc.abstractmethod
    def _gain(self, size: float) -> float:
        """What a row adds to the cumulative sum, on average."""

    @abc.abstractmethod
    def _sizes(self) -> list[float]:
        """Those to try, from the least up."""

    @abc.abstractmethod
    def _size_std(self, age: int) -> float | None:
        """The standard deviation of the estimate of a typical size."""

    def _passes(self, size: float, age: int) -> bool:
        return (age + 1) * self._gain(size) >= self.levels.level(age)

    def detection_age(self) -> int | None:
        """The rows after its onset at which a fault of typical size passes its level."""
        return next((age for age in range(self.levels.oldest + 1) if self._passes(float(self.fault.size), age)), None)

    def size_curves(self, ages: Sequence[int]) -> dict[str, Curve]:
        """The lists of `FaultLimits`, by name."""
        sizes = self._sizes()
        found: Curve = [next((each for each in sizes if self._passes(each, age)), None) for age in ages]
        stds: Curve = [self._size_std(age) for age in ages]
        return {
            "detectable_size": found,
            "alarming_size": [each and max(each, float(self.fault.min_size)) for each in found],
            **dict.fromkeys(("size_std", "size_std_unknown_onset", "size_std_together"), stds),
        }


class _StuckTest(SensorTest):
    """A stuck sensor has the size one, and no doubt about it."""

    def _gain(self, size: float) -> float:
        return -math.log(math.erf(self.step / self.deviation / math.sqrt(8)))

    def _sizes(self) -> list[float]:
        return [1.0]

    def _size_std(self, age: int) -> None:
        return None


class _NoiseTest(SensorTest):
    def _gain(self, size: float) -> float:
        true = 1 + self.share * ((1 + size) ** 2 - 1)
        tested = 1 + self.share * (RATIOS[RATIOS > 1] - 1)
        return float(np.max(true * (1 - 1 / tested) - np.log(tested))) / 2

    def _sizes(self) -> list[float]:
        return np.geomspace(0.1, 100, 145).tolist()

    def _size_std(self, age: int) -> float:
        return (1 + float(self.fault.size)) / self.share / math.sqrt(2 * (age + 1))


_TESTS: dict[FaultKind, type[SensorTest]] = {STUCK_SENSOR: _StuckTest, NOISE: _NoiseTest}


def sensor_test(step: StepTest, noise: Float[np.ndarray, "outputs outputs"]) -> SensorTest:
    """The test for the fault of `step`, which spoils a sensor's readings."""
    fault = step.monitor.plant.faults[step.index]
    return _TESTS[kind_of(fault)](step, noise)
