"""How a plant is put together: its functions, its appended faults, and where a fault acts."""

from itertools import compress

import numpy as np
from jaxtyping import Bool

from jaxfdd.errors import InputError, position
from jaxfdd.model.equations import Equations, Function, KnownOnset, Role
from jaxfdd.model.faults import Fault
from jaxfdd.model.layout import Site, StateLayout
from jaxfdd.model.state_space import StateSpace

DELAY = "delay:"
"""With a signal's name, the label of its dead time. That of an output is a parameter of the plant that blocks run."""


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
        position(fault.target, list(plant.params), "parameter")
        if getattr(plant.params[fault.target], "shape", None) != ():
            raise InputError(f"{fault.name} needs a scalar parameter. Split {fault.target!r} into scalars.")
        return Site("parameter", fault.target, kind)
    # It acts on the state's own equation, which is numbered among those of its kind.
    position(fault.target, plant.states, "state")
    solved = fault.target in plant.algebraic
    alike = [name for name in plant.states if (name in plant.algebraic) == solved]
    return Site("constraint" if solved else "state", alike.index(fault.target), kind)
