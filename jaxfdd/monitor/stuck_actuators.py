"""Actuators that stick. The test for a change sees one as an offset of its input.

In a hypothesis that holds it to be present, that offset then takes back every change of the command.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.filters.gaussian import Belief, GaussianFilter, Prediction
from jaxfdd.model.delays import of_delayed
from jaxfdd.model.layout import StateLayout
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.causes import padding
from jaxfdd.running.clock import Gap


class StuckActuators(eqx.Module):
    """For each declared fault, the input that it sticks, or -1."""

    inputs: tuple[int, ...] = eqx.field(static=True)
    layout: StateLayout = eqx.field(static=True)

    @property
    def faults(self) -> Bool[np.ndarray, " faults"]:
        """Whether each declared fault is one."""
        return np.array(self.inputs) >= 0

    def _acting(self, present: Bool[Array, " candidates"], inputs: int) -> Bool[Array, "faults inputs"]:
        return present[: len(self.inputs), None] & (np.array(self.inputs)[:, None] == np.arange(inputs))

    def stuck_inputs(self, present: Bool[Array, " candidates"], inputs: int) -> Bool[Array, " inputs"]:
        """Whether each input is stuck, if these faults are `present`."""
        return jnp.any(self._acting(present, inputs), axis=0)

    def predict(
        self,
        gaussian: GaussianFilter,
        belief: Belief,
        gap: Gap,
        fault_noise: Float[Array, "states states"] | float,
        present: Bool[Array, " candidates"],
    ) -> Prediction:
        """The filter's prediction, with the actuators that are `present` standing still."""
        plant, acting, layout = gaussian.plant, self._acting(present, len(gap.u)), self.layout
        stuck, switch = jnp.any(acting, axis=0), gap.switch
        if switch is not None:
            before = jnp.where(of_delayed(plant, stuck), of_delayed(plant, gap.last_u), switch.before)
            switch = switch._replace(before=before)
        # Before it was present, the offset may have been followed as a ramp.
        kept = jnp.pad(~jnp.any(acting, axis=1), padding(layout, layout.slopes), constant_values=True)
        belief = belief._replace(
            mean=jnp.where(kept, belief.mean, 0), cov=jnp.where(kept[:, None] & kept[None, :], belief.cov, 0)
        )
        row = gap.row._replace(u=jnp.where(stuck, gap.last_u, gap.row.u))
        still = gap._replace(u=jnp.where(stuck, gap.last_u, gap.u), row=row, switch=switch)
        prediction = gaussian.predict(belief, still, fault_noise)
        moved = jnp.sum(jnp.where(acting, (gap.row.u - gap.last_u)[None, :], 0), axis=1)
        mean = prediction.belief.mean - jnp.pad(moved, padding(layout, layout.levels))
        return prediction._replace(belief=prediction.belief._replace(mean=mean))


def stuck_actuators_of(plant: Plant, layout: StateLayout) -> StuckActuators | None:
    """None if the plant declares none."""
    inputs = tuple(
        plant.inputs.index(fault.target) if (fault.category, fault.kind) == ("actuator", "stuck") else -1
        for fault in plant.faults
    )
    return StuckActuators(inputs, layout) if max(inputs, default=-1) >= 0 else None
