"""Results in plain words, for the terminal and for reports alike."""

from typing import Any

from jaxfdd.diagnosis.diagnose import Diagnosis
from jaxfdd.diagnosis.events import Event
from jaxfdd.diagnosis.forecast import Crossing
from jaxfdd.model.log import Log
from jaxfdd.studies.tuning import Tuning

Grid = tuple[list[str], list[list[Any]]]
"""A table's header and rows."""


def number(value: float | None, digits: int = 3) -> str:
    """A number to a few significant digits, or a dash."""
    return "-" if value is None else f"{value:.{digits}g}"


def moment(t: float, log: Log | None = None) -> str:
    """A time, with the log's own stamp if it has one for it."""
    stamp = None if log is None else log.stamp(t)
    return f"t = {t:.10g}" if stamp is None else f"{stamp} (t = {t:.10g})"


def describe_event(event: Event, log: Log | None = None) -> str:
    """One event in a sentence or two."""
    when = f"alarm at {moment(event.alarm_time, log)}"
    when += ", still present" if event.end_time is None else f", over by {moment(event.end_time, log)}"
    if not event.candidates:
        return f"Something that no declared fault explains: {when}. Check the model, its noise levels and its faults."
    since, size = f"since {moment(event.onset_time, log)}", f"size {number(event.size)} ± {number(event.size_std, 2)}"
    if (
        event.rate
        and event.size
        and abs(event.rate) * (event.alarm_time - event.onset_time) > 0.1 * (event.size_std or 0)
    ):
        size += f", drifting by {number(event.rate, 2)} per unit of time"
    if event.fault is not None:
        return f"{event.fault} {since}, {size}: {when}."
    odds = ", ".join(f"{name} ({100 * share:.0f} %)" for name, share in event.candidates.items() if share >= 0.005)
    return f"A fault that cannot be named yet, {since}: {when}. Candidates: {odds}. If the first, {size}."


def describe_crossing(crossing: Crossing) -> str:
    """The outlook for one limit in a sentence."""
    chance = f"{crossing.output} crosses {crossing.limit:g} with probability {100 * crossing.probability:.0f} %"
    times = (crossing.time_interval[0], crossing.time_median, crossing.time_interval[1])
    early, median, late = ("beyond the horizon" if time is None else moment(time) for time in times)
    return f"{chance}." if times[0] is None else f"{chance}; median {median}, 90 % from {early} to {late}."


def describe_diagnosis(result: Diagnosis) -> list[str]:
    """The verdict on a log, then its particulars."""
    log, count = result.log, len(result.events)
    found = "No fault found" if not count else "1 event" if count == 1 else f"{count} events"
    lines = [f"{found} in {len(log):,} rows, from {moment(log.t[0], log)} to {moment(log.t[-1], log)}."]
    lines += [describe_event(event, log) for event in result.events]
    if result.outlook is not None:
        lead = f"Forecast to {moment(result.outlook.t[-1])}:"
        lines += [f"{lead} {describe_crossing(c)}" for c in result.forecasts] or [
            f"{lead} the plant declares no limits."
        ]
    if gaps := [f"{count:,} of {name}" for name, count in result.missing.items() if count]:
        lines.append(f"Missing values: {', '.join(gaps)}.")
    return lines + [f"Note: {warning}" for warning in result.warnings]


def _percent(case: dict[str, Any], what: str) -> str:
    rate, (low, high) = case[f"{what}_rate"], case[f"{what}_interval"]
    return "-" if rate is None else f"{100 * rate:.1f} ({100 * low:.1f}-{100 * high:.1f})"


