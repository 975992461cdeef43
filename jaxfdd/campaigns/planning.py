"""Checking a campaign's arguments: first its runs, which any block can be put through, then the block."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfdd.campaigns.blocks import BlockTrace, fault_names_of, is_stock_monitor, threshold_of, traced
from jaxfdd.campaigns.chunks import Design
from jaxfdd.campaigns.recordings import Recording, bind_logs, record_logs, spans_of
from jaxfdd.campaigns.results import HEALTHY, Campaign
from jaxfdd.campaigns.scoring import Case, Score
from jaxfdd.campaigns.settings import Deal, Setup
from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import EKF
from jaxfdd.model import checks
from jaxfdd.model.declared import declared_plant, unsized_faults
from jaxfdd.model.faults import Fault
from jaxfdd.model.logs.log import Log
from jaxfdd.model.lowered import lower
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.prognosis.forecaster import Forecaster
from jaxfdd.prognosis.limits import limits_of
from jaxfdd.running.block import Block
from jaxfdd.running.clock import Spacing, with_spacing
from jaxfdd.simulation.injections import Injection, Ramp, Step, around
from jaxfdd.simulation.scenario import Scenario, as_tuple
from jaxfdd.simulation.simulate import Simulation, Truth, bind, record, seed_key

Cases = Injection | Sequence[Injection | Sequence[Injection]]
"""A case for each injection, or for each list of simultaneous ones."""

_DEFAULT_RUNS_PER_CASE = 32
_MOST_RUNS = 20_000_000  # Their scores take about 2 GB.
_CALLER = 4  # A warning's stack level: from a helper here, past the planning and the public function.


class PlannedRuns(NamedTuple):
    """The runs of a campaign, whatever block watches them."""

    plant: Plant
    truths: Sequence[Truth | Recording]  # One for each case.
    spacing: Spacing
    setup: Setup  # With nothing of the block in it.
    operation: dict[str, Any]  # The scenario or the logs, and the injections, as they were given.


class Planned(NamedTuple):
    """A campaign that is checked and ready to run."""

    design: Design
    setup: Setup
    block: Block

    def result(self, scores: Score, runs: range) -> Campaign:
        """The campaign, or the part of it, that has these `scores`."""
        return Campaign(self.setup, scores, np.arange(runs.start, runs.stop), self.block, self._replay)

    def _replay(self, run: int) -> Simulation:
        truth, setup = self.design.cases[int(self.design.deal.case_of(run))].truth, self.setup
        return record(truth, setup.rows, setup.seed, run) if isinstance(truth, Truth) else truth.replay(setup.seed, run)


def plan_runs(
    block: Block,
    scenario: Scenario | None,
    *,
    runs: int | None,
    faults: Cases | None,
    healthy: bool,
    seed: int,
    logs: Log | Sequence[Log] | None = None,
) -> PlannedRuns:
    """Runs of the plant of `block`. See `campaign` for the arguments."""
    if logs is not None and scenario is not None:
        raise InputError("Give logs or a scenario, not both: recordings have their own inputs. Cases go in faults=.")
    plant, scenario = declared_plant(block.plant), Scenario() if scenario is None else scenario
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, not {scenario!r:.80}. Recordings go in logs=.")
    if faults is None:
        faults = scenario.cases or (
            [scenario.faults] if scenario.faults else [_typical(plant, fault) for fault in lower(plant).model.faults]
        )
    injections = [()] * healthy + [as_tuple(case) for case in as_tuple(faults)]
    if not injections:
        raise InputError("A campaign without faults and without healthy runs has nothing to run.")

    truths: Sequence[Truth | Recording]
    if logs is None:
        deal, spans, spacing = Deal(len(injections)), [], Spacing.REGULAR
        truths, rows = bind(plant, scenario, injections), scenario.rows(plant.dt)
        operation: dict[str, Any] = {"scenario": scenario}
    else:
        monitor = block.monitor if isinstance(block, Forecaster) else block
        recorded, spacing = record_logs(plant, monitor.filter if isinstance(monitor, Monitor) else EKF(plant), logs)
        spans, rows = spans_of(recorded), recorded.t.shape[1]
        deal = Deal(len(injections), healthy * len(spans))
        truths = bind_logs(plant, recorded, injections, deal.turns())
        operation = {"logs": {"t": recorded.t, "y": recorded.y, "u": recorded.u, "lengths": recorded.lengths}}
    warn_of_unsized(
        block.plant,
        [step.fault for case in injections for step in case if isinstance(step, Step) and step.size is None],
    )
    setup = Setup(
        plant=plant.name,
        faults=[],
        limits=_limit_names(plant),
        cases=_case_names(injections),
        healthy_once=deal.once,
        runs=_checked_runs(runs, deal),
        rows=rows,
        logs=spans,
        dt=plant.dt,
        time_unit=plant.time_unit,
        seed=checks.whole(seed, "seed", 0),
        threshold=None,
        horizon=None,
    )
    return PlannedRuns(plant, truths, spacing, setup, operation | {"injections": injections})


def plan_block(block: Block, runs: PlannedRuns) -> Planned:
    """The campaign that puts `block` through these `runs`."""
    forecaster = block if isinstance(block, Forecaster) else None
    if forecaster is not None and runs.setup.logs:
        raise InputError("Warnings cannot be scored on recordings, whose true outputs are unknown. Use a Monitor.")
    if forecaster is not None and _limit_names(forecaster.plant) != runs.setup.limits:
        raise InputError(
            f"The forecaster warns of {', '.join(_limit_names(forecaster.plant))}, but the simulated plant has "
            f"{', '.join(runs.setup.limits) or 'no limit'}. Score it on a plant with the same limits."
        )
    scored = block if forecaster is None else forecaster.monitor
    watching, forecasting = with_spacing((scored, forecaster), runs.spacing)
    trace = None if is_stock_monitor(block) else traced(watching if forecasting is None else forecasting)[0]
    names, injected = _scored_names(scored, trace, runs), runs.truths[0].fault_names
    setup = runs.setup._replace(
        faults=list(names),
        threshold=threshold_of(scored),
        horizon=None if forecaster is None else (forecaster.future.rows - 1) * runs.plant.dt,
        block=None if isinstance(scored, Monitor) else type(scored).__name__,
    )
    declared = np.reshape([[name == own for own in names] for name in injected], (len(injected), len(names)))
    shared = checks.stored(declared), seed_key(setup.seed), setup.rows, trace
    cases = [Case(watching, forecasting, truth, *shared) for truth in runs.truths]
    return Planned(Design(cases, setup.runs, setup.deal), setup, scored)


def warn_of_unsized(plant: Plant, names: Sequence[str], stacklevel: int = _CALLER) -> None:
    """Warn if one of the faults that are injected at their typical size has no known size."""
    if names and (unsized := sorted(unsized_faults(plant).intersection(names))):
        warnings.warn(
            f"The plant of a monitor's filter does not keep the declared size of {', '.join(unsized)}. "
            f"Give the size to inject, as in Step({unsized[0]!r}, size).",
            stacklevel=stacklevel,
        )


def _limit_names(plant: Plant) -> list[str]:
    return [f"{limit.name}:{'high' if limit.upper else 'low'}" for limit in limits_of(plant)]


def _scored_names(block: Block, trace: BlockTrace | None, runs: PlannedRuns) -> tuple[str, ...]:
    """The faults that the block can name; none if its names are not to be scored."""
    if trace is not None and "named" not in trace.fields:
        return ()
    names, injected = fault_names_of(block), runs.truths[0].fault_names
    if names and injected and set(names).isdisjoint({*injected, *runs.plant.fault_names, *block.plant.fault_names}):
        warnings.warn(
            f"None of the names that {type(block).__name__} gives ({', '.join(names)}) is that of a declared or "
            f"injected fault, such as {injected[0]}. Only its alarm is scored. Use the same names for both.",
            stacklevel=_CALLER,
        )
        return ()
    return names


def _checked_runs(runs: int | None, deal: Deal) -> int:
    rotating = deal.cases - bool(deal.once)
    # A healthy recording gives the same result every time.
    if not rotating and runs not in (None, deal.once):
        warnings.warn(
            f"runs={runs} is not used: without a fault to add, each log is run once. Leave it out.", stacklevel=_CALLER
        )
    if runs is None or not rotating:
        return deal.once + _DEFAULT_RUNS_PER_CASE * rotating
    if not (least := deal.once + rotating) <= checks.whole(runs, "runs", 1) <= _MOST_RUNS:
        each = "healthy log and each fault" if deal.once else "case"
        raise InputError(f"runs must be from {least}, one for each {each}, to {_MOST_RUNS:,}, not {runs:,}.")
    return int(runs)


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
