"""A correction that holds from a wide P0: the iterated EKF, for the rows on which one tangent will not do.

A filter that linearises a look-up table far from the truth is left with a wrong state and a small variance. It takes
hundreds of rows to recover, and meanwhile its innovations look like a fault.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfdd.filters.gaussian import Belief, Correction, GaussianFilter
from jaxfdd.filters.moments import Linearised
from jaxfdd.model import checks
from jaxfdd.model.signals import sensors
from jaxfdd.model.signals.angles import wrapped_states
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.branches import rarely
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.numerics.linearity import is_affine

# Gauss-Newton needs a few; the rest leave room for steps that are halved.
_ITERATIONS = 10


def relinearised(
    gaussian: GaussianFilter,
    prior: Belief,
    first: Correction,
    y: Float[Array, " outputs"],
    u: Float[Array, " inputs"],
    t: Scalar,
) -> Correction:
    """The `first` correction of `prior`, taken again if the outputs' tangent is off by more than their noise."""
    plant = gaussian.plant
    if not isinstance(gaussian.rule, Linearised) or is_affine(lambda x: plant.observe(x, u, t), prior.mean):
        return first
    u, process = sensors.usable_inputs(plant, u), checks.square(plant.Q, len(prior.mean))
    noise = diagonal(sensors.sensor_noise(plant, u)) + jnp.sum((first.jacobian @ process) * first.jacobian, axis=1)

    def size(errors: Float[Array, " outputs"]) -> Scalar:
        return jnp.sum(jnp.where(jnp.isnan(y), 0, errors) ** 2 / noise)

    def residual(x: Float[Array, " states"]) -> Float[Array, " outputs"]:
        return sensors.residual(plant, y, plant.observe(plant.clip(x), u, t))

    def about(x: Float[Array, " states"]) -> Correction:
        """The correction with the outputs linearised at `x`. Its innovation is that of the tangent there."""
        there = gaussian.correct(prior._replace(mean=x), y, u, t)
        shift = there.jacobian @ (x - prior.mean)
        white = there.white + there.whitening @ shift
        return there._replace(
            belief=there.belief._replace(mean=plant.clip(prior.mean + there.white_gain @ white)),
            innovation=there.innovation + shift,
            log_likelihood=there.log_likelihood + (jnp.sum(there.white**2) - jnp.sum(white**2)) / 2,
            white=white,
        )

    def iterate(carry: tuple[Array, Array, Correction], _: None) -> tuple[tuple[Array, Array, Correction], None]:
        """Gauss-Newton. A step that fits worse, as one past the end of a table does, is halved."""
        x, share = carry[:2]
        correction = about(x)
        trial = x + share * (correction.belief.mean - x)
        better = size(residual(trial)) <= size(residual(x))
        return (jnp.where(better, trial, x), jnp.where(better, 1, share / 2), correction), None

    def again() -> Correction:
        return lax.scan(iterate, (prior.mean, jnp.ones(()), first), length=_ITERATIONS)[0][2]

    moved = wrapped_states(plant, first.belief.mean - prior.mean)
    error = size(residual(first.belief.mean) - sensors.residual(plant, y, first.expected + first.jacobian @ moved))
    # Only uncertainty in the state is resolved in this way. An innovation beyond it is a fault's, or an outlier.
    wide = jnp.any(diagonal(first.innovation_cov) > 2 * noise)
    return rarely(wide & (error > 1), again, first)