def describe_campaign(result: dict[str, Any]) -> list[str]:
    """The gist of what `Campaign.to_dict` returns."""
    lines = [f"{result['plant']}: {result['runs']:,} runs of {result['rows']:,} rows, {result['failed']:,} failed."]
    if faults := result["faults"].values():
        runs, detected, named, early = (
            sum(case[key] for case in faults) for key in ("runs", "detected", "isolated", "false_alarms")
        )
        lines.append(
            f"Of {runs:,} runs with a fault, {detected:,} raised an alarm and {named:,} named it right first time."
        )
        lines += [f"{early:,} of them alarmed before their fault began."] * bool(early)
    if (healthy := result["healthy"])["runs"]:
        shortest, mean = healthy["false_alarm_time_interval"][0], healthy["false_alarm_time"]
        lines.append(
            f"Healthy: {healthy['false_alarms']:,} of {healthy['runs']:,} runs alarmed, "
            f"{_percent(healthy, 'false_alarm')} %."
        )
        lines.append(
            f"Mean time between false alarms: {'' if mean is None else f'{mean:.3g}, '}at least {shortest:.3g}."
        )
    return lines


def campaign_tables(result: dict[str, Any]) -> dict[str, Grid]:
    """The tables of a campaign, by caption."""

    def pair(case: dict[str, Any], first: str, second: str) -> str:
        return f"{number(case[first], 4)} / {number(case[second], 4)}"

    tables: dict[str, Grid] = {}
    if result["faults"]:
        tables["Rates in % (95 % interval). Delays from the onset: median / 95th percentile."] = (
            ["fault", "runs", "detected", "named right", "to alarm", "to name", "size rmse"],
            [
                [
                    name,
                    case["runs"],
                    _percent(case, "detection"),
                    _percent(case, "isolation"),
                    *(pair(case, f"{what}_median", f"{what}_p95") for what in ("delay", "naming_delay")),
                    number(case["size_rmse"], 2),
                ]
                for name, case in result["faults"].items()
            ],
        )
        confusion = result["confusion"]
        verdicts = list(dict.fromkeys(verdict for counts in confusion.values() for verdict, n in counts.items() if n))
        tables["The first name given (columns) to each injected fault (rows)."] = (
            ["", *verdicts],
            [[name, *(counts.get(verdict) or "." for verdict in verdicts)] for name, counts in confusion.items()],
        )
    if result["horizon"] is not None:
        tables[f"Warnings of a limit within {result['horizon']:g}. Lead time: median / 5th percentile."] = (
            ["case", "crossed", "warned before", "false warnings", "lead time", "90 % interval held"],
            [
                [
                    name,
                    case["crossed"],
                    case["warned"],
                    case["false_warnings"],
                    pair(case, "lead_time_median", "lead_time_p05"),
                    "-" if case["coverage"] is None else f"{case['coverage']:.0%}",
                ]
                for name, case in {"healthy": result["healthy"], **result["faults"]}.items()
                if case["runs"]
            ],
        )
    return tables


def describe_tuning(result: Tuning) -> list[str]:
    """The gist of a tuning."""
    outcome, tests = "Converged" if result.converged else "Did not converge", result.innovations
    climb = f"{result.history[0]:.6g} at the start, {result.log_likelihood:.6g} now"
    verdict, (low, high) = "consistent" if tests.consistent else "not consistent", tests.nis_interval
    lines = [
        f"{outcome} in {len(result.history)} passes. Log-likelihood: {climb}.",
        f"Innovations: {verdict}. NIS {tests.nis:.3f} (expected {low:.3f} to {high:.3f}).",
        *(
            f"{name}: autocorrelation {tests.autocorrelation[name]:.2f}, whiteness p = {p:.2g}."
            for name, p in tests.whiteness.items()
        ),
    ]
    if result.plant.alarm_level is not None:
        level = number(float(result.plant.alarm_level))
        lines.append(f"Alarm level: at least {level}; these logs peak at {number(result.healthy_peak)}.")
    return lines + [f"Note: {warning}" for warning in result.warnings]


def tuning_tables(result: Tuning) -> dict[str, Grid]:
    """The table of a tuning, by caption."""
    rows = [
        [name, number(value, 5), number(result.standard_errors[name], 2)] for name, value in result.estimates.items()
    ]
    return {"Fitted values.": (["", "estimate", "standard error"], rows)}
