"""From the test for a change to a posterior for each way in which it could have come. Equation 9 of docs/theory.md."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.model import checks
from jaxfdd.model.faults import Fault
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.causes import Causes
from jaxfdd.monitor.glr import GLRState
from jaxfdd.monitor.priors import Priors
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.ranking import is_largest

# The prior on a magnitude is a mixture of zero-mean Gaussians with these deviations, in typical sizes.
_SPREADS = np.array([1.0, 5.0, 25.0])
# Without a declared rate, ramps are taken to reach the typical size in about 1,000, 100 or 10 rows.
_RAMP_SPREADS, _RAMP_SHARES = np.array([1e-3, 1e-2, 1e-1]), np.array([0.8, 0.16, 0.04])
# A fault that declares a rate is said to come as a ramp more often than as a step.
_DECLARED_RAMP_ODDS = 10.0

# A ramp is first seen as the step that fits it best. By then it has reached about this multiple of the step, give
# or take the second number; its slope times the step's age is about the step.
_RAMP_OVER_STEP = (1.5, 0.5)
# One Gaussian stands for all onsets, so its spread is taken over more of them than their odds alone would admit.
_ONSET_TEMPERATURE = 2.0
# The most that an uncertain onset may spread a size, as a share of it. An earlier onset means a smaller fault, but
# never a vanishing one; a wider Gaussian would let a tiny fault take the credit for a sudden change.
_ONSET_SPREAD = 0.17


class Jumps(NamedTuple):
    """For a step in each declared fault, then a ramp in each: what follows if that is what happened."""

    log_odds: Float[Array, " jumps"]  # Against no change.
    shift: Float[Array, "jumps states"]  # What to add to the filter's mean.
    spread: Float[Array, "jumps states states"]  # What to add to its covariance.
    onset: Float[Array, " jumps"]


class UndeclaredSteps(NamedTuple):
    """For a step in each undeclared cause: what follows if that is what happened, at its likeliest onset."""

    log_odds: Float[Array, "*undeclared"]  # Against no change, before the prior odds of such a cause.
    effect: Float[Array, "*undeclared signals"]  # What it adds to each state in one dt, then to each output.
    shift: Float[Array, "*undeclared states"]  # What to add to the filter's mean.
    score: Float[Array, "*undeclared"]
    onset: Float[Array, "*undeclared"]

    @property
    def relative_variance(self) -> Float[Array, "*undeclared"]:
        """The variance of its size, over the size squared."""
        return 1 / (1 + 2 * self.score) + _ONSET_SPREAD**2


def magnitude_priors(plant: Plant, priors: Priors) -> Float[Array, "2 components 2 faults"]:
    """The priors in typical sizes, per row for a ramp: [spread or share, components, step or ramp, faults]."""
    # JAX would compile each of these small steps.
    numbers = jnp if checks.is_traced((plant, priors)) else np
    priors, faults = jax.tree.map(numbers.asarray, (priors, plant.faults))
    shares = numbers.stack([1, priors.oversize, priors.oversize**2]) / (1 + priors.oversize + priors.oversize**2)

    def prior(fault: Fault) -> Array:
        ramp: list[ArrayLike] = [_RAMP_SPREADS, priors.ramp * _RAMP_SHARES]
        if fault.rate is not None:
            ramp = [_SPREADS * fault.rate * plant.dt / fault.size, _DECLARED_RAMP_ODDS * shares]
        return numbers.stack([numbers.stack([_SPREADS, shares]), numbers.stack(ramp)], axis=-1)

    return checks.stored(numbers.stack([prior(fault) for fault in faults], axis=-1))


def weigh_jumps(
    glr: GLRState,
    causes: Causes,
    mean: Float[Array, " states"],
    magnitudes: Float[Array, "2 components 2 faults"],
    dt: float,
    coarseness: Scalar | None = None,
) -> Jumps:
    """Condition the estimate `mean` on each jump in turn, averaging over its onset and magnitude.

    A rounded reading shows the test only how far off its nearer edge is. The variance of a size is then more by the
    multiple `coarseness`.
    """
    sizes, layout, faults = causes.sizes, causes.layout, causes.layout.faults
    # Axes: [prior component, step or ramp, fault, slot]
    correlation, information, multiplicity, length = (
        part[:, :faults].T[None, None] for part in (glr.correlation, glr.information, glr.multiplicity, glr.age + 1)
    )
    scales, shares = magnitudes[..., None]
    is_ramp = np.array([0.0, 1.0])[:, None, None]
    scales = scales * jnp.where(is_ramp[None], length, 1)
    variance = 1 / (information + 1 / scales**2)
    size = correlation * variance
    if causes.bounds is not None:
        size = jnp.clip(size, *causes.room(mean)[:, None, None, :, None])
    odds = size * (correlation - size / variance / 2) + jnp.log(variance / scales**2) / 2
    odds += jnp.log(shares * multiplicity)

    # Each slot's own mean and variance first, so that the covariance is a sum of squares.
    within, odds = jax.nn.softmax(odds, axis=0), jax.nn.logsumexp(odds, axis=0)
    slot_size = jnp.sum(within * size, axis=0)
    slot_variance = jnp.sum(within * (variance + (size - slot_size[None]) ** 2), axis=0)
    if coarseness is not None:
        slot_variance += jnp.minimum(coarseness * slot_variance, 1)

    # Axes: [step or ramp, fault, state, slot]
    error = jnp.concatenate(glr.error, axis=1)[..., :faults].T[None]
    level, slope = (
        (is_ramp * np.eye(layout.size)[None, places] * sizes[None, :, None])[..., None]
        for places in (layout.levels, layout.slopes)
    )
    slope = slope / (length[0] * dt)[:, :, None]
    direction = error + (_RAMP_OVER_STEP[0] - 1) * level + slope
    means = direction * slot_size[:, :, None]
    shift = jnp.sum(means * jax.nn.softmax(odds)[:, :, None], axis=-1)
    tempered, offsets = jax.nn.softmax(odds / _ONSET_TEMPERATURE)[:, :, None], means - shift[..., None]
    mean_size = jnp.sum(jax.nn.softmax(odds) * slot_size, axis=-1)
    between_onsets = jnp.sum(tempered[:, :, 0] * (slot_size - mean_size[..., None]) ** 2, axis=-1)
    allowed = (_ONSET_SPREAD * mean_size) ** 2
    kept = jnp.sqrt(jnp.where(between_onsets > allowed, allowed / between_onsets, 1))[..., None, None]
    # Each slot's uncertainty in the size lies along that slot's own direction, so it is drawn in with the slot's mean.
    slot_deviation = jnp.sqrt(slot_variance)
    relative = slot_deviation / jnp.copysign(jnp.maximum(jnp.abs(slot_size), slot_deviation), slot_size)
    ramp_deviation = _RAMP_OVER_STEP[1] * slot_size[:, :, None]
    factors = [
        kept * offsets,
        kept * direction * slot_deviation[:, :, None] + (1 - kept) * shift[..., None] * relative[:, :, None],
        (level + slope) * ramp_deviation,
        slope * ramp_deviation,
    ]
    factor = jnp.concatenate(factors, axis=-1)
    jumps = Jumps(
        log_odds=jax.nn.logsumexp(odds, axis=-1),
        shift=shift,
        spread=(jnp.tile(tempered, len(factors)) * factor) @ factor.mT,
        onset=jnp.sum(jnp.where(is_largest(odds), glr.onset[:, :faults].T[None], 0), axis=-1),
    )
    return jax.tree.map(lambda part: part.reshape(2 * faults, *part.shape[2:]), jumps)


def weigh_undeclared(glr: GLRState, causes: Causes) -> UndeclaredSteps:
    """The same for the undeclared causes. With no typical size to go by, the prior is as wide as the step is large."""
    faults = causes.layout.faults
    # Axes: [cause, slot]
    scores, steps, multiplicity, onset = (
        part[:, faults:].T for part in (glr.scores, glr.step, glr.multiplicity, glr.onset)
    )
    odds = scores - (jnp.log1p(2 * scores) + 1) / 2 + jnp.log(multiplicity)
    likeliest = is_largest(odds)
    score, step, onset = (jnp.sum(jnp.where(likeliest, part, 0), axis=1) for part in (scores, steps, onset))
    error = jnp.concatenate(glr.error, axis=1)[..., faults:].T
    return UndeclaredSteps(
        log_odds=jax.nn.logsumexp(odds, axis=1),
        effect=jnp.concatenate([causes.states, causes.outputs])[:, faults:].T * step[:, None],
        shift=jnp.sum(jnp.where(likeliest[:, None], error, 0), axis=2) * step[:, None],
        score=score,
        onset=onset,
    )
