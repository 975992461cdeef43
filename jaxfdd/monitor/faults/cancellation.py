"""Faults that only cancel each other. "Repairs" in docs/theory.md.

If the best hypothesis was wrong about the faults, no step takes back what it holds, and it follows a
repair by adding more. No later row refutes faults whose effects cancel. So while it holds several, a
filter of the healthy plant runs beside it. When that fits as well for as long as one of those faults
alone would have been plain to see, or fits clearly better, the plant is healthy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.filters.gaussian import Belief, GaussianFilter
from jaxfdd.model.faults import MIN_SIZE_FRACTION
from jaxfdd.monitor.faults.kind import Context, Kind, Verdict, Watched
from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.numerics.branches import seldom

# The healthy plant is refuted when it has lost this much log-likelihood to the best hypothesis.
_REFUTED = 5.0
# One fault alone must have cost this much meanwhile. Together they then do less than it would in its default dead zone.
_PLAIN = _REFUTED / MIN_SIZE_FRACTION**2
# The best is behind for some rows after any change, so a lead has to build up over many.
_MOST_LEAD_IN_A_ROW = 1.0


class HealthyRival(NamedTuple):
    """The filter of the healthy plant, and how it has done since it was last refuted."""

    running: Flag
    belief: Belief  # Of the physical states.
    loss: Scalar  # Page's cumulative sum, for the best hypothesis against it.
    lead: Scalar  # The same for it against the best.
    selection: Float[Array, "faults places"]  # The faults that the next two are about.
    # What a unit of each would have added to its error, by equation 4. The last column is for all other causes.
    error: Float[Array, "physical columns"]
    loss_alone: Float[Array, " places"]  # What each alone would have cost it.
    least_loss_alone: Scalar  # Among those that are present.


class Cancellation(Kind):
    """It proposes nothing, and resets the mixture instead."""

    name = "cancellation"

    filter: GaussianFilter  # Of the healthy plant.

    def start(self, context: Context) -> HealthyRival:
        carrier = context.carrier
        physical = carrier.layout.physical
        places = carrier.layout.faults
        return HealthyRival(
            running=jnp.asarray(False),
            belief=self.filter.init().belief,
            loss=jnp.zeros(()),
            lead=jnp.zeros(()),
            selection=jnp.zeros((carrier.faults, places)),
            error=jnp.zeros((physical, places + 1)),
            loss_alone=jnp.zeros(places),
            least_loss_alone=jnp.zeros(()),
        )

    def test(self, context: Context, last: HealthyRival, watched: Watched) -> HealthyRival:
        needed = (watched.sizes.held > 1) & jnp.any(watched.before.history.present)
        return seldom(
            needed, lambda: _stepped(self.filter, context, last, watched), last._replace(running=jnp.asarray(False))
        )

    def verdict(self, last: HealthyRival, test: HealthyRival, level: Scalar) -> Verdict:
        never = jnp.asarray(False)
        cancel = test.running & ((test.least_loss_alone > _PLAIN) | (test.lead > level))
        return Verdict(blocks_names=never, resets=cancel, retracts=never, belief=test.belief)


def _stepped(gaussian: GaussianFilter, context: Context, last: HealthyRival, watched: Watched) -> HealthyRival:
    row = watched.row
    best = watched.best
    # It starts from the best's states, which the faults have not misled, and again whenever it has failed.
    goes_on = last.running & (last.belief.status == 0)
    start = zip(last.belief, _physical(watched.before.estimate.belief, context.causes.physical), strict=True)
    healthy = Belief(*(jnp.where(goes_on, own, bests) for own, bests in start))
    prediction = gaussian.predict(healthy, row.gap)
    correction = gaussian.correct(prediction.belief, row.y, row.u, row.t)

    selection = watched.sizes.selection
    same_fault = jnp.where(goes_on, last.selection.T @ selection, 0)
    push, offset = watched.beside_filter()
    earlier = jnp.column_stack([last.error[:, :-1] @ same_fault, jnp.where(goes_on, last.error[:, -1], 0)])
    error = prediction.jacobian @ earlier + jnp.column_stack([watched.jacobians.on_states @ selection, push])
    direct = jnp.column_stack([watched.jacobians.on_outputs @ selection, offset])
    signature = correction.whitening @ (correction.jacobian @ error + direct)
    # The sizes come in last, since a new estimate of one is no step in the plant.
    sizes = jnp.append(watched.sizes.mean[:-1] @ selection, 1)
    alone = (sizes**2 * (watched.evidence.weights @ signature**2))[:-1] / 2
    # Under model error, two filters can fit equally badly. So only what the other faults take back counts.
    together = watched.evidence.weights @ (signature @ sizes) ** 2 / 2
    # No one row counts for more than it takes to refute, so that the agreement has to last.
    loss_alone = last.loss_alone @ same_fault + jnp.maximum(jnp.minimum(alone, _REFUTED) - together, 0)

    log_weight = correction.log_likelihood + jnp.sum(correction.white**2) / 2
    log_likelihood = log_weight - context.noise.misfit(correction.white, row.noise_level)
    loss = jnp.maximum(jnp.where(goes_on, last.loss, 0) + best.log_likelihood - log_likelihood, 0)
    keeps_up = loss < _REFUTED
    loss_alone = jnp.where(keeps_up, loss_alone, 0)
    lead = jnp.where(goes_on, last.lead, 0) + jnp.minimum(log_likelihood - best.log_likelihood, _MOST_LEAD_IN_A_ROW)
    # A fault that the healthy filter has simply got used to may well be there.
    present = watched.before.history.present[:-1] & (jnp.sum(selection, axis=1) > 0)
    least = jnp.min(jnp.where(present, selection @ loss_alone, np.inf))
    return HealthyRival(
        running=jnp.asarray(True),
        belief=correction.belief,
        loss=jnp.where(keeps_up, loss, 0),
        lead=jnp.where(keeps_up, jnp.fmax(lead, 0), 0),
        selection=selection,
        error=jnp.nan_to_num(error - correction.white_gain @ signature),
        loss_alone=loss_alone,
        least_loss_alone=jnp.where(jnp.any(present), least, jnp.max(loss_alone)),
    )


def _physical(belief: Belief, physical: int) -> Belief:
    return Belief(belief.mean[:physical], belief.cov[:physical, :physical], belief.status)
