"""Going on after the plant has been off: its state is unknown again, and its faults are as they were."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfdd.filters.gaussian import Belief
from jaxfdd.monitor.hypotheses import Posterior
from jaxfdd.monitor.mixture import MixtureState


def restarted(mixture: MixtureState, prior: Belief, physical: int) -> MixtureState:
    """`mixture` with the first `physical` states of every hypothesis as in `prior`."""
    is_fault = np.arange(len(prior.mean)) >= physical

    def afresh(estimate: Posterior) -> Posterior:
        belief = estimate.belief
        mean = jnp.where(is_fault, belief.mean, prior.mean)
        cov = jnp.where(np.outer(is_fault, is_fault), belief.cov, prior.cov)
        return estimate._replace(belief=belief._replace(mean=mean, cov=cov))

    stack = mixture.stack._replace(estimate=jax.vmap(afresh)(mixture.stack.estimate))
    return MixtureState(afresh(mixture.best), stack, jnp.asarray(False))
