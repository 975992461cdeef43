"""The generalised likelihood-ratio test on fault signatures (Willsky and Jones, 1976).

Suppose that a fault stepped by an unknown f at some earlier row, unknown to the filter. To first order the
filter's error is then e·f and its whitened innovations have mean ρ·f, where e starts as a unit vector and
follows the filter's own Jacobians and gain:

    ρ = W H F e        e ← F e - K ρ

Summing d = Σ ρᵀ w and J = Σ ρᵀ ρ over the whitened innovations w gives f̂ = d / J and the log-likelihood
ratio d² / 2J. Since F, H and K are each row's own, this holds far from any steady state.

Onsets are spaced geometrically in age, so a window of W rows needs only log₂ W of them: slot s restarts at the
rows that are odd multiples of 2^s.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfdd.filters.gaussian import Correction, Prediction
from jaxfdd.running.block import Gap


class Signatures(NamedTuple):
    """One hypothesis for each onset slot and each fault. Steps are counted in units of the fault's typical size."""

    error: tuple[Array, Array, Array]  # e, for the physical states, the levels and the slopes: [states, slots, faults]
    match: Array  # d: [slots, faults]
    information: Array  # J: [slots, faults]
    onset: Array  # [slots]
    age: Array  # In rows: [slots]
    row: Array

    @property
    def scores(self) -> Array:
        """The log-likelihood ratio of each hypothesis against no step."""
        return self.match / (2 * jnp.maximum(self.information, jnp.finfo(self.match.dtype).tiny)) * self.match


def slot_count(window: int) -> int:
    """How many onset slots it takes to look `window` rows back."""
    return int(np.ceil(np.log2(window))) + 1


def slot_periods(slots: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row at which each slot restarts, and the rows between its restarts. One slot restarts per row."""
    offsets = 2 ** np.arange(slots, dtype=np.int32)
    cycles = np.minimum(2 * offsets, offsets[-1])
    return offsets % cycles, cycles


def no_signatures(physical: int, slots: int, faults: int) -> Signatures:
    """The bank before the first row."""
    sums, carried = jnp.zeros((slots, faults)), jnp.zeros((faults, slots, faults))
    error = (jnp.zeros((physical, slots, faults)), carried, carried)
    return Signatures(error, sums, sums, jnp.zeros(slots), jnp.zeros(slots), jnp.int32(0))


def follow(
    bank: Signatures,
    stale: Array,
    sizes: Array,
    dt: float,
    gap: Gap,
    prediction: Prediction,
    correction: Correction,
    t: Array,
) -> Signatures:
    """The bank after one more row of its filter. If the filter has just been replaced, the bank is `stale`.

    This is most of a campaign's work. The three parts of e are never joined, and restarts are applied to the
    results of the products rather than to their operands, because either would cost more than the products.
    """
    offsets, cycles = slot_periods(len(bank.onset))
    born = (bank.row % cycles == offsets) | (bank.row == 0)
    cuts, elapsed = [len(bank.error[0]), len(bank.error[0]) + len(sizes)], gap.spans * dt

    def restart(old: Array, from_last_row: ArrayLike, from_this_row: ArrayLike) -> Array:
        """Rows × slots × faults, with what a unit step gives in the slots that restart."""
        last, this = (
            jnp.asarray(new)[:, None] * sizes[None, None] if np.ndim(new) else new
            for new in (from_last_row, from_this_row)
        )
        return jnp.where(born[None, :, None], this, jnp.where(stale, last, old))

    def applied(blocks: list[Array]) -> Array:
        return sum(jnp.tensordot(block, part, 1) for block, part in zip(blocks, bank.error, strict=True))  # type: ignore[return-value]

    moving = jnp.split(prediction.jacobian, cuts, axis=1)
    seeing = jnp.split(correction.whitening @ correction.jacobian, cuts, axis=1)
    through = jnp.split(seeing[0] @ prediction.jacobian, cuts, axis=1)
    through = [through[0], through[1] + seeing[1], through[2] + elapsed * seeing[1]]  # W H F
    # Through a constraint, a step moves some states within its own row.
    at_once = 0 if prediction.instant is None else prediction.instant[:, : len(sizes)]
    seen_at_once = seeing[1] if prediction.instant is None else seeing[1] + seeing[0] @ at_once
    signature = restart(applied(through), through[1], seen_at_once)
    identity = np.eye(len(sizes))
    predicted = (
        restart(applied(moving), moving[1], at_once),
        restart(bank.error[1] + elapsed * bank.error[2], identity, identity),
        restart(bank.error[2], 0, 0),
    )
    gains = jnp.split(correction.white_gain, cuts)
    restarted = (born | stale)[:, None]
    return Signatures(
        error=tuple(part - jnp.tensordot(gain, signature, 1) for part, gain in zip(predicted, gains, strict=True)),  # type: ignore[arg-type]
        match=jnp.where(restarted, 0, bank.match) + jnp.tensordot(correction.white, signature, 1),
        information=jnp.where(restarted, 0, bank.information) + jnp.sum(signature**2, axis=0),
        onset=jnp.where(born, t, jnp.where(stale, gap.start, bank.onset)),
        age=jnp.where(born, 0, jnp.where(stale, 1, bank.age + 1)),
        row=bank.row + 1,
    )
