"""How much fit it costs to keep all faults within their dead zones at once. Equation 12 of docs/theory.md.

For sizes f with the covariance P, that is the least ½ (f - g)ᵀ P⁻¹ (f - g) over the box |g| ≤ m. Two faults that look
alike can each be as uncertain as their zones are wide while their sum is known to be far outside, so testing each alone
will not do. By duality, any vector λ gives the lower bound λᵀf - mᵀ|λ| - ½ λᵀ P λ, so an early stop raises no alarm.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.linalg import diagonal, eps_of, inverse_cholesky

# The active set is found within so many rounds in at least 19 of 20 random problems of four faults.
_ROUNDS = 4


def joint_excess(
    mean: Float[Array, " candidates"],
    cov: Float[Array, "candidates candidates"],
    zones: Float[Array, " candidates"],
    tested: Bool[Array, " candidates"],
) -> Scalar:
    """The cost for the `tested` faults, with the others left free, by a primal-dual active-set method."""
    tested &= diagonal(cov) > 0
    scale = jnp.where(tested, lax.rsqrt(jnp.where(tested, diagonal(cov), 1)), 0)
    mean, zones, identity = mean * scale, zones * scale, np.eye(len(mean))
    # Exact twins have a singular covariance.
    cov = cov * scale[:, None] * scale[None, :] + 100 * eps_of(cov) * identity

    def improve(multipliers: Array, _: None) -> tuple[Array, Array]:
        """Hold the faults that are outside, or press on an edge, at that edge; the others follow."""
        free_size = mean - cov @ multipliers + multipliers
        held = tested & (jnp.abs(free_size) > zones)
        root = inverse_cholesky(jnp.where(held[:, None] & held[None, :], cov, identity))[0]
        multipliers = root.T @ (root @ jnp.where(held, mean - jnp.sign(free_size) * zones, 0))
        gain = multipliers @ mean - jnp.abs(multipliers) @ zones
        # The best multiple of λ, which is one at the solution.
        return multipliers, jnp.where(gain > 0, gain**2 / (2 * multipliers @ cov @ multipliers), 0)

    return jnp.max(lax.scan(improve, jnp.zeros_like(mean), length=_ROUNDS)[1])
