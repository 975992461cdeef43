"""A cause that no declared fault stands for: a constant input to one state's equation, or an offset of one output.

Any state could be the one, so the filter does not carry them. Each hypothesis estimates its own beside the filter, by
Friedland's (1969) separation of a bias: equation 11 of docs/theory.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfdd.filters.gaussian import Correction, Prediction
from jaxfdd.model.plant import Plant
from jaxfdd.model.structure import layout_of
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.running.clock import Gap


class Undeclared(NamedTuple):
    """All zero in a hypothesis that assumes no such cause. Its size is counted in its own dead zones."""

    effect: Float[Array, "*hypotheses signals"]  # What it adds to each state in one dt, then to each output.
    direction: Float[Array, "*hypotheses signals"]  # The effect of a unit size; zero but in one entry.
    size: Float[Array, "*hypotheses"]
    variance: Float[Array, "*hypotheses"]
    sensitivity: Float[Array, "*hypotheses states"]  # The filter's error for a unit error in the size.


def no_cause(physical: int, outputs: int, states: int) -> Undeclared:
    """For a filter of so many `states`."""
    nothing, zero = jnp.zeros(physical + outputs), jnp.zeros(())
    return Undeclared(nothing, nothing, zero, zero, jnp.zeros(states))


def predict(cause: Undeclared, plant: Plant, prediction: Prediction, gap: Gap) -> tuple[Undeclared, Prediction]:
    """Add the cause's effect across `gap` to the filter's `prediction`."""
    physical, belief = len(prediction.jacobian), prediction.belief
    mean = plant.clip(belief.mean + jnp.pad(cause.effect[:physical] * gap.spans, (0, len(belief.mean) - physical)))
    moved = prediction.jacobian @ cause.sensitivity + cause.direction[:physical] * gap.spans
    carried = layout_of(plant).carry(cause.sensitivity[physical:], gap.spans * plant.dt)
    # The first row's Jacobian is a placeholder, and need not be finite.
    sensitivity = jnp.where(cause.variance > 0, jnp.concatenate([moved, carried]), 0)
    return cause._replace(sensitivity=sensitivity), prediction._replace(belief=belief._replace(mean=mean))


def correct(cause: Undeclared, correction: Correction) -> tuple[Undeclared, Correction, Scalar]:
    """Estimate the size anew. Returns the correction with what is then left, and what the new size costs in fit."""
    offset = cause.direction[-len(correction.white) :]
    signature = correction.whitening @ (correction.jacobian @ cause.sensitivity + offset)
    widening = 1 + cause.variance * jnp.sum(signature**2)
    correlation = jnp.sum(signature * correction.white) / widening
    change, sensitivity = cause.variance * correlation, cause.sensitivity - correction.white_gain @ signature
    belief = correction.belief._replace(mean=correction.belief.mean + sensitivity * change)
    cause = Undeclared(
        cause.effect + cause.direction * change,
        cause.direction,
        cause.size + change,
        cause.variance / widening,
        sensitivity,
    )
    left = correction._replace(belief=belief, white=correction.white - signature * change)
    return cause, left, (change * correlation + jnp.log(widening)) / 2
