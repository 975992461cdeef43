"""Adding faults to recordings of the healthy plant. Equation 18 of docs/theory.md.

The recording keeps its own noise and model error. An actuator's fault changes the logged input the other way, since the
plant really got the recorded one. Whatever else a fault changes is the difference that it makes to the model, along the
states that a filter has estimated from the recording. No controller outside the model reacts to it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from jaxfdd.errors import InputError, Status, raise_on_failure
from jaxfdd.model import checks, motion
from jaxfdd.model.core.structure import layout_of
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.logs.log import Log
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals import sensors
from jaxfdd.model.signals.angles import wrapped_outputs, wrapped_states
from jaxfdd.model.variants.augment import append_faults
from jaxfdd.numerics.arrays import Flag, Integer
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.running.block import Block, default_inputs
from jaxfdd.running.checked_logs import checked_logs
from jaxfdd.running.clock import Spacing
from jaxfdd.running.pieces import BRIEF, joined, padded, run_pieces
from jaxfdd.simulation.hardware import Actuators, actuate, has_noise_faults, idle_actuators, noise_factors
from jaxfdd.simulation.injection_plan import Drawing, Effect, Plan, draw, effect, make_plan
from jaxfdd.simulation.injections import Injection, Uniform, injected_fault
from jaxfdd.simulation.simulate import SimulatedRow, Simulation, as_simulation, recorded_rows

# As shares of a log: the filter has settled by then, and there is time left to find the fault.
_ONSETS = Uniform(0.2, 0.7)

_Outputs = Float[Array, " outputs"]
_Inputs = Float[Array, " inputs"]


class Recorded(NamedTuple):
    """Healthy logs, padded to one length."""

    t: Float[Array, "logs rows"]
    spans: Float[Array, "logs rows"]  # The gap to the next row, in units of dt.
    y: Float[Array, "logs rows outputs"]
    u: Float[Array, "logs rows inputs"]
    x: Float[Array, "logs rows states"]  # As estimated.
    lengths: Int[Array, " logs"]


class RecordingState(NamedTuple):
    """What a run carries from row to row."""

    log: Integer
    shift: Float[Array, " states"]  # What the faults have done to the states.
    y: Float[Array, " outputs"]
    drawing: Drawing
    actuators: tuple[Actuators, Actuators]  # With the faults, and as recorded.
    key: Array | None  # Only for added noise.


class Recording(eqx.Module):
    """A pure source of rows for a scan, as `Truth` is. The runs of a case take the logs in turn."""

    plant: Plant  # With a level and a slope appended for every fault that any case injects.
    logs: Recorded
    plan: Plan
    in_shares: Bool[Array, " injections"]  # Whether each injection's onset is a share of its log.
    turns: Int[Array, "2"]  # The number of the case's first run, and the step to its next.

    @property
    def fault_names(self) -> tuple[str, ...]:
        """The faults whose true sizes each row reports."""
        return self.plant.states[layout_of(self.plant).levels]

    def log_of(self, run: Integer | int) -> Integer:
        """The number of the log that `run` takes."""
        return (run - self.turns[0]) // self.turns[1] % len(self.logs.lengths)

    def init(self, key: Array, run: ArrayLike) -> RecordingState:
        """The state before the first row."""
        log, drawing = self.log_of(jnp.asarray(run, jnp.int32)), draw(self.plan, jax.random.fold_in(key, run))
        first, last = self.logs.t[log, 0], self.logs.t[log, self.logs.lengths[log] - 1]
        drawing = drawing._replace(onset=first + drawing.onset * jnp.where(self.in_shares, last - first, 1))
        noise_key = jax.random.split(jax.random.fold_in(key, run))[1] if has_noise_faults(self.plant) else None
        shift, actuators = jnp.zeros(self.logs.x.shape[2]), (idle_actuators(self.plant),) * 2
        return RecordingState(log, shift, self.logs.y[log, 0], drawing, actuators, noise_key)

    def covers(self, state: RecordingState, row: Integer) -> Flag:
        """Whether `row` is in the log, and not padding."""
        return row < self.logs.lengths[state.log]

    def step(self, state: RecordingState, row: Integer) -> tuple[RecordingState, SimulatedRow]:
        """The recording's row, as it would have been with the faults."""
        plant, (t, spans, y, u, x) = self.plant, (part[state.log, row] for part in self.logs[:5])
        faults = effect(self.plan, state.drawing, t, plant.dt)
        levels, dynamic = faults.carried[: len(self.fault_names)], jnp.where(motion.is_algebraic(plant)[: len(x)], 0, x)

        def modelled(start: Array, carried: Array, u: Array, ahead: PyTree[Array]) -> tuple[Array, Array, Array]:
            now = plant.clip(motion.settle(plant, jnp.concatenate([start, carried]), x, u, t))
            whole = jnp.concatenate([now, carried])
            moved = motion.move(plant, whole, ahead[0], t, spans, ahead[1])
            return now, plant.observe(whole, u, t), plant.clip(moved)

        command, gaps = self._command(u, levels), (self.logs.spans[state.log, jnp.maximum(row - 1, 0)], spans)
        faulty = actuate(plant, state.actuators[0], faults, command, row > 0, gaps)
        healthy = actuate(plant, state.actuators[1], jax.tree.map(jnp.zeros_like, faults), u, row > 0, gaps)
        starts = (dynamic + state.shift, faulty), (dynamic, healthy)
        pairs = [(start, own.carried, own.u, own.ahead) for start, own in starts]
        now, outputs, moved = jax.vmap(modelled)(*jax.tree.map(lambda *both: jnp.stack(both), *pairs))
        change = wrapped_outputs(plant, outputs[0] - outputs[1])
        if state.key is not None:
            change += self._added_noise(faults, y, outputs[1], u, jax.random.fold_in(state.key, row))
        y = jnp.where(faults.stuck & ~jnp.isnan(y + state.y), state.y, self._read_again(y, outputs[1], change))
        y = jnp.where(faults.has_reading & ~jnp.isnan(y), faults.reading, y)
        status = jnp.where(jnp.isfinite(jnp.sum(now) + jnp.sum(outputs)), jnp.int8(Status.OK), jnp.int8(Status.MODEL))
        state = state._replace(
            shift=wrapped_states(plant, moved[0] - moved[1]),
            y=jnp.where(jnp.isnan(y), state.y, y),
            actuators=(faulty.actuators, healthy.actuators),
        )
        return state, SimulatedRow(
            t, jnp.where(faults.dropped, np.nan, y), command, now[0], faulty.sizes, status, faulty.u
        )

    def _added_noise(self, faults: Effect, y: _Outputs, estimate: _Outputs, u: _Inputs, key: Array) -> _Outputs:
        """More noise is drawn. Less can only be had by moving the reading towards its `estimate`."""
        factors, variance = noise_factors(self.plant, faults), diagonal(sensors.sensor_noise(self.plant, u))
        drawn = jnp.sqrt(jnp.maximum(factors**2 - 1, 0) * variance) * jax.random.normal(key, y.shape)
        return jnp.where(factors > 1, drawn, (factors - 1) * sensors.residual(self.plant, y, estimate))

    def _read_again(self, y: _Outputs, estimate: _Outputs, change: _Outputs) -> _Outputs:
        """The readings after a `change`. Within a step or beyond a limit, the output was where it is estimated."""
        plant = self.plant
        if not sensors.is_coarse(plant):
            return wrapped_outputs(plant, y + change)
        step, off = sensors.per_output(plant, plant.resolution, 0), wrapped_outputs(plant, estimate - y)
        below, above = sensors.at_limits(plant, y)
        # Not quite half a step, so that no change leaves the reading as it was.
        change += jnp.clip(off, jnp.where(below, -np.inf, -0.499 * step), jnp.where(above, np.inf, 0.499 * step))
        change = jnp.where(step > 0, step * jnp.round(change / jnp.where(step > 0, step, 1)), change)
        return jnp.clip(wrapped_outputs(plant, y + change), *sensors.sensor_range(plant))

    def _command(self, u: _Inputs, levels: Float[Array, " faults"]) -> _Inputs:
        """The command under which the faulty actuators would have given `u`."""
        for site, level in reversed(list(zip(layout_of(self.plant).sites, levels, strict=True))):
            if site.category == "actuator" and (undo := kind_of(site).undo):
                undone = undo(u, level)
                u = jnp.where(np.arange(len(u)) == site.target, undone, u)
        return u

    def replay(self, seed: int, run: int) -> Simulation:
        """Every row of one run."""
        log = int(self.log_of(run))
        return as_simulation(self, recorded_rows(self, int(self.logs.lengths[log]), seed, run))


