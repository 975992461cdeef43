"""How high the signature test climbs on a log when nothing is done about it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfdd.filters.gaussian import EKF, FilterState
from jaxfdd.model import checks
from jaxfdd.model.augment import append_faults
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.monitor import DEFAULT_WINDOW
from jaxfdd.monitor.signatures import Signatures, follow, no_signatures, slot_count
from jaxfdd.running.block import Block, Spacing, row_step
from jaxfdd.running.pieces import BRIEF, Rows, joined, run_pieces


class _Scores(NamedTuple):
    scores: Array
    status: Array


class _SignatureTest(Block):
    """The monitor's first stage alone, which compiles in a fraction of the time."""

    plant: Plant
    filter: EKF
    sizes: Array

    def init(self) -> tuple[FilterState, Signatures]:
        return self.filter.init(), no_signatures(len(self.plant.states), slot_count(DEFAULT_WINDOW), self.sizes)

    @row_step
    def step(
        self, state: tuple[FilterState, Signatures], y: Array, u: Array, t: Array | None
    ) -> tuple[tuple[FilterState, Signatures], _Scores]:
        tick, gap = self.filter.clock.tick(self.plant, state[0].tick, u, t)
        prediction = self.filter.predict(state[0].belief, gap)
        correction = self.filter.correct(prediction.belief, y, u, tick.t)
        bank = follow(state[1], jnp.asarray(False), self.sizes, self.plant.dt, gap, prediction, correction, tick.t)
        return (FilterState(correction.belief, tick), bank), _Scores(
            jnp.max(bank.scores, axis=0), correction.belief.status
        )


class Peak(NamedTuple):
    """The largest log-likelihood ratio in a log, when it came, and for which fault."""

    score: float
    time: float
    fault: str


def find_peak(plant: Plant, rows: Rows, spacing: Spacing) -> Peak:
    """The peak of the default signature test over `rows`."""
    gaussian = EKF(append_faults(plant, plant.faults, drifting=True))
    test = _SignatureTest(plant, gaussian, checks.stored([fault.size for fault in plant.faults]))
    scores = np.nan_to_num(
        joined([part for _, part in run_pieces(test, rows, spacing, brief=len(rows.y) <= BRIEF)]).scores
    )
    row, fault = np.unravel_index(np.argmax(scores), scores.shape)
    return Peak(float(scores[row, fault]), float(rows.t[row]), plant.fault_names[fault])
