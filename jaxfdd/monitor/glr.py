"""The generalised likelihood-ratio test for a step (Willsky and Jones, 1976). Equations 4 to 7 of docs/theory.md.

Suppose that a cause stepped by an unknown f at some earlier row, unknown to the filter. To first order the filter's
error is then e·f and its whitened innovations have the mean ρ·f, where e follows the filter's own Jacobians and gain.
Since those are each row's own, the test holds far from any steady state.

Every row is tried as an onset, but a window of W rows needs only log₂ W *slots*. Slot s starts anew at the rows that
are odd multiples of 2^s. The onset that it held then meets the one in slot s + 1, and the likelier stays there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfdd.filters.gaussian import Correction, Prediction
from jaxfdd.model.levels import TIME_SCALES
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.causes import Causes
from jaxfdd.numerics.branches import in_any_run
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.running.clock import Gap


class GLRState(NamedTuple):
    """A hypothesis for each slot and each cause: [slots, causes]. Steps are in the units of `Causes`."""

    error: tuple[Array, Array, Array]  # e, for the physical states, the levels and the slopes, on a first axis.
    correlation: Array  # d
    information: Array  # J
    step: Array  # The likeliest step within the cause's bounds.
    multiplicity: Array  # How many onsets it stands for, each weighted by its likelihood against this one's.
    onset: Array
    age: Array  # In rows.
    row: Array

    @property
    def scores(self) -> Array:
        """Equation 6: the log-likelihood ratio of each hypothesis against no step."""
        return self.step * (self.correlation - self.information * self.step / 2)


def slot_count(window: int) -> int:
    """How many slots it takes to look `window` rows back."""
    return int(np.ceil(np.log2(window))) + 1


def slot_periods(slots: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row at which each slot starts anew, and the rows between its starts. One slot starts per row."""
    offsets = 2 ** np.arange(slots, dtype=np.int32)
    cycles = np.minimum(2 * offsets, offsets[-1])
    return offsets % cycles, cycles


def on_time_scales(age: Any) -> Any:
    """Whether a change of each `age` lies on each time scale, along a new last axis."""
    edges = np.r_[2.0 ** np.arange(TIME_SCALES) - 1, np.inf].reshape(*[1] * age.ndim, -1)
    return (age[..., None] >= edges[..., :-1]) & (age[..., None] < edges[..., 1:])


def start_glr(causes: Causes, slots: int) -> GLRState:
    """The test before the first row."""
    sums = jnp.zeros((slots, causes.levels.shape[1]))
    physical, carried = (jnp.zeros((len(part), *sums.shape)) for part in (causes.states, causes.levels))
    error = (physical, carried + causes.levels[:, None], carried)
    return GLRState(error, sums, sums, sums, sums, sums, sums, jnp.int32(0))


class Innovation(NamedTuple):
    """What the test is told of a row of its filter."""

    t: Array
    gap: Gap
    prediction: Prediction
    correction: Correction
    weights: Array  # Of each whitened innovation.


def _free_states(plant: Plant, row: Innovation, errors: Array) -> Array:
    """`errors` without those of the states that the row presses against a bound. No cause can move them past it."""
    if not plant.bounds:
        return errors
    unbounded = (row.prediction.belief.mean + row.correction.white_gain @ row.correction.white)[: len(errors)]
    return jnp.where((plant.clip(unbounded) == unbounded)[:, None, None], errors, 0)


