"""Combining Gaussian estimates whose covariances may be singular, without inverting any of them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfdd.numerics.arrays import AnyArray
from jaxfdd.numerics.linalg import diagonal, eps_of, inverse_cholesky, symmetric


def combine(
    means: Float[Array, "estimates size"],
    covs: Float[Array, "estimates size size"],
    weights: Float[Array, " estimates"],
    compared: Bool[AnyArray, " size"],
) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
    """The mean and covariance given by P⁻¹ = Σ wⱼ Pⱼ⁻¹ and P⁻¹ x = Σ wⱼ Pⱼ⁻¹ xⱼ, or by their limit if singular.

    Each estimate in turn corrects the result so far as a measurement of the state would: K = A (A + B)⁻. An
    estimate of weight zero is skipped. States that are not `compared` follow the others by their correlation.
    """
    both = compared[:, None] & compared[None, :]

    def absorb(so_far: tuple[Array, ...], new: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        (mean, cov, begun), (other_mean, other_cov, used) = so_far, new
        whitening = _singular_inverse_cholesky(jnp.where(both, cov + other_cov, 0))
        gain = (cov @ whitening.T) @ whitening
        half = cov - gain @ cov
        merged = mean + gain @ (other_mean - mean), symmetric(half - (half - gain @ other_cov) @ gain.T)
        mean, cov = (
            jnp.where(used, jnp.where(begun, together, alone), old)
            for together, alone, old in zip(merged, (other_mean, other_cov), (mean, cov), strict=True)
        )
        return (mean, cov, begun | used), None

    used = weights > 0
    estimates = means, covs / jnp.where(used, weights, 1)[:, None, None], used
    mean, cov, _ = lax.scan(absorb, tuple(part[0] for part in estimates), tuple(part[1:] for part in estimates))[0]
    return mean, jnp.where(np.eye(len(mean), dtype=bool) & (cov < 0), 0, cov)


def masked_whitener(cov: Float[Array, "size size"], kept: Bool[Array, " size"]) -> Float[Array, "size size"]:
    """The inverse Cholesky factor of the `kept` channels, with zero rows and columns for the others."""
    both = kept[:, None] & kept[None, :]
    return jnp.where(both, inverse_cholesky(jnp.where(both, cov, np.eye(len(cov))))[0], 0)


def _singular_inverse_cholesky(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """W for which Wᵀ W is a generalised inverse. A pivot that has cancelled to rounding error gives a zero row."""
    size = len(matrix)

    def eliminate(rest: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        j, variance = at
        row = lax.dynamic_index_in_dim(rest, j, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, j, keepdims=False)
        usable = (pivot > size * eps_of(matrix) * variance) & (variance > 0)
        row = jnp.where(usable, row * lax.rsqrt(jnp.where(usable, pivot, 1)), 0)
        return rest - row[:size, None] * row[None, :], row[size:]

    beside = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return lax.scan(eliminate, beside, (jnp.arange(size), diagonal(matrix)))[1]


def new_components(
    columns: Float[Array, "size count"], vector: Float[Array, " size"]
) -> tuple[Float[Array, " count"], Bool[Array, " count"]]:
    """Gram-Schmidt: the length of `vector` along what each column adds to those before it, and if it adds anything."""

    def remove(rest: Array, at: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        j, original = at
        column = lax.dynamic_index_in_dim(rest, j, keepdims=False)
        squared = jnp.sum(column**2)
        new = squared > eps_of(columns) * original
        direction = jnp.where(new, column * lax.rsqrt(jnp.where(new, squared, 1)), 0)
        lengths = rest @ direction
        return rest - lengths[:, None] * direction[None, :], (lengths[-1], new)

    stacked = jnp.concatenate([columns.T, vector[None, :]])
    return lax.scan(remove, stacked, (jnp.arange(columns.shape[1]), jnp.sum(columns**2, axis=0)))[1]
