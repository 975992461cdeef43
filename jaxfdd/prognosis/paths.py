"""Sample paths of the future: a state drawn from the estimate, then simulated with process noise."""

import dataclasses
from itertools import compress
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Duration
from jaxfdd.model.core.structure import appended_states, is_added
from jaxfdd.model.declared import appended_faults
from jaxfdd.model.faults import Fault
from jaxfdd.model.hidden_states import with_hidden_states
from jaxfdd.model.lowered import lower
from jaxfdd.model.motion import is_algebraic
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.variants.augment import bounds_by_name
from jaxfdd.monitor.monitor import Monitor, unfolded_filter
from jaxfdd.numerics.arrays import Integer
from jaxfdd.prognosis.limits import watched_values
from jaxfdd.prognosis.origin import Origin, first_state
from jaxfdd.prognosis.overruling import Overruling, overruling_of
from jaxfdd.simulation.hardware import idle_actuators
from jaxfdd.simulation.injections import injected_fault
from jaxfdd.simulation.scenario import Scenario, given_scenario
from jaxfdd.simulation.signals import OfTime, Schedule
from jaxfdd.simulation.simulate import Truth, TruthState, bind_without_end, true_plant

# Every row of every path is held in memory.
_MOST_ROWS = 100_000


class Assumed(NamedTuple):
    """What a scenario says of the real plant ahead, apart from its signals. None stands for the model's."""

    faults: tuple[Fault, ...]  # Those that it injects.
    params: dict[str, PyTree[Array]]
    Q: Float[Array, "own own"] | None  # Of the states that the user declared.
    R: Float[Array, "outputs outputs"] | None


