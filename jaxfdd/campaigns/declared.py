"""The plant that is simulated for a block: its own, with any appended faults declared again."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxfdd.model.core.structure import appended_states, layers_of, target_of
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.faults import FAULT_TYPES, Fault
from jaxfdd.model.layout import Site
from jaxfdd.model.lowered import lower
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.variants.augment import WANDER_ROWS, without_appended_faults


def declared_plant(plant: Plant) -> Plant:
    """`plant` without its appended states, which would wander in a simulation, and with their faults declared.

    `augment` keeps only a fault's name, target and kind. Its standard deviation in P0 stands for its size.
    """
    if not appended_states(plant):
        return lower(plant).plant
    bare, deviations = without_appended_faults(plant), np.sqrt(np.diag(plant.P0))
    faults = [
        fault
        for place, site in _appended(plant)
        if (fault := _fault(plant, site, plant.states[place], deviations[place] or 1.0)).category != "state"
        or fault.target in bare.states
    ]
    return derived(bare, faults=[*faults, *bare.faults])


def unsized_faults(plant: Plant) -> set[str]:
    """The appended faults whose variances are not those that `augment` makes of a size, so that it is not known."""
    prior, noise = np.diag(plant.P0), np.diag(plant.Q)
    return {
        plant.states[place]
        for place, _ in _appended(plant)
        if not prior[place] or not math.isclose(prior[place], WANDER_ROWS * noise[place], rel_tol=1e-4)
    }


def _appended(plant: Plant) -> Iterator[tuple[int, Site]]:
    """The place in the state of each appended fault's level, and where it acts."""
    for layer in reversed(layers_of(plant)):
        yield from zip(range(layer.layout.size)[layer.layout.levels], layer.layout.sites, strict=True)


def _fault(plant: Plant, site: Site, name: str, size: float) -> Fault:
    """The fault that acts at `site`."""
    fault_type = FAULT_TYPES["state" if site.category == "constraint" else site.category]
    kind: Any = site.kind if kind_of(site).is_shift else "additive"
    return fault_type(target_of(plant, site), size, kind=kind, name=name)
