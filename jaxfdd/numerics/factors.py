"""A covariance as L D Lᵀ, which holds twice as many orders of magnitude as the matrix does.

The factors say that x = L ξ, where the *sources* ξ are independent and have the variances D. A narrow direction is
then a number of its own, and no difference of large ones. No square root is taken, so a variance of zero keeps its
derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.numerics.linalg import LARGEST_UNROLLED, diagonal, eps_of, mirrored, substituted, symmetric


class Factors(NamedTuple):
    """L, which is lower triangular with ones on its diagonal, and the diagonal of D."""

    lower: Float[Array, "*stack size size"]
    variances: Float[Array, "*stack size"]

    def matrix(self) -> Float[Array, "size size"]:
        """L D Lᵀ."""
        return covariance_of(self.lower, self.variances)

    def leading(self, size: int) -> "Factors":
        """Those of the first `size` entries."""
        return Factors(self.lower[:size, :size], self.variances[:size])


class Orthogonalised(NamedTuple):
    """The factors of some variables, and some others as `slopes` on their sources plus an independent `rest`."""

    factors: Factors
    slopes: Float[Array, "others size"]
    rest: Float[Array, "others given"]


def covariance_of(rows: Float[Array, "size given"], variances: Float[Array, " given"]) -> Float[Array, "size size"]:
    """The covariance of `rows` times sources of these `variances`."""
    return mirrored((rows * variances[None, :]) @ rows.T)


def factorise(matrix: Float[Array, "size size"]) -> Factors:
    """The factors of a symmetric matrix. A pivot that is only rounding becomes zero; a plainly negative one stays."""
    size, eps = len(matrix), eps_of(matrix)
    given = jnp.abs(diagonal(matrix))

    def eliminate(rest: tuple[Array, Array], j: Array | int) -> tuple[tuple[Array, Array], PyTree[Array]]:
        left, inverse = rest
        row = _entry(left, j)
        pivot = _entry(row, j)
        # The pivot is the variance of this combination of the entries, and has the rounding of all its terms.
        combination = _entry(inverse, j)
        scale = jnp.sum(combination * given * combination)
        rounding = jnp.where(pivot > 0, size * eps, eps**0.5) * scale + _least(matrix)
        usable = ~(jnp.abs(pivot) < rounding)  # What is not finite is kept too, for the filter to report.
        column = jnp.where(np.arange(size) > j, _ratios(row, pivot, usable), 0)
        rest = left - column[:, None] * row[None, :], inverse - column[:, None] * combination[None, :]
        return rest, (column, jnp.where(usable, pivot, _zeros_with_derivative(pivot)))

    identity = jnp.eye(size, dtype=matrix.dtype)
    _, (columns, pivots) = _sweep(eliminate, (matrix, identity), size)
    return Factors(columns.T + identity, pivots)


def factorise_for_derivatives(matrix: Float[Array, "size size"]) -> tuple[Factors, Float[Array, "size size"]]:
    """Constant factors, and zeros that have the derivative of their sources' covariance.

    The factors of a singular matrix jump when it changes, so they cannot carry its derivative themselves.
    """
    factors = factorise(lax.stop_gradient(matrix))
    inverse = substituted(factors.lower, jnp.eye(len(matrix), dtype=matrix.dtype), unit_diagonal=True)
    return factors, _zeros_with_derivative(inverse @ symmetric(matrix) @ inverse.T)


def orthogonalise(
    rows: Float[Array, "size given"],
    variances: Float[Array, " given"],
    others: Float[Array, "others given"] | None = None,
    *,
    change: Float[Array, "last last"] | None = None,
) -> Orthogonalised:
    """Factor the covariance of `rows` times sources of these `variances`, without forming it.

    This is the modified weighted Gram-Schmidt method (Thornton and Bierman, 1975). Given variances may be negative, as
    a sigma point's weight may. If one of the result is, by more than rounding, it comes back as NaN. A `change`,
    from `factorise_for_derivatives`, is added to the covariance of the last sources.
    """
    size, eps = len(rows), eps_of(rows)
    others = rows[:0] if others is None else others
    scales = jnp.sum(rows * jnp.abs(variances)[None, :] * rows, axis=1)

    def eliminate(rest: tuple[Array, Array], j: Array | int) -> tuple[tuple[Array, Array], PyTree[Array]]:
        rows, others = rest
        row = _entry(rows, j)
        weighted = row * variances
        if change is not None:
            weighted += jnp.pad(change @ row[-len(change) :], (len(row) - len(change), 0))
        products = rows @ weighted
        pivot = _entry(products, j)
        scale = _entry(scales, j)
        # Of a row that the earlier ones explain, only rounding is left. Nothing is regressed on that.
        usable = pivot > (2 * eps) ** 2 * scale + _least(rows)
        column = jnp.where(np.arange(size) > j, _ratios(products, pivot, usable), 0)
        slopes = _ratios(others @ weighted, pivot, usable)
        variance = jnp.where(pivot < -(eps**0.5) * scale, np.nan, jnp.where(pivot < 0, 0, pivot))
        rest = rows - column[:, None] * row[None, :], others - slopes[:, None] * row[None, :]
        return rest, (column, variance, slopes)

    (_, rest), (columns, pivots, slopes) = _sweep(eliminate, (rows, others), size)
    return Orthogonalised(Factors(columns.T + np.eye(size, dtype=rows.dtype), pivots), slopes.T, rest)


@jax.custom_jvp
def _zeros_with_derivative(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Unless a derivative is taken, `values` need not even be computed."""
    # Plain zeros would lack the axis that `vmap` gives their derivative, which JAX cannot reconcile.
    return jnp.where(False, values, 0)


_zeros_with_derivative.defjvp(lambda primals, tangents: (_zeros_with_derivative(*primals), tangents[0]))


def _least(array: Float[Array, "..."]) -> float:
    """Below this, the terms of a sum may have underflowed."""
    return float(jnp.finfo(array.dtype).tiny) / eps_of(array)


def _ratios(values: Float[Array, " count"], pivot: Scalar, usable: Flag) -> Float[Array, " count"]:
    """`values / pivot`, or zeros. Both are scaled first, since the derivative would square a tiny pivot."""
    pivot = jnp.where(usable, pivot, 1)
    scale = lax.stop_gradient(1 / pivot)
    return jnp.where(usable, (values * scale) / (pivot * scale), 0)


def _entry(array: Array, j: Array | int) -> Array:
    return array[j] if isinstance(j, int) else lax.dynamic_index_in_dim(array, j, keepdims=False)


def _sweep(step: Callable[[PyTree, Array | int], PyTree], carried: PyTree, size: int) -> PyTree:
    """`lax.scan` over the numbers below `size`, written out if they are few."""
    if size > LARGEST_UNROLLED:
        return lax.scan(step, carried, jnp.arange(size))
    results = []
    for j in range(size):
        carried, result = step(carried, j)
        results.append(result)
    return carried, jax.tree.map(lambda *parts: jnp.stack(parts), *results)
