"""Campaigns and sweeps in plain words."""

from __future__ import annotations

from typing import Any

from jaxfdd.campaigns.settings import GENERATION, Setup
from jaxfdd.display import Account, Table, counted, number
from jaxfdd.model.plant import Plant
from jaxfdd.model.wording import fault_unit
from jaxfdd.simulation.injections import Injection, Ramp, injected_fault


def campaign_account(result: dict[str, Any], setup: Setup) -> Account:
    """What the monitor achieved, then how it was tried. `result` is what `Campaign.to_dict` returns."""
    faults, healthy, time_unit = result["faults"], result["healthy"], setup.time_unit
    runs, failed, detected, named, early = (
        sum(case[key] for case in faults.values()) for key in ("runs", "failed", "detected", "isolated", "false_alarms")
    )
    verdict, lines = [], []
    if runs > failed:
        verdict.append(
            f"Of {counted(runs - failed, 'run')} with a fault, {detected:,} raised an alarm "
            f"and {named:,} named it right first time."
        )
        lines += [f"{counted(early, 'run')} alarmed before the fault began."] * bool(early)
    if sound := healthy["runs"] - healthy["failed"]:
        verdict.append(
            f"Without a fault, {healthy['false_alarms']:,} of {counted(sound, 'log' if setup.logs else 'run')} alarmed."
        )
        mean, shortest = healthy["false_alarm_time"], healthy["false_alarm_time_interval"][0]
        low, high = healthy["false_alarm_interval"]
        lines += [
            f"With 95 % confidence, {100 * low:.1f} to {100 * high:.1f} % of such healthy runs raise a false alarm.",
            f"Mean time between false alarms: {'' if mean is None else f'{number(mean)} {time_unit}, and '}"
            f"at least {number(shortest)} {time_unit}.",
        ]
    source = f"on {counted(len(setup.logs), 'recording')} of up to" if setup.logs else "of"
    lines.append(
        f"{result['plant']}: {counted(result['runs'], 'run')} {source} {counted(result['rows'], 'row')}, "
        f"seed {result['seed']}, {result['failed']:,} failed."
    )
    notes = _notes(setup, result["runs"])
    if not verdict:
        return Account("Every run failed, so nothing was measured.", lines, notes)
    verdict += [f"{counted(result['failed'], 'other run')} failed."] * bool(result["failed"])
    tables = [_faults_table(faults, time_unit), _confusion_table(result["confusion"])] if faults else []
    if result["horizon"] is not None:
        tables.append(_warnings_table({"healthy": healthy, **faults}, result["horizon"], time_unit))
    return Account(" ".join(verdict), lines, notes, tables)


def _notes(setup: Setup, runs: int) -> list[str]:
    notes = []
    if setup.generation != GENERATION:
        notes.append(
            f"These runs were made by {'an older' if setup.generation < GENERATION else 'a newer'} monitor (generation "
            f"{setup.generation}), and say nothing of this one ({GENERATION}). To measure it, use another folder."
        )
    if runs < setup.runs:
        notes.append(f"The campaign is unfinished: it has {runs:,} of {setup.runs:,} runs.")
    return notes


def _faults_table(faults: dict[str, Any], time_unit: str) -> Table:
    rows = [
        [
            name,
            case["runs"],
            _percent(case, "detection"),
            _percent(case, "isolation"),
            *(_pair(case, f"{what}_median", f"{what}_p95") for what in ("delay", "naming_delay")),
            number(case["size_rmse"], 2),
        ]
        for name, case in faults.items()
    ]
    return Table(
        "Faults",
        ["fault", "runs", "detected", "named right", "to alarm", "to name", "size rmse"],
        rows,
        f"Rates in % (95 % interval). Delays from the onset in {time_unit}: median / 95th percentile.",
    )


def _confusion_table(confusion: dict[str, dict[str, int]]) -> Table:
    every = dict.fromkeys(verdict for counts in confusion.values() for verdict in counts)
    verdicts = [verdict for verdict in every if any(counts.get(verdict) for counts in confusion.values())]
    rows = [[name, *(counts.get(verdict) or "." for verdict in verdicts)] for name, counts in confusion.items()]
    return Table("Confusion", ["injected", *verdicts], rows, "Runs by the first name that they were given.")


def _warnings_table(cases: dict[str, Any], horizon: float, time_unit: str) -> Table:
    rows = [
        [
            name,
            case["crossed"],
            case["warned"],
            case["false_warnings"],
            _pair(case, "lead_time_median", "lead_time_p05"),
            "-" if case["coverage"] is None else f"{100 * case['coverage']:.0f} %",
        ]
        for name, case in cases.items()
        if case["runs"]
    ]
    return Table(
        f"Warnings of a limit within {horizon:g} {time_unit}",
        ["case", "crossed", "warned before", "false warnings", "lead time", "90 % interval held"],
        rows,
        f"Lead time in {time_unit}: median / 5th percentile.",
    )


def _percent(case: dict[str, Any], what: str) -> str:
    rate, (low, high) = case[f"{what}_rate"], case[f"{what}_interval"]
    return "-" if rate is None else f"{100 * rate:.1f} ({100 * low:.1f}-{100 * high:.1f})"


def _pair(case: dict[str, Any], first: str, second: str) -> str:
    return f"{number(case[first], 4)} / {number(case[second], 4)}"


def sweep_units(plant: Plant, injection: Injection, names: list[str]) -> dict[str, str]:
    """The units of a sweep's setting and columns, where they have one that is known."""
    units = {name: plant.time_unit for name in names if "delay" in name or "time" in name}
    if size := fault_unit(plant, injected_fault(plant, injection)):
        units |= {name: size for name in names if name.startswith("size")}
        if "size" in names and isinstance(injection, Ramp):
            units["size"] = f"{size}/{plant.time_unit}"
    return units | ({"noise": "× the declared sd"} if "noise" in names else {})
