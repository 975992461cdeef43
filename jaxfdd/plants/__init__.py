"""The catalogue: for each plant a function, and another for the scenario that it is usually run in."""

from collections.abc import Callable

from jaxfdd.model.plant import Plant
from jaxfdd.model.scenario import Scenario
from jaxfdd.plants.cstr import cstr, cstr_scenario
from jaxfdd.plants.jacketed_cstr import jacketed_cstr, jacketed_cstr_scenario
from jaxfdd.plants.leak_rig import leak_rig, leak_rig_scenario
from jaxfdd.plants.tclab import tclab, tclab_scenario
from jaxfdd.plants.three_tank import three_tank, three_tank_scenario

CATALOGUE: dict[str, tuple[Callable[[], Plant], Callable[[], Scenario]]] = {
    "three-tank": (three_tank, three_tank_scenario),
    "leak-rig": (leak_rig, leak_rig_scenario),
    "tclab": (tclab, tclab_scenario),
    "cstr": (cstr, cstr_scenario),
    "jacketed-cstr": (jacketed_cstr, jacketed_cstr_scenario),
}

__all__ = [
    "cstr",
    "cstr_scenario",
    "jacketed_cstr",
    "jacketed_cstr_scenario",
    "leak_rig",
    "leak_rig_scenario",
    "tclab",
    "tclab_scenario",
    "three_tank",
    "three_tank_scenario",
]
