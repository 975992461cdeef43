"""From the signature bank to a posterior for each way the change could have come: a step or a ramp in each fault."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfdd.model.faults import Fault
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.signatures import Signatures

# Priors, as mixtures of zero-mean Gaussians: (standard deviations, probabilities). Steps are in typical sizes,
# ramps in typical sizes per row. Heavy tails keep a fault of ten times its size from being blamed on another.
_STEP_PRIOR = np.array([(1.0, 5.0, 25.0), (0.9, 0.09, 0.01)])
_RAMP_PRIOR = np.array([(1e-3, 1e-2, 1e-1), (0.04, 0.008, 0.002)])
_DECLARED_RAMP_ODDS = 10.0

# A ramp is first seen as the step that fits it best. By then it has reached about this multiple of the step, give
# or take the second number; its slope times the step's age is about the step.
_RAMP_OVER_STEP = (1.5, 0.5)

# The true onset lies between the slots, so neighbouring slots count for more than their evidence says.
_ONSET_TEMPERATURE = 2.0
# The share of a sudden step's evidence that is typically lost to the gap between its onset and the nearest slot.
_SLOT_OFFSET = 0.08
# The most that doubt about the onset may spread a size, as a share of it. An earlier onset means a smaller fault, but
# never a vanishing one; a wider Gaussian would let a tiny fault take the credit for a sudden change.
_ONSET_DOUBT = 0.12


class Jumps(NamedTuple):
    """For a step in each fault, then a ramp in each: what follows if that is what happened."""

    evidence: Array  # The log odds against no change.
    shift: Array  # What to add to the filter's mean, [jumps, states].
    spread: Array  # What to add to its covariance, [jumps, states, states].
    onset: Array
    age: Array  # In rows.


def ramp_priors(plant: Plant) -> Array:
    """Each fault's prior on ramps, [2, components, faults]. A declared rate makes them likelier than steps."""

    def prior(fault: Fault) -> Any:
        if fault.rate is None:
            return _RAMP_PRIOR
        return _STEP_PRIOR * jnp.array([fault.rate * plant.dt / fault.size, _DECLARED_RAMP_ODDS])[:, None]

    return jnp.stack([prior(fault) for fault in plant.faults], axis=-1)


def _lost_between_slots(bank: Signatures) -> Array:
    """The log-likelihood that each step is expected to lack because no slot has its true onset: [slots, faults].

    A fault that shows at once, such as a sensor's bias, loses a row's evidence for each row that the slot is off.
    One that builds up loses almost nothing, and without this it would take the blame for the other.
    """
    first_row = jnp.max(jnp.where(bank.age[:, None] == 0, bank.information, 0), axis=0)
    sudden = first_row[None] * (bank.age[:, None] + 1)
    sharpness = jnp.where(sudden < bank.information, sudden / jnp.where(bank.information > 0, bank.information, 1), 1)
    return jnp.where(bank.age[:, None] >= 2, _SLOT_OFFSET * sharpness * bank.scores, 0)


def weigh_jumps(bank: Signatures, sizes: Array, ramps: Array, dt: float) -> Jumps:
    """Condition on each jump in turn, averaging over its onset and magnitude."""
    faults, length = len(sizes), bank.age + 1
    # Axes: [prior component, step or ramp, fault, slot]
    scales, shares = jnp.stack([jnp.broadcast_to(_STEP_PRIOR[..., None], ramps.shape), ramps], axis=2)[..., None]
    is_ramp = np.array([0.0, 1.0])[:, None, None]
    scales = scales * jnp.where(is_ramp, length[None, None], 1)[None]
    match, information = bank.match.T[None, None], bank.information.T[None, None]
    variance = 1 / (information + 1 / scales**2)
    size = match * variance
    # An old slot stands for many onsets, unless a restart has left several slots with the same one.
    onsets = jnp.maximum(1, bank.age / 2) / jnp.sum(bank.age[:, None] == bank.age[None, :], axis=0, dtype=float)
    odds = (size * match + jnp.log(variance / scales**2)) / 2 + jnp.log(shares * onsets[None, None, None])
    odds += (1 - is_ramp)[None] * _lost_between_slots(bank).T[None, None]

    # Each slot's own mean and variance first, so that the covariance is a sum of squares.
    within, odds = jax.nn.softmax(odds, axis=0), jax.nn.logsumexp(odds, axis=0)
    slot_size = jnp.sum(within * size, axis=0)
    slot_variance = jnp.sum(within * (variance + (size - slot_size[None]) ** 2), axis=0)

    # Axes: [step or ramp, fault, state, slot]
    error = jnp.transpose(jnp.concatenate(bank.error), (2, 0, 1))[None]
    level, slope = (
        (is_ramp * np.eye(faults, error.shape[2], error.shape[2] - back)[None] * sizes[None, :, None])[..., None]
        for back in (2 * faults, faults)
    )
    slope = slope / (length * dt)[None, None, None]
    direction = error + (_RAMP_OVER_STEP[0] - 1) * level + slope
    means = direction * slot_size[:, :, None]
    shift = jnp.sum(means * jax.nn.softmax(odds)[:, :, None], axis=-1)
    loose, apart = jax.nn.softmax(odds / _ONSET_TEMPERATURE)[:, :, None], means - shift[..., None]
    mean_size = jnp.sum(jax.nn.softmax(odds) * slot_size, axis=-1)
    doubt = jnp.sum(loose[:, :, 0] * (slot_size - mean_size[..., None]) ** 2, axis=-1)
    allowed = (_ONSET_DOUBT * mean_size) ** 2
    kept = jnp.sqrt(jnp.where(doubt > allowed, allowed / doubt, 1))[..., None, None]
    # Each slot's doubt about the size lies along that slot's own direction, so it is drawn in with the slot's mean.
    slot_deviation = jnp.sqrt(slot_variance)
    relative = slot_deviation / jnp.copysign(jnp.maximum(jnp.abs(slot_size), slot_deviation), slot_size)
    vague = _RAMP_OVER_STEP[1] * slot_size[:, :, None]
    factors = [
        kept * apart,
        kept * direction * slot_deviation[:, :, None] + (1 - kept) * shift[..., None] * relative[:, :, None],
        (level + slope) * vague,
        slope * vague,
    ]
    likeliest = jnp.argmax(odds, axis=-1)
    jumps = Jumps(
        evidence=jax.nn.logsumexp(odds, axis=-1),
        shift=shift,
        spread=jnp.asarray(sum(jnp.einsum("kfas,kfbs->kfab", loose * factor, factor) for factor in factors)),
        onset=bank.onset[likeliest],
        age=bank.age[likeliest],
    )
    return jax.tree.map(lambda part: part.reshape(2 * faults, *part.shape[2:]), jumps)
