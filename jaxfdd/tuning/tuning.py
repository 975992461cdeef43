"""Tuning a plant to healthy logs: its noise and parameters, its levels, and a statement of what it can then see."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfdd.campaigns.sensitivity import measure_sensitivity
from jaxfdd.diagnosis.doubts import log_warnings
from jaxfdd.filters.gaussian import EKF
from jaxfdd.filters.wrapping import FilterKind
from jaxfdd.model import checks
from jaxfdd.model.log import Log
from jaxfdd.model.plant import Plant, derived, require_plant
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.progress import status_line
from jaxfdd.running.driver import checked_logs
from jaxfdd.tuning import wording
from jaxfdd.tuning.consistency import check_innovations, standard_errors
from jaxfdd.tuning.detectability import lowered, process_noise_factors
from jaxfdd.tuning.fitting import Fitted, Problem, solve, wider_start
from jaxfdd.tuning.levels import HealthyLogs, default_margin, held_out_levels, noise_levels
from jaxfdd.tuning.results import Tuning
from jaxfdd.tuning.search import INTERRUPTED
from jaxfdd.tuning.suggestions import suggestions

_Say = Callable[[str], None]


def tune(
    plant: Plant,
    logs: Log | Sequence[Log],
    *,
    fit: str | Iterable[str] = ("Q", "R"),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    filter: FilterKind = EKF,
    margin: float | None = None,
    max_evaluations: int = 300,
    hold: str | Iterable[str] = (),
    priors: Mapping[str, tuple[Any, Any]] | None = None,
    sensitivity: bool = True,
    progress: bool = False,
) -> Tuning:
    """Fit noise and parameters to logs of the healthy plant, set its levels, and measure what it can then see.

    The fit starts from the plant's own values. Ctrl-C ends the step that is running, and keeps all that is known by
    then; after an interrupted fit, the levels are still measured.

    Args:
        logs: of any lengths, with or without gaps. Each starts from the plant's x0 and P0.
        fit: "Q" or "R" for each variance that is not zero, "Q:full" for the correlations too, "Q:scale" for one
            common factor; "x0"; parameters by name ("parameter:R" for one called R); and single entries by their
            labels, such as "R[level]" or "x0[level]".
        bounds: (low, high) for anything that is fitted, with None for an open side. Without bounds, a parameter keeps
            its sign, unless it starts at zero.
        filter: whose likelihood to maximise.
        margin: each fault's level on each time scale is this multiple of its highest score in rows that the fit did
            not see. A monitor uses it where it exceeds the level from theory. By default 2 for one log, falling to
            1.2 for five or more.
        max_evaluations: how many passes over the logs the search may take.
        hold: labels to leave at the plant's values, although `fit` names their whole.
        priors: (mean, standard deviation) of a Gaussian prior, by label.
        sensitivity: whether to add each declared fault to the logs, and so measure the smallest size that is found.
        progress: whether to show on standard error what is being done.

    Raises:
        RunError: if the filter breaks down at the starting values, so that there is no point to improve on.
    """
    rows, spacing = checked_logs(require_plant(plant, "tune"), logs, "tune")
    margin = default_margin(len(rows)) if margin is None else float(checks.positive(margin, "margin"))
    problem = Problem(
        derived(plant, alarm_level=None, levels=None) if plant.faults else plant,
        rows,
        spacing,
        filter,
        checks.names(fit, "quantities to fit"),
        checks.names(hold, "quantities to hold"),
        checks.by_name(bounds, "bounds"),
        checks.by_name(priors, "priors"),
        checks.whole(max_evaluations, "max_evaluations", 1),
    )
    with status_line(progress) as say:
        fitted, doubts = _fitted(problem, say)
        result = _result(fitted, plant, doubts)
        steps: list[tuple[str, Callable[[Tuning], Tuning]]] = []
        if plant.faults:
            steps.append(("Measuring the levels", lambda known: _with_levels(known, fitted, margin)))
        if fitted.search.trouble != INTERRUPTED:
            steps.append(("Looking for what else to fit", lambda known: _with_suggestions(known, fitted)))
            if plant.faults and sensitivity:
                steps.append(("Adding faults to the logs", lambda known: _with_sensitivity(known, problem)))
        for doing, step in steps:
            try:
                say(doing)
                result = step(result)
            except KeyboardInterrupt:
                without_levels = bool(plant.faults) and result.healthy_peak is None
                return _warned(result, [wording.interrupted(doing, without_levels)], interrupted=True)
    return result


def _fitted(problem: Problem, say: _Say) -> tuple[Fitted, list[str]]:
    """The fit, and doubts about the logs."""
    passes = itertools.count(1)

    def report(log_likelihood: float) -> None:
        say(f"Fitting: pass {next(passes)}, log-likelihood {log_likelihood:.6g}")

    say("Compiling")
    fitted = solve(problem, report)
    doubts = [
        f"Log {number}: " * (len(problem.logs) > 1) + warning
        for number, (rows, white) in enumerate(zip(problem.logs, fitted.search.fit.white, strict=True), 1)
        for warning in log_warnings(fitted.plant(), rows, white[0])
    ]
    fits_start = any(part.key == "x0" for part in fitted.unknowns.parts)
    if fitted.search.trouble != INTERRUPTED and not fits_start and (wider := wider_start(fitted)) is not None:
        with contextlib.suppress(KeyboardInterrupt):
            return solve(problem._replace(plant=derived(problem.plant, P0=wider)), report), [*doubts, wording.WIDENED]
    return fitted, doubts


def _result(fitted: Fitted, declared: Plant, doubts: list[str]) -> Tuning:
    unknowns, search, labels = fitted.unknowns, fitted.search, fitted.unknowns.labels
    slopes = unknowns.reported(unknowns.tangents(search.theta))
    errors, groups = standard_errors(search.fit.information, slopes, unknowns.relative)
    inseparable = [[labels[i] for i in group] for group in groups]
    innovations = check_innovations(search.fit.white, declared.outputs)
    return Tuning(
        plant=derived(fitted.plant(), P0=declared.P0),
        fitted=tuple(part.key for part in unknowns.parts),
        converged=search.trouble is None,
        estimates=fitted.estimates,
        standard_errors=dict(zip(labels, errors.tolist(), strict=True)),
        inseparable=inseparable,
        log_likelihood=search.fit.log_likelihood,
        history=search.history,
        innovations=innovations,
        warnings=doubts + wording.fit_warnings(search.trouble, inseparable, innovations),
        interrupted=search.trouble == INTERRUPTED,
    )


def _warned(known: Tuning, first: Sequence[str] = (), last: Sequence[str] = (), **changes: Any) -> Tuning:
    return dataclasses.replace(known, warnings=[*first, *known.warnings, *last], **changes)


def _with_levels(known: Tuning, fitted: Fitted, margin: float) -> Tuning:
    problem, plant, folds = fitted.problem, fitted.plant(), fitted.without_each_fold()
    healthy, factors = HealthyLogs(problem.logs, problem.spacing, problem.filter), np.ones(len(plant.states))
    if not known.innovations.consistent and (least := fitted.least_process_noise()):
        factors = process_noise_factors(
            derived(plant, levels=noise_levels(plant, folds, healthy)), least, healthy, margin
        )
    levels, peak = held_out_levels(lowered(plant, factors), [lowered(own, factors) for own in folds], healthy)
    tuned = derived(lowered(known.plant, factors), alarm_level=margin * peak.score or None, levels=levels)
    taken_back = {
        f"Q[{state}]": float(factor) for state, factor in zip(plant.states, factors, strict=True) if factor < 1
    }
    return _warned(
        known,
        last=wording.peak_warnings(peak, len(problem.logs)) + wording.growth_warnings(problem.plant, tuned, known),
        plant=tuned,
        healthy_peak=peak.score,
        estimates={label: value * taken_back.get(label, 1) for label, value in known.estimates.items()},
        lowered={label: known.estimates[label] for label in taken_back},
    )


def _with_suggestions(known: Tuning, fitted: Fitted) -> Tuning:
    return _warned(known, last=[wording.suggestion(each) for each in suggestions(fitted)])


def _with_sensitivity(known: Tuning, problem: Problem) -> Tuning:
    logs = [Log(t=rows.t, y=rows.y, u=rows.u) for rows in problem.logs]
    measured = measure_sensitivity(Monitor(known.plant, filter=problem.filter), logs)
    assert known.plant.levels is not None
    smallest = {name: found.smallest_size for name, found in measured.faults.items()}
    return _warned(
        known,
        wording.sensitivity_warnings(measured, known.plant),
        plant=derived(known.plant, levels=known.plant.levels.to_dict() | {"smallest": smallest}),
        sensitivity=measured.faults,
    )
