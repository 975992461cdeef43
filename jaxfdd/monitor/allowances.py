"""A monitor that allows for what a log leaves unsaid: an input that is missing, and a signal within a deadband.

Neither needs another state. An unknown input is noise, as wide as its whole range many times over, along whatever it
moves in one row. A value that a deadband has kept is an interval, as from a coarse sensor. So the monitor takes each
row as usual, with the Q, R and resolution that are true of that row.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxfdd.codegen.routines import Routine
from jaxfdd.filters.gaussian import GaussianFilter
from jaxfdd.model import checks, motion
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.monitor import Monitor, MonitorState
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.branches import seldom
from jaxfdd.running.block import Block, at_precision
from jaxfdd.running.remembered import remembered

# A lasting error of the whole range then scores 2 at most, over the 1,024 rows in which an onset is looked for.
_WIDTHS = 32.0
# An input that has hardly moved is taken to be free over this share of its magnitude.
_LEAST_SHARE = 0.25


class Unsaid(NamedTuple):
    """What some rows leave unsaid, along the last axis."""

    # One for an input that was unknown on the way to the row, and for one that is unknown at it.
    before: Any
    now: Any
    # The range of each input.
    low: Any
    high: Any
    bands: Any  # How far each output may be from its value.

    def beside(self, u: Float[np.ndarray, "rows inputs"]) -> Float[np.ndarray, "rows columns"]:
        """The `u` that `Allowing` takes."""
        return np.concatenate([u, *(np.broadcast_to(part, (len(u), np.shape(part)[-1])) for part in self)], axis=1)


def input_ranges(plant: Plant, low: Float[np.ndarray, " inputs"], high: Float[np.ndarray, " inputs"]) -> np.ndarray:
    """Where each input may be while it is unknown, if it has been seen from `low` to `high`: [2, inputs]."""
    tried = {} if plant.levels is None else plant.levels.ranges
    tried_low, tried_high = np.array([tried.get(name, [np.nan] * 2) for name in plant.inputs], float).reshape(-1, 2).T
    low, high = np.fmin(low, tried_low), np.fmax(high, tried_high)
    width = np.maximum(high - low, _LEAST_SHARE * np.maximum(np.abs(low), np.abs(high)))
    width = np.where(width > 0, width, 1.0)
    return (low + high) / 2 + np.outer([-0.5, 0.5], width)


class Allowing(Block):
    """A monitor, or a block with one as its `monitor`, whose `u` has an `Unsaid` beside it. Its state is the same."""

    block: Any
    has_unknown_inputs: bool = eqx.field(static=True)
    has_bands: bool = eqx.field(static=True)

    @property
    def plant(self) -> Plant:
        plant: Plant = self.block.plant
        return plant

    def init(self) -> PyTree:
        return self.block.init()

    def step(self, state: PyTree, y: Any, u: Any = None, t: Any = None) -> tuple[PyTree, PyTree]:
        inputs = len(self.plant.inputs)
        u, *parts = jnp.split(u, [inputs * count for count in range(1, len(Unsaid._fields) + 1)])
        unsaid = Unsaid(*parts)
        is_plain = isinstance(self.block, Monitor)
        monitor = self.block if is_plain else self.block.monitor
        last = state if is_plain else state.monitor

        if self.has_unknown_inputs:
            monitor = _with_unknown_inputs(monitor, last, unsaid, u, t)
        if self.has_bands:
            monitor = _each_plant(monitor, lambda plant: _with_bands(plant, unsaid.bands))
        block = monitor if is_plain else eqx.tree_at(lambda whole: whole.monitor, self.block, monitor)
        state, output = block.step(state, y, u, t)
        if not self.has_unknown_inputs:
            return state, output

        # Innovations are then tiny beside their variance, which says nothing of the sensors' noise.
        now = state if is_plain else state.monitor
        is_unknown = jnp.any((unsaid.before > 0) | (unsaid.now > 0))
        noise = jax.tree.map(lambda *pair: jnp.where(is_unknown, *pair), last.detection.noise, now.detection.noise)
        now = dataclasses.replace(now, detection=now.detection._replace(noise=noise))
        return now if is_plain else dataclasses.replace(state, monitor=now), output


def _one_row(block: Allowing, given: Any) -> tuple[PyTree, PyTree]:
    state, (y, u, t, _) = at_precision(given)
    return at_precision(block).step(state, y, u, t)


_ROUTINE = Routine(_one_row)
_on_jax = jax.jit(_one_row)


def live_step(block: Allowing, state: PyTree, y: np.ndarray, u: np.ndarray, t: np.ndarray) -> tuple[PyTree, PyTree]:
    """`block.step`, compiled."""
    row = y, u, t, None
    result: tuple[PyTree, PyTree] = remembered(block).generated_step(_ROUTINE, state, row)
    return result or _on_jax(block, (state, row))


def _each_plant(monitor: Monitor, change: Callable[[Plant], Plant]) -> Monitor:
    """`monitor` with a `change` to the plant of every filter that it runs."""

    def is_filter(node: object) -> bool:
        return isinstance(node, GaussianFilter)

    def changed(node: Any) -> Any:
        return eqx.tree_at(lambda own: own.plant, node, change(node.plant)) if is_filter(node) else node

    result: Monitor = jax.tree.map(changed, monitor, is_leaf=is_filter)
    return result


def _with_bands(plant: Plant, bands: Float[Array, " outputs"]) -> Plant:
    steps = {name: plant.resolution.get(name, 0.0) + 2 * bands[place] for place, name in enumerate(plant.outputs)}
    result: Plant = eqx.tree_at(lambda whole: whole.resolution, plant, steps)
    return result


def _with_unknown_inputs(
    monitor: Monitor, last: MonitorState, unsaid: Unsaid, u: Float[Array, " inputs"], t: Scalar
) -> Monitor:
    carrier = monitor.mixture.context.carrier
    plant = carrier.filter_of(last.mixture.best).plant
    physical = carrier.layout.physical
    x = last.mixture.best.belief.mean
    solved = motion.is_algebraic(plant)

    def moved(inputs: Array) -> Array:
        return motion.move(plant, x, inputs, t - plant.dt)

    def read(inputs: Array) -> Array:
        settled = motion.settle(plant, jnp.where(solved, 0, x), x, inputs, t)
        return plant.observe(plant.clip(jnp.concatenate([settled, x[physical:]])), inputs, t)

    def noises() -> tuple[Array, Array]:
        return _noise(moved, u, unsaid, unsaid.before), _noise(read, u, unsaid, unsaid.now)

    none = jnp.zeros((physical, physical)), jnp.zeros((len(plant.outputs),) * 2)
    on_states, on_outputs = seldom(jnp.any((unsaid.before > 0) | (unsaid.now > 0)), noises, none)

    def noisier(own: Plant) -> Plant:
        states = len(own.states)
        process = checks.square(own.Q, states) + jnp.pad(on_states, (0, states - physical))
        measurement = checks.square(own.R, len(own.outputs)) + on_outputs
        result: Plant = eqx.tree_at(lambda whole: (whole.Q, whole.R), own, (process, measurement))
        return result

    return _each_plant(monitor, noisier)


def _noise(
    function: Callable[[Array], Array], u: Float[Array, " inputs"], unsaid: Unsaid, unknown: Float[Array, " inputs"]
) -> Float[Array, "results results"]:
    """The covariance that the `unknown` inputs give a `function` of the inputs.

    It goes by each end of their ranges. A slope would miss an input that switches, or that acts by its square.
    """
    alone = np.eye(len(u), dtype=bool)
    tried = jnp.concatenate([jnp.where(alone, end[None], u[None]) for end in (unsaid.low, unsaid.high)])
    effects = jax.vmap(function)(tried) - function(u)[None]
    counts = jnp.isfinite(effects) & (jnp.tile(unknown, 2) > 0)[:, None]
    effects = _WIDTHS * jnp.where(counts, effects, 0)
    return effects.T @ effects
