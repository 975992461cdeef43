"""Changes to a monitor's state between two rows, from what its user knows and the rows do not show."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxfdd.filters.gaussian import Belief
from jaxfdd.model.core.structure import is_in_transit
from jaxfdd.monitor import hypotheses
from jaxfdd.monitor.decision import Decision
from jaxfdd.monitor.hypotheses import History, Hypothesis, Posterior
from jaxfdd.monitor.mixture import MixtureState
from jaxfdd.monitor.monitor import Monitor, MonitorState
from jaxfdd.numerics.arrays import AnyArray, Flag


@jax.jit
def healthy(monitor: Monitor, state: MonitorState) -> MonitorState:
    """`state` with no fault and no alarm. What it knows of the plant's states, its sensors and the time is kept."""
    fresh = monitor.init()
    now = state.detection
    context = monitor.mixture.context
    tests = {
        kind.name: kind.without_alarms(context, now.tests[kind.name], now.tick.t) for kind in monitor.mixture.kinds
    }
    state = dataclasses.replace(fresh, detection=state.detection._replace(tests=tests), mixture=state.mixture)
    return _going_on_with(monitor, state, monitor.mixture.healthy(state.mixture.best.belief))


@jax.jit
def without_faults(
    monitor: Monitor,
    state: MonitorState,
    faults: Bool[AnyArray, " faults"],
    kept: Bool[AnyArray, " hypotheses"],
    ends_unnamed: Flag | bool,
) -> MonitorState:
    """`state` with only the `kept` hypotheses, in each of which these declared `faults` are zero and never began."""
    mixture = monitor.mixture
    candidates = jnp.pad(faults, (0, 1))

    def cleared(estimate: Posterior, history: History) -> Hypothesis:
        estimate = mixture.context.carrier.without(estimate, faults)
        for kind in mixture.kinds:
            estimate = estimate.remembering(kind.name, kind.repaired(estimate.memory[kind.name], candidates))
        history = history.ending(candidates, state.detection.tick.t)._replace(
            peak=jnp.where(candidates, 0, history.peak),
            onset=jnp.where(candidates, state.detection.tick.t, history.onset),
        )
        return Hypothesis(estimate, history)

    history = state.mixture.stack.history
    stack = jax.vmap(cleared)(hypotheses.with_best(state.mixture.stack.estimate, state.mixture.best), history)
    stack = stack.at_odds(jnp.where(kept, history.log_odds, -np.inf))
    stack = hypotheses.likeliest(stack, jnp.zeros(len(kept)), len(kept))
    state = dataclasses.replace(state, decision=_decision_without(state.decision, faults, ends_unnamed))
    return _going_on_with(monitor, state, state.mixture._replace(best=hypotheses.pick(stack.estimate, 0), stack=stack))


def _zeroed(arrays: PyTree, chosen: Bool[AnyArray, " entries"] | Flag | bool) -> PyTree:
    return jax.tree.map(lambda array: jnp.where(chosen, jnp.zeros_like(array), array), arrays)


def _decision_without(last: Decision, faults: Bool[AnyArray, " faults"], ends_unnamed: Flag | bool) -> Decision:
    of_faults = {name: getattr(last, name) for name in ("named", "probability", "size", "size_std", "rate")}
    of_unnamed = {name: getattr(last, name) for name in ("evidence", "undecided", "unexplained", "involved")}
    return last._replace(**_zeroed(of_faults, faults), **_zeroed(of_unnamed, ends_unnamed))


def _going_on_with(monitor: Monitor, state: MonitorState, mixture: MixtureState) -> MonitorState:
    """The tests restart, and any filter that they run beside the mixture takes the best's physical states."""
    physical = monitor.mixture.context.carrier.layout.physical
    mean, cov, status = mixture.best.belief
    tests = _each_belief(lambda _: Belief(mean[:physical], cov[:physical, :physical], status), state.detection.tests)
    # `monitor` may be at another baseline than the one that made `state`, and divide its test into other parts.
    detection = state.detection._replace(tests=tests, steps=monitor.detection.step_test.start())
    return dataclasses.replace(state, detection=detection, mixture=mixture._replace(replaced=jnp.asarray(True)))


@jax.jit
def reading_offsets(
    monitor: Monitor, state: MonitorState, faults: Bool[AnyArray, " faults"]
) -> Float[Array, " outputs"]:
    """What these declared `faults` would add to each reading of the next row, one dt from now."""
    carrier = monitor.mixture.context.carrier
    best = state.mixture.best
    tick = state.detection.tick

    def next_readings(estimate: Posterior) -> Float[Array, " outputs"]:
        plant = carrier.filter_of(estimate).plant
        x = plant.advance(estimate.belief.mean, tick.u, tick.t)
        return plant.observe(x, tick.u, tick.t + plant.dt)

    return jnp.nan_to_num(next_readings(best) - next_readings(carrier.without(best, faults)))


def holding(state: MonitorState, faults: Bool[np.ndarray, " faults"]) -> Bool[np.ndarray, " hypotheses"]:
    """The hypotheses that hold as many of these declared `faults` to be present as any does."""
    history = jax.tree.map(np.asarray, state.mixture.stack.history)
    counts = np.where(np.isfinite(history.log_odds), np.sum(history.present[:, :-1] & faults, axis=1), -1)
    return np.asarray(counts == counts.max())


def unit_of_doubt(monitor: Monitor, state: MonitorState) -> Float[np.ndarray, " physical"]:
    """The variance of each physical state at a start, and now. Zero for those that the plant does not declare."""
    carrier = monitor.mixture.context.carrier
    physical = slice(carrier.layout.physical)
    plant = carrier.filter.plant
    # The P0 of a delayed output would make its readings count for nothing.
    at_start = np.where(is_in_transit(plant), 0, np.diag(plant.P0))
    now = np.diag(state.mixture.best.belief.cov)
    return np.where(np.isin(plant.states, monitor.plant.states), at_start + now, 0)[physical]


def widened(state: MonitorState, variances: Float[np.ndarray, " physical"]) -> MonitorState:
    """`state` with these `variances` added to the physical states, in every filter that it holds."""

    def wider(belief: Belief) -> Belief:
        cov = np.asarray(belief.cov)
        added = np.diag(np.pad(variances, (0, cov.shape[-1] - len(variances))))
        widened_cov: Array = jax.device_put((cov + added).astype(cov.dtype))
        return belief._replace(cov=widened_cov)

    return _each_belief(wider, state)  # type: ignore[no-any-return]


def _each_belief(change: Callable[[Belief], Belief], tree: PyTree) -> PyTree:
    def is_belief(node: object) -> bool:
        return isinstance(node, Belief)

    return jax.tree.map(lambda node: change(node) if is_belief(node) else node, tree, is_leaf=is_belief)
