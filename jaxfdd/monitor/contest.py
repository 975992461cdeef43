"""One row of the contest between rival explanations: filter each, branch them at a change, find the leader."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfdd.filters.gaussian import Belief, Correction, GaussianFilter, Prediction
from jaxfdd.model import checks
from jaxfdd.model.structure import layout_of
from jaxfdd.monitor import disturbance, rivals
from jaxfdd.monitor.jumps import Jumps, weigh_jumps
from jaxfdd.monitor.rivals import Rival, Tally
from jaxfdd.monitor.signatures import Signatures
from jaxfdd.numerics.linalg import diagonal, diagonal_matrix
from jaxfdd.running.block import Gap

# Log prior odds, against one fault starting: of several starting in one row, and of a disturbance that is no fault.
_SEVERAL_ODDS = -3.0
_DISTURBANCE_ODDS = -5.0
# Log prior odds of a change so soon after the last. An explanation that needs one every few rows is none.
_AGAIN_ODDS = -6.0
# A contest is young for this many times the age of the change that started it, and a few rows more.
_PATIENCE = (3, 20)


class Row(NamedTuple):
    """A row of data, and the gap before it."""

    y: Array
    u: Array
    t: Array
    gap: Gap


class Passage(NamedTuple):
    """One rival's way through one row."""

    prediction: Prediction
    correction: Correction
    quiet_variance: Array  # Of each innovation, without any disturbance.
    noise: Array  # The disturbance's variance for the next row.


class Standings(NamedTuple):
    """The contest after a row."""

    leader: Belief
    rivals: Rival  # Their beliefs, the leader's included, are kept up only while there is more than one.
    patience: Array  # Rows until the contest counts as settled.
    new_leader: Array


