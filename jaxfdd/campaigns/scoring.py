"""One run of a campaign: simulation, block and score-keeping in a single scan."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from jaxfdd.campaigns.blocks import BlockTrace, RowReport, row_report
from jaxfdd.campaigns.recordings import Recording, RecordingState
from jaxfdd.campaigns.warning_scores import Warnings, no_warnings, note_warnings
from jaxfdd.numerics.arrays import Flag, Integer, Scalar
from jaxfdd.prognosis.forecaster import Forecaster
from jaxfdd.running.block import Block, at_precision
from jaxfdd.simulation.injection_plan import elapsed
from jaxfdd.simulation.simulate import SimulatedRow, Truth, TruthState


class Case(eqx.Module):
    """What all runs of one case share."""

    block: Block
    forecaster: Forecaster | None  # Around the same block, which is then a monitor.
    truth: Truth | Recording
    declared: Array  # [simulated faults, the block's names]: which name is right for each. Without names, empty.
    key: Array
    rows: int = eqx.field(static=True)
    # Of any block but the package's own monitor. It also tells the compiled code of one from that of another.
    trace: BlockTrace | None = eqx.field(static=True, default=None)


class Score(NamedTuple):
    """All that is kept of a run. A time is infinite if that never happened. None marks what does not apply."""

    status: Int[Array, "*runs"]
    onset: Float[Array, "*runs"]  # Of the first injected fault.
    false_alarm_time: Float[Array, "*runs"]  # The first alarm before the onset.
    alarm_time: Float[Array, "*runs"]  # The first alarm from the onset on, other than one that already stood.
    named_time: Float[Array, "*runs"]  # When every injected fault had been named, with no wrong name before.
    wrong_name: Int[Array, "*runs"] | None = None  # The first fault that was named wrongly before that, or -1.
    # Whether the open events at the last row were exactly the faults present, each by name.
    right_at_end: Bool[Array, "*runs"] | None = None
    # At the last row at which each fault was both present and named; else NaN.
    size_error: Float[Array, "*runs faults"] | None = None
    # Only without names: whether the alarm stood at the last row before the onset, so that the run shows nothing.
    masked: Bool[Array, "*runs"] | None = None
    warnings: Warnings | None = None


class _Scoring(NamedTuple):
    score: Score
    alarmed: Flag
    seen: Bool[Array, " faults"]  # Which injected faults have been named.


_Carry = tuple[Integer, PyTree[Array], PyTree[Array], _Scoring]


def _blank_score(case: Case, onset: Scalar) -> Score:
    """The score before the first row."""
    never, names = jnp.full((), np.inf, float), case.declared.shape[1]
    score = Score(jnp.int8(0), onset, never, never, never)
    if not names:
        return score._replace(masked=jnp.asarray(False))
    return score._replace(
        wrong_name=jnp.int32(-1),
        right_at_end=jnp.asarray(False),
        size_error=jnp.full(names, np.nan, float),
        warnings=None if case.forecaster is None else no_warnings(case.block.plant),
    )


def score_run(case: Case, run: ArrayLike) -> Score:
    """Simulate run number `run` under the block. Memory does not depend on the number of rows."""
    scored, forecaster, truth = at_precision((case.block, case.forecaster, case.truth))
    block = scored if forecaster is None else forecaster
    start, names = truth.init(case.key, run), case.declared.shape[1]
    injected = jnp.any(truth.plan.site > 0, axis=1)
    # [injections, names]; a row is empty for a fault that the block has no name for.
    targets = truth.plan.site @ case.declared > 0
    nameable = jnp.any(injected) & jnp.all(jnp.any(targets, axis=1) == injected)

    def keep_score(progress: _Scoring, row: SimulatedRow, report: RowReport) -> _Scoring:
        def first(time: Scalar, happens: Flag) -> Scalar:
            return jnp.where(happens, jnp.minimum(time, row.t), time)

        begun = injected & (elapsed(start.drawing, row.t, scored.plant.dt) >= 0)
        score, alarm, named, faulty = progress.score, report.alarm, report.named, jnp.any(begun)
        score = score._replace(
            status=jnp.where(score.status != 0, score.status, jnp.where(row.status != 0, row.status, report.status)),
            false_alarm_time=first(score.false_alarm_time, ~faulty & alarm),
        )
        if score.masked is not None:
            # To call a standing alarm a detection would reward false alarms, and to wait for a new one would count
            # the plainest faults as missed. Leaving the run out gives the delay on condition of a quiet onset.
            masked = jnp.where(faulty, score.masked, alarm & jnp.any(injected))
            score = score._replace(masked=masked, alarm_time=first(score.alarm_time, faulty & alarm & ~masked))
            return progress._replace(score=score)
        assert named is not None and report.undecided is not None
        assert score.wrong_name is not None and score.size_error is not None
        true = jnp.any(begun[:, None] & targets, axis=0)
        alarm_time = first(score.alarm_time, faulty & alarm & (~progress.alarmed | jnp.any(named & true)))
        deciding = jnp.isfinite(alarm_time) & jnp.isinf(score.named_time) & (score.wrong_name < 0)
        wrong, seen = named & ~true, progress.seen | (named & true)
        complete = nameable & jnp.all(seen == jnp.any(targets, axis=0)) & ~jnp.any(wrong)
        sizes, errors = row.faults @ case.declared, score.size_error
        score = score._replace(
            alarm_time=alarm_time,
            named_time=first(score.named_time, deciding & complete),
            wrong_name=jnp.where(deciding & jnp.any(wrong), lax.argmax(wrong, 0, jnp.int32), score.wrong_name),
            right_at_end=jnp.all(named == (sizes != 0)) & ~report.undecided & (nameable | ~jnp.any(injected)),
            size_error=errors if report.size is None else jnp.where(named & (sizes != 0), report.size - sizes, errors),
        )
        return _Scoring(score, alarm, seen)

    def step(carry: _Carry, _: None) -> tuple[_Carry, None]:
        index, simulated, watched, progress = carry
        simulated, row = truth.step(simulated, index)
        watched, output = block.step(watched, row.y, row.u, row.t)
        if forecaster is not None and (record := progress.score.warnings) is not None:
            assert isinstance(truth, Truth) and isinstance(simulated, TruthState)
            record = note_warnings(record, truth.at(simulated.drawn, row.t).plant, row, output, forecaster.probability)
            progress, output = progress._replace(score=progress.score._replace(warnings=record)), output.finding
        kept = keep_score(progress, row, row_report(output, with_names=names > 0))
        if isinstance(truth, Recording) and isinstance(simulated, RecordingState):
            kept = jax.tree.map(functools.partial(jnp.where, truth.covers(simulated, index)), kept, progress)
        return (index + 1, simulated, watched, kept), None

    score = _blank_score(case, jnp.min(jnp.where(injected, start.drawing.onset, np.inf)))
    progress = _Scoring(score, jnp.asarray(False), jnp.zeros(names, bool))
    return lax.scan(step, (jnp.int32(0), start, block.init(), progress), length=case.rows)[0][-1].score