def update(glr: GLRState, causes: Causes, row: Innovation, plant: Plant, *, restart: Array) -> GLRState:
    """The test after one more row. It must `restart` if its filter was replaced after the last one."""
    slots, (physical, count) = len(glr.onset), causes.states.shape
    offsets, cycles = slot_periods(slots)
    born = ((glr.row % cycles == offsets) | (glr.row == 0))[:, None]
    promoted = _promotion(glr, born)

    def carried(old: Array, from_last_row: Any, from_this_row: Any) -> Array:
        """`old`, [rows, slots, causes], with the values of a new step, [rows, causes], in the slots that start."""
        last, this = (new[:, None] if np.ndim(new) else new for new in (from_last_row, from_this_row))
        return jnp.where(born[None], this, jnp.where(restart, last, old))

    def kept(values: Array) -> Array:
        """Equation 7: the likelier onset of the slot that starts anew moves up by one."""
        below = jnp.concatenate([values[..., :1, :], values[..., :-1, :]], axis=-2)
        return jnp.where(promoted.wins.reshape(*[1] * (values.ndim - 2), slots, count), below, values)

    # Equation 4. The three parts of e are never joined, which would cost more than the products.
    prediction, correction = row.prediction, row.correction
    cuts = [physical, physical + len(causes.levels)]
    moving = jnp.split(prediction.jacobian, cuts, axis=1)
    seeing = jnp.split(correction.whitening @ correction.jacobian, cuts, axis=1)
    gains = jnp.split(correction.white_gain, cuts)
    pushed = causes.states * row.gap.spans
    one_row_on = moving[1] @ causes.levels + pushed
    # Through a constraint, a step moves some states within its own row.
    at_once = 0 if prediction.instant is None else prediction.instant[:, : len(causes.levels)] @ causes.levels
    read = correction.whitening @ causes.outputs
    states = jnp.tensordot(moving[0], kept(glr.error[0]), 1)

    def corrected(states: Array, seen_directly: Array) -> tuple[Array, Array]:
        states = _free_states(plant, row, carried(states, one_row_on, at_once))
        signature = jnp.tensordot(seeing[0], states, 1) + seen_directly
        return signature, _free_states(plant, row, states - jnp.tensordot(gains[0], signature, 1))

    def with_estimated_faults() -> tuple[Array, ...]:
        levels, slopes = map(kept, glr.error[1:])
        moved = states + jnp.tensordot(moving[1], levels, 1) + jnp.tensordot(moving[2], slopes, 1) + pushed[:, None]
        levels = carried(levels + row.gap.spans * plant.dt * slopes, causes.levels, causes.levels)
        signature, moved = corrected(moved, jnp.tensordot(seeing[1], levels, 1) + read[:, None])
        levels -= jnp.tensordot(gains[1], signature, 1)
        return signature, moved, levels, carried(slopes, 0, 0) - jnp.tensordot(gains[2], signature, 1)

    def with_no_fault() -> tuple[Array, ...]:
        """The filter corrects no fault, so each step stays as it was made."""
        return *corrected(states + one_row_on[:, None], (seeing[1] @ causes.levels + read)[:, None]), *glr.error[1:]

    estimating = restart | jnp.any(diagonal(prediction.belief.cov)[physical:] > 0)
    signature, *error = lax.cond(in_any_run(estimating), with_estimated_faults, with_no_fault)

    # Equation 5.
    fresh = born | restart
    correlation = jnp.where(fresh, 0, kept(glr.correlation)) + jnp.tensordot(
        row.weights * correction.white, signature, 1
    )
    information = jnp.where(fresh, 0, kept(glr.information)) + jnp.tensordot(row.weights, signature**2, 1)
    step = correlation / jnp.maximum(information, jnp.finfo(information.dtype).tiny)
    return GLRState(
        error=tuple(error),
        correlation=correlation,
        information=information,
        step=causes.feasible(step, prediction.belief.mean),
        # Slots that start together hold one onset between them.
        multiplicity=jnp.where(
            born, 1 / jnp.sum(born, dtype=float), jnp.where(restart, 1 / slots, promoted.multiplicity)
        ),
        onset=jnp.where(born, row.t, jnp.where(restart, row.gap.start, kept(glr.onset))),
        age=jnp.where(born, 0, jnp.where(restart, 1, kept(glr.age) + 1)),
        row=glr.row + 1,
    )


class _Promotion(NamedTuple):
    wins: Array  # Where the onset from the slot below takes over.
    multiplicity: Array


def _promotion(glr: GLRState, born: Array) -> _Promotion:
    """The meeting of the onset in the slot that starts anew with the one in the next slot."""
    above = jnp.pad(born[:-1], ((1, 0), (0, 0)))

    def at(slot: Array, values: Array) -> Array:
        return jnp.sum(jnp.where(slot, values, 0), axis=0)

    # Evidence is compared, not scores, or an onset that has left no trace yet would lose to any noise.
    lead = at(born, glr.scores) - at(above, glr.scores)
    lead -= jnp.log((1 + at(born, glr.information)) / (1 + at(above, glr.information))) / 2
    ratio, young, old = jnp.exp(-jnp.abs(lead)), at(born, glr.multiplicity), at(above, glr.multiplicity)
    merged = jnp.where(lead > 0, young + ratio * old, old + ratio * young)
    return _Promotion(above & (lead > 0)[None], jnp.where(above, merged[None], glr.multiplicity))