class Future(eqx.Module):
    """How the plant will be operated over a horizon, and what will befall it."""

    plant: Plant  # Whose states are estimated.
    truth: Truth
    assumed: Assumed
    overruling: Overruling | None
    held: tuple[bool, ...] = eqx.field(static=True)  # The inputs that the scenario does not plan.
    rows: int = eqx.field(static=True)

    def __init__(self, source: object, horizon: Duration, scenario: Scenario | None) -> None:
        self.plant = plant = _estimated_plant(source)
        horizon = float(checks.duration(horizon, plant.time_unit, "horizon"))
        self.rows = int(horizon / plant.dt + 1e-6) + 1
        if not 1 < self.rows <= _MOST_ROWS:
            raise InputError(f"horizon must be from 1 to {_MOST_ROWS:,} dt (dt = {plant.dt:g}), not {horizon:g}.")
        scenario = given_scenario(scenario)
        own = list(compress(plant.states, _is_own(plant)))
        Q = None if scenario.Q is None else checks.covariance(scenario.Q, own, "The scenario's Q")

        changes: dict[str, Any] = _process_noise(plant, Q)
        if scenario.controller is None:
            changes["u0"] = np.zeros(len(plant.inputs))  # They are not used, and would take long to work out.
        if scenario.faults:
            shown = getattr(source, "plant", plant)
            changes["faults"] = [*appended_faults(shown), *shown.faults]
        known = derived(plant, **changes) if changes else plant
        # The estimate stands in for the scenario's first state.
        [self.truth] = bind_without_end(known, scenario.replace(x0=None, P0=None, Q=None), [scenario.faults])

        injected = [injected_fault(known, injection) for injection in scenario.faults]
        fixed = {name: self.truth.plant.params[name] for name in scenario.params if name not in self.truth.params}
        faults = tuple({fault.name: fault for fault in injected}.values())
        self.assumed = Assumed(faults, fixed, Q, None if scenario.R is None else self.truth.R)
        self.overruling = overruling_of(plant, self.truth, list(fixed), [fault.name for fault in injected])
        self.held = tuple(name not in scenario.inputs for name in plant.inputs)

    def on(self, source: object) -> Self:
        """The same future for a `source` whose plant has other numbers or equations, but the same states."""
        plant = _estimated_plant(source)
        faults, params, Q, R = self.assumed
        true = true_plant(plant, faults, params, **_process_noise(plant, Q))
        return eqx.tree_at(  # type: ignore[no-any-return]
            lambda own: (own.plant, own.truth),
            self,
            (plant, dataclasses.replace(self.truth, plant=true, R=plant.R if R is None else R)),
        )

    def path(self, origin: Origin, key: PRNGKeyArray, number: Integer, count: int) -> Float[Array, "rows watched"]:
        """The true outputs, and the states that have limits, on path `number` of `count`. Row 0 is the origin."""
        start = self.truth.init(key, number)
        drawn_inputs, *other_draws = start.drawn
        inputs = tuple(self._input(i, drawn, origin) for i, drawn in enumerate(drawn_inputs))
        truth = dataclasses.replace(self.truth, inputs=inputs, start=origin.t)

        zero_from = None
        if self.overruling is not None:
            origin, drawing, zero_from = self.overruling.on_path(truth.plan, start.drawing, origin, self.plant.dt)
            start = start._replace(drawing=drawing)

        chosen, x = first_state(origin, key, number, count)
        x = self.plant.clip(x)
        stuck = None if origin.stuck is None else jnp.any(chosen[:, None] & origin.stuck, axis=0)
        actuators = idle_actuators(truth.plant, stuck)
        start = start._replace(
            x=jnp.where(is_algebraic(self.plant), 0, x),
            near=x,
            u=origin.u,
            actuators=actuators if origin.past is None else actuators._replace(past=origin.past),
            drawn=((None,) * len(inputs), *other_draws),
        )

        def step(state: TruthState, row: Integer) -> tuple[TruthState, Float[Array, " watched"]]:
            if zero_from is not None:
                state = state._replace(x=jnp.where(origin.t + row * self.plant.dt >= zero_from, 0, state.x))
            state, now = truth.step(state, row)
            return state, watched_values(truth.at(state.drawn, now.t).plant, now)

        return lax.scan(step, start, jnp.arange(self.rows))[1]

    def _input(self, i: int, drawn: Schedule | None, origin: Origin) -> OfTime:
        """Input `i` on one path, going on from its value at the origin."""
        planned, last = drawn or self.truth.inputs[i], origin.u[i]
        if self.held[i]:
            return lambda t: last
        if self.truth.controller is not None and self.plant.inputs[i] in self.truth.controller.drives:
            # The last command has the controller's integral in it. So only later changes of the feed-forward count.
            return lambda t: last + (planned(t) - planned(origin.t))
        if isinstance(planned, Schedule):  # Until its first step, the input stays as it is.
            return Schedule(planned.starts, jnp.concatenate([last[None], planned.values[1:]]))
        return planned


def _estimated_plant(source: object) -> Plant:
    """The plant of the states that `source` estimates, the hidden ones too."""
    plant = unfolded_filter(source).plant if isinstance(source, Monitor) else getattr(source, "plant", source)
    if not isinstance(plant, Plant):
        raise InputError(f"A forecast needs a Plant, a filter or a Monitor, not {source!r:.80}.")
    plant = with_hidden_states(lower(plant).plant)
    if isinstance(source, Monitor) and (bounds := bounds_by_name(source.plant.faults)):
        # A drift ends at its fault's bound, as it does in a simulation.
        return derived(plant, bounds=plant.bounds | bounds)
    return plant


def _is_own(plant: Plant) -> Bool[np.ndarray, " states"]:
    """Whether the user declared each state."""
    return ~is_added(plant) & ~np.isin(plant.states, appended_states(plant))


def _process_noise(plant: Plant, Q: Float[Array, "own own"] | None) -> dict[str, Array]:
    """The change to `plant` that gives its own states the noise `Q`. Estimated faults keep theirs."""
    return {} if Q is None else {"Q": plant.Q.at[np.ix_(_is_own(plant), _is_own(plant))].set(Q)}
