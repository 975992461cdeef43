"""The result of `check`, as data and in plain words."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxfdd.diagnosability.detectability_bounds import FaultLimits, FaultPair
from jaxfdd.display import Account, Displayed, Table, counted, number
from jaxfdd.model.analysis.unobservable import Direction

_MOST_PAIRS = 10


@dataclasses.dataclass(frozen=True, repr=False)
class Identifiability(Displayed):
    """What `check` found. It holds for the plant linearised at `state` and `inputs`.

    Attributes:
        plant: its name.
        time_unit: that of all the times here.
        state: each state's value at the operating point.
        inputs: each input's.
        rank: the observable number of states, with all faults appended.
        dimension: their whole number.
        state_rank: the observable number of the plant's own states.
        invisible: a direction for each rank that is missing.
        threshold: the monitor's, raised to a tuned plant's `alarm_level`. None for a plant without faults.
        window: how far back the monitor looks for an onset.
        noise: the standard deviation of each output's prediction error, under the plant's own Q and R.
        heavy_tails: whether tuning found them, so that large errors count for less.
        times: the times after a fault's onset that the lists in `faults` refer to.
        faults: the limits for each fault, by name.
        pairs: every two faults, the most alike first.
        warnings: all that deserves attention, in words.
    """

    plant: str
    time_unit: str
    state: dict[str, float]
    inputs: dict[str, float]
    rank: int
    dimension: int
    state_rank: int
    invisible: list[Direction]
    threshold: float | None
    window: float | None
    noise: dict[str, float]
    heavy_tails: bool
    times: list[float]
    faults: dict[str, FaultLimits]
    pairs: list[FaultPair]
    warnings: list[str]

    def _account(self) -> Account:
        return _check_account(self)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data.

        Returns:
            Every attribute by name, ready for JSON.
        """
        return dataclasses.asdict(self)


def _check_account(result: Identifiability) -> Account:
    """The ranks, the warnings, the limits for each fault and the most alike pairs."""
    lines = [
        f"Linearised at {_values({**result.state, **result.inputs})}.",
        f"States alone: rank {result.state_rank} of {len(result.state)}.",
    ]
    if result.faults:
        lines.append(f"With all faults appended: rank {result.rank} of {result.dimension}.")
        tails = " Their tails are heavy, so large ones count for less." * result.heavy_tails
        lines.append(f"Standard deviations of the prediction errors: {_values(result.noise)}.{tails}")
    tables = (_fault_tables(result) if result.faults else []) + ([_pairs_table(result)] if result.pairs else [])
    tables += [_invisible_table(result)] if result.invisible else []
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
        return Table(title, ["fault", f"{result.time_unit} after onset:", *map(_time, result.times)], rows, note)

    rows = [
        [
            name,
            number(fault.size),
            number(fault.min_size),
            "yes" if fault.observable_alone else "no" if fault.has_effect else "no effect here",
            "yes" if fault.observable_together else "no",
            _time(fault.detection_time),
            number(fault.level),
        ]
        for name, fault in result.faults.items()
    ]
    return [
        Table(
            "Faults",
            ["fault", "size", "min_size", "observable alone", "together", "detected after", "threshold"],
            rows,
            f"Together: with the others unknown too. Times in {result.time_unit}, for a step of that size, within "
            f"the monitor's window of {_time(result.window)} {result.time_unit}.",
        ),
        curves(
            "The smallest step that is found",
            "To alarm, it must also be above min_size.",
            {"detectable_size": "detectable", "alarming_size": "alarming"},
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
        f"Angles in degrees: 0 is the same. Times in {result.time_unit}.",
    )


def _invisible_table(result: Identifiability) -> Table:
    changes = [{**direction.faults, **direction.states} for direction in result.invisible]
    names = [name for name in (*result.faults, *result.state) if any(name in change for change in changes)]
    return Table(
        "Invisible",
        ["change in", *(f"direction {count}" for count, _ in enumerate(changes, 1))],
        [[name, *(number(change.get(name), 4) for change in changes)] for name in names],
        "Lasting changes in the proportions of a column alter no output.",
    )


def _values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {number(value, 4)}" for name, value in values.items())


def _time(time: float | None) -> str:
    return "never" if time is None else number(time, 6)
