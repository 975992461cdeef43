"""Campaigns, sweeps and comparisons in plain words."""

from typing import Any

from jaxfdd.campaigns.settings import GENERATION, Setup
from jaxfdd.display import Account, Table, counted, number
from jaxfdd.model.plant import Plant
from jaxfdd.model.wording import fault_unit
from jaxfdd.simulation.injections import Injection, Ramp, injected_fault


def campaign_account(result: dict[str, Any], setup: Setup) -> Account:
    """What the block achieved, then how it was tried. `result` is what `Campaign.to_dict` returns."""
    faults, healthy, time_unit = result["faults"], result["healthy"], setup.time_unit
    runs, failed, masked, detected, named, early = (
        sum(case.get(key) or 0 for case in faults.values())
        for key in ("runs", "failed", "masked", "detected", "isolated", "false_alarms")
    )
    verdict, lines = [], []
    if runs > failed:
        naming = f" and {named:,} named it right first time" if setup.faults else ""
        verdict.append(
            f"Of {counted(runs - failed - masked, 'run')} with a fault, {detected:,} raised an alarm{naming}."
        )
        verdict += [f"In {masked:,} more the alarm already stood at the onset, and they are left out."] * bool(masked)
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
    lines.append(
        f"{f'{setup.block} on ' if setup.block else ''}{_extent(setup, result['runs'])}, {result['failed']:,} failed."
    )
    notes = _notes(setup, result["runs"])
    if not verdict:
        return Account("Every run failed, so nothing was measured.", lines, notes)
    verdict += [f"{counted(result['failed'], 'other run')} failed."] * bool(result["failed"])
    tables = [_faults_table(faults, time_unit, with_names=bool(setup.faults))] if faults else []
    tables += [_confusion_table(result["confusion"])] if result["confusion"] else []
    if result["horizon"] is not None:
        tables.append(_warnings_table({"healthy": healthy, **faults}, result["horizon"], time_unit))
    return Account(" ".join(verdict), lines, notes, tables)


def _extent(setup: Setup, runs: int) -> str:
    source = f"on {counted(len(setup.logs), 'recording')} of up to" if setup.logs else "of"
    return f"{setup.plant}: {counted(runs, 'run')} {source} {counted(setup.rows, 'row')}, seed {setup.seed}"


def _notes(setup: Setup, runs: int) -> list[str]:
    notes = []
    if setup.generation != GENERATION:
        age = "an older" if setup.generation < GENERATION else "a newer"
        maker = "monitor" if setup.block is None else "jaxfdd"
        notes.append(
            f"These runs were made by {age} {maker} (generation {setup.generation}), and say nothing of this one "
            f"({GENERATION}). To measure it, use another folder."
        )
    if runs < setup.runs:
        notes.append(f"The campaign is unfinished: it has {runs:,} of {setup.runs:,} runs.")
    return notes


def _faults_table(faults: dict[str, Any], time_unit: str, *, with_names: bool) -> Table:
    header = ["fault", "runs", "detected", "named right", "to alarm", "to name", "size rmse"]
    shown = (
        range(len(header)) if with_names else [header.index(own) for own in ("fault", "runs", "detected", "to alarm")]
    )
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
        [header[i] for i in shown],
        [[row[i] for i in shown] for row in rows],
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
    if (rate := case[f"{what}_rate"]) is None:
        return "-"
    low, high = case[f"{what}_interval"]
    return f"{100 * rate:.1f} ({100 * low:.1f}-{100 * high:.1f})"


def _pair(case: dict[str, Any], first: str, second: str) -> str:
    return f"{number(case[first], 4)} / {number(case[second], 4)}"


def comparison_account(result: dict[str, Any], setup: Setup) -> Account:
    """The methods side by side. `result` is what `Comparison.to_dict` returns."""
    methods, unit = result["methods"], setup.time_unit
    false_alarms = [
        [
            name,
            number(own["threshold"]),
            f"{(healthy := own['healthy'])['false_alarms']:,} of {healthy['runs'] - healthy['failed']:,}",
            _percent(healthy, "false_alarm"),
            _estimate(healthy["false_alarm_time"], healthy["false_alarm_time_interval"]),
        ]
        for name, own in methods.items()
    ]
    faults = [
        [
            fault,
            name,
            _percent(case := own["faults"][fault], "detection"),
            _percent(case, "isolation"),
            "-" if case["delay_median"] is None else _estimate(case["delay_median"], case["delay_interval"]),
            number(case["naming_delay_median"]),
        ]
        for fault in setup.cases[1:]
        for name, own in methods.items()
    ]
    notes = [f"{counted(own['failed'], 'run')} of {name} failed." for name, own in methods.items() if own["failed"]]
    for name, own in methods.items():
        if masked := sum(case.get("masked", 0) for case in own["faults"].values()):
            notes.append(f"The alarm of {name} already stood at the onset in {counted(masked, 'run')}, left out here.")
    tables = [
        Table(
            "Without a fault",
            ["method", "threshold", "alarmed", "in %", "time between false alarms"],
            false_alarms,
            f"Times in {unit}. In brackets, 95 % intervals.",
        ),
        Table(
            "Faults",
            ["fault", "method", "detected", "named right", "to alarm", "to name"],
            faults,
            f"Rates in %, and median delays in {unit}. A dash: no names are given, or half the runs never got there.",
        ),
    ]
    return Account(
        f"{counted(len(methods), 'method')} on the same runs, each at its own threshold.",
        [f"{_extent(setup, setup.runs)}, made from the plant of {result['source']}."],
        notes,
        [table for table in tables if table.rows],
    )


def _estimate(value: float | None, interval: list[float | None]) -> str:
    """A figure with its interval, in which None stands for infinity."""
    low, high = interval
    if value is None:
        return f"over {number(low)}" if low else "-"
    return f"{number(value)} ({number(low)}{' or more' if high is None else f'-{number(high)}'})"


def sweep_units(plant: Plant, injection: Injection, names: list[str]) -> dict[str, str]:
    """The units of a sweep's setting and columns, where they have one that is known."""
    units = {name: plant.time_unit for name in names if "delay" in name or "time" in name}
    if size := fault_unit(plant, injected_fault(plant, injection)):
        units |= {name: size for name in names if name.startswith("size")}
        if "size" in names and isinstance(injection, Ramp):
            units["size"] = f"{size}/{plant.time_unit}"
    return units | ({"noise": "× the declared sd"} if "noise" in names else {})
