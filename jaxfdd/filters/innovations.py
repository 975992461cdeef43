"""A row's readings against their prediction, with missing channels, angles and coarse sensors allowed for."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.model.plant import Plant
from jaxfdd.model.signals import sensors
from jaxfdd.model.signals.angles import wrapped_outputs
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.linalg import diagonal, diagonal_matrix, eps_of, inverse_cholesky, mirrored


class WhitenedInnovation(NamedTuple):
    """The innovation ν with its covariance S. Both vectors are zero in channels that were not measured."""

    innovation: Float[Array, " outputs"]
    cov: Float[Array, "outputs outputs"]
    noise: Float[Array, "outputs outputs"]  # The sensors' share of it.
    white: Float[Array, " outputs"]  # Independent unit normals.
    whitening: Float[Array, "outputs outputs"]
    pivots: Float[Array, " outputs"]  # All positive if S is positive definite.
    log_likelihood: Scalar
    blur: Float[Array, " outputs"] | None  # See `sensors.ReadingMoments`. None if no sensor is coarse.


class Innovation(NamedTuple):
    """The same before it is whitened."""

    innovation: Float[Array, " outputs"]
    cov: Float[Array, "outputs outputs"]
    noise: Float[Array, "outputs outputs"]
    measured: Bool[Array, " outputs"]
    coarse: "_PlainReadings | None"

    def whitened(
        self, whitening: Float[Array, "outputs outputs"], pivots: Float[Array, " outputs"]
    ) -> WhitenedInnovation:
        """With the inverse Cholesky factor and the pivots of `cov`, taken `without_missing` channels."""
        innovation, cov, noise, measured, coarse = self
        whitening = jnp.where(measured[None, :], whitening, 0)
        white = whitening @ innovation
        log_likelihood = -jnp.sum(white**2 + jnp.log(pivots) + jnp.where(measured, math.log(2 * math.pi), 0)) / 2
        if coarse is None:
            return WhitenedInnovation(innovation, cov, noise, white, whitening, pivots, log_likelihood, None)
        whitening, log_likelihood = whitening * coarse.trust[None, :], log_likelihood + coarse.log_likelihood
        return WhitenedInnovation(innovation, cov, noise, white, whitening, pivots, log_likelihood, coarse.blur)

    def whitened_unscaled(
        self, whitening: Float[Array, "outputs outputs"], pivots: Float[Array, " outputs"]
    ) -> WhitenedInnovation:
        """The same with those of the outputs' covariance plus `noise`, in which coarse readings are not scaled."""
        if self.coarse is None:
            return self.whitened(whitening, pivots)
        trust = jnp.where(self.measured, self.coarse.trust, 1)
        return self.whitened(whitening / trust[None, :], pivots * trust**2)


def innovate(
    plant: Plant,
    y: Float[Array, " outputs"],
    u: Float[Array, " inputs"],
    expected: Float[Array, " outputs"],
    expected_cov: Float[Array, "outputs outputs"],
) -> WhitenedInnovation:
    """`compare`, and whiten the difference."""
    difference = compare(plant, y, u, expected, expected_cov)
    return difference.whitened(*inverse_cholesky(without_missing(difference.cov, difference.measured)))


def compare(
    plant: Plant,
    y: Float[Array, " outputs"],
    u: Float[Array, " inputs"],
    expected: Float[Array, " outputs"],
    expected_cov: Float[Array, "outputs outputs"],
) -> Innovation:
    """Compare `y` with outputs that have this mean and covariance before the sensors' noise is added."""
    noise, measured = sensors.sensor_noise(plant, u), ~jnp.isnan(y)
    innovation = wrapped_outputs(plant, jnp.where(measured, y - expected, 0))
    cov = mirrored(expected_cov + noise)
    if not sensors.is_coarse(plant):
        return Innovation(innovation, cov, noise, measured, None)
    coarse = _as_plain_readings(plant, y, expected, cov)
    return Innovation(coarse.innovation, coarse.innovation_cov, noise + coarse.noise, measured, coarse)


def without_missing(
    cov: Float[Array, "outputs outputs"], measured: Bool[Array, " outputs"]
) -> Float[Array, "outputs outputs"]:
    """A missing channel gets a row of the identity. With no weight either, that is the same as deleting it."""
    return jnp.where(measured[:, None] & measured[None, :], cov, np.eye(len(cov)))


class _PlainReadings(NamedTuple):
    """Ordinary readings that would have told as much. Each is scaled by `trust`, which keeps its predicted variance."""

    innovation: Float[Array, " outputs"]
    innovation_cov: Float[Array, "outputs outputs"]
    noise: Float[Array, "outputs outputs"]  # To add to R, unscaled.
    trust: Float[Array, " outputs"]
    blur: Float[Array, " outputs"]
    log_likelihood: Scalar  # To add to theirs.


def _as_plain_readings(
    plant: Plant, y: Float[Array, " outputs"], expected: Float[Array, " outputs"], cov: Float[Array, "outputs outputs"]
) -> _PlainReadings:
    """A reading that leaves the share v of its variance S is as good as one with the extra noise S v / (1 - v)."""
    variance, measured = diagonal(cov), ~jnp.isnan(y)
    shift, blur, log_density = sensors.weigh_readings(plant, y, expected, variance)
    trust = jnp.sqrt(jnp.maximum(1 - blur, math.sqrt(eps_of(cov))))
    white = jnp.where(measured, shift / trust, 0)
    return _PlainReadings(
        white * jnp.sqrt(variance),
        jnp.where(np.eye(len(y), dtype=bool), cov, cov * trust[:, None] * trust[None, :]),
        diagonal_matrix(variance * (1 / trust**2 - 1)),
        trust,
        blur,
        jnp.sum(jnp.where(measured, log_density + (white**2 + jnp.log(2 * math.pi * variance)) / 2, 0)),
    )
