"""The chi-square test of each row's innovation.

Its statistic is the *surprise* -ln P(χ² > value), with as many degrees of freedom as the row has measurements, so one
threshold serves rows with and without missing channels.
"""

import math

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfdd.detectors.base import Detection, Detector
from jaxfdd.detectors.false_alarms import chosen_threshold
from jaxfdd.filters.wrapping import require_block
from jaxfdd.model.arguments.forms import Duration
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.chi_square import surprise
from jaxfdd.running.block import Block


class ChiSquare(Detector[Detection]):
    """Tests each row by itself: is νᵀ S⁻¹ ν too large for a chi-square variable? (Mehra and Peschon, 1971.)

    The quickest on a large jump, and nearly blind to anything below the noise. A healthy row alarms with the
    probability e^-threshold exactly, so threshold = ln(false_alarm_time / dt). A row without measurements never does.

    Args:
        filter: any filter block, such as `EKF(plant)`.
        false_alarm_time: the mean time between false alarms on a plant that matches its model; by default 10⁷ rows.
        threshold: the surprise itself, in place of `false_alarm_time`.

    Examples:
        >>> plant = fdd.from_system(([[-1.0]], [[1.0]], [[1.0]], [[0.0]]), dt=1.0, P0=0.01, Q=0.001, R=0.01)
        >>> detector = fdd.ChiSquare(fdd.EKF(plant), false_alarm_time=1e6)
        >>> fdd.run(detector, [0.1, -0.1, 1.0, 0.0]).alarm.tolist()
        [False, False, True, False]
    """

    def __init__(
        self, filter: Block, *, false_alarm_time: Duration | None = None, threshold: ArrayLike | None = None
    ) -> None:
        self.filter = require_block(filter, "A detector")
        self.threshold = chosen_threshold(filter.plant, false_alarm_time, threshold, math.log)

    def statistic(
        self, memory: tuple[()], white: Float[Array, " outputs"], measured: Bool[Array, " outputs"]
    ) -> tuple[tuple[()], Scalar]:
        return memory, surprise(white, measured)
