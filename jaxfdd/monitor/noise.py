"""Noise as real plants have it: a level that moves, and heavy tails. Equations 2 and 3 of docs/theory.md.

Both act on the weight that a row has as evidence. The filter's gain stays as it was tuned.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.filters.gaussian import Correction
from jaxfdd.numerics.arrays import Scalar

# A row counts as at most this many times the level, so that a step or a glitch hardly raises it.
_CLIPPED_AT = 9.0
# The average of Gaussian noise strays by about this much (over two standard deviations at the default memory).
DEAD_BAND = 0.5


class NoiseTracker(NamedTuple):
    """The recent variance of each whitened innovation."""

    variance: Float[Array, " outputs"]
    last: Float[Array, " outputs"]  # The latest whitened innovation.

    def level(self, least: Scalar | float) -> Float[Array, " outputs"]:
        """The multiple of the model's variance that is in use: one, unless the rows clearly show another."""
        return jnp.maximum(jnp.clip(self.variance * (1 + DEAD_BAND), least, 1), self.variance - DEAD_BAND)


def start_tracker(level: Float[Array, " outputs"]) -> NoiseTracker:
    """A tracker that assumes `level` until the rows show otherwise."""
    return NoiseTracker(jnp.where(level > 1, level + DEAD_BAND, 1), jnp.zeros_like(level))


def track(tracker: NoiseTracker, correction: Correction, memory: Scalar) -> NoiseTracker:
    """Equation 2. Successive differences are used, since a fault shifts the innovations and is no noise."""
    white, measured = correction.white, shows_noise(correction)
    latest = jnp.minimum((white - tracker.last) ** 2 / 2, _CLIPPED_AT * tracker.level(1))
    variance = tracker.variance + (latest - tracker.variance) / memory
    return NoiseTracker(jnp.where(measured, variance, tracker.variance), jnp.where(measured, white, tracker.last))


def shows_noise(correction: Correction) -> Bool[Array, " outputs"]:
    """Whether each output was measured, and not so coarsely that its noise is hidden."""
    measured = ~jnp.isnan(correction.innovation)
    return measured if correction.blur is None else measured & (correction.blur < 0.5)


def weights(
    white: Float[Array, " outputs"], level: Float[Array, " outputs"], knee: Scalar | None
) -> Float[Array, " outputs"]:
    """Equation 3: what stands in for the inverse variance of each whitened innovation."""
    if knee is None:
        return 1 / level
    edge = knee * jnp.sqrt(level)
    return edge / jnp.maximum(jnp.abs(white), edge) / level


def misfit(white: Float[Array, " outputs"], level: Float[Array, " outputs"], knee: Scalar | None) -> Scalar:
    """What a row's innovations take from a log-likelihood."""
    return jnp.sum(weights(white, level, knee) * white**2) / 2


def level_of_sizes(
    level: Float[Array, " outputs"], read_by: Bool[Array, "outputs candidates"]
) -> Float[Array, " candidates"]:
    """The factor on each size's variance: the mean level, or that of an output that reads the cause directly."""
    return jnp.maximum(jnp.maximum(1, jnp.mean(level)), jnp.max(jnp.where(read_by, level[:, None], 0), axis=0))
