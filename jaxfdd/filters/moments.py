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

from jaxfdd.numerics.linalg import cholesky, diagonal, eps_of


class Moments(NamedTuple):
    """What a rule finds out about y = g(x)."""

    mean: Array
    cov: Array
    cross: Array  # Cov(y, x)
    remainder: Callable[[Array, Array], Array]
    """Cov(x - K y) + K R Kᵀ from K and R, in a form that rounding cannot make negative (Joseph's form)."""
    jacobian: Array | None  # Only if the rule had it at hand.
    sound: Array | bool  # False if the covariance that went in was not positive semi-definite.


class MomentRule(eqx.Module):
    """A way to approximate the moments of a function of a Gaussian."""

    @abc.abstractmethod
    def __call__(self, function: Callable[[Array], Array], mean: Array, cov: Array) -> Moments:
        """The moments of `function(x)` for x ~ N(mean, cov)."""


class Linearised(MomentRule):
    """Replace g by its tangent at the mean, found by autodiff: Cov(y) = J P Jᵀ."""

    def __call__(self, function: Callable[[Array], Array], mean: Array, cov: Array) -> Moments:
        jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(mean)
        return _linear(value, cov, jacobian @ cov, lambda rows: rows @ jacobian.T, jacobian)


class Affine(MomentRule):
    """The exact moments of g(x) = J x + b. J is applied by g's own code, which often just picks some states."""

    def __call__(self, function: Callable[[Array], Array], mean: Array, cov: Array) -> Moments:
        value, apply = jax.linearize(function, mean)
        return _linear(value, cov, jax.vmap(apply, 1, 1)(cov), jax.vmap(apply), None)


def _linear(
    value: Array, cov: Array, cross: Array, times_transpose: Callable[[Array], Array], jacobian: Array | None
) -> Moments:
    """The moments of a linear map J, from `cross` = J P and a function that takes a matrix M to M Jᵀ."""

    def remainder(gain: Array, noise: Array) -> Array:
        half = cov - gain @ cross
        return half - (times_transpose(half) - gain @ noise) @ gain.T

    return Moments(value, times_transpose(cross), cross, remainder, jacobian, True)


class Cubature(MomentRule):
    """The third-degree cubature rule: 2n equally weighted points at the mean ± √n columns of √P."""

    def __call__(self, function: Callable[[Array], Array], mean: Array, cov: Array) -> Moments:
        offsets, sound = _offsets(cov, math.sqrt(len(mean)))
        values = jax.vmap(function, 1, 1)(mean[:, None] + offsets)
        # Averaged as differences, so that rounding gives no variance to what is known exactly.
        differences = values - values[:, :1]
        shift = jnp.mean(differences, axis=1)
        return _sampled(values[:, 0] + shift, offsets, differences - shift[:, None], 1 / offsets.shape[1], sound)


class Unscented(MomentRule):
    """The scaled unscented transform: the mean, and 2n points at ± α √(n + κ) columns of √P."""

    alpha: Array
    beta: Array
    kappa: Array

    def __call__(self, function: Callable[[Array], Array], mean: Array, cov: Array) -> Moments:
        size = len(mean)
        reach = self.alpha**2 * (size + self.kappa)  # n + λ
        around, sound = _offsets(cov, jnp.sqrt(reach))
        offsets = jnp.pad(around, ((0, 0), (1, 0)))
        values = jax.vmap(function, 1, 1)(mean[:, None] + offsets)
        # Averaged as differences from the middle point, whose weight is hugely negative for a small alpha.
        centre = values[:, 0] + jnp.sum(values - values[:, :1], axis=1) / (2 * reach)
        middle = 1 - size / reach + 1 - self.alpha**2 + self.beta
        weights = jnp.where(np.arange(2 * size + 1) == 0, middle, 1 / (2 * reach))
        return _sampled(centre, offsets, values - centre[:, None], weights[None, :], sound)


def _offsets(cov: Array, reach: Array | float) -> tuple[Array, Array]:
    root, pivots = cholesky(cov)
    # Nearly dependent states amplify rounding in the pivots, so only a plainly negative one is a failure.
    sound = jnp.all(pivots >= -(eps_of(cov) ** 0.2) * diagonal(cov))
    return reach * jnp.concatenate([root, -root], axis=1), sound


def _sampled(centre: Array, offsets: Array, deviations: Array, weights: Array | float, sound: Array) -> Moments:
    def remainder(gain: Array, noise: Array) -> Array:
        left = offsets - gain @ deviations
        return (left * weights) @ left.T + (gain @ noise) @ gain.T

    weighted = deviations * weights
    return Moments(centre, weighted @ deviations.T, weighted @ offsets.T, remainder, None, sound)
