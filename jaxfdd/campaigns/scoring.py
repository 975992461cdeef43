"""One run of a campaign: simulation, monitor and score-keeping in a single scan."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfdd.campaigns.recordings import Recording
from jaxfdd.campaigns.warning_scores import Warnings, no_warnings, note_warnings
from jaxfdd.monitor.finding import Finding
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.prognosis.forecaster import Forecaster
from jaxfdd.running.block import at_precision
from jaxfdd.simulation.injections import elapsed
from jaxfdd.simulation.simulate import SimulatedRow, Truth


class Case(eqx.Module):
    """What all runs of one case share."""

    monitor: Monitor
    forecaster: Forecaster | None  # Around the same monitor.
    truth: Truth | Recording
    declared: Array  # [simulated faults, declared faults]: which of the monitor's faults each simulated one is.
    key: Array
    rows: int = eqx.field(static=True)


class Score(NamedTuple):
    """All that is kept of a run. A time is infinite if that never happened."""

    status: Array
    onset: Array  # Of the first injected fault.
    false_alarm_time: Array  # The first alarm before the onset.
    alarm_time: Array  # The first alarm from the onset on, other than one that already stood.
    named_time: Array  # When every injected fault had been named, with no wrong name before.
    wrong_name: Array  # The first fault that was named wrongly before that, or -1.
    right_at_end: Array  # Whether the open events at the last row were exactly the faults present, each by name.
    size_error: Array  # Per declared fault, at the last row at which it was both present and named; else NaN.
    warnings: Warnings | None


class _Progress(NamedTuple):
    score: Score
    alarmed: Array
    seen: Array  # Which injected faults have been named.


_Carry = tuple[Array, Any, Any, _Progress]


def blank_score(case: Case) -> Score:
    """The score before the first row."""
    plant, never = case.monitor.plant, jnp.full((), np.inf, float)
    warnings = None if case.forecaster is None else no_warnings(plant)
    errors = jnp.full(len(plant.faults), np.nan, float)
    return Score(jnp.int8(0), never, never, never, never, jnp.int32(-1), jnp.asarray(False), errors, warnings)


def score_run(case: Case, run: Array) -> Score:
    """Simulate run number `run` under the monitor. Memory does not depend on the number of rows."""
    monitor, forecaster, truth = at_precision((case.monitor, case.forecaster, case.truth))
    block = monitor if forecaster is None else forecaster
    start, faults = truth.init(case.key, run), len(monitor.plant.faults)
    injected = jnp.any(truth.plan.site > 0, axis=1)
    # [injections, declared faults]; a row is empty for a fault that the plant does not declare.
    targets = truth.plan.site @ case.declared > 0
    nameable = jnp.any(injected) & jnp.all(jnp.any(targets, axis=1) == injected)

    def keep_score(progress: _Progress, row: SimulatedRow, finding: Finding) -> _Progress:
        score = progress.score

        def first(time: Array, happens: Array) -> Array:
            return jnp.where(happens, jnp.minimum(time, row.t), time)

        begun = injected & (elapsed(start.drawing, row.t, monitor.plant.dt) >= 0)
        faulty, true = jnp.any(begun), jnp.any(begun[:, None] & targets, axis=0)
        alarm_time = first(
            score.alarm_time, faulty & finding.alarm & (~progress.alarmed | jnp.any(finding.named & true))
        )
        deciding = jnp.isfinite(alarm_time) & jnp.isinf(score.named_time) & (score.wrong_name < 0)
        wrong, seen = finding.named & ~true, progress.seen | (finding.named & true)
        complete = nameable & jnp.all(seen == jnp.any(targets, axis=0)) & ~jnp.any(wrong)
        sizes = row.faults @ case.declared
        score = score._replace(
            status=jnp.where(score.status != 0, score.status, jnp.where(row.status != 0, row.status, finding.status)),
            false_alarm_time=first(score.false_alarm_time, ~faulty & finding.alarm),
            alarm_time=alarm_time,
            named_time=first(score.named_time, deciding & complete),
            wrong_name=jnp.where(deciding & jnp.any(wrong), lax.argmax(wrong, 0, jnp.int32), score.wrong_name),
            right_at_end=jnp.all(finding.named == (sizes != 0)) & ~finding.undecided & (nameable | ~jnp.any(injected)),
            size_error=jnp.where(finding.named & (sizes != 0), finding.size - sizes, score.size_error),
        )
        return _Progress(score, finding.alarm, seen)

    def step(carry: _Carry, _: None) -> tuple[_Carry, None]:
        index, simulated, watched, progress = carry
        simulated, row = truth.step(simulated, index)
        watched, finding = block.step(watched, row.y, row.u, row.t)
        if forecaster is not None and (record := progress.score.warnings) is not None:
            record = note_warnings(record, truth.plant, row, finding, forecaster.probability)
            progress, finding = progress._replace(score=progress.score._replace(warnings=record)), finding.finding
        scored = keep_score(progress, row, finding)
        if isinstance(truth, Recording):
            scored = jax.tree.map(functools.partial(jnp.where, truth.covers(simulated, index)), scored, progress)
        return (index + 1, simulated, watched, scored), None

    score = blank_score(case)._replace(onset=jnp.min(jnp.where(injected, start.drawing.onset, np.inf)))
    progress = _Progress(score, jnp.asarray(False), jnp.zeros(faults, bool))
    return lax.scan(step, (jnp.int32(0), start, block.init(), progress), length=case.rows)[0][-1].score
