"""The catalogue: for each plant a function, and another for the scenario that it is usually run in."""

from collections.abc import Callable

from jaxfdd.model.plant import Plant
from jaxfdd.plants.boiler import boiler, boiler_scenario
from jaxfdd.plants.cstr import cstr, cstr_scenario
from jaxfdd.plants.deaerator_loop.parts import deaerator_parts
from jaxfdd.plants.deaerator_loop.table import deaerator_table
from jaxfdd.plants.deaerator_loop.whole import deaerator, deaerator_scenario
from jaxfdd.plants.jacketed_cstr import jacketed_cstr, jacketed_cstr_scenario
from jaxfdd.plants.leak_rig import leak_rig, leak_rig_scenario
from jaxfdd.plants.quadruple_tank import quadruple_tank, quadruple_tank_scenario
from jaxfdd.plants.second_order import second_order, second_order_scenario
from jaxfdd.plants.tclab import tclab, tclab_scenario
from jaxfdd.plants.three_tank import three_tank, three_tank_scenario
from jaxfdd.simulation.scenario import Scenario

CATALOGUE: dict[str, tuple[Callable[[], Plant], Callable[[], Scenario]]] = {
    "three-tank": (three_tank, three_tank_scenario),
    "leak-rig": (leak_rig, leak_rig_scenario),
    "tclab": (tclab, tclab_scenario),
    "cstr": (cstr, cstr_scenario),
    "second-order": (second_order, second_order_scenario),
    "jacketed-cstr": (jacketed_cstr, jacketed_cstr_scenario),
    "quadruple-tank": (quadruple_tank, quadruple_tank_scenario),
    "boiler": (boiler, boiler_scenario),
    "deaerator": (deaerator, deaerator_scenario),
}
"""The plant and the scenario behind each name that the command line takes. Not public."""

__all__ = [
    "boiler",
    "boiler_scenario",
    "cstr",
    "cstr_scenario",
    "deaerator",
    "deaerator_parts",
    "deaerator_scenario",
    "deaerator_table",
    "jacketed_cstr",
    "jacketed_cstr_scenario",
    "leak_rig",
    "leak_rig_scenario",
    "quadruple_tank",
    "quadruple_tank_scenario",
    "second_order",
    "second_order_scenario",
    "tclab",
    "tclab_scenario",
    "three_tank",
    "three_tank_scenario",
]
