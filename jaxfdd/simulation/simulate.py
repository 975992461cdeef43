"""Simulating a plant under a scenario, one row at a time."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfdd.errors import InputError, Status, position
from jaxfdd.model import checks, motion, sensors
from jaxfdd.model.augment import append_faults
from jaxfdd.model.delay_lines import at_rest, with_own_start
from jaxfdd.model.linearise import operating_inputs
from jaxfdd.model.log import Log
from jaxfdd.model.motion import is_algebraic
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.rounding import warn_of_drift
from jaxfdd.model.structure import is_in_transit, layout_of
from jaxfdd.numerics.frozen import Frozen
from jaxfdd.numerics.linalg import cholesky
from jaxfdd.numerics.precision import full_products
from jaxfdd.simulation.controllers import Controller, control_law
from jaxfdd.simulation.hardware import Actuation, Actuators, actuate, idle_actuators, noise_factors
from jaxfdd.simulation.injections import Drawing, Injection, Plan, Uniform, draw, effect, injected_fault, make_plan
from jaxfdd.simulation.scenario import Scenario, default_onset, signals

MOST_STORED_ROWS = 20_000_000


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation(Log):
    """A simulated log, with the truth behind it.

    Attributes:
        x: the true states, [T, n].
        faults: the true size of each injected fault at every row, by name.
        status: zero, or the `Status` from the first row at which the plant's equations broke down.
    """

    x: np.ndarray
    faults: dict[str, np.ndarray]
    status: np.ndarray

    def _facts(self) -> list[str]:
        broken = [f"broke down at row {row}" for row in np.flatnonzero(self.status)[:1]]
        return [*super()._facts(), f"injected: {', '.join(map(repr, self.faults)) or 'no fault'}", *broken]


class TruthState(NamedTuple):
    """What a simulation carries from row to row."""

    x: Array  # With the noise on the constraints in the places of algebraic states.
    near: Array  # The last row's state, from which those are solved for.
    controller: Any
    y: Array
    u: Array
    status: Array
    drawing: Drawing
    roots: tuple[Array, Array]  # Square roots of the true Q and R.
    key: Array
    actuators: Actuators


class SimulatedRow(NamedTuple):
    """One simulated row."""

    t: Array
    y: Array
    u: Array
    x: Array
    faults: Array
    status: Array
    acting: Array  # The inputs that reach the plant.


class Truth(eqx.Module):
    """A scenario bound to a plant: a pure source of rows for a scan."""

    plant: Plant  # With a level and a slope appended for every fault that any case injects.
    R: Array  # Apart from the plant, because the truth may be free of noise.
    inputs: tuple[Callable[[Array], Array], ...]
    setpoints: tuple[Callable[[Array], Array], ...]
    controller: Controller | None
    plan: Plan
    start: Array  # The time of row 0.
    law: Frozen | None  # Never called: it tells the compiled code of one controller from that of another.

    @property
    def fault_names(self) -> tuple[str, ...]:
        """The faults whose true sizes each row reports."""
        layout = layout_of(self.plant)
        return self.plant.states[layout.physical :][: len(layout.sites)]

    def init(self, key: Array, run: Any) -> TruthState:
        """The state before the first row. Every random number of the run comes from `key` and `run` alone."""
        plant, size = self.plant, layout_of(self.plant).physical
        start_key, fault_key, noise_key = jax.random.split(jax.random.fold_in(key, run), 3)
        x = plant.x0[:size] + cholesky(plant.P0[:size, :size])[0] @ jax.random.normal(start_key, (size,))
        x, u = jnp.where(is_algebraic(plant)[:size], 0, x), _at(self.inputs, jnp.zeros(()))
        if is_in_transit(plant).any():
            healthy = jnp.zeros(len(plant.states) - size)
            start = motion.settle(plant, jnp.concatenate([x, healthy]), plant.x0, u, self.start)
            x = at_rest(plant, x, motion.move(plant, jnp.concatenate([start, healthy]), u, self.start))
        return TruthState(
            x=x,
            near=plant.x0[:size],
            controller=None if self.controller is None else self.controller.init(),
            y=jnp.zeros(len(plant.outputs)),
            u=u,
            status=jnp.int8(Status.OK),
            drawing=draw(self.plan, fault_key),
            roots=(cholesky(plant.Q[:size, :size])[0], cholesky(self.R)[0]),
            key=noise_key,
            actuators=idle_actuators(plant),
        )

    def step(self, state: TruthState, row: Array) -> tuple[TruthState, SimulatedRow]:
        """Measure, control, then move on by dt."""
        plant, size = self.plant, len(state.x)
        t = self.start + jnp.asarray(row, dtype=float) * plant.dt
        noise = jax.random.normal(jax.random.fold_in(state.key, row), (size + len(plant.outputs),))
        faults = effect(self.plan, state.drawing, t, plant.dt)

        def read(command: Array) -> tuple[Array, Array, Array, Actuation]:
            # A forecast's first row is the one that its actuators have last seen.
            acted = actuate(plant, state.actuators, faults, command, row > 0, (jnp.where(row > 0, 1.0, 0.0), 1.0))
            x = motion.settle(plant, jnp.concatenate([state.x, acted.carried]), state.near, acted.u, t)
            whole = motion.confined(plant, jnp.concatenate([x, acted.carried]), acted.u, t)
            clean, error = plant.observe(whole, acted.u, t), state.roots[1] @ noise[size:]
            if plant.accuracy:
                own = jax.random.normal(jax.random.split(jax.random.fold_in(state.key, row))[1], error.shape)
                error += sensors.reported_accuracy(plant, acted.u) * own
            y = sensors.as_read(plant, clean + noise_factors(plant, faults) * error)
            return (
                jnp.where(faults.dropped, np.nan, jnp.where(faults.stuck & (row > 0), state.y, y)),
                clean,
                whole,
                acted,
            )

        u, control = _at(self.inputs, t), state.controller
        if self.controller is not None:
            # The controller reads the sensors before it acts, so it sees the previous input's effect on them.
            sensed, commands = read(state.u)[0], [u[i] for i in range(len(u))]
            driven = [plant.inputs.index(name) for name in self.controller.drives]
            measured = jnp.stack([sensed[plant.outputs.index(name)] for name in self.controller.measures])
            feedforward = jnp.stack([commands[i] for i in driven])
            control, command = self.controller.step(control, measured, _at(self.setpoints, t), feedforward, plant.dt)
            for place, i in enumerate(driven):
                commands[i] = command[place]
            u = jnp.stack(commands)
        y, clean, whole, acted = read(u)
        sound = jnp.isfinite(jnp.sum(whole) + jnp.sum(clean) + jnp.sum(u))
        rootless = jnp.isfinite(jnp.sum(state.x)) & ~jnp.isfinite(jnp.sum(whole))
        cause = jnp.where(rootless, jnp.int8(Status.ROOT), jnp.int8(Status.MODEL))
        status = jnp.where(sound | (state.status != 0), state.status, cause)
        x = motion.move(plant, whole, acted.ahead[0], t, 1.0, acted.ahead[1]) + state.roots[0] @ noise[:size]
        now = whole[:size]
        state = state._replace(x=x, near=now, controller=control, y=y, u=u, status=status, actuators=acted.actuators)
        return state, SimulatedRow(t, y, u, now, acted.sizes, status, acted.u)


def _at(functions: Sequence[Callable[[Array], Array]], t: Array) -> Array:
    return jnp.stack([function(t) for function in functions]) if functions else jnp.zeros(0)


def bind(plant: Plant, scenario: Scenario, cases: Sequence[Sequence[Injection]]) -> list[Truth]:
    """A `Truth` for each case of simultaneous injections. They differ only in their numbers."""
    if not isinstance(plant, Plant) or not isinstance(scenario, Scenario):
        raise InputError(f"Expected a Plant and a Scenario, not {type(plant).__name__} and {type(scenario).__name__}.")
    real = {key: value for key in ("x0", "P0", "Q") if (value := getattr(scenario, key)) is not None}
    real = with_own_start(plant, **real)
    faults = {(fault := injected_fault(plant, injection)).name: fault for case in cases for injection in case}
    true_plant = append_faults(derived(plant, params=scenario.params, **real), list(faults.values()), drifting=True)
    noise = checks.covariance(plant.R if scenario.R is None else scenario.R, plant.outputs, "The scenario's R")

    usual = operating_inputs(plant)
    inputs = signals(scenario.inputs, plant.inputs, usual, plant.dt, "input")
    setpoints: tuple[Callable[[Array], Array], ...] = ()
    if (controller := scenario.controller) is not None:
        for name in controller.drives:
            position(name, plant.inputs, "input of the controller:")
        measured = [position(name, plant.outputs, "output of the controller:") for name in controller.measures]
        at_rest = _outputs_at_rest(plant, usual, tuple(measured))
        setpoints = signals(scenario.setpoints, controller.measures, at_rest, plant.dt, "set-point")

    onset, end = default_onset(scenario, plant.dt), (scenario.rows(plant.dt) - 1) * plant.dt
    for injection in (injection for case in cases for injection in case):
        start = onset if injection.onset is None else injection.onset
        if (latest := start.high if isinstance(start, Uniform) else start) > end * (1 + 1e-9):
            raise InputError(
                f"{injection.fault} would start at {latest:g}, after the run ends at {end:g}. "
                "Lengthen the duration or give an earlier onset."
            )
    longest = max(1, *map(len, cases))
    plans = [make_plan(plant, case, list(faults), longest, onset) for case in cases]
    law = control_law(controller, plant.dt)
    return [Truth(true_plant, noise, inputs, setpoints, controller, plan, checks.stored(0), law) for plan in plans]


@eqx.filter_jit
def _outputs_at_rest(plant: Plant, u: Array, outputs: tuple[int, ...]) -> Array:
    return plant.observe(plant.x0, u, jnp.zeros(()))[np.array(outputs)]


def seed_key(seed: int) -> Array:
    """The random key of a seed."""
    return jax.random.key(_word(seed, "seed"))


def _word(value: int, what: str) -> np.uint32:
    if checks.whole(value, what, 0) >= 2**32:
        raise InputError(f"{what} must be below 2³², not {value}.")
    return np.uint32(value)


def simulate(plant: Plant, scenario: Scenario | None = None, *, seed: int = 0, run: int = 0) -> Simulation:
    """Simulate one run with all of the scenario's faults. `seed` and `run` fix every random number."""
    scenario = Scenario() if scenario is None else scenario
    [truth] = bind(plant, scenario, [scenario.faults])
    log = record(truth, scenario.rows(plant.dt), seed, run)
    warn_of_drift(plant, log.y, len(log))
    return log


