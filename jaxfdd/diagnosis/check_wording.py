"""The result of `check` in plain words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxfdd.display import Account, Table, counted, number

if TYPE_CHECKING:
    from jaxfdd.diagnosis.identifiability import Identifiability

_MOST_PAIRS = 10


def check_account(result: Identifiability) -> Account:
    """The ranks, the warnings, the limits for each fault and the most alike pairs."""
    lines = [
        f"Linearised at {_values({**result.state, **result.inputs})}.",
        f"States alone: rank {result.state_rank} of {len(result.state)}.",
    ]
    if result.faults:
        lines.append(f"With all faults appended: rank {result.rank} of {result.dimension}.")
    lines += [f"Invisible: {_values({**direction.faults, **direction.states})}" for direction in result.invisible]
    tables = (_fault_tables(result) if result.faults else []) + ([_pairs_table(result)] if result.pairs else [])
    return Account(_verdict(result), lines, result.warnings, tables)


def _verdict(result: Identifiability) -> str:
    if not result.faults:
        return f"{result.plant}: no fault is declared."
    detected = sum(fault.detection_time is not None for fault in result.faults.values())
    verdict = (
        f"{result.plant}: at their typical sizes, {detected} of {counted(len(result.faults), 'fault')} can be detected"
    )
    apart = sum(pair.separation_time is not None for pair in result.pairs)
    return (
        f"{verdict}, and {apart} of {counted(len(result.pairs), 'pair')} told apart." if result.pairs else f"{verdict}."
    )


def _fault_tables(result: Identifiability) -> list[Table]:
    def curves(title: str, note: str, fields: Mapping[str, str]) -> Table:
        rows = [
            ["" if i else name, label, *map(number, getattr(fault, field))]
            for name, fault in result.faults.items()
            for i, (field, label) in enumerate(fields.items())
        ]
        return Table(title, ["fault", "time after onset:", *map(_time, result.times)], rows, note)

    rows = [
        [
            name,
            number(fault.size),
            number(fault.min_size),
            "yes" if fault.observable_alone else "no" if fault.has_effect else "no effect here",
            "yes" if fault.observable_together else "no",
            _time(fault.detection_time),
        ]
        for name, fault in result.faults.items()
    ]
    return [
        Table(
            "Faults",
            ["fault", "size", "min_size", "observable alone", "together", "detected after"],
            rows,
            f"Detection is of a step of that size, at the threshold {number(result.threshold)}.",
        ),
        curves(
            "The smallest step that is found", "", {"detectable_size": "detectable", "alarming_size": "with dead zone"}
        ),
        curves(
            "The Cramér-Rao bound",
            "The least standard deviation of a step's size.",
            {"size_std": "onset known", "size_std_unknown_onset": "onset unknown"},
        ),
    ]


def _pairs_table(result: Identifiability) -> Table:
    rows = [
        [", ".join(pair.faults), number(pair.transient_angle), number(pair.long_run_angle), _time(pair.separation_time)]
        for pair in result.pairs[:_MOST_PAIRS]
    ]
    return Table(
        f"The most alike pairs ({len(rows)} of {len(result.pairs)})",
        ["pair", "transient", "long run", "told apart after"],
        rows,
        "Angles in degrees: 0 is the same.",
    )


def _values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {number(value, 4)}" for name, value in values.items())


def _time(time: float | None) -> str:
    return "never" if time is None else number(time, 6)