def record_logs(plant: Plant, filter: Block, logs: Log | Sequence[Log]) -> tuple[Recorded, Spacing]:
    """The logs with their states, as a `filter` that assumes no fault estimates them."""
    checked, spacing, calendars, *_ = checked_logs(plant, logs, "campaign")
    longest, brief, parts = max(len(rows.y) for rows in checked), sum(len(rows.y) for rows in checked) <= BRIEF, []
    for number, rows in enumerate(checked, 1):
        if np.isnan(rows.y).all() or len(rows.y) < 2:
            raise InputError(f"Log {number} is too short to add a fault to, or holds no measurement. Leave it out.")
        seen = joined([part for _, part in run_pieces(filter, rows, spacing, ("mean",), brief=brief)])
        raise_on_failure(seen.status, rows.t, f"The filter on log {number}", calendars[number - 1].stamp)
        u = np.tile(default_inputs(plant), (len(rows.y), 1)) if rows.u is None else rows.u
        y, u, t = padded(rows._replace(u=u), longest, plant.dt)
        x = np.pad(seen.mean[:, : len(plant.states)], ((0, longest - len(rows.y)), (0, 0)), mode="edge")
        parts.append((t, np.append(np.diff(t) / plant.dt, 1), y, u, x))
    lengths = jnp.array([len(rows.y) for rows in checked], jnp.int32)
    return Recorded._make([*(checks.stored(np.stack(part)) for part in zip(*parts, strict=True)), lengths]), spacing


