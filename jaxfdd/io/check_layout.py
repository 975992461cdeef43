"""The result of `check`, laid out for a terminal."""

from collections.abc import Mapping

from jaxfdd.diagnosis.identifiability import Identifiability
from jaxfdd.io.terminal import say, show_table
from jaxfdd.io.wording import number

_MOST_PAIRS = 10


def show_check(result: Identifiability) -> None:
    """Print the ranks, the limits for each fault, the most alike pairs and the warnings."""
    say(f"{result.plant}, linearised at {_values({**result.state, **result.inputs})}.")
    say(f"States alone: rank {result.state_rank} of {len(result.state)}.")
    if result.faults:
        say(f"With all faults appended: rank {result.rank} of {result.dimension}.")
    for direction in result.invisible:
        say(f"  Invisible: {_values({**direction.faults, **direction.states})}")
    if result.faults:
        _show_faults(result)
    if result.pairs:
        shown = result.pairs[:_MOST_PAIRS]
        show_table(
            f"The most alike pairs ({len(shown)} of {len(result.pairs)}). Angles in degrees: 0 is the same.",
            ["pair", "transient", "long run", "told apart after"],
            (
                [
                    ", ".join(pair.faults),
                    number(pair.transient_angle),
                    number(pair.long_run_angle),
                    _time(pair.separation_time),
                ]
                for pair in shown
            ),
        )
    if result.warnings:
        say("\nWarnings")
    for warning in result.warnings:
        say(f"  {warning}")


def _show_faults(result: Identifiability) -> None:
    def curves(title: str, fields: Mapping[str, str]) -> None:
        rows = (
            ["" if i else name, label, *map(number, getattr(fault, field))]
            for name, fault in result.faults.items()
            for i, (field, label) in enumerate(fields.items())
        )
        show_table(title, ["fault", "time after onset:", *map(_time, result.times)], rows)

    show_table(
        f"Faults. Detection is of a step of that size, at the threshold {number(result.threshold)}.",
        ["fault", "size", "min_size", "observable alone", "together", "detected after"],
        (
            [
                name,
                number(fault.size),
                number(fault.min_size),
                "yes" if fault.observable_alone else "no" if fault.has_effect else "no effect here",
                "yes" if fault.observable_together else "no",
                _time(fault.detection_time),
            ]
            for name, fault in result.faults.items()
        ),
    )
    curves("The smallest step that is found.", {"detectable_size": "detectable", "alarming_size": "with dead zone"})
    curves(
        "The Cramér-Rao bound: the least standard deviation of a step's size.",
        {"size_std": "onset known", "size_std_unknown_onset": "onset unknown"},
    )


def _values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {number(value, 4)}" for name, value in values.items())


def _time(time: float | None) -> str:
    return "never" if time is None else number(time, 6)
