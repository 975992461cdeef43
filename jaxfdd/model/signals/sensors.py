"""What a reading says, if its sensor saturates, has a coarse step or reports its own accuracy.

Such a reading says that the noisy output lies in an interval. Given the prediction, the output then has a truncated
normal distribution, and a filter takes over its mean and variance (Curry, 1970).
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.core.state_space import StateSpace
from jaxfdd.model.signals.angles import wrapped_outputs
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.linalg import diagonal_matrix
from jaxfdd.numerics.truncated import EDGE, truncated_normal

# A logger that keeps single precision writes a limit wrong by up to this share.
_LIMIT_ROUNDING = 2e-7


def checked_steps(given: object, outputs: Sequence[str]) -> dict[str, Scalar]:
    """The `resolution` of a plant."""
    steps = checks.per_name(checks.by_name(given, "resolution"), outputs, "output in resolution:")
    return {name: checks.stored(checks.positive(step, f"The resolution of {name}")) for name, step in steps.items()}


def checked_accuracy(given: object, outputs: Sequence[str], inputs: Sequence[str]) -> dict[str, str]:
    """The `accuracy` of a plant."""
    columns = checks.by_name(given, "accuracy")
    for output, column in columns.items():
        position(output, outputs, "output in accuracy:")
        if not isinstance(column, str) or column not in inputs:
            raise InputError(
                f"accuracy[{output!r}] must name the input that holds its standard deviation, but is {column!r:.60}. "
                "Add that column to inputs. A noise that never changes belongs in R."
            )
    return columns


def per_output(plant: StateSpace, values: Mapping[str, ArrayLike | None], otherwise: float) -> Float[Array, " outputs"]:
    """`values` in the order of the outputs."""
    given = (values.get(name) for name in plant.outputs)
    return jnp.array([otherwise if value is None else value for value in given], dtype=float)


def sensor_range(plant: StateSpace) -> tuple[Float[Array, " outputs"], Float[Array, " outputs"]]:
    """The lowest and the highest reading of each output."""
    low, high = ({name: pair[side] for name, pair in plant.saturation.items()} for side in (0, 1))
    return per_output(plant, low, -np.inf), per_output(plant, high, np.inf)


def at_limits(
    plant: StateSpace, y: Float[Array, " outputs"]
) -> tuple[Bool[Array, " outputs"], Bool[Array, " outputs"]]:
    """Whether each reading is at the lower, and at the upper end of its range."""
    (low, high), slack = sensor_range(plant), _LIMIT_ROUNDING * jnp.abs(y)
    return y - slack <= low, y + slack >= high


def is_coarse(plant: StateSpace) -> bool:
    """Whether any reading can stand for an interval."""
    return bool(plant.saturation or plant.resolution)


def reported_accuracy(plant: StateSpace, u: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
    """The standard deviation that each sensor reports in this row, or zero."""
    return per_output(plant, {name: u[plant.inputs.index(column)] for name, column in plant.accuracy.items()}, 0)


def usable_inputs(
    plant: StateSpace, u: Float[Array, " inputs"], y: Float[Array, " outputs"] | None = None
) -> Float[Array, " inputs"]:
    """`u`, with zero for an accuracy that is missing where no reading in `y` needs it."""
    for column in dict.fromkeys(plant.accuracy.values()):
        served = np.array([plant.accuracy.get(name) == column for name in plant.outputs])
        idle = True if y is None else jnp.all(jnp.isnan(y) | ~served)
        u = jnp.where(idle & (np.arange(len(u)) == plant.inputs.index(column)) & ~jnp.isfinite(u), 0, u)
    return u


def sensor_noise(plant: StateSpace, u: Float[Array, " inputs"]) -> Float[Array, "outputs outputs"]:
    """The covariance of the noise on a row's outputs, before they are rounded or cut off."""
    noise = checks.square(plant.R, len(plant.outputs))
    return noise + diagonal_matrix(reported_accuracy(plant, u) ** 2) if plant.accuracy else noise


def as_read(plant: StateSpace, noisy: Float[Array, " outputs"]) -> Float[Array, " outputs"]:
    """The readings that the sensors give of these outputs."""
    y = noisy
    if plant.resolution:
        step = per_output(plant, plant.resolution, 0)
        y = jnp.where(step > 0, step * jnp.round(y / jnp.where(step > 0, step, 1)), y)
    y = wrapped_outputs(plant, y)
    return jnp.clip(y, *sensor_range(plant)) if plant.saturation else y


def residual(
    plant: StateSpace, y: Float[Array, " outputs"], expected: Float[Array, " outputs"]
) -> Float[Array, " outputs"]:
    """Readings less `expected`. It is zero where both are beyond the same limit."""
    if not plant.saturation:
        return wrapped_outputs(plant, y - expected)
    low, high = at_limits(plant, y)
    return jnp.where((low & (expected < y)) | (high & (expected > y)), 0, wrapped_outputs(plant, y - expected))


class ReadingMoments(NamedTuple):
    """What each reading says of its output, in standard deviations of the prediction."""

    shift: Float[Array, " outputs"]  # The mean. For an ordinary sensor, the innovation.
    blur: Float[
        Array, " outputs"
    ]  # The variance that is left: zero for an ordinary sensor, and one if the reading says nothing.
    log_density: Float[Array, " outputs"]  # In the output's own units, or the log probability for a reading at a limit.


def weigh_readings(
    plant: StateSpace,
    y: Float[Array, " outputs"],
    expected: Float[Array, " outputs"],
    variance: Float[Array, " outputs"],
) -> ReadingMoments:
    """Each reading by itself, against a prediction of this mean and variance. NaN is taken as a perfect match."""
    y, deviation = jnp.where(jnp.isnan(y), expected, y), jnp.sqrt(variance)
    centre = wrapped_outputs(plant, y - expected) / deviation
    if not is_coarse(plant):
        return ReadingMoments(centre, jnp.zeros_like(centre), -(centre**2 + jnp.log(2 * np.pi * variance)) / 2)
    width, log_unit = per_output(plant, plant.resolution, 0) / deviation, -jnp.log(deviation)
    if plant.saturation:
        (below, above), (low, high) = at_limits(plant, y), sensor_range(plant)
        cut, outwards = below | above, jnp.where(below, -1, 1)
        edge = outwards * (jnp.where(below, low, jnp.where(above, high, y)) - expected) / deviation - width / 2
        edge = jnp.maximum(edge, -EDGE)
        length = 2 * EDGE + jnp.maximum(-edge, 0)
        centre, width = jnp.where(cut, outwards * (edge + length / 2), centre), jnp.where(cut, length, width)
        log_unit = jnp.where(cut, jnp.log(length), log_unit)
    within = truncated_normal(centre, width)
    return ReadingMoments(within.mean, within.variance, within.log_density + log_unit)
