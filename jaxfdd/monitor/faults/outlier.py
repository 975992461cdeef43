"""One wild row, which the filter skips."""

import jax.numpy as jnp

from jaxfdd.monitor.faults.kind import Change, Context, Kind, strongest
from jaxfdd.monitor.hypotheses import Hypothesis, stacked
from jaxfdd.numerics.arrays import Scalar

# The log odds by which it trails the best other child, so as not to lead.
_LAG = 1


class Outlier(Kind):
    """It comes after all kinds that it must keep up with."""

    name = "outlier"

    def propose(self, context: Context, change: Change, children: list[Hypothesis]) -> list[Hypothesis]:
        child = Hypothesis(change.watched.best.skipping_row, change.history)
        return [*children, stacked(child.at_odds(log_odds(context, change, strongest(children))))]


def log_odds(context: Context, change: Change, rival: Scalar) -> Scalar:
    """If this row alone holds the evidence, skipping it about ties with the strongest `rival`.

    One wild row then raises no alarm, and the next row decides.
    """
    misfit = context.noise.misfit(change.watched.best.correction.white, change.watched.row.noise_level)
    return jnp.minimum(misfit, rival - _LAG)