def record(truth: Truth, rows: int, seed: int, run: int) -> Simulation:
    """Every row of one run."""
    if rows > MOST_STORED_ROWS:
        raise InputError(f"{rows:,} rows are more than a log may hold ({MOST_STORED_ROWS:,}). Shorten the duration.")
    return as_simulation(truth, recorded_rows(truth, rows, seed, run)._replace(t=np.arange(rows) * truth.plant.dt))


def as_simulation(source: Any, rows: Any) -> Simulation:
    """The `rows` of a `Truth`, or of another source of them, with the states that the user declared."""
    faults, own = dict(zip(source.fault_names, rows.faults.T, strict=True)), ~is_in_transit(source.plant)
    x = rows.x if own.all() else rows.x[:, own[: rows.x.shape[1]]]
    return Simulation(t=rows.t, y=rows.y, u=rows.u, x=x, faults=faults, status=rows.status)


def recorded_rows(source: Any, rows: int, seed: int, run: int) -> Any:
    """The first `rows` rows of one run, in NumPy. The source is a `Truth`, or has its `init` and `step`."""
    return jax.device_get(_all_rows(source, rows, seed_key(seed), _word(run, "run")))


@full_products()
def all_rows(truth: Truth, rows: int, key: Array, run: Array) -> SimulatedRow:
    """Every row of one run, as a pure function."""
    numbers = jnp.arange(rows, dtype=jnp.int32)
    return lax.scan(lambda state, row: truth.step(state, row), truth.init(key, run), numbers)[1]


_all_rows = jax.jit(all_rows, static_argnums=1)
