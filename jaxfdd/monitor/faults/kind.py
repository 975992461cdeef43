"""What a kind of change must say about itself. The monitor knows kinds through this interface alone.

Every method has a default that does nothing, so a kind overrides only those that it needs:

    start, test, score    its own test, beside the one for steps
    propose               the hypotheses that it adds at a change
    no_memory             what it estimates in each hypothesis, beside the filter
    predict, correct      how a hypothesis that holds it takes a row
    size, detectable      what such a hypothesis holds to be wrong, and what could have been seen
    verdict, report       for a kind that judges the rows apart from the mixture
    repaired, without_alarms    what it forgets when the user tells of a repair
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxfdd.filters.gaussian import Belief, Correction, GaussianFilter, Prediction
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.carrier import Carrier, FaultJacobians
from jaxfdd.monitor.causes import Causes
from jaxfdd.monitor.decision import Decision
from jaxfdd.monitor.glr import Evidence, Linearisation, Sums
from jaxfdd.monitor.hypotheses import History, Hypothesis, Posterior, Sizes
from jaxfdd.monitor.noise import NoiseModel
from jaxfdd.monitor.priors import Priors
from jaxfdd.monitor.step_test import Steps
from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.running.clock import Gap

CHILDREN = 2
"""How many hypotheses a kind proposes, of the likeliest, where it has one for each fault or cause."""


class Context(eqx.Module):
    """What all hypotheses and all kinds share."""

    carrier: Carrier
    causes: Causes
    noise: NoiseModel
    priors: Priors
    slots: int = eqx.field(static=True)  # Of a test for a step.

    @property
    def plant(self) -> Plant:
        """The plant of the filter."""
        return self.carrier.filter.plant


class Row(NamedTuple):
    """A row of data, and what was known before it."""

    y: Float[Array, " outputs"]
    u: Float[Array, " inputs"]
    t: Scalar
    gap: Gap
    noise_level: Float[Array, " outputs"]
    tests: dict[str, PyTree]  # The state of each kind's test.


class Motion(NamedTuple):
    """What a hypothesis assumes of the time before a row."""

    gap: Gap
    extra_noise: Float[Array, "states states"] | float  # Beyond Q.


class Predicted(NamedTuple):
    """A hypothesis before a row's readings."""

    estimate: Posterior
    prediction: Prediction  # The filter's own, before any kind has added to it.


class Reading(NamedTuple):
    """What a hypothesis assumes of a row's sensors."""

    filter: GaussianFilter
    y: Float[Array, " outputs"]
    row: Row


class Corrected(NamedTuple):
    """A hypothesis after a row's readings."""

    estimate: Posterior
    correction: Correction
    log_weight: Scalar  # All of the row's log-likelihood but the misfit of `correction.white`.
    nominal_variance: Float[Array, " outputs"]  # Of each innovation, without any disturbance.


class Filtered(NamedTuple):
    """One hypothesis's way through one row."""

    prior: Posterior
    prediction: Prediction
    estimate: Posterior
    correction: Correction
    log_likelihood: Scalar  # Under the noise level and the tails in use, but for a term that all share.
    nominal_variance: Float[Array, " outputs"]

    @property
    def skipping_row(self) -> Posterior:
        """The estimate if the filter had not taken the row's readings."""
        return self.estimate._replace(belief=self.prior.belief)


class Watched(NamedTuple):
    """The best hypothesis's row, which is what tests go by."""

    row: Row
    before: Hypothesis
    best: Filtered
    sizes: Sizes  # After the row.
    jacobians: FaultJacobians
    model: Linearisation
    evidence: Evidence
    steps: Steps
    alarm: Flag  # Whether the mixture had one before the row.

    def beside_filter(self) -> tuple[Float[Array, " physical"], Float[Array, " outputs"]]:
        """What the best adds to the states and the outputs through causes that have no place in its filter."""
        push, offset = jnp.split(self.sizes.effect, [len(self.jacobians.on_states)])
        push *= self.row.gap.spans
        if (places := self.best.prior.places) is not None:
            push += self.jacobians.on_states @ places.fixed_size
            offset += self.jacobians.on_outputs @ places.fixed_size
        return push, offset


