"""How far model error inflates the test's scores, by fault and time scale. Equation 15 of docs/theory.md."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model import checks
from jaxfdd.model.calibration.levels import TIME_SCALES
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.glr import on_time_scales
from jaxfdd.numerics.arrays import AnyArray, Scalar


class Inflation(NamedTuple):
    """Factors of at least one, by fault and time scale, or scalars for a plant without `levels`."""

    # κ: the level that a change must pass, over the threshold for white noise.
    level: Float[Array, "faults scales"] | Scalar
    # The same without the margin. It widens the variance of a size.
    size: Float[Array, "faults scales"] | Scalar

    def of_level(self, ages: Float[AnyArray, "*batch #faults"]) -> Float[Array, "*batch faults"] | Scalar:
        """κ for changes of these ages."""
        return _looked_up(self.level, ages)

    def of_size(self, ages: Float[AnyArray, "*batch #faults"]) -> Float[Array, "*batch faults"] | Scalar:
        """The factor on the variance of a size, for changes of these ages."""
        return _looked_up(self.size, ages)


def _looked_up(
    table: Float[Array, "faults scales"] | Scalar, ages: Float[AnyArray, "*batch #faults"]
) -> Float[Array, "*batch faults"] | Scalar:
    if not table.ndim:
        return table
    return jnp.sum(jnp.where(on_time_scales(ages), table.reshape(*[1] * (ages.ndim - 1), *table.shape), 0), axis=-1)


def inflation_of(plant: Plant, alarm_level: Scalar | None, threshold: Scalar) -> Inflation:
    """The factors that make `threshold` the plant's levels, where those are higher."""
    numbers = jnp if checks.is_traced((plant, threshold)) else np
    level = size = threshold if alarm_level is None else alarm_level
    if alarm_level is not None and plant.levels is not None and plant.levels.peaks:
        known = plant.levels.peaks
        highest = numbers.maximum(numbers.max(numbers.array(list(known.values()))), np.finfo(np.float32).tiny)
        size = numbers.array([known.get(name, highest * np.ones(TIME_SCALES)) for name in plant.fault_names])
        level = numbers.asarray(alarm_level) * size / highest
    return Inflation(*(checks.stored(numbers.maximum(1, numbers.divide(part, threshold))) for part in (level, size)))
