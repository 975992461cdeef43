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

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfdd.filters.gaussian import Correction, Prediction
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.running.block import Gap
from jaxfdd.running.lanes import in_any_lane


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


def no_signatures(physical: int, slots: int, sizes: Array) -> Signatures:
    """The bank before the first row."""
    faults = len(sizes)
    sums, slopes = jnp.zeros((slots, faults)), jnp.zeros((faults, slots, faults))
    error = (jnp.zeros((physical, slots, faults)), slopes + _stepped(np.eye(faults), sizes), slopes)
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
    physical, faults, elapsed = len(bank.error[0]), len(sizes), gap.spans * dt
    cuts = [physical, physical + faults]

    def restart(old: Array, from_last_row: ArrayLike, from_this_row: ArrayLike) -> Array:
        """Rows × slots × faults, with what a unit step gives in the slots that restart."""
        last, this = (_stepped(new, sizes) if np.ndim(new) else new for new in (from_last_row, from_this_row))
        return jnp.where(born[None, :, None], this, jnp.where(stale, last, old))

    moving = jnp.split(prediction.jacobian, cuts, axis=1)
    seeing = jnp.split(correction.whitening @ correction.jacobian, cuts, axis=1)
    through = jnp.split(seeing[0] @ prediction.jacobian, cuts, axis=1)
    through = [through[0], through[1] + seeing[1], through[2] + elapsed * seeing[1]]  # W H F
    # Through a constraint, a step moves some states within its own row.
    at_once = 0 if prediction.instant is None else prediction.instant[:, :faults]
    seen_at_once = seeing[1] if prediction.instant is None else seeing[1] + seeing[0] @ at_once
    gains = jnp.split(correction.white_gain, cuts)

    def advanced(applied: Callable[[list[Array]], Array]) -> tuple[Array, Array]:
        signature = restart(applied(through), through[1], seen_at_once)
        return signature, restart(applied(moving), moving[1], at_once) - jnp.tensordot(gains[0], signature, 1)

    def with_estimated_faults() -> tuple[Array, ...]:
        def applied(blocks: list[Array]) -> Array:
            products = [jnp.tensordot(block, part, 1) for block, part in zip(blocks, bank.error, strict=True)]
            return products[0] + products[1] + products[2]

        (signature, error), identity = advanced(applied), np.eye(faults)
        levels = restart(bank.error[1] + elapsed * bank.error[2], identity, identity)
        levels -= jnp.tensordot(gains[1], signature, 1)
        return signature, error, levels, restart(bank.error[2], 0, 0) - jnp.tensordot(gains[2], signature, 1)

    def with_no_fault() -> tuple[Array, ...]:
        """The filter corrects no fault, so each step stays as it was made."""

        def applied(blocks: list[Array]) -> Array:
            return jnp.tensordot(blocks[0], bank.error[0], 1) + _stepped(blocks[1], sizes)

        return *advanced(applied), *bank.error[1:]

    estimating = stale | jnp.any(diagonal(prediction.belief.cov)[physical:] > 0)
    signature, *error = lax.cond(in_any_lane(estimating), with_estimated_faults, with_no_fault)
    restarted = (born | stale)[:, None]
    return Signatures(
        error=tuple(error),
        match=jnp.where(restarted, 0, bank.match) + jnp.tensordot(correction.white, signature, 1),
        information=jnp.where(restarted, 0, bank.information) + jnp.sum(signature**2, axis=0),
        onset=jnp.where(born, t, jnp.where(stale, gap.start, bank.onset)),
        age=jnp.where(born, 0, jnp.where(stale, 1, bank.age + 1)),
        row=bank.row + 1,
    )


def _stepped(response: ArrayLike, sizes: Array) -> Array:
    """From the `response` to each fault, that to a step of its typical size, for any slot: [rows, 1, faults]."""
    return jnp.asarray(response)[:, None] * sizes[None, None]
