"""Results laid out for a terminal. Names from users are never read as markup."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxfdd.diagnosis.diagnose import Diagnosis
from jaxfdd.diagnosis.events import Event
from jaxfdd.diagnosis.forecast import Crossing
from jaxfdd.studies.tuning import Tuning


def say(text: str = "") -> None:
    """Print a line of plain text."""
    Console(soft_wrap=True).print(Text(text))


def number(value: float | None, digits: int = 3) -> str:
    """A number to a few significant digits, or a dash."""
    return "-" if value is None else f"{value:.{digits}g}"


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], *, numeric: bool = True) -> None:
    """Print a table whole: a narrow terminal may wrap it, but no figure is cut."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for i, label in enumerate(header):
        table.add_column(Text(label), justify="right" if i and numeric else "left")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    if title:
        say(f"\n{title}")
    Console(width=10_000).print(table)


def percent(case: dict[str, Any], what: str) -> str:
    """One of a campaign's rates, with its interval."""
    rate, (low, high) = case[f"{what}_rate"], case[f"{what}_interval"]
    return "-" if rate is None else f"{100 * rate:.1f} ({100 * low:.1f}-{100 * high:.1f})"


def show_campaign(result: dict[str, Any]) -> None:
    """Print what `Campaign.to_dict` returns."""
    say(f"{result['plant']}: {result['runs']:,} runs of {result['rows']:,} rows, {result['failed']:,} failed.")
    if (healthy := result["healthy"])["runs"]:
        shortest, mean = healthy["false_alarm_time_interval"][0], healthy["false_alarm_time"]
        alarmed = f"{healthy['false_alarms']:,} of {healthy['runs']:,} runs alarmed"
        say(f"Healthy: {alarmed}, {percent(healthy, 'false_alarm')} %.")
        say(f"Mean time between false alarms: {'' if mean is None else f'{mean:.3g}, '}at least {shortest:.3g}.")
    if result["faults"]:
        _show_faults(result)
    if result["horizon"] is not None:
        cases = {"healthy": healthy, **result["faults"]}
        show_table(
            f"Warnings of a limit within {result['horizon']:g}. Lead time: median / 5th percentile.",
            ["case", "crossed", "warned before", "false warnings", "lead time", "90 % interval held"],
            (
                [
                    name,
                    case["crossed"],
                    case["warned"],
                    case["false_warnings"],
                    f"{number(case['lead_time_median'])} / {number(case['lead_time_p05'])}",
                    "-" if case["coverage"] is None else f"{100 * case['coverage']:.0f} %",
                ]
                for name, case in cases.items()
                if case["runs"]
            ),
        )


def _show_faults(result: dict[str, Any]) -> None:
    def delays(case: dict[str, Any], what: str) -> str:
        return f"{number(case[f'{what}_median'], 4)} / {number(case[f'{what}_p95'], 4)}"

    faults = result["faults"]
    show_table(
        "Rates in % (95 % interval). Delays from the onset: median / 95th percentile.",
        ["fault", "runs", "detected", "named right", "to alarm", "to name", "size rmse"],
        (
            [
                name,
                case["runs"],
                percent(case, "detection"),
                percent(case, "isolation"),
                delays(case, "delay"),
                delays(case, "naming_delay"),
                number(case["size_rmse"], 2),
            ]
            for name, case in faults.items()
        ),
    )
    if early := sum(case["false_alarms"] for case in faults.values()):
        say(f"{early:,} of these runs alarmed before their fault began.")
    confusion = result["confusion"]
    verdicts = list(dict.fromkeys(verdict for counts in confusion.values() for verdict, n in counts.items() if n))
    show_table(
        "The first name given (columns) to each injected fault (rows).",
        ["", *verdicts],
        ([name, *(counts.get(verdict) or "." for verdict in verdicts)] for name, counts in confusion.items()),
    )


def describe_event(event: Event) -> str:
    """One event in a sentence or two."""
    when = f"alarm at t = {event.alarm_time:.10g}"
    when += ", still present" if event.end_time is None else f", over by t = {event.end_time:.10g}"
    if not event.candidates:
        return f"Something that no declared fault explains: {when}. Check the model, its noise levels and its faults."
    size = f"size {number(event.size)} ± {number(event.size_std, 2)}"
    if event.fault is not None:
        return f"{event.fault} since t = {event.onset_time:.10g}, {size}: {when}."
    odds = ", ".join(f"{name} ({100 * share:.0f} %)" for name, share in event.candidates.items() if share >= 0.005)
    since = f"since t = {event.onset_time:.10g}"
    return f"A fault that cannot be named yet, {since}: {when}. Candidates: {odds}. If the first, {size}."


def describe_crossing(crossing: Crossing) -> str:
    """The outlook for one limit in a sentence."""
    chance = f"{crossing.output} crosses {crossing.limit:g} with probability {100 * crossing.probability:.0f} %"
    early, median, late = (
        "beyond the horizon" if time is None else f"t = {time:.10g}"
        for time in (crossing.time_interval[0], crossing.time_median, crossing.time_interval[1])
    )
    return (
        f"{chance}."
        if crossing.time_interval[0] is None
        else f"{chance}; median {median}, 90 % from {early} to {late}."
    )


def show_diagnosis(result: Diagnosis) -> None:
    """Print the verdict on a log."""
    count = len(result.events)
    found = "No fault found" if not count else "1 event" if count == 1 else f"{count} events"
    say(f"{found} in {len(result.log):,} rows, from t = {result.log.t[0]:.10g} to {result.log.t[-1]:.10g}.")
    for event in result.events:
        say(f"  {describe_event(event)}")
    if result.outlook is not None:
        say(
            f"Forecast to t = {result.outlook.t[-1]:.10g}:"
            + ("" if result.forecasts else " the plant declares no limits.")
        )
    for crossing in result.forecasts:
        say(f"  {describe_crossing(crossing)}")
    for warning in result.warnings:
        say(f"Note: {warning}")


def show_tuning(result: Tuning) -> None:
    """Print the report of a tuning."""
    outcome, tests = "Converged" if result.converged else "Did not converge", result.innovations
    first, passes = result.history[0], len(result.history)
    say(f"{outcome} in {passes} passes. Log-likelihood: {first:.6g} at the start, {result.log_likelihood:.6g} now.\n")
    rows = (
        [name, number(value, 5), number(result.standard_errors[name], 2)] for name, value in result.estimates.items()
    )
    show_table("", ["", "estimate", "standard error"], rows)
    low, high = tests.nis_interval
    verdict = "consistent" if tests.consistent else "not consistent"
    say(f"\nInnovations: {verdict}. NIS {tests.nis:.3f} (expected {low:.3f} to {high:.3f}).")
    for name, chance in tests.whiteness.items():
        say(f"  {name}: autocorrelation {tests.autocorrelation[name]:.2f}, whiteness p = {chance:.2g}")
    if result.plant.alarm_level is not None:
        level = number(float(result.plant.alarm_level))
        say(f"Alarm level: at least {level}; these logs peak at {number(result.healthy_peak)}.")
    for warning in result.warnings:
        say(f"Note: {warning}")
