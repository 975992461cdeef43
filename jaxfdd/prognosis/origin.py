"""Where a forecast starts, and the draw of a path's first state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxfdd.model.signals.delays import Past
from jaxfdd.monitor.hypotheses import with_best
from jaxfdd.monitor.monitor import Monitor, MonitorState
from jaxfdd.numerics.arrays import Integer, Scalar
from jaxfdd.numerics.linalg import cholesky


class Origin(NamedTuple):
    """Where a forecast starts: a mixture of Gaussians, at a time, under an input."""

    means: Float[Array, "gaussians states"]
    covs: Float[Array, "gaussians states states"]
    weights: Float[Array, " gaussians"]  # Logarithms, in any scale.
    t: Scalar
    u: Float[Array, " inputs"]
    past: Past | None = None  # The commands that are still on their way.
    stuck: Bool[Array, "gaussians inputs"] | None = None


def monitor_origin(monitor: Monitor | None, state: MonitorState) -> Origin:
    """All of a monitor's hypotheses, so that a forecast is as wide as its doubt about the fault."""
    estimates = with_best(state.mixture.stack.estimate, state.mixture.best)
    history = state.mixture.stack.history
    tick = state.detection.tick
    if monitor is None:
        return Origin(estimates.belief.mean, estimates.belief.cov, history.log_odds, tick.t, tick.u, tick.past)
    beliefs = jax.vmap(monitor.mixture.whole_belief)(estimates)
    stuck = monitor.mixture.held_inputs(history.present)
    return Origin(beliefs.mean, beliefs.cov, history.log_odds, tick.t, tick.u, tick.past, stuck)


def first_state(
    origin: Origin, key: PRNGKeyArray, number: Integer, count: int
) -> tuple[Bool[Array, " gaussians"], Float[Array, " states"]]:
    """Which Gaussian path `number` starts from, and its draw from that."""
    # Paths are shared out evenly by weight and come in mirrored pairs, which steadies the quantiles.
    share = jnp.cumsum(jax.nn.softmax(origin.weights))
    chosen = jnp.arange(len(share)) == jnp.sum(share[:-1] < (number + 0.5) / count)
    roots = jax.vmap(lambda cov: cholesky(cov)[0])(origin.covs)
    normal = jax.random.normal(jax.random.fold_in(key, count + number // 2), origin.means.shape[1:])
    draws = origin.means + roots @ jnp.where(number % 2 == 0, normal, -normal)
    return chosen, jnp.sum(jnp.where(chosen[:, None], draws, 0), axis=0)
