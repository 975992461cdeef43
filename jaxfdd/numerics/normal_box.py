"""The probability that a normal vector lies in a box around its mean."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, ndtr, ndtri
from jaxtyping import Bool, Float

from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.linalg import cholesky, diagonal, eps_of

# Gauss-Legendre nodes per axis, by the number of axes. With more axes a product rule would be too large.
_NODES = {1: 32, 2: 20, 3: 10}
_SCATTERED_POINTS = 2048


def box_probability(
    half_widths: Float[Array, " size"],
    cov: Float[Array, "size size"],
    counted: Bool[Array, " size"],
    *,
    independent: bool = False,
) -> Scalar:
    """P(|z[i]| ≤ half_widths[i] for every `counted` i), where z ~ N(0, cov).

    `independent` promises a diagonal `cov`, for which this is a product of error functions. Otherwise it is
    Genz's (1992) separation of variables: with z = L e, each e[i] is confined to an interval that depends on the
    earlier ones, which leaves a smooth integral over the unit cube. Its points are fixed, so the result is
    repeatable and differentiable.
    """
    size = len(half_widths)
    half_widths = jnp.where(counted, half_widths, 1)
    if independent or size == 1:
        shares = jnp.where(counted, erf(half_widths / jnp.sqrt(2 * diagonal(cov))), 1)
        return functools.reduce(jnp.multiply, [shares[i] for i in range(size)])
    # An entry that does not count is made independent of the rest, which is the same as integrating it out.
    root = cholesky(jnp.where(counted[:, None] & counted[None, :], cov, np.eye(size)))[0]
    points, weights = _cube_rule(size - 1)
    mass, shift, margin = jnp.asarray(weights, cov.dtype), jnp.zeros((size, len(weights)), cov.dtype), eps_of(cov)
    for i in range(size):
        low, high = (ndtr((side * half_widths[i] - shift[i]) / root[i, i]) for side in (-1, 1))
        mass = mass * jnp.where(counted[i], high - low, 1)
        if i < size - 1:
            drawn = ndtri(jnp.clip(low + points[i].astype(cov.dtype) * (high - low), margin, 1 - margin))
            shift = shift + root[:, i : i + 1] * drawn[None, :]
    return jnp.sum(mass)


@functools.cache
def _cube_rule(axes: int) -> tuple[Float[np.ndarray, "axes points"], Float[np.ndarray, " points"]]:
    """Points [axes, N] in the unit cube, and weights that sum to one."""
    if axes in _NODES:
        nodes, weights = np.polynomial.legendre.leggauss(_NODES[axes])
        picks = np.array(list(itertools.product(range(len(nodes)), repeat=axes))).T
        return (nodes[picks] + 1) / 2, np.prod(weights[picks] / 2, axis=0)
    # Richtmyer's sequence, folded so that the integrand becomes periodic.
    primes = (n for n in itertools.count(2) if all(n % factor for factor in range(2, n)))
    turns = np.outer(np.sqrt(list(itertools.islice(primes, axes))), np.arange(_SCATTERED_POINTS) + 0.5)
    return np.abs(2 * (turns % 1) - 1), np.full(_SCATTERED_POINTS, 1 / _SCATTERED_POINTS)
