"""Symptoms: numbers from the local filters, each reduced to high, low or quiet."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfdd.detectors.local_filters import LocalRow
from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.numerics.arrays import Flag, Scalar


class SymptomState(NamedTuple):
    """What a symptom carries from row to row."""

    average: Scalar  # NaN until there has been a value.
    peak: Scalar  # The largest excursion that is still held, or zero.
    passed: Scalar  # When the threshold was last passed.


class Symptom(eqx.Module):
    """A residual that is near zero on a healthy plant, and shows when its magnitude passes `threshold`.

    Args:
        residual: a JAX function from a row to one number. The row has `logged(column)`, `estimate(filter, state)`,
            `innovation(filter, output)`, in standard deviations, and `output(filter)`. Where the result is not
            finite, as when a reading is missing, the symptom keeps its last value.
        threshold: in the residual's units.
        time_constant: of a moving average that starts at zero, at one row per dt. By default there is none.
        hold: how long its largest value keeps showing after it has fallen back, for a fault that is visible only
            at its onset. `math.inf` is for ever.
        after: the time from the first row for which it is ignored, while the filters settle.

    Attributes:
        threshold: as an array.
    """

    residual: Callable[[LocalRow], ArrayLike] = eqx.field(static=True)
    threshold: Scalar
    time_constant: Scalar
    hold: Scalar
    after: Scalar

    def __init__(
        self,
        residual: Callable[[LocalRow], ArrayLike],
        threshold: ArrayLike,
        *,
        time_constant: ArrayLike = 0.0,
        hold: ArrayLike = 0.0,
        after: ArrayLike = 0.0,
    ) -> None:
        if not callable(residual):
            raise InputError(
                f"A symptom needs a function, such as lambda row: row.logged('flow') - 1, not {residual!r:.80}."
            )
        self.residual = residual
        self.threshold = checks.stored(checks.positive(threshold, "A symptom's threshold"))
        self.time_constant = checks.stored(checks.positive(time_constant, "time_constant", or_zero=True))
        forever = isinstance(hold, float) and hold == math.inf
        self.hold = checks.stored(hold if forever else checks.positive(hold, "hold", or_zero=True))
        self.after = checks.stored(checks.positive(after, "after", or_zero=True))


def no_symptom() -> SymptomState:
    """The state before the first row."""
    return SymptomState(jnp.asarray(np.nan, dtype=float), jnp.zeros(()), jnp.zeros(()))


def update_symptom(
    symptom: Symptom, state: SymptomState, residual: Scalar, age: Scalar, dt: float
) -> tuple[SymptomState, Scalar]:
    """The next state and the value to hold against the threshold, `age` after the first row."""
    usable = jnp.isfinite(residual) & has_lasted(age, symptom.after, dt)
    averaged = symptom.time_constant > 0
    weight = jnp.where(averaged, -jnp.expm1(-dt / jnp.where(averaged, symptom.time_constant, 1)), 1)
    last = jnp.where(jnp.isnan(state.average), 0, state.average)
    average = jnp.where(usable, (1 - weight) * last + weight * jnp.where(usable, residual, 0), state.average)
    beyond = jnp.abs(average) > symptom.threshold
    peak = jnp.where(has_lasted(age - state.passed, symptom.hold, dt), 0, state.peak)
    peak = jnp.where(beyond & (jnp.abs(average) > jnp.abs(peak)), average, peak)
    return SymptomState(average, peak, jnp.where(beyond, age, state.passed)), jnp.where(peak == 0, average, peak)


def has_lasted(elapsed: Scalar, span: Scalar, dt: float) -> Flag:
    """Whether `elapsed` has reached `span`, to the nearest row, so that rounding cannot decide it."""
    return elapsed + dt / 2 > span
