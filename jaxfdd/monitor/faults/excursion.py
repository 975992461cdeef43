"""A declared fault on something that also wanders, which has come so slowly that the wander has taken it up.

No innovation shows such a drift. The hidden state does: z is N(0, 1) in a healthy plant, so a fault in its place would
be likelier by z² / 2.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model.core.structure import HIDDEN, parameter_value
from jaxfdd.model.lowered import Lowered
from jaxfdd.monitor.faults.kind import Change, Context, Kind, Watched
from jaxfdd.monitor.glr import Sums
from jaxfdd.monitor.hypotheses import Hypothesis, stacked
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.ranking import is_largest

# An excursion has begun when z was last within so many standard deviations.
_USUAL = 1.0


class _Pair(NamedTuple):
    """A fault, and an uncertainty that has the same effect."""

    fault: int
    state: int
    fault_is_gain: bool
    wander_is_gain: bool


class Excursions(NamedTuple):
    """For each pair."""

    z: Float[Array, " pairs"]
    onset: Float[Array, " pairs"]
    rows: Float[Array, " pairs"]


class Excursion(Kind):
    """Hands what a wander has taken up, beyond its usual range, to the fault on the same target."""

    name = "excursion"

    pairs: tuple[_Pair, ...] = eqx.field(static=True)
    spreads: Float[Array, " pairs"]
    values: Float[Array, " pairs"]  # Of each target that is a parameter, and else one.

    @classmethod
    def of(cls, lowered: Lowered) -> "Excursion | None":
        """None if no fault has such a twin."""
        model = lowered.model
        pairs, spreads, values = [], [], []
        for number, entry in enumerate(lowered.plant.uncertainty):
            for place, fault in enumerate(model.faults):
                is_parameter = fault.category == "parameter"
                # On an input or an output, a gain and an offset are different things.
                is_alike = fault.is_shift and (is_parameter or fault.kind == entry.kind)
                if is_alike and entry.targets == (f"{fault.category}:{fault.target}",):
                    state = model.states.index(f"{HIDDEN}{number}")
                    pairs.append(_Pair(place, state, fault.kind == "gain", entry.kind == "gain"))
                    spreads.append(entry.spread[0])
                    values.append(parameter_value(model, fault.target) if is_parameter else 1.0)
        return cls(tuple(pairs), jnp.array(spreads, float), jnp.array(values, float)) if pairs else None

    def start(self, context: Context) -> Excursions:
        return Excursions(*[jnp.zeros(len(self.pairs))] * 3)

    def test(self, context: Context, last: Excursions, watched: Watched) -> Excursions:
        z = jnp.stack([watched.best.estimate.belief.mean[pair.state] for pair in self.pairs])
        is_usual = (jnp.abs(z) < _USUAL) | ~watched.row.gap.started
        return Excursions(z, jnp.where(is_usual, watched.row.t, last.onset), jnp.where(is_usual, 0, last.rows + 1))

    def score(self, test: Excursions, sums: Sums) -> Sums:
        """Where it is the higher, in the oldest slot, as a step of the typical size."""
        slots, causes = sums.step.shape
        for place, pair in enumerate(self.pairs):
            square = test.z[place] ** 2
            own = Sums(square, square, jnp.ones(()), jnp.ones(()), test.onset[place], test.rows[place])
            entry = np.outer(np.arange(slots) == slots - 1, np.arange(causes) == pair.fault)
            replaced = entry & (square / 2 > sums.scores)
            sums = jax.tree.map(lambda new, old, replaced=replaced: jnp.where(replaced, new, old), own, sums)
        return sums

    def propose(self, context: Context, change: Change, children: list[Hypothesis]) -> list[Hypothesis]:
        test = change.tests[self.name]
        carrier = context.carrier
        layout = carrier.layout
        chosen = is_largest(test.z**2)

        def of_chosen(values: Array | np.ndarray) -> Array:
            return jnp.sum(jnp.where(chosen, values, 0))

        faults, states, _, _ = np.array(self.pairs).T
        is_fault = of_chosen(faults) == np.arange(carrier.faults)
        is_state = of_chosen(states) == np.arange(layout.size)
        estimate = carrier.with_place_for(change.watched.best.estimate, is_fault)
        sizes = carrier.sizes(estimate).mean
        each_pair = [self._handed_over(place, sizes[fault], test.z[place]) for place, fault in enumerate(faults)]
        growth, slope = (of_chosen(jnp.stack(part)) for part in zip(*each_pair, strict=True))

        # The outputs stay as they were predicted. How much of the sum is the wander's is known only from its prior.
        z = of_chosen(test.z)
        is_size = jnp.pad(carrier.in_places(estimate, is_fault), (layout.physical, layout.faults)) > 0
        mean = estimate.belief.mean + jnp.where(is_size, growth, 0) - jnp.where(is_state, z, 0)
        estimate = estimate.with_mean(mean).widened((jnp.where(is_size, slope, 0) - is_state)[:, None])
        history = change.history.starting(jnp.pad(is_fault, (0, 1)), of_chosen(test.onset))
        log_odds = jnp.where(z**2 / 2 > change.threshold, z**2 / 2 + jnp.log(context.priors.ramp), -np.inf)
        return [*children, stacked(Hypothesis(estimate, history).at_odds(log_odds))]

    def _handed_over(self, place: int, size: Scalar, z: Scalar) -> tuple[Scalar, Scalar]:
        """By how much a fault of this `size` must grow to stand for `z` too, and the slope of that in `z`."""
        pair = self.pairs[place]
        spread = self.spreads[place]
        unit = jnp.where(self.values[place] == 0, 1, self.values[place]) if pair.fault_is_gain else 1.0
        if not pair.wander_is_gain:
            return spread * z / unit, spread / unit
        value = self.values[place] + size * unit
        return value * jnp.expm1(spread * z) / unit, value * jnp.exp(spread * z) * spread / unit
