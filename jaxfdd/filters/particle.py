"""The bootstrap particle filter. It uses only public names, so it also serves as a pattern for a filter of your own."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from jaxfdd.errors import InputError
from jaxfdd.filters.base import Estimate, Filter
from jaxfdd.model.plant import Plant
from jaxfdd.running.clock import Gap


class Particles(NamedTuple):
    """Weighted draws of the state, and the key to the next random numbers."""

    states: Float[Array, "particles states"]
    log_weights: Float[Array, " particles"]
    key: UInt32[Array, " words"]


class ParticleFilter(Filter):
    """The bootstrap particle filter (Gordon, Salmond and Smith, 1993), for beliefs that are far from Gaussian.

    Particles move through the equations with drawn process noise, and are weighted by the likelihood of each row.
    They are resampled systematically (Kitagawa, 1996) when their effective number falls below a half.

    It needs process noise on every uncertain state, or the particles collapse onto a few. That also happens when the
    readings are far more exact than their prediction: `cov` is then too small, and more particles are the cure.

    Args:
        plant: the model.
        particles: how many. Errors fall with their square root.
        seed: of its random numbers, which are the same in every run of a batch.
    """

    particles: int = eqx.field(static=True)
    key: UInt32[Array, " words"]

    def __init__(self, plant: Plant, *, particles: int = 1000, seed: int = 0) -> None:
        super().__init__(plant)
        for name, value, least in (("particles", particles, 2), ("seed", seed, 0)):
            if not isinstance(value, int | np.integer) or not least <= value < 2**31:
                raise InputError(f"{name} must be a whole number from {least} to 2³¹ - 1, not {value!r:.80}.")
        self.particles, self.key = int(particles), jax.random.PRNGKey(seed)

    def prior(self, mean: Float[Array, " states"], cov: Float[Array, "states states"]) -> Particles:
        key, own = jax.random.split(self.key)
        states = jax.vmap(self.plant.clip)(mean[None] + _draws(own, cov, self.particles))
        return Particles(states, jnp.full(self.particles, -np.log(self.particles), float), key)

    def time_update(self, belief: Particles, gap: Gap) -> Particles:
        key, for_choice, for_noise = jax.random.split(belief.key, 3)
        count, weights = self.particles, jnp.exp(belief.log_weights)
        chosen = jnp.searchsorted(jnp.cumsum(weights), (jnp.arange(count) + jax.random.uniform(for_choice)) / count)
        depleted = 1 / jnp.sum(weights**2) < count / 2
        states = jnp.where(depleted, belief.states[jnp.minimum(chosen, count - 1)], belief.states)
        noise = _draws(for_noise, self.process_noise(gap), count)
        states = jax.vmap(self.propagate, (0, None, 0))(states, gap, noise)
        return Particles(states, jnp.where(depleted, -np.log(count), belief.log_weights), key)

    def measurement_update(
        self, belief: Particles, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Float[Array, ""]
    ) -> tuple[Particles, Estimate]:
        plant, states = self.plant, belief.states
        joint = belief.log_weights + jax.vmap(self.log_density, (None, 0, None, None))(y, states, u, t)
        log_likelihood = jax.nn.logsumexp(joint)
        outputs = jax.vmap(plant.observe, (0, None, None))(states, u, t)
        predicted = _moments(outputs, belief.log_weights, [plant.angles.get(name, 0) for name in plant.outputs])
        mean, cov = _moments(states, joint, [plant.angles.get(name, 0) for name in plant.states])
        estimate = self.make_estimate(mean, cov, y, u, *predicted)._replace(log_likelihood=log_likelihood)
        return belief._replace(log_weights=jax.nn.log_softmax(joint)), estimate


def _draws(key: UInt32[Array, " words"], cov: Float[Array, "n n"], count: int) -> Float[Array, "count n"]:
    """From N(0, cov). A Cholesky factor would fail where `cov` is singular; scaling keeps small variances exact."""
    variances = jnp.diag(cov)
    scale = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    values, vectors = jnp.linalg.eigh(cov / jnp.outer(scale, scale))
    root = jnp.where(variances > 0, scale, 0)[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None]
    return jax.random.normal(key, (count, len(cov))) @ root.T


def _moments(
    points: Float[Array, "particles n"], log_weights: Float[Array, " particles"], periods: list[float]
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The weighted mean and covariance. An angle, which has a period, is taken on the turn of the heaviest point."""

    def wrapped(values: Array) -> Array:
        period = np.array([periods], float)
        return values - period * jnp.round(values / np.where(period > 0, period, np.inf))

    weights, centre = jax.nn.softmax(log_weights), points[jnp.argmax(log_weights)][None]
    offsets = wrapped(points - centre)
    shift = (weights @ offsets)[None]
    return wrapped(centre + shift)[0], (weights[:, None] * (offsets - shift)).T @ (offsets - shift)
