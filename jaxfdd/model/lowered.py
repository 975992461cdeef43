"""From a declaration to the model that blocks run.

    Plant  ->  plant: outputs' dead time in states  ->  model: hidden states, no learnt faults  ->  augmented, graph
           ->  calibration

Whatever takes a user's plant calls `lower`, and reads the stage that it needs. Each is worked out once, on first use.
"""

import dataclasses
import functools

import equinox as eqx

from jaxfdd.model.calibration.record import Calibration
from jaxfdd.model.delay_lines import with_delay_lines
from jaxfdd.model.dependencies import Dependencies, dependencies_of
from jaxfdd.model.faults import with_raised_min_size
from jaxfdd.model.hidden_states import with_hidden_states
from jaxfdd.model.plant import Plant, calibration_of, without_learnt
from jaxfdd.model.variants.augment import append_faults


@dataclasses.dataclass(frozen=True, eq=False)
class Lowered:
    """The stages of one plant. It is no pytree: a block keeps the stages that it uses, and not this."""

    declared: Plant

    @functools.cached_property
    def plant(self) -> Plant:
        """With its delay lines among its states, and its dead zones as tuned. A block shows it as its `plant`."""
        return with_delay_lines(_with_tuned_dead_zones(self.declared))

    @functools.cached_property
    def model(self) -> Plant:
        """`plant` with its uncertainty in its states, and only the faults that act on its equations or its sensors."""
        return without_learnt(with_hidden_states(self.plant))

    @functools.cached_property
    def calibration(self) -> Calibration:
        """What logs have shown of it, the learnt faults included."""
        return calibration_of(self.declared)

    @functools.cached_property
    def augmented(self) -> Plant:
        """`model` with a size and a rate appended to its state for each of its faults."""
        return append_faults(self.model, self.model.faults, drifting=True)

    @functools.cached_property
    def dependencies(self) -> Dependencies | None:
        """The graph of the states and faults of `model`. None if its numbers are traced."""
        return dependencies_of(self.model)


def _with_tuned_dead_zones(plant: Plant) -> Plant:
    if plant.levels is None or not plant.levels.min_sizes:
        return plant
    faults = [with_raised_min_size(fault, plant.levels.min_sizes.get(fault.name)) for fault in plant.faults]
    return eqx.tree_at(lambda whole: whole.faults, plant, tuple(faults))


def lower(plant: Plant) -> Lowered:
    """The internal model of `plant`. Lowering its `plant` or its `model` again changes nothing."""
    return Lowered(plant)