class Change(NamedTuple):
    """What there is to go by when the hypotheses branch."""

    watched: Watched
    tests: dict[str, PyTree]  # The state of each kind's test after the row.
    stack: Hypothesis  # After the row.
    earlier_odds: Float[Array, " hypotheses"]  # Before the row.
    predicted: Float[Array, "hypotheses states"]  # The means before the row's readings.
    dead_zone_score: Scalar  # What the fault that scored highest would have scored at its `min_size`.
    threshold: Scalar
    tempering: Scalar  # What model error multiplies the temperature by: κ to the power `Priors.caution`.
    # Takes a hypothesis through the row's readings. Gives its estimate and its log-likelihood.
    correct: Callable[[Hypothesis], tuple[Posterior, Scalar]]
    no_faults: Callable[[Belief], Posterior]  # The healthy plant, with the physical states of a belief.

    @property
    def history(self) -> History:
        """The best's."""
        return self.watched.before.history


class Verdict(NamedTuple):
    """What a kind that judges the rows apart from the mixture demands of it."""

    blocks_names: Flag
    resets: Flag  # The mixture is to hold the healthy plant alone.
    retracts: Flag  # Its names were then wrong, and have not just ended.
    belief: Belief  # Of the healthy plant.


class Kind(eqx.Module):
    """The base of all kinds of change."""

    name: ClassVar[str]
    """The key of its test's state, and of its memory in each hypothesis."""

    def start(self, context: Context) -> Any:
        """The state of its test before the first row."""
        return None

    def test(self, context: Context, last: Any, watched: Watched) -> Any:
        """That state after a row."""
        return last

    def score(self, test: Any, sums: Sums) -> Sums:
        """`sums` with the scores of its own test, for the declared faults that no step shows."""
        return sums

    def noisy_outputs(self, outputs: int) -> Bool[np.ndarray, " outputs"]:
        """The outputs whose extra noise it explains. Their noise level is then not to follow it."""
        return np.zeros(outputs, bool)

    def propose(self, context: Context, change: Change, children: list[Hypothesis]) -> list[Hypothesis]:
        """The stacks of `children` that earlier kinds have proposed, with its own. Odds are against the best."""
        return children

    def no_memory(self, context: Context) -> Any:
        """What it keeps in a hypothesis that does not hold it. All of that must be zero."""
        return None

    def predict(
        self, context: Context, hypothesis: Hypothesis, motion: Motion, rest: Callable[[Hypothesis, Motion], Predicted]
    ) -> Predicted:
        """Carry a hypothesis up to a row. `rest` does so for the later kinds, and for the filter."""
        return rest(hypothesis, motion)

    def correct(
        self, context: Context, prior: Hypothesis, reading: Reading, rest: Callable[[Hypothesis, Reading], Corrected]
    ) -> Corrected:
        """Take a hypothesis through a row's readings. `rest` does so for the later kinds, and for the filter."""
        return rest(prior, reading)

    def size(self, context: Context, memory: Any, sizes: Sizes) -> Sizes:
        """`sizes` with what a hypothesis holds of this kind."""
        return sizes

    def detectable(
        self, context: Context, test: Any, watched: Watched, needed: Float[Array, " faults"], sizes: Array
    ) -> Float[Array, " faults"]:
        """`sizes` with the least of each of its faults that gains the score `needed` in a row."""
        return sizes

    def verdict(self, last: Any, test: Any, level: Scalar) -> Verdict | None:
        """From its test before and after a row. `level` is the highest that a change must pass."""
        return None

    def report(self, last: Any, test: Any, decision: Decision) -> Decision:
        """The mixture's `decision` with what its own test adds."""
        return decision

    def repaired(self, memory: Any, candidates: Bool[Array, " candidates"]) -> Any:
        """Its memory in a hypothesis, once these `candidates` are known to be gone."""
        return memory

    def without_alarms(self, context: Context, test: Any, t: Scalar) -> Any:
        """The state of its test, once all is known to be well at time `t`. One that only scores can stay as it is."""
        return test

    def held_inputs(
        self, context: Context, present: Bool[Array, "hypotheses candidates"]
    ) -> Bool[Array, "hypotheses inputs"] | None:
        """The inputs that it keeps from following their commands, which a forecast must know."""
        return None


def strongest(children: list[Hypothesis]) -> Scalar:
    """The highest log odds among stacks of children."""
    log_odds = jnp.concatenate([stack.history.log_odds for stack in children])
    return jnp.max(jnp.fmax(log_odds, -np.inf))
