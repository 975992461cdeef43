"""Symptoms: numbers from the local filters, each reduced to high, low or quiet."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfdd.detectors.local_filters import LocalRow
from jaxfdd.errors import InputError
from jaxfdd.model import checks


class SymptomState(NamedTuple):
    """What a symptom carries from row to row."""

    average: Array  # NaN until there has been a value.
    peak: Array  # The largest excursion that is still held, or zero.
    passed: Array  # When the threshold was last passed.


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
    """

    residual: Callable[[LocalRow], Any] = eqx.field(static=True)
    threshold: Array
    time_constant: Array
    hold: Array
    after: Array

    def __init__(
        self,
        residual: Callable[[LocalRow], Any],
        threshold: Any,
        *,
        time_constant: Any = 0.0,
        hold: Any = 0.0,
        after: Any = 0.0,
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


def follow(symptom: Symptom, state: SymptomState, residual: Array, age: Array, dt: float) -> tuple[SymptomState, Array]:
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


def has_lasted(elapsed: Array, span: Array, dt: float) -> Array:
    """Whether `elapsed` has reached `span`, to the nearest row, so that rounding cannot decide it."""
    return elapsed + dt / 2 > span
