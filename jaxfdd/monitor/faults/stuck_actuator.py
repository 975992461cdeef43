"""An actuator that sticks. It is found and sized as a shift: an offset of its input.

In a hypothesis that holds it to be present, that offset then takes back every change of the command.
"""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxfdd.model.plant import Plant
from jaxfdd.model.signals.delays import of_delayed
from jaxfdd.monitor.faults.kind import Change, Context, Kind, Motion, Predicted
from jaxfdd.monitor.hypotheses import Hypothesis, Sizes
from jaxfdd.numerics.linalg import diagonal


class StuckActuator(Kind):
    """The declared faults of this kind."""

    name = "stuck_actuator"

    inputs: tuple[int, ...] = eqx.field(static=True)  # For each declared fault, the input that it sticks, or -1.

    @classmethod
    def of(cls, plant: Plant) -> Self | None:
        """None if the plant declares none."""
        inputs = tuple(
            plant.inputs.index(fault.target) if (fault.category, fault.kind) == ("actuator", "stuck") else -1
            for fault in plant.faults
        )
        return cls(inputs) if max(inputs) >= 0 else None

    def _acting(self, present: Bool[Array, " candidates"], inputs: int) -> Bool[Array, "faults inputs"]:
        return present[:-1, None] & (np.array(self.inputs)[:, None] == np.arange(inputs))

    def held_inputs(
        self, context: Context, present: Bool[Array, "hypotheses candidates"]
    ) -> Bool[Array, "hypotheses inputs"]:
        return jnp.any(jax.vmap(lambda own: self._acting(own, len(context.plant.inputs)))(present), axis=1)

    def size(self, context: Context, memory: None, sizes: Sizes) -> Sizes:
        # It is still stuck when its command happens to come back to it.
        return sizes._replace(persists=sizes.persists | np.append(np.array(self.inputs) >= 0, False))

    def predict(
        self, context: Context, hypothesis: Hypothesis, motion: Motion, rest: Callable[[Hypothesis, Motion], Predicted]
    ) -> Predicted:
        plant = context.plant
        gap = motion.gap
        acting = self._acting(hypothesis.history.present, len(gap.u))
        stuck = jnp.any(acting, axis=0)
        still = gap._replace(
            u=jnp.where(stuck, gap.last_u, gap.u),
            row=gap.row._replace(u=jnp.where(stuck, gap.last_u, gap.row.u)),
        )
        if gap.switch is not None:
            before = jnp.where(of_delayed(plant, stuck), of_delayed(plant, gap.last_u), gap.switch.before)
            still = still._replace(switch=gap.switch._replace(before=before))
        # Before it was present, the offset may have been followed as a ramp.
        estimate = context.carrier.without_rates(hypothesis.estimate, jnp.any(acting, axis=1))
        predicted = rest(hypothesis._replace(estimate=estimate), motion._replace(gap=still))
        commanded = jnp.sum(jnp.where(acting, (gap.row.u - gap.last_u)[None, :], 0), axis=1)
        return predicted._replace(estimate=context.carrier.shifted(predicted.estimate, -commanded))

    def propose(self, context: Context, change: Change, children: list[Hypothesis]) -> list[Hypothesis]:
        """What is stuck cannot ramp. In a child in which it seems to, it follows its command again."""
        carrier = context.carrier

        def amended(child: Hypothesis) -> Hypothesis:
            estimate, history = child
            ramps = carrier.selection(estimate) @ diagonal(estimate.belief.cov)[carrier.layout.slopes] > 0
            freed = ramps & history.present[:-1] & (np.array(self.inputs) >= 0)
            present = history.present & ~jnp.pad(freed, (0, 1))
            return Hypothesis(carrier.without(estimate, freed), history._replace(present=present))

        return [jax.vmap(amended)(stack) for stack in children]
