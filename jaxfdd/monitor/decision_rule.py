"""The decision's part of a row: set its thresholds, note which faults are present, drop hypotheses, and decide.

Model error enters here, as the inflation κ. The equations themselves are in `decision.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.monitor import disturbance, hypotheses, noise
from jaxfdd.monitor.change import LastChange, Trigger
from jaxfdd.monitor.decision import DEAD_ZONE_SHARE, Decision, Thresholds, decide, deviations, update_presence
from jaxfdd.monitor.hypotheses import History, Sizes
from jaxfdd.monitor.inflation import Inflation
from jaxfdd.monitor.mixture import Filtered, Mixture, MixtureState, MonitorInput
from jaxfdd.monitor.undeclared import Undeclared
from jaxfdd.numerics.arrays import Flag, Scalar

# At the change itself the odds rest on the linearised test alone, so a name needs more: the probability that it is
# wrong is raised to this power. A confidence of 0.99 becomes 0.999.
_FIRST_ROW_POWER = 1.5


class DecisionRule(NamedTuple):
    """The monitor's settings that a decision depends on."""

    mixture: Mixture
    threshold: Scalar
    inflation: Inflation
    confidence: Scalar

    def step(
        self, last: Decision, now: MixtureState, change: LastChange, row: MonitorInput, best: Filtered, trigger: Trigger
    ) -> tuple[History, Decision]:
        """The histories of the hypotheses after this row, and the decision."""
        layout, stuck, jacobian = self.mixture.layout, self.mixture.stuck_actuators, best.correction.jacobian
        estimates, history = hypotheses.with_best(now.stack.estimate, now.best), now.stack.history
        sizes, read_by = hypotheses.read_sizes(estimates, layout), jacobian[:, layout.levels] != 0
        noise_level = noise.level_of_sizes(row.noise_level, jnp.pad(read_by, ((0, 0), (0, 1))))
        inflation, tempering = self._inflation(history, last, change, row.t)
        thresholds = self._thresholds(inflation * noise_level[None], tempering, change, best, trigger)

        history = update_presence(history, sizes, thresholds, row.t, None if stuck is None else stuck.faults)
        history = self._pruned(history, sizes, last, change, thresholds, tempering)

        net = history._replace(log_odds=hypotheses.net_log_odds(history.log_odds, trigger.pending))
        decision = decide(last, net, sizes, _signals_of(estimates.cause, jacobian), thresholds, trigger.forced)
        size_inflation = self.inflation.of_size(self._ages(decision.onset, row.t)) * noise_level[:-1]
        return history, decision._replace(size_std=decision.size_std * jnp.sqrt(size_inflation))

    @property
    def _has_model_error(self) -> Flag:
        return jnp.any(self.inflation.level > 1)

    def _ages(self, onsets: Float[Array, "*batch"], t: Scalar) -> Float[Array, "*batch"]:
        """In rows."""
        return jnp.maximum(t - onsets, 0) / self.mixture.layout.dt

    def _inflation(
        self, history: History, last: Decision, change: LastChange, t: Scalar
    ) -> tuple[Float[Array, "hypotheses candidates"], Scalar]:
        """κ for each size in each hypothesis, and the factor on the temperature from the highest that is at stake."""
        # A size is as uncertain as a change in that fault, of that age, was in the healthy logs.
        ages = self._ages(history.onset[:, :-1], t)
        declared = self.inflation.of_level(ages) * jnp.ones_like(ages)
        unnamed = jnp.isfinite(history.log_odds)[:, None] & history.present[:, :-1] & ~last.named[None]
        highest = jnp.maximum(change.inflation, jnp.max(jnp.where(unnamed, declared, 1)))
        undeclared = jnp.full((len(ages), 1), change.inflation)
        return jnp.concatenate([declared, undeclared], axis=1), highest**self.mixture.priors.caution

    def _thresholds(
        self,
        inflation: Float[Array, "hypotheses candidates"],
        tempering: Scalar,
        change: LastChange,
        best: Filtered,
        trigger: Trigger,
    ) -> Thresholds:
        causes, priors, evidence = self.mixture.causes, self.mixture.priors, DEAD_ZONE_SHARE * self.threshold
        confidence = jnp.where(trigger.found, 1 - (1 - self.confidence) ** _FIRST_ROW_POWER, self.confidence)
        narrowing = jnp.maximum(jnp.sqrt(2 * evidence) - priors.lasting_margin, 0)
        direct_effect = best.correction.jacobian[:, causes.layout.levels]
        return Thresholds(
            min_sizes=jnp.append(causes.min_sizes, 1),
            evidence=evidence,
            confidence=jnp.where(trigger.misfit, np.inf, confidence),
            alarm_temperature=jnp.where(self._has_model_error, priors.temperature * tempering, 1),
            name_temperature=priors.temperature * tempering,
            temperature=priors.temperature,
            inflation=inflation,
            narrowing=jnp.where(change.until_lasting > 0, 0, narrowing),
            disturbance=disturbance.alarming_variance(
                change.inflation * best.nominal_variance, direct_effect, causes.min_sizes
            ),
        )

    def _pruned(
        self,
        history: History,
        sizes: Sizes,
        last: Decision,
        change: LastChange,
        thresholds: Thresholds,
        tempering: Scalar,
    ) -> History:
        """`history` without the hypotheses that can no longer matter."""
        undeclared_odds = tempering * (jnp.log(self.mixture.priors.undeclared) + hypotheses.OVERTAKING_MARGIN)
        jumped, settled = deviations(sizes) > 0, change.until_settled <= 0
        history = hypotheses.prune(history, jumped, self.threshold * tempering, settled, undeclared_odds)
        # Under model error, rows that pass no level must not raise an alarm through a hypothesis that trails, and is
        # left over from a change within the dead zones.
        in_dead_zones = ~(last.undecided | jnp.any(last.named) | jnp.any(history.present[0]))
        absorbed = in_dead_zones & (change.until_lasting <= 0) & self._has_model_error
        lead = jnp.where(change.until_settled > 0, thresholds.evidence * thresholds.alarm_temperature, 0)
        return hypotheses.within(history, jnp.where(absorbed, lead, np.inf))


def _signals_of(causes: Undeclared, jacobian: Float[Array, "outputs states"]) -> Bool[Array, "hypotheses signals"]:
    """Where each hypothesis's undeclared cause acts. One in a state also involves the outputs that read that state."""
    acts = causes.direction != 0
    physical = acts.shape[1] - len(jacobian)
    read = jnp.any(acts[:, None, :physical] & (jacobian[None, :, :physical] != 0), axis=2)
    return acts | jnp.pad(read, ((0, 0), (physical, 0)))
