"""Changes that no equation describes. Equations 21 and 22 of docs/theory.md.

A filter of the healthy plant runs beside the mixture. If nothing explains its innovations, that is an alarm. If they
are like those of a learnt fault, that gives the alarm its name. Meanwhile the mixture is held at the healthy
plant, since it could only name one declared fault after another.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.filters.gaussian import Belief, Correction, GaussianFilter
from jaxfdd.model.patterns import PHASES, LearntFault
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.decision import WITHDRAWN_BELOW, Decision
from jaxfdd.monitor.mixture import MonitorInput
from jaxfdd.numerics.arrays import AnyArray, Flag, Scalar
from jaxfdd.numerics.linalg import diagonal

MISFIT_WEIGHT = 0.2
"""Of the latest row, in the recent misfit."""
# One wild row takes the recent misfit at most this share of the way to its limit, so it raises no alarm.
_ONE_ROW_SHARE = 0.8
# The mixture has so many rows to explain a misfit, and tries again once in so many.
_PATIENCE, _RETRY = 16, 256
# Innovations are weighed as Student's t with so many degrees of freedom.
_FREEDOM = 8.0
# Successive rows under a fault are far from independent. No explanation trails by more than the second number.
_TEMPERATURE, _MOST_ODDS = 4.0, 25.0
# What estimating its covariance costs a learnt fault in a row, for each output and in all. Others must win by more.
_PENALTY = (0.1, 0.2)
# What a learnt fault gains in a row in which its frozen outputs are frozen, and loses in another.
_FROZEN = 5.0
# The alternatives that follow the learnt faults: the healthy plant with more noise, the mixture, and the healthy plant.
_ALTERNATIVES, _MIXTURE = 3, -2


class PatternState(NamedTuple):
    """What this test carries from row to row."""

    belief: Belief  # Of the healthy plant.
    misfit: Scalar
    rows_over: Scalar  # For how many rows that has been beyond its limit.
    since: Scalar  # When it last was usual.
    reading: Float[Array, " outputs"]
    repeats: Float[Array, " outputs"]
    loudness: Scalar  # The recent mean square of the healthy filter's whitened innovations.
    log_odds: Float[Array, " explanations"]  # Of each learnt fault, then of the alternatives.
    onset: Float[Array, " learnt"]
    named: Bool[Array, " learnt"]


def student_fit(white: Float[AnyArray, "*batch outputs"], count: Scalar | int) -> Float[Array, "*batch"]:
    """The log density of whitened vectors of `count` entries, but for a constant."""
    return -(_FREEDOM + count) / 2 * jnp.log1p(jnp.sum(white**2, axis=-1) / _FREEDOM)


class PatternTest(eqx.Module):
    """The healthy filter, whose plant has the limits, and the learnt faults."""

    filter: GaussianFilter
    means: Float[Array, "learnt phases outputs"]
    whitening: Float[Array, "learnt phases outputs outputs"]
    freezes: Bool[Array, "learnt outputs"]

    def __init__(self, gaussian: GaussianFilter, plant: Plant) -> None:
        learnt, outputs = [fault for fault in plant.faults if isinstance(fault, LearntFault)], len(plant.outputs)
        self.filter = gaussian
        self.means = jnp.array([fault.mean for fault in learnt], dtype=float).reshape(-1, PHASES, outputs)
        self.whitening = jnp.array([fault.whitener for fault in learnt], float).reshape(-1, PHASES, outputs, outputs)
        self.freezes = jnp.array([fault.frozen > 0 for fault in learnt], bool).reshape(-1, outputs)

    def init(self) -> PatternState:
        """The state before the first row."""
        (learnt, outputs), zero = self.freezes.shape, jnp.zeros(())
        log_odds = jnp.asarray(np.append(np.full(learnt + _ALTERNATIVES - 1, -_MOST_ODDS), 0), dtype=float)
        sensors = jnp.full(outputs, np.nan, float), jnp.zeros(outputs)
        named = jnp.zeros(learnt, bool)
        return PatternState(
            self.filter.init().belief, zero + 1, zero, zero, *sensors, zero + 1, log_odds, jnp.zeros(learnt), named
        )

    def step(
        self, last: PatternState, row: MonitorInput, best: Correction, disturbed: Flag, alarm: Flag, confidence: Scalar
    ) -> PatternState:
        """Take a row that the mixture's `best` has passed. `alarm` is the mixture's."""
        healthy = self.filter.correct(self.filter.predict(last.belief, row.gap).belief, row.y, row.u, row.t)
        measured, fit = ~jnp.isnan(row.y), self.filter.plant.healthy_fit
        count = jnp.sum(measured, dtype=float)
        # Extra noise explains nothing.
        squares = jnp.minimum(jnp.sum(healthy.white**2), jnp.where(disturbed, np.inf, jnp.sum(best.white**2)))
        now = last._replace(belief=healthy.belief)
        if fit is not None:
            latest = jnp.minimum(squares / jnp.maximum(count, 1), 1 + _ONE_ROW_SHARE * (fit.misfit - 1) / MISFIT_WEIGHT)
            misfit = last.misfit + MISFIT_WEIGHT * count / len(measured) * (latest - last.misfit)
            usual = misfit < (1 + fit.misfit) / 2
            now = now._replace(
                misfit=misfit,
                rows_over=jnp.where((misfit > fit.misfit) | ((last.rows_over > 0) & ~usual), last.rows_over + 1, 0),
                reading=jnp.where(measured, row.y, last.reading),
                repeats=jnp.where(measured, jnp.where(row.y == last.reading, last.repeats + 1, 0), last.repeats),
            )
            nominal = usual & (last.misfit < (1 + fit.misfit) / 2) & ~jnp.any(now.repeats > fit.repeats)
            now = now._replace(since=jnp.where(nominal | ~row.gap.started, row.t, last.since))
        if not len(self.means):
            return now
        log_odds = last.log_odds + self._fits(now, healthy, best, disturbed, measured) / _TEMPERATURE
        log_odds = jnp.fmax(log_odds - jnp.max(log_odds), -_MOST_ODDS)
        shares, alarm = jax.nn.softmax(log_odds)[:-_ALTERNATIVES], alarm | self.is_alarmed(now) | jnp.any(last.named)
        named = jnp.where(last.named, shares >= WITHDRAWN_BELOW, alarm & (shares >= confidence))
        onset = jnp.where((last.log_odds[:-_ALTERNATIVES] <= -_MOST_ODDS) & ~last.named, row.t, last.onset)
        loudness = last.loudness + MISFIT_WEIGHT * (jnp.sum(healthy.white**2) - count * last.loudness) / len(measured)
        return now._replace(loudness=loudness, log_odds=log_odds, onset=onset, named=named)

    def _fits(
        self,
        state: PatternState,
        healthy: Correction,
        best: Correction,
        disturbed: Flag,
        measured: Bool[Array, " outputs"],
    ) -> Float[Array, " explanations"]:
        """Equation 22: the log density of a row under each learnt fault and each alternative, but for a constant."""
        count, variance = jnp.sum(measured, dtype=float), jnp.maximum(state.loudness, 1)
        off = jnp.where(measured[None, None], healthy.white[None, None] - self.means, 0)
        scales = jnp.log(jnp.abs(jax.vmap(jax.vmap(diagonal))(self.whitening))) @ measured.astype(float)
        phases = student_fit(jnp.einsum("fpij,fpj->fpi", self.whitening, off), count) + scales
        frozen = jnp.where(jnp.all(self.frozen(state)[None] | ~self.freezes, axis=1), _FROZEN, -_FROZEN)
        learnt = jax.nn.logsumexp(phases, axis=1) - np.log(PHASES) + jnp.any(self.freezes, axis=1) * frozen
        noisier = student_fit(healthy.white / jnp.sqrt(variance), count) - count * jnp.log(variance) / 2
        # A disturbance is as wide as this very row needs, so it would have an unfair lead.
        mixed = jnp.where(disturbed, noisier, student_fit(best.white, count) + _log_scale(best) - _log_scale(healthy))
        penalty = jnp.where(count > 0, _PENALTY[0] * count + _PENALTY[1], 0)
        return jnp.concatenate(
            [learnt, jnp.stack([noisier - penalty, mixed - penalty, student_fit(healthy.white, count)])]
        )

    def frozen(self, state: PatternState) -> Bool[Array, " outputs"]:
        """Whether each output has repeated for longer than a healthy one does."""
        fit = self.filter.plant.healthy_fit
        return jnp.zeros(len(state.repeats), bool) if fit is None else state.repeats > fit.repeats

    def is_alarmed(self, state: PatternState) -> Flag:
        """Whether the rows are beyond the healthy plant's limits."""
        return (state.rows_over > 0) | jnp.any(self.frozen(state))

    def is_followed(self, state: PatternState) -> Flag:
        """Whether a learnt fault is likelier than none."""
        return jnp.max(state.log_odds[-_ALTERNATIVES:]) < np.log(WITHDRAWN_BELOW)

    def blocks_names(self, state: PatternState) -> Flag:
        """Whether the mixture must give no name, since the rows are beyond the limits or a learnt fault may win."""
        learnt = jnp.max(state.log_odds[:-_ALTERNATIVES], initial=-np.inf)
        return self.is_alarmed(state) | (learnt > jnp.maximum(state.log_odds[_MIXTURE] - 1, 1 - _MOST_ODDS))

    def resets_mixture(self, last: PatternState, now: PatternState) -> Flag:
        """Whether the mixture is to assume the healthy plant after this row."""
        return (now.rows_over % _RETRY > _PATIENCE) | jnp.any(self.frozen(now)) | jnp.any(now.named | last.named)

    def merged(self, last: PatternState, now: PatternState, decision: Decision) -> Decision:
        """The mixture's `decision` with what this test adds to it, and with the learnt faults after the declared."""
        shares, frozen = jax.nn.softmax(now.log_odds)[:-_ALTERNATIVES], self.frozen(now)
        # A name that gives way to another learnt fault was wrong. One that gives way to none is over.
        retracted = last.named & ~now.named & (self.is_followed(now) | self.is_alarmed(now))
        unnamed = (self.is_alarmed(now) | jnp.any(retracted)) & ~jnp.any(now.named)
        unexplained = unnamed & ~self.is_followed(now)
        added = {"named": now.named, "retracted": retracted, "probability": shares, "onset": now.onset}
        added |= {"size": shares, "size_std": jnp.zeros_like(shares), "rate": jnp.zeros_like(shares)}
        involved = jnp.pad(frozen, (len(decision.involved) - len(frozen), 0))
        return decision._replace(
            undecided=decision.undecided | unnamed,
            unexplained=decision.unexplained | unexplained,
            involved=decision.involved | (involved & unexplained),
            unexplained_onset=jnp.where(unexplained, now.since, decision.unexplained_onset),
            **{field: jnp.concatenate([getattr(decision, field), values]) for field, values in added.items()},
        )


def _log_scale(correction: Correction) -> Scalar:
    """Minus half the log determinant of S, and a constant."""
    return correction.log_likelihood + jnp.sum(correction.white**2) / 2
