"""Factorisations and solves for small matrices.

LAPACK would do these with one library call per run, and refuses singular matrices. Written as array
arithmetic they vectorise across runs, accept zero variances and have finite derivatives there. No
absolute tolerance appears anywhere, so rescaling a state rescales the results and changes nothing else.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree, Shaped

from jaxfdd.numerics.arrays import AnyArray

# Unrolled code grows with the square of the size; past this, a loop compiles faster and runs as fast.
LARGEST_UNROLLED = 8


def symmetric(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The symmetric part, which removes the asymmetry that rounding leaves in a covariance."""
    return (matrix + matrix.T) / 2


def mirrored(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The symmetric matrix with the same upper triangle. Generated code then never computes the lower one."""
    return jnp.where(np.tri(len(matrix), k=-1, dtype=bool), matrix.T, matrix)


def diagonal(matrix: Shaped[Array, "size size"]) -> Shaped[Array, " size"]:
    """The diagonal, taken without a gather, which would not vectorise across runs."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def diagonal_matrix(entries: Shaped[Array, " size"]) -> Shaped[Array, "size size"]:
    """The square matrix with `entries` on its diagonal."""
    return jnp.where(np.eye(len(entries), dtype=bool), entries[None, :], 0)


def eps_of(array: Float[AnyArray, "..."]) -> float:
    """The relative size below which a difference of such numbers is taken for rounding error."""
    return float(jnp.finfo(array.dtype).eps)


def cholesky(matrix: Float[Array, "size size"]) -> tuple[Float[Array, "size size"], Float[Array, " size"]]:
    """A lower-triangular L with L Lᵀ = `matrix`, and the pivots (the squares of L's diagonal).

    The matrix may be singular: a pivot that has cancelled to rounding error gives a zero column. The
    pivots come back as computed, so that a clearly negative one can be reported.
    """
    size = len(matrix)
    index = np.arange(size)

    def scaled(column: Array, pivot: Array, variance: Array, j: Array | int) -> Array:
        usable = pivot > size * eps_of(matrix) * variance
        return jnp.where(usable & (index >= j), column * lax.rsqrt(jnp.where(usable, pivot, 1)), 0)

    if size <= LARGEST_UNROLLED:
        columns: list[Array] = []
        pivots = []
        for j in range(size):
            column = matrix[j]
            for earlier in columns:
                column = column - earlier * earlier[j]
            pivots.append(column[j])
            columns.append(scaled(column, column[j], matrix[j, j], j))
        return jnp.stack(columns, axis=1), jnp.stack(pivots)

    def eliminate(rest: Array, at: tuple[Array, Array]) -> tuple[Array, PyTree[Array]]:
        j, variance = at
        row = lax.dynamic_index_in_dim(rest, j, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, j, keepdims=False)
        column = scaled(row, pivot, variance, j)
        return rest - column[:, None] * column[None, :], (column, pivot)

    _, (transposed, all_pivots) = lax.scan(eliminate, matrix, (jnp.arange(size), diagonal(matrix)))
    return transposed.T, all_pivots


def substituted(
    triangle: Float[Array, "size size"],
    right: Float[Array, "size columns"],
    *,
    lower: bool = True,
    unit_diagonal: bool = False,
) -> Float[Array, "size columns"]:
    """X with `triangle` X = `right`, a row at a time.

    From about 32 rows on, BLAS would share this among threads. On a busy machine they wait twenty times as long for
    each other as the work takes.
    """
    places = jnp.arange(len(triangle))

    def eliminate(rest: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        j, column = at
        solved = lax.dynamic_index_in_dim(rest, j, keepdims=False)
        solved = solved if unit_diagonal else solved / lax.dynamic_index_in_dim(column, j, keepdims=False)
        return rest - jnp.where(places > j if lower else places < j, column, 0)[:, None] * solved[None, :], solved

    return lax.scan(eliminate, right, (places, triangle.T), reverse=not lower)[1]


def inverse_cholesky(matrix: Float[Array, "size size"]) -> tuple[Float[Array, "size size"], Float[Array, " size"]]:
    """A lower-triangular W with W `matrix` Wᵀ = I, and the pivots, whose product is the determinant.

    W turns a vector of that covariance into independent unit normals, and Wᵀ W is the inverse. The matrix
    is positive definite if and only if every pivot is positive; otherwise W is not finite.
    """
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size > LARGEST_UNROLLED:
        lower, all_pivots = cholesky(matrix)
        return substituted(lower, identity), all_pivots
    # Gaussian elimination on [matrix | I] leaves [Lᵀ | L⁻¹].
    beside = jnp.concatenate([matrix, identity], axis=1)
    rows: list[Array] = []
    pivots = []
    for j in range(size):
        row = beside[j]
        for earlier in rows:
            row = row - earlier * earlier[j]
        pivots.append(row[j])
        rows.append(row * lax.rsqrt(row[j]))
    return jnp.stack(rows)[:, size:], jnp.stack(pivots)
