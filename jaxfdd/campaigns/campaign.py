"""Monte-Carlo campaigns: how far a monitor can be trusted."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfdd.campaigns.chunks import Design, missing_chunks, score_chunks
from jaxfdd.campaigns.cluster import score_on_cluster
from jaxfdd.campaigns.folder import Folder, open_folder
from jaxfdd.campaigns.recordings import Recording, bind_logs, record_logs, spans_of
from jaxfdd.campaigns.results import HEALTHY, Campaign
from jaxfdd.campaigns.scoring import Case, Score
from jaxfdd.campaigns.settings import Deal, Setup
from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.faults import Fault
from jaxfdd.model.log import Log
from jaxfdd.model.plant import Plant, without_learnt
from jaxfdd.monitor.monitor import Monitor, as_monitor
from jaxfdd.prognosis.forecaster import Forecaster
from jaxfdd.prognosis.paths import limits_of
from jaxfdd.progress import progress_bar
from jaxfdd.running.clock import Spacing, with_spacing
from jaxfdd.running.tiles import put
from jaxfdd.simulation.injections import Injection, Ramp, Step, around
from jaxfdd.simulation.scenario import Scenario, as_tuple
from jaxfdd.simulation.simulate import Simulation, Truth, bind, record, seed_key

_DEFAULT_RUNS_PER_CASE = 32
_MOST_RUNS = 20_000_000


def campaign(
    plant: Plant | Monitor | Forecaster,
    scenario: Scenario | None = None,
    *,
    runs: int | None = None,
    faults: Sequence[Injection | Sequence[Injection]] | None = None,
    healthy: bool = True,
    seed: int = 0,
    progress: bool = False,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    chunk: int | None = None,
    logs: Log | Sequence[Log] | None = None,
) -> Campaign:
    """Put a monitor through many runs, simulated or made from recordings, and count what it gets right.

    The runs are dealt in turn to the healthy case and to one case per fault: run i belongs to case i modulo the
    number of cases, and its random numbers depend only on `seed` and i.

    Args:
        plant: a plant, watched by its default monitor, a `Monitor`, or a `Forecaster`, whose warnings are scored too.
        scenario: how the plant is operated.
        runs: the total over all cases. By default 32 for each.
        faults: a case for each injection, or for each list of simultaneous ones. By default the scenario's
            `cases`; without those, its `faults` as one case; without those, for each declared fault a `Step`
            of drawn size, or a `Ramp` if it declares a rate. `()` gives healthy runs only.
        healthy: whether there is a case without a fault.
        progress: whether to show a progress bar on standard error.
        out: a folder to store every run's results in, chunk by chunk. The same call resumes from it.
        client: a `dask.distributed.Client` whose workers do the runs.
        chunk: how many runs are stored, or sent to a worker, at a time. It changes no result.
        logs: recordings of the healthy plant, in place of a scenario. The first runs are the logs as they are, once
            each. The others add a fault to each log in turn. An onset counts from the log's first row, and by default
            is drawn from 20 to 70 % of the way through.
    """
    plan = plan_campaign(plant, scenario, runs=runs, faults=faults, healthy=healthy, seed=seed, logs=logs)
    size = None if chunk is None else checks.whole(chunk, "chunk", 1)
    folder = None if out is None else open_folder(out, plan.setup, plan.design.cases)
    plan = plan if folder is None else plan._replace(setup=folder.setup)
    return carry_out([plan], client, progress=progress, folder=folder, chunk=size)[0]


class Planned(NamedTuple):
    """A campaign that is checked and ready to run."""

    design: Design
    setup: Setup
    monitor: Monitor

    def result(self, scores: Score, runs: range) -> Campaign:
        """The campaign, or the part of it, that has these `scores`."""
        return Campaign(self.setup, scores, np.arange(runs.start, runs.stop), self.monitor, self._replay)

    def _replay(self, run: int) -> Simulation:
        truth, setup = self.design.cases[int(self.design.deal.case_of(run))].truth, self.setup
        return record(truth, setup.rows, setup.seed, run) if isinstance(truth, Truth) else truth.replay(setup.seed, run)


def plan_campaign(
    plant: Plant | Monitor | Forecaster,
    scenario: Scenario | None,
    *,
    runs: int | None,
    faults: Sequence[Injection | Sequence[Injection]] | None,
    healthy: bool,
    seed: int,
    logs: Log | Sequence[Log] | None = None,
) -> Planned:
    """See `campaign` for the arguments."""
    forecaster = plant if isinstance(plant, Forecaster) else None
    if logs is not None and scenario is not None:
        raise InputError("Give logs or a scenario, not both: recordings have their own inputs. Cases go in faults=.")
    if logs is not None and forecaster is not None:
        raise InputError("Warnings cannot be scored on recordings, whose true outputs are unknown. Use a Monitor.")
    monitor = plant.monitor if isinstance(plant, Forecaster) else as_monitor(plant)
    plant, scenario = monitor.plant, Scenario() if scenario is None else scenario
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, not {scenario!r:.80}. Recordings go in logs=.")
    if faults is None:
        faults = scenario.cases or (
            [scenario.faults] if scenario.faults else [_typical(plant, fault) for fault in without_learnt(plant).faults]
        )
    injections = [()] * healthy + [as_tuple(case) for case in as_tuple(faults)]
    if not injections:
        raise InputError("A campaign without faults and without healthy runs has nothing to run.")

    truths: Sequence[Truth | Recording]
    if logs is None:
        deal, spans, spacing = Deal(len(injections)), [], Spacing.REGULAR
        truths, rows = bind(plant, scenario, injections), scenario.rows(plant.dt)
    else:
        recorded, spacing = record_logs(monitor, logs)
        spans, rows = spans_of(recorded), recorded.t.shape[1]
        deal = Deal(len(injections), healthy * len(spans))
        truths = bind_logs(monitor, recorded, injections, deal.turns())
    setup = Setup(
        plant=plant.name,
        faults=list(plant.fault_names),
        limits=[f"{plant.outputs[i]}:{'high' if upper else 'low'}" for i, upper in limits_of(plant)],
        cases=_case_names(injections),
        healthy_once=deal.once,
        runs=_checked_runs(runs, deal),
        rows=rows,
        logs=spans,
        dt=plant.dt,
        time_unit=plant.time_unit,
        seed=checks.whole(seed, "seed", 0),
        threshold=float(monitor.threshold),
        horizon=None if forecaster is None else (forecaster.future.rows - 1) * plant.dt,
    )
    declared = np.array([[name == own for own in plant.fault_names] for name in truths[0].fault_names], dtype=float)
    shared = checks.stored(declared.reshape(-1, len(plant.faults))), seed_key(seed), rows
    watching, forecasting = with_spacing((monitor, forecaster), spacing)
    cases = [Case(watching, forecasting, truth, *shared) for truth in truths]
    return Planned(Design(cases, setup.runs, deal), setup, monitor)


def _checked_runs(runs: int | None, deal: Deal) -> int:
    rotating = deal.cases - bool(deal.once)
    # A healthy recording gives the same result every time.
    if runs is None or not rotating:
        return deal.once + _DEFAULT_RUNS_PER_CASE * rotating
    if not (least := deal.once + rotating) <= checks.whole(runs, "runs", 1) <= _MOST_RUNS:
        each = "healthy log and each fault" if deal.once else "case"
        raise InputError(f"runs must be from {least}, one for each {each}, to {_MOST_RUNS:,}, not {runs:,}.")
    return int(runs)


def carry_out(
    plans: Sequence[Planned],
    client: Any,
    *,
    progress: bool = False,
    folder: Folder | None = None,
    chunk: int | None = None,
) -> list[Campaign]:
    """Run campaigns that differ only in their numbers as one batch. A `folder` keeps the runs of a single one."""
    designs, runs = [plan.design for plan in plans], plans[0].design.runs
    scores: list[Score | None] = [None] * len(plans)
    done, size = np.zeros(runs, bool), chunk or designs[0].default_chunk()
    with progress_bar(runs * len(plans), progress) as advance:
        for stored, part in folder.stored() if folder else ():
            scores[0], done[stored.start : stored.stop] = (
                put(scores[0], runs, slice(stored.start, stored.stop), part),
                True,
            )
            advance(len(stored))
        chunks = [chunk for number in range(len(plans)) for chunk in missing_chunks(number, done, size)]
        scoring = score_chunks if client is None else functools.partial(score_on_cluster, client)
        for (number, finished), part in scoring(designs, chunks, advance):
            scores[number] = put(scores[number], runs, slice(finished.start, finished.stop), part)
            if folder:
                folder.store(finished, plans[number].result(part, finished))
    results = [plan.result(own, range(runs)) for plan, own in zip(plans, scores, strict=True) if own is not None]
    if folder:
        folder.finish(results[0])
    return results


def _typical(plant: Plant, fault: Fault) -> Injection:
    return Step(fault.name) if fault.rate is None else Ramp(fault.name, around(plant, fault, rate=True))


def _case_names(cases: Sequence[Sequence[Injection]]) -> list[str]:
    """The faults of each case, joined by "+". Cases that would share a name also get their settings."""
    plain = ["+".join(injection.fault for injection in case) or HEALTHY for case in cases]

    def settings(injection: Injection) -> str:
        given = [f"{key}={value}" for key, value in dataclasses.asdict(injection).items() if value is not None]
        return f"{injection.fault} ({', '.join([type(injection).__name__.lower(), *given[1:]])})"

    names = [
        name if plain.count(name) == 1 else "+".join(map(settings, case))
        for name, case in zip(plain, cases, strict=True)
    ]
    return list(checks.names(names, "cases of the campaign"))
