"""A plant that is off. Afterwards its state is unknown again, but its faults are as they were."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfdd.filters.gaussian import Belief
from jaxfdd.monitor.decision import Decision
from jaxfdd.monitor.finding import Finding
from jaxfdd.monitor.hypotheses import Posterior
from jaxfdd.monitor.mixture import Mixture, MixtureState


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


def finding_at_rest(
    mixture: Mixture, best: Posterior, tests: dict[str, PyTree], decision: Decision, like: Finding
) -> Finding:
    """The open events stand, and nothing is measured."""
    for kind in mixture.kinds:
        decision = kind.report(tests[kind.name], tests[kind.name], decision)
    blank: Finding = jax.tree.map(jnp.zeros_like, like)
    return blank._replace(
        alarm=decision.alarm,
        innovation=jnp.full_like(like.innovation, np.nan),
        innovation_cov=jnp.full_like(like.innovation_cov, np.nan),
        noise_level=jnp.ones_like(like.noise_level),
        detectable_size=jnp.full_like(like.detectable_size, np.inf),
        **decision._asdict(),
        **mixture.whole_belief(best)._asdict(),
    )
