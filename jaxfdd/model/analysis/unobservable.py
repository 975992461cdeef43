"""What the outputs cannot reveal, by name and in words."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from jaxfdd.model import checks
from jaxfdd.model.analysis.observability import FaultModel, fault_model, invisible_directions
from jaxfdd.model.core.structure import layout_of
from jaxfdd.model.plant import Plant


@dataclasses.dataclass(frozen=True)
class Direction:
    """Changes of states and faults that together alter no output. So does any multiple of them.

    Attributes:
        states: by name, the change of each state that takes part, in its own units.
        faults: the same for the faults.
    """

    states: dict[str, float]
    faults: dict[str, float]


def named_directions(model: FaultModel, states: Sequence[str], faults: Sequence[str]) -> list[Direction]:
    """`invisible_directions` by name."""

    def named(names: Sequence[str], values: np.ndarray) -> dict[str, float]:
        return {name: float(value) for name, value in zip(names, values, strict=True) if value}

    size = len(states)
    return [Direction(named(states, row[:size]), named(faults, row[size:])) for row in invisible_directions(model)]


def explain(direction: Direction) -> str:
    """Why the faults or states of an invisible direction cannot be estimated, in a sentence."""
    faults, states = ", ".join(direction.faults), ", ".join(direction.states)
    if not faults:
        what = "a combination of the states" if len(direction.states) > 1 else "the state"
        return f"The outputs do not reveal {what} {states}."
    if len(direction.faults) > 1:
        return f"A combination of {faults}{f', with a shift of {states},' if states else ''} changes no output."
    if states:
        return f"{faults} cannot be told from a shift of {states}."
    return f"{faults} reaches no output."


def explain_idle(fault: str) -> str:
    """What it means that a fault has no effect at the operating point."""
    return (
        f"{fault} has no effect at the operating point, as when it multiplies a signal that is zero there. "
        "It may show elsewhere: give x0 and u0 at which the plant is working."
    )


def warn_if_unobservable(wide: Plant) -> None:
    """Warn the caller of `augment` if some of the faults appended to `wide` cannot be estimated."""
    layout = layout_of(wide)
    if not layout.faults or checks.under_transformation(wide) or not (model := fault_model(wide)).finite:
        return
    states, names = wide.states[: layout.physical], wide.states[layout.levels]
    directions = named_directions(model, states, names)
    idle = [{name} for name, is_idle in zip(names, model.idle, strict=True) if is_idle]
    reasons = [
        explain_idle(*direction.faults) if set(direction.faults) in idle else explain(direction)
        for direction in directions
        if direction.faults
    ]
    if reasons:
        rank = f"rank {len(wide.states) - len(directions)} of {len(wide.states)}"
        warnings.warn(
            f"The augmented plant is unobservable at x0 and u0 ({rank}). {' '.join(reasons)} While it stays there, "
            "a filter cannot estimate these faults. Append fewer, or use a Monitor; check(plant) says more.",
            stacklevel=3,
        )
