"""Drift detection: has an estimated fault or parameter left its healthy value?"""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from jaxfdd.errors import position
from jaxfdd.filters.base import Estimate
from jaxfdd.filters.parameters import chosen_states, entries
from jaxfdd.filters.wrapping import Wrapper, require_block, require_fields
from jaxfdd.model import checks
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.running.block import Block, row_step

_SIGNS = {"both": 0, "up": 1, "down": -1}


class Drift(NamedTuple):
    """A drift detector's output for one row.

    Attributes:
        alarm: whether any state is drifting. A failed run keeps it set.
        statistic: the largest score in the direction that is watched; NaN once the run has failed.
        scores: D for each watched state, with its sign.
        drifting: for each watched state, whether its score is past the threshold.
        estimate: the filter's own output.
        status: the filter's: zero, or the `Status` of the first failure.
    """

    alarm: Bool[Array, "*rows"]
    statistic: Float[Array, "*rows"]
    scores: Float[Array, "*rows watched"]
    drifting: Bool[Array, "*rows watched"]
    estimate: Estimate
    status: Int[Array, "*rows"]


class DriftDetector(Wrapper[Drift]):
    """Alarms while an estimate is more than `threshold` of its own standard deviations from its value in `x0`.

        Dᵢ = (x̂ᵢ - x0ᵢ) / √Pᵢᵢ

    It tests the estimates and not the innovations, so it says which fault it is, and stays up after the filter has
    absorbed it. Successive scores are correlated: to get a given time between false alarms, use `calibrate`.

    Args:
        filter: any block that reports `mean`, `cov` and `status`, usually on a plant from `augment`.
        states: which states to watch. By default those that `augment` appended.
        threshold: in standard deviations.
        direction: "up" or "down" ignores drifts the other way, as for a leak, which cannot be negative.

    Attributes:
        states: the watched states, in the order of a row's `scores`.
        threshold: as given.
    """

    states: tuple[str, ...] = eqx.field(static=True)
    threshold: Scalar
    _sign: Scalar

    def __init__(
        self,
        filter: Block,
        *,
        states: str | Iterable[str] | None = None,
        threshold: ArrayLike = 4.0,
        direction: Literal["both", "up", "down"] = "both",
    ) -> None:
        position(direction, list(_SIGNS), "direction")
        self.filter = require_block(filter, "DriftDetector")
        self.states = chosen_states(filter.plant, states)
        self.threshold = checks.stored(checks.positive(threshold, "threshold"))
        self._sign = checks.stored(_SIGNS[direction])

    def init(self) -> PyTree[Array]:
        return self.filter.init()

    @row_step
    def step(
        self, state: PyTree[Array], y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[PyTree[Array], Drift]:
        state, estimate = self.filter.step(state, y, u, t)
        require_fields(estimate, ("mean", "cov", "status"), self.filter, "DriftDetector")
        shifts = entries(self.plant, self.states, estimate.mean - self.plant.x0)
        variances = entries(self.plant, self.states, diagonal(estimate.cov))
        # A state without variance cannot be moved by the data, so it is evidence of nothing.
        scores = jnp.where(variances > 0, shifts * lax.rsqrt(jnp.where(variances > 0, variances, 1)), 0)
        scores = jnp.where(estimate.status != 0, np.nan, scores)
        watched = jnp.where(self._sign == 0, jnp.abs(scores), self._sign * scores)
        statistic = jnp.where(estimate.status != 0, np.nan, jnp.max(watched))
        alarm = ~(statistic <= self.threshold)
        return state, Drift(alarm, statistic, scores, watched > self.threshold, estimate, estimate.status)
