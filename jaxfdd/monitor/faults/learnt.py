"""Changes that no equation describes. Equations 21 and 22 of docs/theory.md.

A filter of the healthy plant runs beside the mixture. If nothing explains its innovations, that is an alarm. If they
are like those of a learnt fault, that gives the alarm its name. Meanwhile the mixture is held at the healthy
plant, since it could only name one declared fault after another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.filters.gaussian import Belief, Correction, GaussianFilter
from jaxfdd.model.calibration.patterns import PHASES, LearntFault
from jaxfdd.model.lowered import Lowered
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.decision import WITHDRAWN_BELOW, Decision
from jaxfdd.monitor.faults.kind import Context, Kind, Verdict, Watched
from jaxfdd.numerics.arrays import AnyArray, Flag, Scalar
from jaxfdd.numerics.linalg import diagonal

MISFIT_WEIGHT = 0.2
"""Of the latest row, in the recent misfit."""
# One wild row takes the recent misfit at most this share of the way to its limit, so it raises no alarm.
_ONE_ROW_SHARE = 0.8
# The mixture has so many rows to explain a misfit, and tries again once in so many.
_PATIENCE = 16
_RETRY = 256
# Innovations are weighed as Student's t with so many degrees of freedom.
_FREEDOM = 8.0
# Successive rows under a fault are far from independent. No explanation trails by more than the second number.
_TEMPERATURE = 4.0
_MOST_ODDS = 25.0
# What estimating its covariance costs a learnt fault in a row, for each output and in all. Others must win by more.
_PENALTY = (0.1, 0.2)
# What a learnt fault gains in a row in which its frozen outputs are frozen, and loses in another.
_FROZEN = 5.0
# The alternatives that follow the learnt faults: the healthy plant with more noise, the mixture, and the healthy plant.
_ALTERNATIVES = 3
_MIXTURE = -2


class PatternState(NamedTuple):
    """What this test carries from row to row."""

    belief: Belief  # Of the healthy plant.
    misfit: Scalar
    rows_over: Scalar  # For how many rows that has been beyond its limit.
    since: Scalar  # When it last was usual.
    reading: Float[Array, " outputs"]
    repeats: Float[Array, " outputs"]
    mean_square: Scalar  # The recent mean square of the healthy filter's whitened innovations.
    log_odds: Float[Array, " explanations"]  # Of each learnt fault, then of the alternatives.
    onset: Float[Array, " learnt"]
    named: Bool[Array, " learnt"]


def student_fit(white: Float[AnyArray, "*batch outputs"], count: Scalar | int) -> Float[Array, "*batch"]:
    """The log density of whitened vectors of `count` entries, but for a constant."""
    return -(_FREEDOM + count) / 2 * jnp.log1p(jnp.sum(white**2, axis=-1) / _FREEDOM)


class LearntPatterns(Kind):
    """The healthy filter, whose plant has the limits, and the learnt faults."""

    name = "learnt"

    filter: GaussianFilter
    confidence: Scalar
    means: Float[Array, "learnt phases outputs"]
    whitening: Float[Array, "learnt phases outputs outputs"]
    freezes: Bool[Array, "learnt outputs"]

    def __init__(self, gaussian: GaussianFilter, plant: Plant, confidence: Scalar) -> None:
        learnt = [fault for fault in plant.faults if isinstance(fault, LearntFault)]
        outputs = len(plant.outputs)
        self.filter = gaussian
        self.confidence = confidence
        self.means = jnp.array([fault.mean for fault in learnt], dtype=float).reshape(-1, PHASES, outputs)
        self.whitening = jnp.array([fault.whitener for fault in learnt], float).reshape(-1, PHASES, outputs, outputs)
        self.freezes = jnp.array([fault.frozen > 0 for fault in learnt], bool).reshape(-1, outputs)

    def start(self, context: Context) -> PatternState:
        learnt, outputs = self.freezes.shape
        return PatternState(
            belief=self.filter.init().belief,
            misfit=jnp.ones(()),
            rows_over=jnp.zeros(()),
            since=jnp.zeros(()),
            reading=jnp.full(outputs, np.nan, float),
            repeats=jnp.zeros(outputs),
            mean_square=jnp.ones(()),
            log_odds=jnp.asarray(np.append(np.full(learnt + _ALTERNATIVES - 1, -_MOST_ODDS), 0), dtype=float),
            onset=jnp.zeros(learnt),
            named=jnp.zeros(learnt, bool),
        )

    def without_alarms(self, context: Context, test: PatternState, t: Scalar) -> PatternState:
        return self.start(context)._replace(since=t)

    def test(self, context: Context, last: PatternState, watched: Watched) -> PatternState:
        row = watched.row
        prior = self.filter.predict(last.belief, row.gap).belief
        healthy = self.filter.correct(prior, row.y, row.u, row.t)
        now = self._against_limits(last._replace(belief=healthy.belief), healthy, watched)
        return self._against_learnt(now, healthy, watched) if len(self.means) else now

    def _against_limits(self, last: PatternState, healthy: Correction, watched: Watched) -> PatternState:
        """Equation 21, and the count of repeated readings."""
        if (limits := self.filter.plant.healthy_fit) is None:
            return last
        row = watched.row
        measured = ~jnp.isnan(row.y)
        count = jnp.sum(measured, dtype=float)
        # Extra noise explains nothing.
        explained = jnp.where(watched.sizes.is_disturbed, np.inf, jnp.sum(watched.best.correction.white**2))
        latest = jnp.fmin(jnp.sum(healthy.white**2), explained) / jnp.maximum(count, 1)
        latest = jnp.minimum(latest, 1 + _ONE_ROW_SHARE * (limits.misfit - 1) / MISFIT_WEIGHT)
        misfit = last.misfit + MISFIT_WEIGHT * count / len(measured) * (latest - last.misfit)
        halfway = (1 + limits.misfit) / 2
        is_over = (misfit > limits.misfit) | ((last.rows_over > 0) & ~(misfit < halfway))
        repeats = jnp.where(measured, jnp.where(row.y == last.reading, last.repeats + 1, 0), last.repeats)
        is_usual = (misfit < halfway) & (last.misfit < halfway) & ~jnp.any(repeats > limits.repeats)
        return last._replace(
            misfit=misfit,
            rows_over=jnp.where(is_over, last.rows_over + 1, 0),
            since=jnp.where(is_usual | ~row.gap.started, row.t, last.since),
            reading=jnp.where(measured, row.y, last.reading),
            repeats=repeats,
        )

    def _against_learnt(self, last: PatternState, healthy: Correction, watched: Watched) -> PatternState:
        """Equation 22, and the names that follow from it."""
        measured = ~jnp.isnan(watched.row.y)
        fits = self._fits(last, healthy, watched.best.correction, watched.sizes.is_disturbed, measured)
        log_odds = last.log_odds + fits / _TEMPERATURE
        log_odds = jnp.fmax(log_odds - jnp.max(log_odds), -_MOST_ODDS)
        shares = jax.nn.softmax(log_odds)[:-_ALTERNATIVES]
        alarm = watched.alarm | self.is_alarmed(last) | jnp.any(last.named)
        was_hopeless = (last.log_odds[:-_ALTERNATIVES] <= -_MOST_ODDS) & ~last.named
        excess = jnp.sum(healthy.white**2) - jnp.sum(measured, dtype=float) * last.mean_square
        return last._replace(
            mean_square=last.mean_square + MISFIT_WEIGHT * excess / len(measured),
            log_odds=log_odds,
            onset=jnp.where(was_hopeless, watched.row.t, last.onset),
            named=jnp.where(last.named, shares >= WITHDRAWN_BELOW, alarm & (shares >= self.confidence)),
        )

    def _fits(
        self,
        state: PatternState,
        healthy: Correction,
        best: Correction,
        disturbed: Flag,
        measured: Bool[Array, " outputs"],
    ) -> Float[Array, " explanations"]:
        """Equation 22: the log density of a row under each learnt fault and each alternative, but for a constant."""
        count = jnp.sum(measured, dtype=float)
        variance = jnp.maximum(state.mean_square, 1)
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

    def verdict(self, last: PatternState, test: PatternState, level: Scalar) -> Verdict:
        learnt = jnp.max(test.log_odds[:-_ALTERNATIVES], initial=-np.inf)
        sure = jnp.log(self.confidence / (1 - self.confidence))
        may_be_learnt = learnt > jnp.maximum(test.log_odds[_MIXTURE] - sure, 1 - _MOST_ODDS)
        has_had_its_chance = test.rows_over % _RETRY > _PATIENCE
        return Verdict(
            blocks_names=self.is_alarmed(test) | may_be_learnt,
            resets=has_had_its_chance | jnp.any(self.frozen(test)) | jnp.any(test.named | last.named),
            retracts=jnp.asarray(True),
            belief=test.belief,
        )

    def detectable(
        self, context: Context, test: PatternState, watched: Watched, needed: Float[Array, " faults"], sizes: Array
    ) -> Float[Array, " faults"]:
        return jnp.pad(sizes, (0, len(test.named)), constant_values=1)

    def report(self, last: PatternState, test: PatternState, decision: Decision) -> Decision:
        """The learnt faults come after the declared ones."""
        shares = jax.nn.softmax(test.log_odds)[:-_ALTERNATIVES]
        frozen = self.frozen(test)
        # A name that gives way to another learnt fault was wrong. One that gives way to none is over.
        retracted = last.named & ~test.named & (self.is_followed(test) | self.is_alarmed(test))
        unnamed = (self.is_alarmed(test) | jnp.any(retracted)) & ~jnp.any(test.named)
        unexplained = unnamed & ~self.is_followed(test)
        added = {"named": test.named, "retracted": retracted, "probability": shares, "onset": test.onset}
        added |= {"size": shares, "size_std": jnp.zeros_like(shares), "rate": jnp.zeros_like(shares)}
        involved = jnp.pad(frozen, (len(decision.involved) - len(frozen), 0))
        return decision._replace(
            undecided=decision.undecided | unnamed,
            unexplained=decision.unexplained | unexplained,
            involved=decision.involved | (involved & unexplained),
            unexplained_onset=jnp.where(unexplained, test.since, decision.unexplained_onset),
            **{field: jnp.concatenate([getattr(decision, field), values]) for field, values in added.items()},
        )


def learnt_patterns(lowered: Lowered, healthy_filter: GaussianFilter, confidence: Scalar) -> LearntPatterns | None:
    """None unless the plant was identified from logs, or has learnt faults."""
    if lowered.plant.healthy_fit is None and not lowered.calibration.faults:
        return None
    return LearntPatterns(healthy_filter, lowered.plant, confidence)


def _log_scale(correction: Correction) -> Scalar:
    """Minus half the log determinant of S, and a constant."""
    return correction.log_likelihood + jnp.sum(correction.white**2) / 2
