"""Detectors: tests on a filter's innovations that say whether something is wrong, but not what.

They need no list of faults and have no dead zone. Their statistic is the *surprise* -ln P(χ² > value), with as many
degrees of freedom as the row has measurements, so one threshold serves rows with and without missing channels.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfdd.detectors.run_length import ewma_threshold
from jaxfdd.errors import InputError
from jaxfdd.filters.wrapping import Wrapper, require_block, require_fields
from jaxfdd.model import checks
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.monitor import DEFAULT_QUIET_ROWS
from jaxfdd.numerics.chi_square import surprise
from jaxfdd.numerics.linalg import inverse_cholesky
from jaxfdd.running.block import Block, row_step

DEFAULT_AVERAGED_ROWS = 10
_MOST_AVERAGED_ROWS = 10_000


class DetectorState(NamedTuple):
    """What a detector carries from row to row."""

    filter: Any
    memory: Any


class Detection(NamedTuple):
    """A detector's output for one row.

    Attributes:
        alarm: whether `statistic` is above the threshold. A failed run keeps it set.
        statistic: the detector's measure of evidence; NaN once the run has failed.
        dof: how many channels were measured.
        estimate: the filter's own output.
        status: the filter's: zero, or the `Status` of the first failure.
    """

    alarm: Array
    statistic: Array
    dof: Array
    estimate: Any
    status: Array


class Detector(Wrapper):
    """Runs a filter, whitens its innovations and compares a statistic of them with a threshold.

    A subclass supplies `_weigh`, and `_blank` if it remembers earlier rows.
    """

    threshold: Array

    def _blank(self) -> Any:
        """The memory before the first row."""
        return ()

    @abc.abstractmethod
    def _weigh(self, memory: Any, white: Array, measured: Array) -> tuple[Any, Array]:
        """The next memory and the statistic. `white` is unit normal on a healthy plant, and 0 where not `measured`."""

    def _standardise(self, innovation: Array, cov: Array) -> Array:
        """The innovation as the unit normals that `_weigh` takes. By default they are independent."""
        return inverse_cholesky(cov)[0] @ innovation

    def _report(self, detection: Detection, memory: Any) -> Any:
        """The row's output, for a subclass that has more to say than `detection`."""
        return detection

    def init(self) -> DetectorState:
        return DetectorState(self.filter.init(), self._blank())

    @row_step
    def step(self, state: DetectorState, y: Array, u: Array, t: Array | None) -> tuple[DetectorState, Any]:
        inner, estimate = self.filter.step(state.filter, y, u, t)
        require_fields(estimate, ("innovation", "innovation_cov", "status"), self.filter, "A detector")
        measured, failed = ~jnp.isnan(y), estimate.status != 0
        cov = jnp.where(measured[:, None] & measured[None, :], estimate.innovation_cov, np.eye(len(y)))
        white = self._standardise(jnp.where(measured, estimate.innovation, 0), cov)
        memory, statistic = self._weigh(state.memory, white, measured)
        statistic = jnp.where(failed, np.nan, statistic)
        alarm, dof = ~(statistic <= self.threshold), jnp.sum(measured, dtype=jnp.int32)
        detection = Detection(alarm, statistic, dof, estimate, estimate.status)
        return DetectorState(inner, memory), self._report(detection, memory)


class ChiSquare(Detector):
    """Tests each row by itself: is νᵀ S⁻¹ ν too large for a chi-square variable? (Mehra and Peschon, 1971.)

    The quickest on a large jump, and nearly blind to anything below the noise. A healthy row alarms with the
    probability e^-threshold exactly, so threshold = ln(false_alarm_time / dt). A row without measurements never does.

    Args:
        filter: any filter block, such as `EKF(plant)`.
        false_alarm_time: the mean time between false alarms on a plant that matches its model; by default 10⁷ rows.
        threshold: the surprise itself, in place of `false_alarm_time`.
    """

    def __init__(self, filter: Block, *, false_alarm_time: float | None = None, threshold: Any = None) -> None:
        self.filter = require_block(filter, "A detector")
        self.threshold = _threshold(filter.plant, false_alarm_time, threshold, math.log)

    def _weigh(self, memory: Any, white: Array, measured: Array) -> tuple[Any, Array]:
        return memory, surprise(white, measured)


class EWMA(Detector):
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

    _weight: Array

    def __init__(
        self,
        filter: Block,
        *,
        time_constant: Any = None,
        false_alarm_time: float | None = None,
        threshold: Any = None,
    ) -> None:
        self.filter, plant = require_block(filter, "A detector"), filter.plant
        span: Any = DEFAULT_AVERAGED_ROWS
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
        self.threshold = _threshold(plant, false_alarm_time, threshold, for_rows)

    def _blank(self) -> tuple[Array, Array]:
        return jnp.zeros(len(self.plant.outputs)), jnp.zeros(())

    def _weigh(self, memory: Any, white: Array, measured: Array) -> tuple[Any, Array]:
        average, last = memory
        average = jnp.where(measured, average + self._weight * (white - average), average)
        unit = average * jnp.sqrt((2 - self._weight) / self._weight)
        statistic = jnp.where(jnp.any(measured), surprise(unit, measured), last)
        return (average, statistic), statistic


def _threshold(plant: Plant, false_alarm_time: Any, threshold: Any, for_rows: Callable[[float], float]) -> Array:
    at_most_one(false_alarm_time=false_alarm_time, threshold=threshold)
    if threshold is None:
        threshold = for_rows(quiet_rows(false_alarm_time, plant))
    return checks.stored(checks.positive(threshold, "threshold"))


def at_most_one(**settings: Any) -> None:
    """Refuse more than one of the `settings` that each fix a threshold."""
    given = [name for name, value in settings.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"Give {given[0]} or {given[1]}, not both: one follows from the other.")


def quiet_rows(false_alarm_time: Any, plant: Plant) -> float:
    """A mean time between false alarms, checked, in rows. None gives the default."""
    if false_alarm_time is None:
        return DEFAULT_QUIET_ROWS
    rows = float(checks.duration(false_alarm_time, plant.time_unit, "false_alarm_time")) / plant.dt
    if rows <= 1:
        raise InputError(f"false_alarm_time must be longer than one row (dt = {plant.dt:g}), not {rows * plant.dt:g}.")
    return rows