def bind_logs(
    plant: Plant, recorded: Recorded, cases: Sequence[Sequence[Injection]], turns: Sequence[tuple[int, int]]
) -> list[Recording]:
    """A `Recording` for each case of simultaneous injections. They differ only in their numbers."""
    faults = {(fault := injected_fault(plant, injection)).name: fault for case in cases for injection in case}
    shortest = min(last - first for first, last in spans_of(recorded))
    for injection in (injection for case in cases for injection in case):
        latest = injection.onset.high if isinstance(injection.onset, Uniform) else injection.onset or 0
        if latest > shortest * (1 + 1e-9):
            raise InputError(
                f"{injection.fault} would start {latest:g} {plant.time_unit} after a log's first row, but the shortest "
                f"lasts {shortest:g}. Give an earlier onset, or none."
            )
    faulty, longest = append_faults(plant, list(faults.values()), drifting=True), max(1, *map(len, cases))
    return [
        Recording(
            faulty,
            recorded,
            make_plan(plant, case, list(faults), longest, _ONSETS),
            jnp.array([injection.onset is None for injection in case] + [False] * (longest - len(case))),
            jnp.array(turn, jnp.int32),
        )
        for case, turn in zip(cases, turns, strict=True)
    ]


def spans_of(recorded: Recorded) -> list[tuple[float, float]]:
    """The first and the last time of each log."""
    pairs = zip(np.asarray(recorded.t), np.asarray(recorded.lengths), strict=True)
    return [(float(t[0]), float(t[length - 1])) for t, length in pairs]
