"""The decision's part of a row: set its thresholds, note which faults are present, drop hypotheses, and decide.

Model error enters here, as the inflation κ. The equations themselves are in `decision.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.monitor import hypotheses, noise
from jaxfdd.monitor.change import LastChange, Trigger
from jaxfdd.monitor.decision import DEAD_ZONE_SHARE, Decision, Thresholds, decide, update_presence
from jaxfdd.monitor.faults.kind import Watched
from jaxfdd.monitor.hypotheses import History, Sizes
from jaxfdd.monitor.inflation import Inflation
from jaxfdd.monitor.mixture import Mixture, MixtureState
from jaxfdd.numerics.arrays import Flag, Scalar

# Noise that nothing explains is worth an alarm from this multiple of the usual variance.
_ALARMING_NOISE = 3.0


class DecisionRule(NamedTuple):
    """The monitor's settings that a decision depends on."""

    mixture: Mixture
    threshold: Scalar
    inflation: Inflation
    confidence: Scalar

    def step(
        self, last: Decision, now: MixtureState, change: LastChange, watched: Watched, trigger: Trigger
    ) -> tuple[History, Decision]:
        """The histories of the hypotheses after this row, and the decision."""
        row = watched.row
        history = now.stack.history
        sizes = jax.vmap(self.mixture.sizes)(hypotheses.with_best(now.stack.estimate, now.best))
        read_by = jnp.pad(watched.jacobians.on_outputs != 0, ((0, 0), (0, 1)))
        noise_level = noise.level_of_sizes(row.noise_level, read_by)
        inflation, tempering = self._inflation(history, last, change, row.t)
        thresholds = self._thresholds(inflation * noise_level[None], tempering, change, watched, trigger)

        history = update_presence(history, sizes, thresholds, row.t)
        history = self._pruned(history, sizes, last, change, thresholds, tempering)

        net = history._replace(log_odds=hypotheses.net_log_odds(history.log_odds, trigger.pending))
        sites = _with_readers(sizes.effect != 0, watched.best.correction.jacobian)
        decision = decide(last, net, sizes, sites, thresholds, trigger.forced)
        size_inflation = self.inflation.of_size(self._ages(decision.onset, row.t)) * noise_level[:-1]
        return history, decision._replace(size_std=decision.size_std * jnp.sqrt(size_inflation))

    @property
    def _has_model_error(self) -> Flag:
        return jnp.any(self.inflation.level > 1)

    def _ages(self, onsets: Float[Array, "*batch"], t: Scalar) -> Float[Array, "*batch"]:
        """In rows."""
        return jnp.maximum(t - onsets, 0) / self.mixture.context.plant.dt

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
        return jnp.concatenate([declared, undeclared], axis=1), highest**self.mixture.context.priors.caution

    def _thresholds(
        self,
        inflation: Float[Array, "hypotheses candidates"],
        tempering: Scalar,
        change: LastChange,
        watched: Watched,
        trigger: Trigger,
    ) -> Thresholds:
        causes = self.mixture.context.causes
        priors = self.mixture.context.priors
        evidence = DEAD_ZONE_SHARE * self.threshold
        narrowing = jnp.maximum(jnp.sqrt(2 * evidence) - priors.lasting_margin, 0)
        # What a sensor fault in its dead zone could cause is worth no alarm either.
        within_zones = watched.jacobians.on_outputs**2 @ causes.min_sizes**2
        return Thresholds(
            min_sizes=jnp.append(causes.min_sizes, 1),
            evidence=evidence,
            confidence=jnp.where(trigger.blocks_names, np.inf, self.confidence),
            alarm_temperature=jnp.where(self._has_model_error, priors.temperature * tempering, 1),
            name_temperature=priors.temperature * tempering,
            temperature=priors.temperature,
            inflation=inflation,
            narrowing=jnp.where(change.until_lasting > 0, 0, narrowing),
            disturbance=_ALARMING_NOISE * change.inflation * watched.best.nominal_variance + within_zones,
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
        nameless_odds = tempering * (jnp.log(self.mixture.context.priors.undeclared) + hypotheses.OVERTAKING_MARGIN)
        settled = change.until_settled <= 0
        history = hypotheses.prune(history, sizes, self.threshold * tempering, settled, nameless_odds)
        # Under model error, rows that pass no level must not raise an alarm through a hypothesis that trails, and is
        # left over from a change within the dead zones.
        in_dead_zones = ~(last.alarm | jnp.any(history.present[0]))
        absorbed = in_dead_zones & (change.until_lasting <= 0) & self._has_model_error
        lead = jnp.where(change.until_settled > 0, thresholds.evidence * thresholds.alarm_temperature, 0)
        return hypotheses.down_to(history, jnp.where(absorbed, -lead, -np.inf))


def _with_readers(
    acts_on: Bool[Array, "hypotheses signals"], jacobian: Float[Array, "outputs states"]
) -> Bool[Array, "hypotheses signals"]:
    """A cause that acts on a state also involves the outputs that read that state."""
    physical = acts_on.shape[1] - len(jacobian)
    reads = jnp.any(acts_on[:, None, :physical] & (jacobian[None, :, :physical] != 0), axis=2)
    return acts_on | jnp.pad(reads, ((0, 0), (physical, 0)))
