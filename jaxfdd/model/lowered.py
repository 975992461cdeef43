"""From a declaration to the model that blocks run.

    Plant  ->  plant: outputs' dead time in states  ->  model: no learnt faults  ->  augmented, dependencies
           ->  calibration

Whatever takes a user's plant calls `lower`, and reads the stage that it needs. Each is worked out once, on first use.
"""

import dataclasses
import functools

from jaxfdd.model.calibration.record import Calibration
from jaxfdd.model.delay_lines import with_delay_lines
from jaxfdd.model.dependencies import Dependencies, dependencies_of
from jaxfdd.model.plant import Plant, calibration_of, without_learnt
from jaxfdd.model.variants.augment import append_faults


@dataclasses.dataclass(frozen=True, eq=False)
class Lowered:
    """The stages of one plant. It is no pytree: a block keeps the stages that it uses, and not this."""

    declared: Plant

    @functools.cached_property
    def plant(self) -> Plant:
        """With its delay lines among its states. It is what a block shows as its `plant`."""
        return with_delay_lines(self.declared)

    @functools.cached_property
    def model(self) -> Plant:
        """`plant` with only the faults that act on its equations or its sensors."""
        return without_learnt(self.plant)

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
        """The graph of the states and faults of `model`. None under `jit` or `grad`."""
        return dependencies_of(self.model)


def lower(plant: Plant) -> Lowered:
    """The internal model of `plant`. Lowering its `plant` or its `model` again changes nothing."""
    return Lowered(plant)
