"""Draw docs/leak.png: a simulated leak on the leak rig, as `diagnose` sees it."""

from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxfdd as fdd

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plant = fdd.plants.leak_rig()
    scenario = fdd.plants.leak_rig_scenario().replace(faults=fdd.Step("parameter:leak2", 0.025))
    result = fdd.diagnose(plant, fdd.simulate(plant, scenario))
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    fdd.plots.measurements(result, "h2", left)
    fdd.plots.fault_size(result, result.events[0].fault, right)
    figure.savefig(Path(__file__).parents[2] / "docs" / "leak.png", dpi=110)
