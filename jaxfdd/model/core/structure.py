"""How a plant is put together: its functions, its appended faults, and where a fault acts."""

import re
from collections.abc import Sequence
from itertools import compress

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.errors import InputError, position
from jaxfdd.model.core.equations import Equations, Function, KnownOnset, Role
from jaxfdd.model.core.parameters import entry_name, is_structured
from jaxfdd.model.core.state_space import StateSpace
from jaxfdd.model.faults import Fault
from jaxfdd.model.layout import Site, StateLayout

DELAY = "delay:"
"""With a signal's name, the label of its dead time. That of an output is a parameter of the plant that blocks run."""
HIDDEN = "uncertainty:"
"""The start of the name of a state that stands for an `Uncertainty`."""
_INDEXED = re.compile(r"(?P<name>.+)\[(?P<indices>[^\[\]]*)\]")


def dynamics_role(plant: StateSpace) -> Role:
    """Which of `derivative` and `transition` the plant has."""
    return "transition" if function_of(plant, "derivative") is None else "derivative"


def roles_of(plant: StateSpace) -> tuple[Role, ...]:
    """The functions that the plant has."""
    optional: tuple[Role, ...] = ("constraint", "project")
    return (dynamics_role(plant), "measure", *(role for role in optional if function_of(plant, role) is not None))


def function_of(plant: StateSpace, role: Role) -> Function:
    """One of the functions as the plant runs it: frozen when the plant was made."""
    return getattr(plant, f"_{role}")


def equations_of(plant: StateSpace, role: Role) -> Equations:
    """One of the functions, in the form that separates physical states from appended faults."""
    function = function_of(plant, role)
    if isinstance(function, Equations):
        return function
    return Equations(function, role, StateLayout(len(plant.states), plant.dt))


def layout_of(plant: StateSpace) -> StateLayout:
    """How the state vector divides into physical states and appended faults."""
    return equations_of(plant, dynamics_role(plant)).layout


def layout_with(plant: StateSpace, faults: Sequence[Fault], *, drifting: bool = False) -> StateLayout:
    """The layout of the plant's states with `faults` appended."""
    return StateLayout(len(plant.states), plant.dt, tuple(site_of(plant, fault) for fault in faults), drifting)


def layers_of(plant: StateSpace, role: Role = "measure") -> list[Equations]:
    """A function's wrapper from each time that faults were appended, the latest first.

    `layout_of` tells only of faults that a filter may carry outside the model. This finds all of them.
    """
    function, layers = function_of(plant, role), []
    while isinstance(function, Equations | KnownOnset):
        layers.append(function.equations if isinstance(function, KnownOnset) else function)
        function = layers[-1].function
    return layers


def appended_states(plant: StateSpace) -> tuple[str, ...]:
    """The states that `augment` and `augment_drift` added, over any number of calls."""
    layers = layers_of(plant)
    return plant.states[layers[-1].layout.carried] if layers else ()


def is_in_transit(plant: StateSpace) -> Bool[np.ndarray, " states"]:
    """Whether each state is an earlier value of a delayed output."""
    return np.array([DELAY + name.rpartition("[-")[0] in plant.params for name in plant.states])


def is_hidden(plant: StateSpace) -> Bool[np.ndarray, " states"]:
    """Whether each state stands for an uncertainty."""
    return np.array([name.startswith(HIDDEN) for name in plant.states])


def is_added(plant: StateSpace) -> Bool[np.ndarray, " states"]:
    """Whether lowering has added each state. Even in a continuous plant, those move a whole row at a time."""
    return is_in_transit(plant) | is_hidden(plant)


def sensor_fault_states(plant: StateSpace) -> list[int]:
    """The places in the state of the appended sensor faults, and of their slopes."""
    places: list[int] = []
    for layout in (layer.layout for layer in layers_of(plant)):
        on_sensor = [site.category == "sensor" for site in layout.sites]
        for part in (layout.levels, layout.slopes):
            places += compress(range(layout.size)[part], on_sensor)
    return places


def site_of(plant: StateSpace, fault: Fault) -> Site:
    """Where in the plant's equations `fault` acts. Refuses a target that the plant lacks."""
    kind = fault.kind
    if fault.category == "sensor":
        return Site("sensor", position(fault.target, plant.outputs, "output"), kind)
    if fault.category == "actuator":
        return Site("actuator", position(fault.target, plant.inputs, "input"), kind)
    if fault.category == "parameter":
        name, entry = parameter_entry(plant, fault.target)
        return Site("parameter", name, kind, entry)
    # It acts on the state's own equation, which is numbered among those of its kind.
    place = position(fault.target, plant.states, "state")
    if fault.target in plant.algebraic:
        return Site("constraint", plant.algebraic.index(fault.target), kind)
    algebraic_before = set(plant.algebraic).intersection(plant.states[:place])
    return Site("state", place - len(algebraic_before), kind)


def target_of(plant: StateSpace, site: Site) -> str:
    """The target of a fault that acts at `site`: the inverse of `site_of`."""
    if site.category == "parameter":
        return entry_name(site.target, site.entry)
    dynamic = tuple(state for state in plant.states if state not in plant.algebraic)
    targets = {"sensor": plant.outputs, "actuator": plant.inputs, "state": dynamic, "constraint": plant.algebraic}
    return targets[site.category][site.target]


def parameter_entry(plant: StateSpace, target: str) -> tuple[str, tuple[int, ...]]:
    """The parameter that a target such as "leak", "g[3]" or "A[0,1]" names, and the one number in it."""
    name, indices = target, []
    if isinstance(target, str) and target not in plant.params and (indexed := _INDEXED.fullmatch(target)):
        name = indexed["name"]
        indices = [index.strip() for index in indexed["indices"].split(",")]
    position(name, list(plant.params), "parameter")
    if is_structured(plant.params[name]):
        raise InputError(f"{target!r} needs a scalar parameter or an entry of an array, but {name!r} is a pytree.")
    shape = plant.params[name].shape
    entry = tuple(int(index) for index in indices if re.fullmatch("[0-9]{1,18}", index))
    if len(indices) == len(entry) == len(shape) and all(np.less(entry, shape)):
        return name, entry
    if not shape:
        raise InputError(f"{target!r} has an index, but the parameter {name!r} is one number. Leave the index out.")
    first = entry_name(name, (0,) * len(shape))
    last = entry_name(name, tuple(length - 1 for length in shape))
    problem = "is no entry of its parameter" if indices else "needs a scalar parameter, or one entry of an array"
    raise InputError(f"{target!r} {problem}. {name!r} has shape {shape}, so name one from {first!r} to {last!r}.")


def parameter_value(plant: StateSpace, target: str) -> Float[Array, ""]:
    """The healthy value of a parameter fault's target."""
    name, entry = parameter_entry(plant, target)
    return plant.params[name][entry]
