"""From a plant with appended faults back to what was declared, for simulating it and for injecting those faults."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxfdd.model.core.structure import appended_states, layers_of, target_of
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.faults import FAULT_TYPES, Fault
from jaxfdd.model.layout import Site
from jaxfdd.model.lowered import lower
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.variants.augment import without_appended_faults


def declared_plant(plant: Plant) -> Plant:
    """`plant` without its appended states, which would wander in a simulation, and with their faults declared."""
    if not appended_states(plant):
        return lower(plant).plant
    bare = without_appended_faults(plant)
    faults = [fault for fault in appended_faults(plant) if fault.category != "state" or fault.target in bare.states]
    return derived(bare, faults=[*faults, *bare.faults])


def appended_faults(plant: Plant) -> list[Fault]:
    """The faults that are among the states of `plant`, in their order there."""
    return [fault or _stand_in(plant, place, site) for place, site, fault in _appended(plant)]


def unsized_faults(plant: Plant) -> set[str]:
    """The appended faults whose declarations are not kept, as in the plant of a monitor's own filter."""
    return {plant.states[place] for place, _, fault in _appended(plant) if fault is None}


def _appended(plant: Plant) -> Iterator[tuple[int, Site, Fault | None]]:
    """The place in the state of each appended fault's level, where it acts, and its declaration if that was kept."""
    for layer in reversed(layers_of(plant)):
        layout = layer.layout
        places = range(layout.size)[layout.levels]
        yield from zip(places, layout.sites, layer.declared or [None] * layout.faults, strict=True)


def _stand_in(plant: Plant, place: int, site: Site) -> Fault:
    """A fault that acts at `site`. Its standard deviation in P0 stands for its size."""
    fault_type = FAULT_TYPES["state" if site.category == "constraint" else site.category]
    kind: Any = site.kind if kind_of(site).is_shift else "additive"
    size = np.sqrt(np.asarray(plant.P0)[place, place]) or 1.0
    return fault_type(target_of(plant, site), size, kind=kind, name=plant.states[place])
