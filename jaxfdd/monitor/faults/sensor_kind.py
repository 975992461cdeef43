"""What the kinds share that spoil one sensor's readings, and that no mean shows.

Each has Page's (1954) cumulative sums for a test: equation 19 of docs/theory.md. The declared faults
of one such kind lie along the axis `sensors`.
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxfdd.model.plant import Plant
from jaxfdd.monitor.faults.kind import Change, Context, Filtered, Kind
from jaxfdd.monitor.glr import Sums
from jaxfdd.monitor.hypotheses import Hypothesis, Sizes
from jaxfdd.numerics.arrays import Scalar


class SensorKind(Kind):
    """The base of those kinds."""

    declared_as: ClassVar[str]
    """The `kind` of their `SensorFault`."""

    numbers: tuple[int, ...] = eqx.field(static=True)  # Among the declared faults.
    outputs: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, plant: Plant) -> Self | None:
        """None if the plant declares no such fault."""
        found = {
            number: plant.outputs.index(fault.target)
            for number, fault in enumerate(plant.faults)
            if (fault.category, fault.kind) == ("sensor", cls.declared_as)
        }
        return cls(tuple(found), tuple(found.values())) if found else None

    def among(self, faults: int) -> Bool[np.ndarray, "sensors faults"]:
        """Which of so many faults, causes or candidates each of these is."""
        return np.array(self.numbers)[:, None] == np.arange(faults)

    def reads(self, outputs: int) -> Bool[np.ndarray, "sensors outputs"]:
        """Where each acts."""
        return np.array(self.outputs)[:, None] == np.arange(outputs)

    def of_outputs(self, values: Float[Array, " outputs *rest"]) -> Float[Array, " sensors *rest"]:
        """The entries of their outputs."""
        return jnp.stack([values[output] for output in self.outputs])

    def repaired(self, memory: Any, candidates: Bool[Array, " candidates"]) -> Any:
        gone = self.of_faults(candidates)
        return jax.tree.map(lambda part: jnp.where(gone, jnp.zeros_like(part), part), memory)

    def of_faults(self, values: Float[Array, " faults"]) -> Float[Array, " sensors"]:
        """Their own entries."""
        return jnp.stack([values[number] for number in self.numbers])

    def put(self, values: Float[Array, " sensors"], others: Float[Array, " faults"]) -> Float[Array, " faults"]:
        """`others` with these `values` in their own entries."""
        among = self.among(len(others))
        return jnp.where(among.any(axis=0), jnp.sum(jnp.where(among, values[:, None], 0), axis=0), others)

    def with_sizes(self, sizes: Sizes, mean: Float[Array, " sensors"], variance: Float[Array, " sensors"]) -> Sizes:
        """`sizes` with those of these faults."""
        return sizes._replace(mean=self.put(mean, sizes.mean), variance=self.put(variance, sizes.variance))

    def as_steps(self, sums: Sums, scores: Float[Array, " sensors"], rows: Float[Array, " sensors"]) -> Sums:
        """`sums` as if steps of typical size had gained these `scores` in so many `rows`."""
        slots, causes = sums.step.shape
        is_own = self.among(causes).any(axis=0)[None] & (np.arange(slots) == 0)[:, None]

        def replaced(part: Float[Array, "slots causes"], values: Float[Array, " sensors"]) -> Array:
            return jnp.where(is_own, self.put(values, jnp.zeros(causes))[None], part)

        return sums._replace(
            step=jnp.where(is_own, 1, sums.step),
            correlation=replaced(sums.correlation, 2 * scores),
            information=replaced(sums.information, 2 * scores),
            age=replaced(sums.age, jnp.maximum(rows - 1, 0)),
        )

    def cross_covariance(self, best: Filtered) -> Float[Array, "sensors states"]:
        """Of each sensor's output with the state, before the row. The filter's gain lies along it."""
        return self.of_outputs(best.correction.jacobian) @ best.prior.belief.cov

    def children(
        self,
        context: Context,
        change: Change,
        log_odds: Float[Array, " sensors"],
        onsets: Float[Array, " sensors"],
        memory: PyTree,
        misled: Float[Array, "sensors states"],
    ) -> Hypothesis:
        """The best's child by each of these faults, in which that fault has its entries of `memory`.

        Since the onset, the filter has trusted the sensor too much. That has `misled` it by about so much.
        """
        parent = change.watched.best.skipping_row
        history = change.history

        def child(log_odds: Scalar, onset: Scalar, misled: Array, sensor: Array, candidate: Array) -> Hypothesis:
            changed = jax.tree.map(lambda new, old: jnp.where(sensor, new, old), memory, parent.memory[self.name])
            estimate = parent.widened(misled[:, None]).remembering(self.name, changed)
            bonus = jnp.where(jnp.any(candidate & history.present), jnp.log(context.priors.same_fault), 0)
            return Hypothesis(estimate, history.starting(candidate, onset)).at_odds(jnp.fmax(log_odds + bonus, -np.inf))

        sensors = jnp.eye(len(self.numbers), dtype=bool)
        return jax.vmap(child)(log_odds, onsets, misled, sensors, jnp.asarray(self.among(len(history.present))))