class Contest(eqx.Module):
    """The settings that all rivals share."""

    filter: GaussianFilter  # On the plant with a level and a slope appended for each fault.
    sizes: Array
    ramp_priors: Array
    wander: Array | None  # The process noise of each fault's level while it is present.

    def filter_row(self, belief: Belief, tally: Tally, row: Row) -> Passage:
        """Take one rival through a row."""
        plant = self.filter.plant
        wander: Array | float = 0.0
        if self.wander is not None:
            levels = jnp.where(tally.present, self.wander, 0)
            wander = diagonal_matrix(jnp.pad(levels, (layout_of(plant).physical, len(levels))))
        prediction = self.filter.predict(belief, row.gap, wander)
        sensor_noise = checks.square(plant.R, len(row.y))
        surprise = row.y - plant.observe(prediction.belief.mean, row.u, row.t)
        extra = disturbance.widened(tally.noise, surprise, diagonal(sensor_noise))
        disturbed = eqx.tree_at(lambda own: own.plant.R, self.filter, sensor_noise + diagonal_matrix(extra))
        correction = disturbed.correct(prediction.belief, row.y, row.u, row.t)
        quiet = diagonal(correction.innovation_cov) - extra
        return Passage(prediction, correction, quiet, disturbance.follow(tally.noise, correction.innovation, quiet))

    def step(self, last: Standings, row: Row, leader: Passage, bank: Signatures, changed: Array) -> Standings:
        """Take all rivals through the row that the `leader` has just passed, and in which it may have seen a change."""
        before = last.rivals.tally
        passages = jax.vmap(self.filter_row, (0, 0, None))(last.rivals.belief, before, row)
        weight = before.weight + passages.correction.log_likelihood - leader.correction.log_likelihood
        weight = rivals.with_leader(jnp.where(jnp.isnan(weight), -np.inf, weight), jnp.zeros(()))
        stepped = Rival(passages.correction.belief, before._replace(weight=weight, noise=passages.noise))
        standings = unopposed(last._replace(rivals=stepped), leader)

        def reshuffled() -> Standings:
            current = standings.rivals._replace(belief=rivals.with_leader(stepped.belief, standings.leader))
            predicted = rivals.with_leader(passages.prediction.belief.mean, leader.prediction.belief.mean)
            jumps, odds = (
                weigh_jumps(bank, self.sizes, self.ramp_priors, self.filter.plant.dt),
                _AGAIN_ODDS * (last.patience > 0),
            )
            special = self._special_children(rivals.pick(current.tally, 0), row, leader, jumps, odds)
            fresh = _PATIENCE[0] * jumps.age[jnp.argmax(jumps.evidence)] + _PATIENCE[1]
            everyone, patience = jax.tree.map(
                lambda branched, promoted: jnp.where(changed, branched, promoted),
                (
                    rivals.branch(current, before.weight + odds, predicted, jumps, special),
                    jnp.maximum(last.patience, fresh),
                ),
                (rivals.promote(current), standings.patience),
            )
            return Standings(rivals.pick(everyone.belief, 0), everyone, patience, jnp.asarray(True))

        result = lax.cond(changed | rivals.is_overtaken(stepped.tally), reshuffled, lambda: standings)
        tally = jax.vmap(rivals.read_faults)(result.rivals.tally, result.rivals.belief)
        return result._replace(rivals=result.rivals._replace(tally=tally))

    def _special_children(self, tally: Tally, row: Row, leader: Passage, jumps: Jumps, odds: Array) -> Rival:
        """The leader's children that are no single jump: several faults at once, a disturbance, a lone outlier."""
        prior, seen = leader.prediction.belief, leader.correction
        opened = self.filter.correct(self._all_faults_open(leader.prediction, row, jumps), row.y, row.u, row.t)
        several = opened.log_likelihood - seen.log_likelihood + _SEVERAL_ODDS
        noise, gain = disturbance.start(seen.innovation, leader.quiet_variance, seen.white)
        disturbed = gain + _DISTURBANCE_ODDS
        # If this row alone holds the evidence, skipping it ties with the best other child. One wild row then
        # raises no alarm, and the next row decides.
        best = jnp.fmax(jnp.max(jumps.evidence), several)
        skipped = jnp.maximum(disturbed, jnp.minimum(jnp.sum(seen.white**2) / 2 - 3, best - 1))
        children = (
            Rival(
                opened.belief, tally._replace(weight=several + odds, onset=jnp.where(tally.present, tally.onset, row.t))
            ),
            Rival(prior, tally._replace(weight=disturbed + odds, noise=jnp.maximum(noise, tally.noise))),
            Rival(prior, tally._replace(weight=skipped + odds)),
        )
        return jax.tree.map(lambda *parts: jnp.stack(parts), *children)

    def _all_faults_open(self, prediction: Prediction, row: Row, jumps: Jumps) -> Belief:
        """The prediction if every fault may have stepped, at this row or at the last."""
        prior, physical, faults = prediction.belief, layout_of(self.filter.plant).physical, len(self.sizes)
        levels = slice(physical, physical + faults)
        now, held = prediction.jump_directions()[:, :faults], np.eye(len(prior.mean), faults, -physical)
        moved = jnp.pad(prediction.jacobian[:, levels], ((0, 2 * faults), (0, 0)))
        steps = jnp.concatenate([now, held + jnp.where(row.gap.started, moved, 0)], axis=1)
        # As wide as the likeliest single step is large, so that faults far above their typical size fit too.
        reach = jnp.max(jnp.abs(jumps.shift[jnp.argmax(jumps.evidence), levels]) / self.sizes)
        steps *= jnp.clip(reach, 1.5, 25) * jnp.tile(self.sizes, 2)[None]
        return prior._replace(cov=prior.cov + steps @ steps.T)


def unopposed(last: Standings, leader: Passage) -> Standings:
    """The standings after a row that only the leader has to pass."""
    tally = last.rivals.tally._replace(noise=rivals.with_leader(last.rivals.tally.noise, leader.noise))
    return Standings(leader.correction.belief, last.rivals._replace(tally=tally), last.patience - 1, jnp.asarray(False))
