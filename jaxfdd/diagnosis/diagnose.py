"""Diagnosing a whole log."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np

from jaxfdd.diagnosability.integrator_check import coarse_integration_warning
from jaxfdd.diagnosis.events import Event, find_events
from jaxfdd.diagnosis.log_warnings import log_warnings, noise_warnings
from jaxfdd.diagnosis.smoothing import refine
from jaxfdd.diagnosis.wording import UNEXPLAINED_AHEAD, diagnosis_account
from jaxfdd.display import Account, Displayed
from jaxfdd.errors import InputError, raise_on_failure
from jaxfdd.filters.gaussian import Belief
from jaxfdd.model.log import Log
from jaxfdd.model.plant import Plant
from jaxfdd.model.rounding import rounding_warnings
from jaxfdd.monitor.finding import Finding
from jaxfdd.monitor.monitor import Monitor, as_monitor
from jaxfdd.prognosis.forecast import forecast
from jaxfdd.prognosis.results import Crossing, Forecast, forecast_warnings
from jaxfdd.running.block import default_inputs, initial_state
from jaxfdd.running.clock import with_spacing
from jaxfdd.running.driver import checked_log, filled
from jaxfdd.running.pieces import BRIEF, PIECE, run_pieces
from jaxfdd.running.tiles import put
from jaxfdd.simulation.injections import reach
from jaxfdd.simulation.scenario import Scenario


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Displayed):
    """What a monitor found in a log.

    Attributes:
        events: in order of their alarms. Empty if the plant was healthy.
        outlook: the forecast from the last row, if a horizon was given. `forecasts` is its list of crossings.
        warnings: reasons to distrust the result.
        log: the rows that were diagnosed, with their times and inputs filled in.
        findings: the monitor's output at each row, without the covariances.
        innovation_std: the predicted standard deviation of each innovation, under the plant's own noise.
        monitor: the monitor that ran.
    """

    events: list[Event]
    outlook: Forecast | None
    warnings: list[str]
    log: Log
    findings: Finding
    innovation_std: np.ndarray
    monitor: Monitor

    def _account(self) -> Account:
        return diagnosis_account(self)

    @property
    def forecasts(self) -> list[Crossing]:
        """The outlook for each limit; empty without a horizon."""
        return [] if self.outlook is None else self.outlook.crossings

    @property
    def missing(self) -> dict[str, int]:
        """How many values of each output were missing."""
        return dict(zip(self.monitor.plant.outputs, np.isnan(self.log.y).sum(axis=0).tolist(), strict=True))

    @property
    def detectable(self) -> dict[str, float | None]:
        """For each fault, about the smallest lasting step that this log would have shown; None if there is none.

        It is the larger of what the log's later half allows, and of what `tune` has measured.
        """
        plant, sizes = self.monitor.plant, self.findings.detectable_size
        measured = {} if plant.levels is None else plant.levels.smallest
        result: dict[str, float | None] = {}
        for fault, size in zip(plant.faults, np.median(sizes[len(sizes) // 2 :], axis=0).tolist(), strict=True):
            floor, most = measured.get(fault.name, 0.0), max(reach(plant, fault).values())
            possible = floor is not None and size < np.inf and size <= most
            result[fault.name] = max(size, float(floor or 0)) if possible else None
        return result

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, ready for JSON."""
        return {
            "rows": len(self.log),
            "events": [dataclasses.asdict(event) for event in self.events],
            "forecasts": [dataclasses.asdict(crossing) for crossing in self.forecasts],
            "first_stamp": self.log.stamp(self.log.t[0]),
            "missing": self.missing,
            "detectable": self.detectable,
            "warnings": self.warnings,
        }


def diagnose(
    plant: Plant | Monitor, log: Log, *, horizon: float | None = None, scenario: Scenario | None = None
) -> Diagnosis:
    """Find the faults in `log`, with a plant's default monitor or with the `Monitor` given in its place.

    Alarms and names come when a live monitor would have given them. Onsets and sizes use the whole log.

    Args:
        horizon: how far to forecast past the last row, in time.
        scenario: the plan for the inputs over that horizon; see `forecast`. Without one they are held.

    Raises:
        RunError: if the filter broke down. A failed run is never reported as healthy.
    """
    monitor = as_monitor(plant)
    if not isinstance(log, Log):
        raise InputError(f"diagnose needs a Log, from read_log(path, plant) or Log(t=, y=, u=), not {log!r:.80}.")
    if np.isnan(log.y).all():
        raise InputError("The log holds no measurement at all, so nothing can be said of the plant.")
    rows, spacing = checked_log(monitor.plant, log)
    # A fault may begin in a gap, so the search for its onset needs rows there.
    steps, spacing, given = filled(monitor.plant, rows, spacing)
    running, brief = with_spacing(monitor, spacing), len(steps.y) <= BRIEF
    # Covariances would fill the memory on a long log. The few that are needed are computed again from these states.
    starts, kept = [initial_state(running)], None
    for number, (state, part) in enumerate(run_pieces(running, steps, spacing, brief=brief)):
        starts.append(state)
        places = slice(*np.searchsorted(given, [number * PIECE, (number + 1) * PIECE]))
        if places.stop > places.start:
            part = jax.tree.map(operator.itemgetter(given[places] - number * PIECE), part)
            spread = np.sqrt(np.diagonal(part.innovation_cov, axis1=1, axis2=2))
            kept = put(kept, len(log), places, (part._replace(cov=None, innovation_cov=None), spread))
            if part.status.any():
                raise_on_failure(kept[0].status[: places.stop], rows.t, "The monitor")
    assert kept is not None
    findings, spreads = kept

    def belief_after(step: int) -> Belief:
        if step < 0:
            return starts[0].mixture.best.belief
        piece, place = divmod(step, PIECE)
        since = steps.part(piece * PIECE, step + 1)
        [(_, part)] = run_pieces(running, since, spacing, state=starts[piece], brief=brief)
        return Belief(part.mean[place], part.cov[place], part.status[place])

    events = refine(find_events(findings, rows.t, monitor.plant), running, steps, given, findings, belief_after)
    outlook = (
        None if horizon is None else forecast(monitor, starts[-1], horizon=horizon, t=rows.t[-1], scenario=scenario)
    )
    u = np.tile(default_inputs(monitor.plant), (len(log), 1)) if rows.u is None else rows.u
    warnings = rounding_warnings(monitor.filter.plant, rows.y, len(steps.y))
    warnings += list(log_warnings(monitor.plant, rows, findings.innovation[0] / spreads[0]))
    states = findings.mean[:, : len(monitor.plant.states)]
    warnings += filter(None, [coarse_integration_warning(monitor.plant, states, u, rows.t)])
    warnings += noise_warnings(monitor.plant, rows.t, findings.noise_level)
    warnings += (
        [] if outlook is None else forecast_warnings(outlook) + [UNEXPLAINED_AHEAD] * int(findings.unexplained[-1])
    )
    return Diagnosis(
        events, outlook, warnings, Log(t=rows.t, y=rows.y, u=u, stamps=log.stamps), findings, spreads, monitor
    )
