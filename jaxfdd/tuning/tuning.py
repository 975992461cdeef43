"""Tuning a plant's noise and parameters to healthy logs, by maximum likelihood."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfdd.diagnosis.doubts import log_warnings
from jaxfdd.display import Account, Displayed
from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import EKF
from jaxfdd.filters.wrapping import FilterKind
from jaxfdd.model import checks
from jaxfdd.model.log import Log
from jaxfdd.model.plant import Plant, require_plant
from jaxfdd.running.block import Spacing
from jaxfdd.running.driver import checked_rows
from jaxfdd.tuning.consistency import Consistency, check_innovations, standard_errors
from jaxfdd.tuning.fitting import Problem, solve
from jaxfdd.tuning.levels import Peak, default_margin, held_out_levels
from jaxfdd.tuning.wording import tuning_account

_MARGIN = 3.0
# A healthy log that scores this high holds an event, not just model error.
_SUSPICIOUS_PEAK = 100.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning(Displayed):
    """The result of `tune`.

    Attributes:
        plant: with the best values found, and with its `alarm_level` set.
        fitted: what was fitted: "Q", "R", or "parameter:" and a name.
        converged: whether the search reached a maximum. If not, `warnings` says why.
        estimates, standard_errors: by label, such as "Q[level]". An error is infinite if the data leave it open.
        inseparable: groups of labels of which the data determine only a combination.
        log_likelihood: at the best point. `history` has the best value after each evaluation.
        innovations: whether they now have the right size and are white.
        healthy_peak: the largest log-likelihood ratio for any fault in the logs; None if none is declared.
        warnings: what to know before trusting the result.
    """

    plant: Plant
    fitted: tuple[str, ...]
    converged: bool
    estimates: dict[str, float]
    standard_errors: dict[str, float]
    inseparable: list[list[str]]
    log_likelihood: float
    history: list[float]
    innovations: Consistency
    healthy_peak: float | None
    warnings: list[str]

    def _account(self) -> Account:
        return tuning_account(self)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for JSON. An infinite standard error is None."""
        report = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        return report | {
            "standard_errors": {
                key: error if error < math.inf else None for key, error in self.standard_errors.items()
            },
            "innovations": dataclasses.asdict(self.innovations),
            "alarm_level": None if self.plant.alarm_level is None else float(self.plant.alarm_level),
        }


def tune(
    plant: Plant,
    logs: Log | Sequence[Log],
    *,
    fit: str | Iterable[str] = ("Q", "R"),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    filter: FilterKind = EKF,
    margin: float | None = None,
    max_evaluations: int = 300,
) -> Tuning:
    """Fit noise and parameters to logs of the healthy plant, starting from the plant's own values.

    Args:
        logs: of any lengths, with or without gaps. Each starts from the plant's x0 and P0.
        fit: "Q" or "R" for each variance that is not zero, "Q:full" for the correlations too, "Q:scale" for one
            common factor; and parameters by name ("parameter:R" for one called R).
        bounds: (low, high) for some parameters, with None for an open side. Without bounds, a parameter keeps its
            sign, unless it starts at zero.
        filter: whose likelihood to maximise.
        margin: the plant's `alarm_level` becomes this multiple of the highest score of any fault in these logs.
            A monitor uses it where it exceeds the level from theory. By default 3 if the innovations are
            consistent, and 12 if not: a model that is visibly wrong on the days fitted is far more so on others.
        max_evaluations: how many passes over the logs the search may take.

    Raises:
        RunError: if the filter breaks down at the starting values, so that there is no point to improve on.
    """
    logs = logs if isinstance(logs, Sequence) else [logs]
    if not logs or not all(isinstance(log, Log) for log in logs):
        raise InputError("tune needs a list of Logs, from read_log(path, plant) or Log(t=, y=, u=).")
    if margin is not None:
        checks.positive(margin, "margin")
    checks.whole(max_evaluations, "max_evaluations", 1)
    data, spacings = zip(
        *(checked_rows(require_plant(plant, "tune"), log.y, log.u, log.t) for log in logs), strict=True
    )
    spacing = max(spacings, key=list(Spacing).index)
    fitted = solve(Problem(plant, data, spacing, filter, fit, (), bounds or {}, {}, max_evaluations), lambda _: None)
    unknowns, search, tuned = fitted.unknowns, fitted.search, fitted.plant()
    values, labels = unknowns.values(search.theta), unknowns.labels
    innovations, peak = check_innovations(search.fit.white, plant.outputs), None
    if plant.faults:
        levels, peak = held_out_levels(tuned, fitted.without_each_fold(), data, spacing, filter)
        margin = margin or (_MARGIN if innovations.consistent else default_margin(len(data)))
        tuned = tuned.replace(alarm_level=margin * peak.score or None, levels=levels)
    slopes = unknowns.reported(unknowns.tangents(search.theta))
    errors, groups = standard_errors(search.fit.information, slopes, unknowns.relative)
    inseparable = [[labels[i] for i in group] for group in groups]
    doubts = [
        f"Log {number}: " * (len(data) > 1) + warning
        for number, (rows, white) in enumerate(zip(data, search.fit.white, strict=True), 1)
        for warning in log_warnings(tuned, rows, white[0])
    ]
    return Tuning(
        plant=tuned,
        fitted=tuple(values),
        converged=search.trouble is None,
        estimates=dict(zip(labels, unknowns.reported(values).tolist(), strict=True)),
        standard_errors=dict(zip(labels, errors.tolist(), strict=True)),
        inseparable=inseparable,
        log_likelihood=search.fit.log_likelihood,
        history=search.history,
        innovations=innovations,
        healthy_peak=None if peak is None else peak.score,
        warnings=doubts + _warnings(search.trouble, inseparable, innovations, peak),
    )


def _warnings(
    trouble: str | None, inseparable: list[list[str]], innovations: Consistency, peak: Peak | None
) -> list[str]:
    found = [] if trouble is None else [f"The fit did not converge: {trouble}. The best point so far is kept."]
    for group in inseparable:
        if len(group) == 1:
            found.append(
                f"The logs say nothing about {group[0]}. Leave it out of the fit, or add a log that excites it."
            )
        else:
            found.append(f"The logs cannot separate {', '.join(group)}. Fix one of them, or add a richer log.")
    if not innovations.consistent:
        found.append(
            "The innovations are not white noise of the predicted size, so the model misses something and the "
            "standard errors are too small. The alarm level allows for that."
        )
    if peak is not None and peak.score > _SUSPICIOUS_PEAK:
        found.append(
            f"At t = {peak.time:g} a log looks like {peak.fault} (score {peak.score:.0f}), which makes the monitor "
            "much less sensitive. If that was a glitch or a fault, remove those rows and tune again."
        )
    return found
