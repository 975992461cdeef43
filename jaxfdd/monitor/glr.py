"""The generalised likelihood-ratio test for a step (Willsky and Jones, 1976). Equations 4 to 7 of docs/theory.md.

Suppose that a cause stepped by an unknown f at some earlier row, unknown to the filter. To first order the filter's
error is then e·f and its whitened innovations have the mean ρ·f, where e follows the filter's own Jacobians and gain.
Since those are each row's own, the test holds far from any steady state.

Every row is tried as an onset, but a window of W rows needs only log₂ W *slots*. Slot s starts anew at the rows that
are odd multiples of 2^s. The onset that it held then meets the one in slot s + 1, and the likelier stays there.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfdd.filters.gaussian import Correction, Prediction
from jaxfdd.model.levels import TIME_SCALES
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.causes import Causes
from jaxfdd.numerics.arrays import AnyArray, Flag, Scalar
from jaxfdd.numerics.branches import each, in_any_run
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.numerics.ranking import exceeds, is_largest
from jaxfdd.running.clock import Gap


class GLRState(NamedTuple):
    """A hypothesis for each slot and each cause. Steps are in the units of `Causes`."""

    # e for the physical states, and for the levels and slopes. The second is None in a slot that leaves it as it was.
    error: tuple[Float[Array, "*slots physical causes"], Any]
    correlation: Float[Array, "*slots causes"]  # d
    information: Float[Array, "*slots causes"]  # J
    step: Float[Array, "*slots causes"]  # The likeliest step within the cause's bounds.
    multiplicity: Float[
        Array, "*slots causes"
    ]  # How many onsets it stands for, each weighted by its likelihood against this one's.
    onset: Float[Array, "*slots causes"]
    age: Float[Array, "*slots causes"]  # In rows.
    row: Any  # The number of rows so far, or None in a single slot.

    @property
    def scores(self) -> Float[Array, "*slots causes"]:
        """Equation 6: the log-likelihood ratio of each hypothesis against no step."""
        return self.step * (self.correlation - self.information * self.step / 2)


def slot_count(window: int) -> int:
    """How many slots it takes to look `window` rows back."""
    return int(np.ceil(np.log2(window))) + 1


def slot_periods(slots: int) -> tuple[Int[np.ndarray, " slots"], Int[np.ndarray, " slots"]]:
    """The first row at which each slot starts anew, and the rows between its starts. One slot starts per row."""
    offsets = 2 ** np.arange(slots, dtype=np.int32)
    cycles = np.minimum(2 * offsets, offsets[-1])
    return offsets % cycles, cycles


def on_time_scales(age: Float[AnyArray, "*ages"]) -> Bool[AnyArray, "*ages scales"]:
    """Whether a change of each `age` lies on each time scale, along a new last axis."""
    edges = np.r_[2.0 ** np.arange(TIME_SCALES) - 1, np.inf].reshape(*[1] * age.ndim, -1)
    return (age[..., None] >= edges[..., :-1]) & (age[..., None] < edges[..., 1:])


def start_glr(causes: Causes, slots: int) -> GLRState:
    """The test before the first row."""
    sums = jnp.zeros((slots, causes.levels.shape[1]))
    error = jnp.zeros((slots, *causes.states.shape)), jnp.tile(_fresh_faults(causes)[None], (slots, 1, 1))
    return GLRState(error, sums, sums, sums, sums, sums, sums, jnp.int32(0))


def _fresh_faults(causes: Causes) -> Float[Array, "carried causes"]:
    """The error in the levels and slopes that a step leaves, until the filter estimates them."""
    return jnp.concatenate([causes.levels, jnp.zeros_like(causes.levels)])


class GLRInput(NamedTuple):
    """What the test takes from a row of its filter."""

    t: Scalar
    gap: Gap
    prediction: Prediction
    correction: Correction
    weights: Float[Array, " outputs"]  # Of each whitened innovation.


def _free_states(plant: Plant, row: GLRInput, physical: int) -> Float[Array, "physical 1"]:
    """One for each state, or zero if the row presses it against a bound. No cause can move it past that."""
    unbounded = (row.prediction.belief.mean + row.correction.white_gain @ row.correction.white)[:physical]
    return (plant.clip(unbounded) == unbounded if plant.bounds else jnp.ones(physical)).astype(float)[:, None]


def update(glr: GLRState, causes: Causes, row: GLRInput, plant: Plant, *, restart: Flag) -> GLRState:
    """The test after one more row. It must `restart` if its filter was replaced after the last one."""
    slots, physical, faults = len(glr.onset), causes.layout.physical, causes.layout.faults
    offsets, cycles = slot_periods(slots)
    born = (glr.row % cycles == offsets) | (glr.row == 0)
    prediction, correction, fresh_faults = row.prediction, row.correction, _fresh_faults(causes)
    free = _free_states(plant, row, physical)
    transition = jnp.split(free * prediction.jacobian, [physical], axis=1)
    observation = jnp.split(correction.whitening @ correction.jacobian, [physical], axis=1)
    gains = free * correction.white_gain[:physical], correction.white_gain[physical:]
    on_states, on_outputs = free * causes.states * row.gap.spans, correction.whitening @ causes.outputs
    one_row_on, first_direct = transition[1] @ fresh_faults + on_states, observation[1] @ fresh_faults + on_outputs
    # Through a constraint, a step moves some states within its own row.
    at_once = 0 if prediction.instant is None else free * prediction.instant[:, :faults] @ causes.levels

    def advance(slot: GLRState, born: Flag, *, estimating: bool) -> GLRState:
        """Equations 4 and 5 for one slot. Unless the filter is `estimating` faults, each step stays as it was made."""
        (states, carried), fresh = slot.error, born | restart
        drive, direct = one_row_on, first_direct
        if estimating:
            drive = transition[1] @ carried + on_states
            carried = jnp.where(fresh, fresh_faults, causes.layout.carry(carried, row.gap.spans * plant.dt))
            direct = observation[1] @ carried + on_outputs
        states = jnp.where(fresh, jnp.where(born, at_once, one_row_on), transition[0] @ states + drive)
        signature = observation[0] @ states + direct
        states -= gains[0] @ signature
        correlation = jnp.where(fresh, 0, slot.correlation) + (row.weights * correction.white) @ signature
        information = jnp.where(fresh, 0, slot.information) + row.weights @ signature**2
        step = correlation / jnp.maximum(information, jnp.finfo(information.dtype).tiny)
        return GLRState(
            error=(states, carried - gains[1] @ signature if estimating else None),
            correlation=correlation,
            information=information,
            step=causes.feasible(step, prediction.belief.mean),
            multiplicity=jnp.where(fresh, jnp.where(born, share, 1 / slots), slot.multiplicity),
            onset=jnp.where(fresh, jnp.where(born, row.t, row.gap.start), slot.onset),
            age=jnp.where(fresh, jnp.where(born, 0, 1), slot.age + 1),
            row=None,
        )

    def all_slots(*, estimating: bool) -> GLRState:
        new = each(functools.partial(advance, estimating=estimating), _promoted(glr, born), born)
        return new if estimating else new._replace(error=(new.error[0], glr.error[1]))

    # Slots that start together hold one onset between them.
    share = 1 / jnp.sum(born, dtype=float)
    estimating = restart | jnp.any(diagonal(prediction.belief.cov)[physical:] > 0)
    new = lax.cond(in_any_run(estimating), lambda: all_slots(estimating=True), lambda: all_slots(estimating=False))
    return new._replace(row=glr.row + 1)


def with_scores(
    glr: GLRState,
    faults: Bool[np.ndarray, "tests faults"],
    scores: Float[Array, "tests ratios"],
    ages: Float[Array, "tests ratios"],
) -> GLRState:
    """The test as if other tests were steps of typical size. `faults` says whose they are."""
    own = np.pad(faults, ((0, 0), (0, glr.step.shape[1] - faults.shape[1])))
    places = own.any(axis=0)[None] & (np.arange(len(glr.step)) == 0)[:, None]
    best = is_largest(scores)
    score, age = (jnp.sum(jnp.where(best, part, 0), axis=1) @ own.astype(float) for part in (scores, ages))
    return glr._replace(
        step=jnp.where(places, 1, glr.step),
        correlation=jnp.where(places, 2 * score[None], glr.correlation),
        information=jnp.where(places, 2 * score[None], glr.information),
        age=jnp.where(places, jnp.maximum(age[None] - 1, 0), glr.age),
    )


def _promoted(glr: GLRState, born: Bool[Array, " slots"]) -> GLRState:
    """Equation 7: the onset in the slot that starts anew meets that in the next, and the likelier stays there."""
    stack, place = glr._replace(row=None), jnp.argmax(born)
    young, old = (
        jax.tree.map(lambda part, at=at: lax.dynamic_index_in_dim(part, at, keepdims=False), stack)
        for at in (place, place + 1)
    )
    # Evidence is compared, not scores, or an onset that has left no trace yet would lose to any noise.
    evidence = young.scores - jnp.log((1 + young.information) / (1 + old.information)) / 2
    lead, wins = evidence - old.scores, exceeds(evidence, old.scores)
    winner = jax.tree.map(lambda *pair: jnp.where(jnp.expand_dims(wins, range(pair[0].ndim - 1)), *pair), young, old)
    lost = jnp.exp(-jnp.abs(lead)) * jnp.where(wins, old.multiplicity, young.multiplicity)
    winner, above = winner._replace(multiplicity=winner.multiplicity + lost), np.arange(len(born)) == place + 1
    return jax.tree.map(
        lambda one, many: jnp.where(jnp.expand_dims(above, range(1, many.ndim)), one[None], many), winner, stack
    )
