"""Moment rules: how a mean and a covariance are carried through a function y = g(x).

This is all that the EKF, the UKF and the CKF differ in.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.filters.subclasses import require_numeric_fields
from jaxfdd.model import checks
from jaxfdd.numerics.arrays import AnyArray, Flag, Scalar
from jaxfdd.numerics.linalg import cholesky, diagonal, eps_of

VectorFunction = Callable[[Float[Array, " n"]], Float[Array, " m"]]
JosephUpdate = Callable[[Float[Array, "n m"], Float[Array, "m m"]], Float[Array, "n n"]]


class Moments(NamedTuple):
    """What a rule finds out about y = g(x).

    Attributes:
        mean: E y.
        cov: Cov(y).
        cross: Cov(y, x).
        joseph_update: from a gain K and a noise R to Cov(x - K y) + K R Kᵀ, in a form that rounding cannot make
            negative (Bucy and Joseph, 1968). Without it, the filter takes P - K S Kᵀ.
        jacobian: of g at the mean, if the rule had it at hand.
        is_psd: False if the covariance that went in was not positive semi-definite.
    """

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]
    cross: Float[Array, "m n"]
    joseph_update: JosephUpdate | None = None
    jacobian: Float[Array, "m n"] | None = None
    is_psd: Flag | bool = True


class MomentRule(eqx.Module):
    """The base of ways to approximate the moments of a function of a Gaussian, for `GaussianFilter`.

    Subclass it with `transform`, or subclass `SigmaPointRule`. A rule must be exact for affine functions, since the
    filter may take those without it. Settings are fields, as in a `Filter`.
    """

    def __check_init__(self) -> None:
        require_numeric_fields(self)

    @abc.abstractmethod
    def transform(self, function: VectorFunction, mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> Moments:
        """The moments of `function(x)` for x ~ N(mean, cov).

        Args:
            function: a plant's transition or measurement.
            mean: of x.
            cov: of x. It is singular where something is known exactly, as a monitor's absent faults are.

        Returns:
            The `Moments`. Only the first three fields are needed.
        """


def transformed(
    rule: MomentRule, function: VectorFunction, mean: Float[Array, " n"], cov: Float[Array, "n n"]
) -> Moments:
    """`rule.transform`, checked."""
    moments = rule.transform(function, mean, cov)
    if moments.cross.shape != (wanted := (len(moments.mean), len(mean))):
        raise InputError(f"{type(rule).__name__} must give Cov(y, x) the shape {wanted}, not {moments.cross.shape}.")
    return moments


class SigmaPointRule(MomentRule):
    """The base of rules that average over weighted points. Subclass it with `unit_points`."""

    @abc.abstractmethod
    def unit_points(self, size: int) -> tuple[Float[AnyArray, "points size"], Float[AnyArray, " points"]]:
        """Points and weights that stand for a standard normal in `size` dimensions.

        Args:
            size: the number of states, with any that are appended for faults.

        Returns:
            The points, and their weights. These sum to 1, and give the points the mean 0 and the covariance I.
        """

    def transform(self, function: VectorFunction, mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> Moments:
        points, weights = self.unit_points(len(mean))
        _require_standard(type(self).__name__, points, weights, len(mean))
        (root, is_psd), weights = _root(cov), jnp.asarray(weights, mean.dtype)
        offsets = root @ jnp.asarray(points, mean.dtype).T
        values = jax.vmap(function, 1, 1)(mean[:, None] + offsets)
        differences = values - values[:, :1]
        shift = differences @ weights
        return _sampled(values[:, 0] + shift, offsets, differences - shift[:, None], weights[None, :], is_psd)


def _require_standard(name: str, points: AnyArray, weights: AnyArray, size: int) -> None:
    if np.ndim(weights) != 1 or np.shape(points) != (len(weights), size):
        raise InputError(
            f"{name}.unit_points({size}) must give arrays of the shapes [points, {size}] and [points], not "
            f"{list(np.shape(points))} and {list(np.shape(weights))}."
        )
    if checks.is_traced((points, weights)):
        return
    with_ones = np.c_[np.ones(len(weights)), points]
    if not np.allclose(with_ones.T @ (np.asarray(weights)[:, None] * with_ones), np.eye(size + 1), atol=1e-4):
        raise InputError(
            f"{name}.unit_points({size}) must give weights that sum to 1, the mean 0 and the covariance I."
        )


class Linearised(MomentRule):
    """Replace g by its tangent at the mean, found by autodiff: Cov(y) = J P Jᵀ."""

    def transform(self, function: VectorFunction, mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> Moments:
        jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(mean)
        return _linear(value, cov, jacobian @ cov, lambda rows: rows @ jacobian.T, jacobian)


class Affine(MomentRule):
    """The exact moments of g(x) = J x + b. J is applied by g's own code, which often just picks some states."""

    def transform(self, function: VectorFunction, mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> Moments:
        value, apply = jax.linearize(function, mean)
        return _linear(value, cov, jax.vmap(apply, 1, 1)(cov), jax.vmap(apply), None)


def _linear(
    value: Float[Array, " m"],
    cov: Float[Array, "n n"],
    cross: Float[Array, "m n"],
    times_transpose: Callable[[Array], Array],
    jacobian: Float[Array, "m n"] | None,
) -> Moments:
    """The moments of a linear map J, from `cross` = J P and a function that takes a matrix M to M Jᵀ."""

    def joseph_update(gain: Float[Array, "n m"], noise: Float[Array, "m m"]) -> Float[Array, "n n"]:
        half = cov - gain @ cross
        return half - (times_transpose(half) - gain @ noise) @ gain.T

    return Moments(value, times_transpose(cross), cross, joseph_update, jacobian, True)


class Cubature(MomentRule):
    """The third-degree cubature rule: 2n equally weighted points at the mean ± √n columns of √P."""

    def transform(self, function: VectorFunction, mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> Moments:
        offsets, is_psd = _offsets(cov, math.sqrt(len(mean)))
        values = jax.vmap(function, 1, 1)(mean[:, None] + offsets)
        # Averaged as differences, so that rounding gives no variance to what is known exactly.
        differences = values - values[:, :1]
        shift = jnp.mean(differences, axis=1)
        return _sampled(values[:, 0] + shift, offsets, differences - shift[:, None], 1 / offsets.shape[1], is_psd)


class Unscented(MomentRule):
    """The scaled unscented transform: the mean, and 2n points at ± α √(n + κ) columns of √P."""

    alpha: Scalar
    beta: Scalar
    kappa: Scalar

    def transform(self, function: VectorFunction, mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> Moments:
        size = len(mean)
        reach = self.alpha**2 * (size + self.kappa)  # n + λ
        around, is_psd = _offsets(cov, jnp.sqrt(reach))
        offsets = jnp.pad(around, ((0, 0), (1, 0)))
        values = jax.vmap(function, 1, 1)(mean[:, None] + offsets)
        # Averaged as differences from the middle point, whose weight is hugely negative for a small alpha.
        centre = values[:, 0] + jnp.sum(values - values[:, :1], axis=1) / (2 * reach)
        middle = 1 - size / reach + 1 - self.alpha**2 + self.beta
        weights = jnp.where(np.arange(2 * size + 1) == 0, middle, 1 / (2 * reach))
        return _sampled(centre, offsets, values - centre[:, None], weights[None, :], is_psd)


def _root(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Flag]:
    root, pivots = cholesky(cov)
    # Nearly dependent states amplify rounding in the pivots, so only a plainly negative one is a failure.
    return root, jnp.all(pivots >= -(eps_of(cov) ** 0.2) * diagonal(cov))


def _offsets(cov: Float[Array, "n n"], reach: Scalar | float) -> tuple[Float[Array, "n 2*n"], Flag]:
    root, is_psd = _root(cov)
    return reach * jnp.concatenate([root, -root], axis=1), is_psd


def _sampled(
    centre: Float[Array, " m"],
    offsets: Float[Array, "n points"],
    deviations: Float[Array, "m points"],
    weights: Float[Array, "1 points"] | float,
    is_psd: Flag,
) -> Moments:
    def joseph_update(gain: Float[Array, "n m"], noise: Float[Array, "m m"]) -> Float[Array, "n n"]:
        left = offsets - gain @ deviations
        return (left * weights) @ left.T + (gain @ noise) @ gain.T

    weighted = deviations * weights
    return Moments(centre, weighted @ deviations.T, weighted @ offsets.T, joseph_update, None, is_psd)
