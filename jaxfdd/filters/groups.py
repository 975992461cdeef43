"""Sensor groups: named subsets of a plant's outputs."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Bool

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.plant import Plant

GroupsLike = Mapping[str, str | Iterable[str]]


@dataclasses.dataclass(frozen=True)
class Groups:
    """The groups' names, and for each output the number of its group."""

    names: tuple[str, ...]
    owners: tuple[int, ...]

    @property
    def members(self) -> Bool[np.ndarray, "groups outputs"]:
        """Whether each group holds each output."""
        return np.arange(len(self.names))[:, None] == np.array(self.owners)[None, :]


def checked_groups(plant: Plant, given: GroupsLike) -> Groups:
    """Two or more groups that hold every output exactly once."""
    groups = checks.by_name(given, "groups")
    if len(groups) < 2:
        raise InputError("Give two or more groups of outputs, as in {'a': ('h1_a', 'h2_a'), 'b': ('h1_b',)}.")
    owners = owners_of(plant, groups)
    if left := [output for output in plant.outputs if output not in owners]:
        raise InputError(f"No group holds {', '.join(left)}. Put every output in a group, if need be one of its own.")
    return Groups(tuple(groups), tuple(list(groups).index(owners[output]) for output in plant.outputs))


def owners_of(plant: Plant, sets: GroupsLike) -> dict[str, str]:
    """For each output in `sets`, the name of its set. No set may be empty, and no output in two."""
    owners: dict[str, str] = {}
    for name, given in sets.items():
        outputs = checks.names(given, f"outputs of {name!r}")
        if not outputs:
            raise InputError(f"{name!r} has no outputs. Give it some, or leave it out.")
        for output in outputs:
            position(output, plant.outputs, f"output in {name!r}:")
            if output in owners:
                raise InputError(f"{output!r} is in both {owners[output]!r} and {name!r}, and would count twice.")
            owners[output] = name
    return owners
