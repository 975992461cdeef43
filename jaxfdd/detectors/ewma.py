"""The multivariate EWMA chart. Its statistic is a surprise, as the chi-square test's is."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfdd.detectors.base import Detection, Detector
from jaxfdd.detectors.false_alarms import chosen_threshold
from jaxfdd.detectors.run_length import ewma_threshold
from jaxfdd.errors import InputError
from jaxfdd.filters.wrapping import require_block
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Duration
from jaxfdd.numerics.arrays import AnyArray, Scalar
from jaxfdd.numerics.chi_square import surprise
from jaxfdd.running.block import Block

# A weight λ of about 0.1, the usual choice for small shifts.
DEFAULT_AVERAGED_ROWS = 10
# The quadrature for the threshold grows with the span, and is too slow beyond this.
_MOST_AVERAGED_ROWS = 10_000

_Memory = tuple[Float[Array, " outputs"], Scalar]  # The average, and the last statistic.


class EWMA(Detector[Detection]):
    """Tests an exponentially weighted moving average of the whitened innovations w (Lowry et al., 1992).

        z ← (1 - λ) z + λ w        T² = |z|² (2 - λ) / λ        λ = 1 - exp(-dt / time_constant)

    It finds lasting shifts far below the noise. A channel that is not measured keeps its average and is left out
    of T². A row without any measurement repeats the last statistic.

    Args:
        filter: any filter block, such as `EKF(plant)`.
        time_constant: how far back the average reaches, at one row per dt; by default 10 rows.
        false_alarm_time: the mean time to the first false alarm on a plant that matches its model, with all
            channels measured; by default 10⁷ rows.
        threshold: the surprise itself, in place of `false_alarm_time`.
    """

    _weight: Scalar

    def __init__(
        self,
        filter: Block,
        *,
        time_constant: Duration | None = None,
        false_alarm_time: Duration | None = None,
        threshold: ArrayLike | None = None,
    ) -> None:
        self.filter, plant = require_block(filter, "A detector"), filter.plant
        span: AnyArray | int = DEFAULT_AVERAGED_ROWS
        if time_constant is not None:
            span = checks.duration(time_constant, plant.time_unit, "time_constant") / plant.dt
        weight = -(jnp if checks.is_traced(span) else np).expm1(-1 / span)

        def for_rows(rows: float) -> float:
            if checks.is_traced(span) or span > _MOST_AVERAGED_ROWS:
                raise InputError(
                    f"A threshold can be worked out only for a plain time_constant of up to {_MOST_AVERAGED_ROWS:,} "
                    f"rows ({_MOST_AVERAGED_ROWS * plant.dt:g}). Shorten it, or give threshold= and use calibrate."
                )
            return ewma_threshold(float(weight), len(plant.outputs), rows)

        self._weight = checks.stored(weight)
        self.threshold = chosen_threshold(plant, false_alarm_time, threshold, for_rows)

    def initial_memory(self) -> _Memory:
        return jnp.zeros(len(self.plant.outputs)), jnp.zeros(())

    def statistic(
        self, memory: _Memory, white: Float[Array, " outputs"], measured: Bool[Array, " outputs"]
    ) -> tuple[_Memory, Scalar]:
        average, last = memory
        average = jnp.where(measured, average + self._weight * (white - average), average)
        unit = average * jnp.sqrt((2 - self._weight) / self._weight)
        statistic = jnp.where(jnp.any(measured), surprise(unit, measured), last)
        return (average, statistic), statistic
