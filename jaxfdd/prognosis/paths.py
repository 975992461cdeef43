"""Sample paths of the future: a state drawn from the estimate, then simulated with process noise."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Duration
from jaxfdd.model.core.structure import sensor_fault_states
from jaxfdd.model.hidden_states import with_hidden_states
from jaxfdd.model.lowered import lower
from jaxfdd.model.motion import is_algebraic
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.signals.delays import Past
from jaxfdd.monitor.hypotheses import with_best
from jaxfdd.monitor.monitor import Monitor, MonitorState, unfolded_filter
from jaxfdd.numerics.arrays import Integer, Scalar
from jaxfdd.numerics.linalg import cholesky
from jaxfdd.simulation.hardware import idle_actuators
from jaxfdd.simulation.scenario import Scenario, Schedule
from jaxfdd.simulation.simulate import Truth, TruthState, bind

# Every row of every path is held in memory.
_MOST_ROWS = 100_000


class Origin(NamedTuple):
    """Where a forecast starts: a mixture of Gaussians, at a time, under an input."""

    means: Float[Array, "gaussians states"]
    covs: Float[Array, "gaussians states states"]
    weights: Float[Array, " gaussians"]  # Logarithms, in any scale.
    t: Scalar
    u: Float[Array, " inputs"]
    past: Past | None = None  # The commands that are still on their way.
    stuck: Bool[Array, "gaussians inputs"] | None = None


class Limit(NamedTuple):
    """One side of an output's limits."""

    output: int
    upper: bool


def limits_of(plant: Plant) -> list[Limit]:
    """Every limit of `plant`, in the order of its outputs."""
    sides = [plant.limits.get(name, (None, None)) for name in plant.outputs]
    return [Limit(i, bool(side)) for i, pair in enumerate(sides) for side in (0, 1) if pair[side] is not None]


def beyond_limits(plant: Plant, outputs: Float[Array, "*batch outputs"]) -> Bool[Array, "*batch limits"]:
    """Whether `outputs`, on their last axis, are past each limit."""
    beyond = [
        (jnp.greater if upper else jnp.less)(outputs[..., i], plant.limits[plant.outputs[i]][upper])
        for i, upper in limits_of(plant)
    ]
    return jnp.stack(beyond, axis=-1) if beyond else jnp.zeros((*outputs.shape[:-1], 0), bool)


def true_outputs(
    plant: Plant, x: Float[Array, " states"], u: Float[Array, " inputs"], t: Scalar
) -> Float[Array, " outputs"]:
    """What sound sensors would read. A tank overflows at its true level, whatever a biased sensor says."""
    return plant.observe(jnp.where(np.isin(np.arange(len(x)), sensor_fault_states(plant)), 0, x), u, t)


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


class Future(eqx.Module):
    """How the plant will be operated over a horizon."""

    plant: Plant
    truth: Truth
    held: tuple[bool, ...] = eqx.field(static=True)  # Inputs that stay at, or are controlled from, their last value.
    rows: int = eqx.field(static=True)

    def __init__(self, source: object, horizon: Duration, scenario: Scenario | None) -> None:
        plant = unfolded_filter(source).plant if isinstance(source, Monitor) else getattr(source, "plant", source)
        if not isinstance(plant, Plant):
            raise InputError(f"A forecast needs a Plant, a filter or a Monitor, not {source!r:.80}.")
        self.plant = with_hidden_states(lower(plant).plant)
        horizon = float(checks.duration(horizon, self.plant.time_unit, "horizon"))
        self.rows = int(horizon / self.plant.dt + 1e-6) + 1
        if not 1 < self.rows <= _MOST_ROWS:
            raise InputError(f"horizon must be from 1 to {_MOST_ROWS:,} dt (dt = {self.plant.dt:g}), not {horizon:g}.")
        # Only the plan is taken from the scenario. Its faults and true parameters are not the forecaster's to know.
        given = Scenario() if scenario is None else scenario
        plan = Scenario(inputs=given.inputs, controller=given.controller, setpoints=given.setpoints)
        known = self.plant if given.controller else derived(self.plant, u0=np.zeros(len(self.plant.inputs)))
        [self.truth] = bind(known, plan, [()])
        driven: Sequence[str] = () if plan.controller is None else plan.controller.drives
        self.held = tuple(name in driven or name not in plan.inputs for name in self.plant.inputs)

    def path(self, origin: Origin, key: PRNGKeyArray, number: Integer, count: int) -> Float[Array, "rows outputs"]:
        """The true outputs on path `number` of `count`. Row 0 is the origin itself."""

        def signal(i: int) -> Callable[[Scalar], Scalar]:
            planned = self.truth.inputs[i]
            if self.held[i]:
                return Schedule(jnp.full(1, -np.inf), origin.u[i : i + 1])
            if isinstance(planned, Schedule):  # Until its first step, the input stays as it is.
                return Schedule(planned.starts, jnp.concatenate([origin.u[i : i + 1], planned.values[1:]]))
            return planned

        truth = eqx.tree_at(lambda own: own.start, self.truth, origin.t)
        if self.held:
            truth = eqx.tree_at(lambda own: own.inputs, truth, tuple(map(signal, range(len(self.held)))))
        # Paths are shared out evenly by weight and come in mirrored pairs, which steadies the quantiles.
        share = jnp.cumsum(jax.nn.softmax(origin.weights))
        chosen = jnp.arange(len(share)) == jnp.sum(share[:-1] < (number + 0.5) / count)
        roots = jax.vmap(lambda cov: cholesky(cov)[0])(origin.covs)
        normal = jax.random.normal(jax.random.fold_in(key, count + number // 2), origin.means.shape[1:])
        draws = origin.means + roots @ jnp.where(number % 2 == 0, normal, -normal)
        x = self.plant.clip(jnp.sum(jnp.where(chosen[:, None], draws, 0), axis=0))

        def step(state: TruthState, row: Integer) -> tuple[TruthState, Float[Array, " outputs"]]:
            state, now = truth.step(state, row)
            return state, true_outputs(self.plant, now.x, now.acting, now.t)

        start = truth.init(key, number)._replace(x=jnp.where(is_algebraic(self.plant), 0, x), near=x, u=origin.u)
        stuck = None if origin.stuck is None else jnp.any(chosen[:, None] & origin.stuck, axis=0)
        actuators = idle_actuators(truth.plant, stuck)
        start = start._replace(actuators=actuators if origin.past is None else actuators._replace(past=origin.past))
        return lax.scan(step, start, jnp.arange(self.rows))[1]


def first_crossings(
    plant: Plant, paths: Float[Array, "paths rows outputs"]
) -> tuple[Float[Array, " limits"], Float[Array, "limits 3"]]:
    """For each limit, the probability of crossing it, and the rows by which 5, 50 and 95 % of `paths` have.

    A quantile that lies past the horizon is infinite. A path that broke down before crossing counts for nothing.
    """
    beyond, rows = beyond_limits(plant, paths), jnp.arange(paths.shape[1], dtype=float)
    first = jnp.min(jnp.where(beyond, rows[None, :, None], np.inf), axis=1)
    counted = jnp.sum(jnp.isfinite(first) | jnp.all(jnp.isfinite(paths), axis=(1, 2))[:, None], axis=0, dtype=float)
    reached = jnp.sum(first[:, None] <= rows[None, :, None], axis=0, dtype=float) / counted[None]
    enough = reached[None] >= np.array([0.05, 0.5, 0.95])[:, None, None] - 1e-6
    return reached[-1], jnp.min(jnp.where(enough, rows[None, :, None], np.inf), axis=1).T
