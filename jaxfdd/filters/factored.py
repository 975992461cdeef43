"""The Gaussian filter's arithmetic on a covariance that is held as factors, for a P0 too wide for the matrix.

Every moment rule is used as a regression on the sources ξ of the belief, x = mean + L ξ:

    g(x) = E g + slopes ξ + scatter

The scatter is independent of ξ, so it counts as more noise. Both updates then only orthogonalise rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfdd.filters.innovations import without_missing
from jaxfdd.filters.moments import Affine, Linearised, MomentRule, VectorFunction, transformed
from jaxfdd.model.signals.angles import without_jumps
from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.numerics.factors import Factors, covariance_of, factorise, factorise_for_derivatives, orthogonalise
from jaxfdd.numerics.functions import safe_sqrt
from jaxfdd.numerics.linalg import substituted


class FactoredBelief(NamedTuple):
    """A Gaussian estimate of the state, with its covariance as factors."""

    mean: Float[Array, "*stack states"]
    factors: Factors
    status: Int[Array, "*stack"]

    @property
    def cov(self) -> Float[Array, "*stack states states"]:
        """The matrix. Each entry is right, but its narrow directions may be lost."""
        return jnp.vectorize(covariance_of, signature="(n,n),(n)->(n,n)")(*self.factors)

    def scaled(self, factor: Scalar) -> "FactoredBelief":
        """With its covariance multiplied by `factor`."""
        return self._replace(factors=Factors(self.factors.lower, factor * self.factors.variances))

    def known_exactly(self) -> "FactoredBelief":
        """With no covariance."""
        return self._replace(factors=Factors(self.factors.lower, jnp.zeros_like(self.mean)))

    def leading(self, size: int) -> "FactoredBelief":
        """That about the first `size` states."""
        return FactoredBelief(self.mean[:size], self.factors.leading(size), self.status)

    def extended(self, variances: Float[Array, " added"]) -> "FactoredBelief":
        """With further states, which are independent and have the mean zero."""
        size, added = len(self.mean), len(variances)
        lower = jnp.pad(self.factors.lower, (0, added)) + jnp.pad(jnp.eye(added), (size, 0))
        factors = Factors(lower, jnp.concatenate([self.factors.variances, variances]))
        return FactoredBelief(jnp.pad(self.mean, (0, added)), factors, self.status)


class Link(NamedTuple):
    """The sources of one belief given those of a later one: `shift` + `slopes` ξ + an independent `rest`."""

    shift: Float[Array, "*rows earlier"]
    slopes: Float[Array, "*rows earlier later"]
    rest: Factors | None

    def then(self, later: "Link") -> "Link":
        """This link, and on through the `later` one."""
        rest = self.rest
        if later.rest is not None:
            rows, variances = self.slopes @ later.rest.lower, later.rest.variances
            rest = orthogonalise(*((rows, variances) if rest is None else _plus(rows, variances, rest))).factors
        return Link(self.shift + self.slopes @ later.shift, self.slopes @ later.slopes, rest)

    def leading(self, size: int) -> "Link":
        """That of the first `size` earlier sources."""
        return Link(self.shift[:size], self.slopes[:size], None if self.rest is None else self.rest.leading(size))


class Regression(NamedTuple):
    """g(x) on the sources of x."""

    mean: Float[Array, " m"]
    slopes: Float[Array, "m n"]
    scatter: Float[Array, "m m"]  # The covariance of what the slopes leave unexplained.
    jacobian: Float[Array, "m n"]  # Of g at the mean, with respect to x.
    is_finite: Flag


class Conditioned(NamedTuple):
    """What readings do to a covariance, whatever their values."""

    factors: Factors
    whitening: Float[Array, "outputs outputs"]
    pivots: Float[Array, " outputs"]  # Of the innovation's covariance.
    gain: Float[Array, "states outputs"]  # Of the prior's sources, on the whitened innovation.
    slopes: Float[Array, "states states"]  # Of the prior's sources, on the new ones.


def regress(rule: MomentRule, function: VectorFunction, belief: FactoredBelief, periods: np.ndarray) -> Regression:
    """`function` of the state under `rule`. `periods` are those of its results."""
    lower, variances = belief.factors
    if type(rule) in (Affine, Linearised):
        jacobian, mean = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(belief.mean)
        is_finite = jnp.all(jnp.isfinite(mean)) & jnp.all(jnp.isfinite(jacobian))
        return Regression(mean, jacobian @ lower, jnp.zeros((len(mean), len(mean))), jacobian, is_finite)

    # The rule sees unit normals. Its points are then where the Cholesky factor would have put them.
    root = lower * safe_sqrt(variances)[None, :]
    origin, unit = jnp.zeros_like(belief.mean), jnp.eye(len(root))
    continuous = without_jumps(function, belief.mean, periods)

    def of_normals(z: Array) -> Array:
        return continuous(belief.mean + root @ z)

    whole = transformed(rule, of_normals, origin, unit)
    # Taken from the covariance afterwards, the linear part would cancel it to rounding.
    unexplained = transformed(rule, lambda z: of_normals(z) - whole.mean - whole.cross @ z, origin, unit)
    per_source = lax.rsqrt(jnp.where(variances > 0, variances, 1))
    slopes = whole.cross * per_source[None, :]
    jacobian = jax.jacfwd(function)(belief.mean)
    return Regression(whole.mean, slopes, unexplained.cov, jacobian, jnp.all(jnp.isfinite(whole.mean)))


def carried(
    slopes: Float[Array, "m n"], variances: Float[Array, " n"], noise: Float[Array, "m m"]
) -> tuple[Factors, Link]:
    """The factors of `slopes` ξ + noise for sources ξ of these `variances`, and the link back to those."""
    noise_factors, change = factorise_for_derivatives(noise)
    rows, variances = _plus(slopes, variances, noise_factors)
    sources = slopes.shape[1]
    after = orthogonalise(rows, variances, jnp.eye(sources, len(variances)), change=change)
    rest = orthogonalise(after.rest, variances, change=change).factors
    return after.factors, Link(jnp.zeros(sources), after.slopes, rest)


def conditioned(
    prior: Factors,
    slopes: Float[Array, "outputs states"],
    noise: Float[Array, "outputs outputs"],
    measured: Bool[Array, " outputs"],
) -> Conditioned:
    """`prior`, given the `measured` ones of readings that are `slopes` times its sources plus `noise`."""
    outputs, states = slopes.shape
    slopes = jnp.where(measured[:, None], slopes, 0)
    noise = without_missing(noise, measured)
    rows, variances = _plus(slopes, prior.variances, factorise(noise))
    innovation, gain, rest = orthogonalise(rows, variances, jnp.eye(states, len(variances)))
    left = orthogonalise(rest, variances).factors
    per_unit = lax.rsqrt(innovation.variances)
    return Conditioned(
        Factors(prior.lower @ left.lower, left.variances),
        per_unit[:, None] * substituted(innovation.lower, jnp.eye(outputs), unit_diagonal=True),
        innovation.variances,
        gain * jnp.sqrt(innovation.variances)[None, :],
        left.lower,
    )


def _plus(
    rows: Float[Array, "m n"], variances: Float[Array, " n"], noise: Factors
) -> tuple[Float[Array, "m n+m"], Float[Array, " n+m"]]:
    """The rows and the variances with the sources of an independent `noise` added."""
    return jnp.concatenate([rows, noise.lower], axis=1), jnp.concatenate([variances, noise.variances])
