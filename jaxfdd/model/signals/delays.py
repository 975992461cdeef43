"""Dead time. For inputs it is a record of the commands that are still on their way; `delay_lines.py` has the outputs'.

Ages are counted in dt, back from the latest row, so that they stay exact however long a log is.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.core.state_space import DeadTime, StateSpace
from jaxfdd.numerics.arrays import Flag, Scalar

WHOLE = 1e-4
"""A dead time this close to a whole number of rows is one."""
# Rows that come closer together than this, in dt, are averaged. A record of fixed length then reaches far enough.
_SHORTEST_HOLD = 0.75
# A delayed input costs a number per row, but a delayed output costs a state, and so a row and a column of covariance.
_MOST_INPUT_ROWS, MOST_OUTPUT_ROWS = 10_000, 200
_FOREVER = 1e9  # The age of the oldest command, which is taken to have always held.


def checked_delays(given: object, plant: StateSpace) -> dict[str, DeadTime]:
    """The `delays` of a plant."""
    delays = {}
    for name, time in checks.by_name(given, "delays").items():
        position(name, plant.inputs + plant.outputs, "input or output in delays:")
        if isinstance(time, DeadTime):
            delays[name] = time
            continue
        time = checks.duration(time, plant.time_unit, f"The delay of {name}", or_zero=True)
        if checks.is_traced(time):
            raise InputError(
                f"The delay of {name} is traced, so it is not known how many rows to keep. Make the plant with the "
                "longest delay as a plain number, and trace plant.replace(delays=...)."
            )
        rows, most = math.ceil(time / plant.dt - WHOLE), _MOST_INPUT_ROWS if name in plant.inputs else MOST_OUTPUT_ROWS
        if rows > most:
            raise InputError(
                f"The delay of {name} is {rows:,} rows, and the most is {most:,}. Check that it is in "
                f"{plant.time_unit}, raise dt, or shift that column in the log."
            )
        # In steps of eight for an input, so that a slightly different delay compiles nothing.
        delays[name] = DeadTime(checks.stored(time), 8 * (rows // 8 + 1) if name in plant.inputs else max(rows, 1))
    return delays


def with_kept_rows(new: object, old: Mapping[str, DeadTime]) -> object:
    """`new` delays for `Plant.replace`. One that is traced keeps the rows of the `old`."""
    if not isinstance(new, Mapping):
        return new
    traced = [name for name in old if not isinstance(new.get(name), DeadTime) and checks.is_traced(new.get(name))]
    return {**new, **{name: DeadTime(checks.scalar(new[name], "A delay"), old[name].rows) for name in traced}}


def dead_times(plant: StateSpace, signals: Sequence[str]) -> dict[str, DeadTime]:
    """Those of `signals` that are delayed, in order."""
    return {name: plant._delays[name] for name in signals if name in plant._delays}


class Past(NamedTuple):
    """The commands to the delayed inputs, the latest first. Each held from its own age to that of the one before."""

    known: Flag  # False before the first row.
    ages: Float[Array, " ages"]
    values: Float[Array, "ages delayed"]  # [ages, delayed inputs]


class Switch(NamedTuple):
    """Each delayed input keeps the value `before` for the first `at` × dt of a gap."""

    before: Float[Array, " delayed"]
    at: Float[Array, " delayed"]


def no_past(plant: StateSpace) -> Past | None:
    """The record before the first row. None if no input is delayed."""
    if not (delays := dead_times(plant, plant.inputs)):
        return None
    length = math.ceil(max(delay.rows for delay in delays.values()) / _SHORTEST_HOLD) + 4
    ages = jnp.asarray(np.r_[: length - 1, _FOREVER], dtype=float)
    return Past(jnp.asarray(False), ages, jnp.zeros((length, len(delays))))


def noted(plant: StateSpace, past: Past | None, u: Float[Array, " inputs"], spans: Scalar | float) -> Past | None:
    """The record after a row that came `spans` × dt after the last. The first row's `u` has always held."""
    if past is None:
        return None
    now = jnp.stack([u[plant.inputs.index(name)] for name in dead_times(plant, plant.inputs)])[None]
    values, ages = jnp.where(past.known, past.values, now), past.ages + jnp.where(past.known, spans, 1)
    brief = past.ages[1] < _SHORTEST_HOLD
    share = ages[0] / jnp.where(ages[1] > 0, ages[1], 1)
    merged = jnp.concatenate([values[1:2] + share * (values[:1] - values[1:2]), values[2:]])
    values, ages = jnp.where(brief, merged, values[:-1]), jnp.where(brief, ages[1:], ages[:-1])
    ages = jnp.concatenate([jnp.zeros(1), ages[:-1], past.ages[-1:]])
    return Past(jnp.asarray(True), ages, jnp.concatenate([now, values]))


def arriving(plant: StateSpace, past: Past | None, u: Float[Array, " inputs"]) -> Float[Array, " inputs"]:
    """The inputs that reach the plant at the latest row, whose command was `u`."""
    if past is None:
        return u
    return with_delayed(plant, u, _picked(past.values, _latest(_arrivals(plant, past) <= WHOLE)))


def ahead(
    plant: StateSpace, past: Past | None, u: Float[Array, " inputs"], spans: Scalar | float
) -> tuple[Float[Array, " inputs"], Switch | None]:
    """The inputs that reach the plant at the end of the `spans` × dt after the latest row, and when they begin to."""
    if past is None:
        return u, None
    arrivals = _arrivals(plant, past)
    latest = _latest(arrivals <= jnp.maximum(spans - WHOLE, WHOLE))
    at, earlier = _picked(arrivals, latest), jnp.pad(latest[:-1], ((1, 0), (0, 0)))
    # Where rows jitter, more than one command may arrive in a gap. All but the last are averaged.
    since = jnp.clip(arrivals, 0, jnp.maximum(at, 0)[None])
    before, shares = _picked(past.values, earlier), (since[:-1] - since[1:]) / jnp.maximum(at, WHOLE)[None]
    before += jnp.sum(shares * (past.values[1:] - before[None]), axis=0)
    switch = Switch(before, jnp.where(at > -WHOLE, at, 0))
    return with_delayed(plant, u, _picked(past.values, latest)), switch


def with_delayed(
    plant: StateSpace, u: Float[Array, " inputs"], values: Float[Array, " delayed"]
) -> Float[Array, " inputs"]:
    """`u` with `values` for the delayed inputs."""
    entries = dict(zip(dead_times(plant, plant.inputs), values, strict=True))
    return jnp.stack([entries.get(name, u[i]) for i, name in enumerate(plant.inputs)])


def of_delayed(plant: StateSpace, values: Shaped[Array, " inputs"]) -> Shaped[Array, " delayed"]:
    """The entries, of one for each input, that belong to the delayed ones."""
    return jnp.stack([values[plant.inputs.index(name)] for name in dead_times(plant, plant.inputs)])


def stretches(
    plant: StateSpace, u: Float[Array, " inputs"], switch: Switch, spans: Scalar | float
) -> list[tuple[Scalar | float, Scalar | float, Float[Array, " inputs"]]]:
    """The start, the end and the inputs of each part of a gap over which they are constant."""
    at, order = switch.at, np.arange(len(switch.at))
    rank = jnp.sum((at[None] < at[:, None]) | ((at[None] == at[:, None]) & (order[None] < order[:, None])), axis=1)
    edges = [0.0, *(jnp.sum(jnp.where(rank == place, at, 0)) for place in order), spans]
    return [
        (
            edges[part],
            edges[part + 1],
            with_delayed(plant, u, jnp.where(rank < part, of_delayed(plant, u), switch.before)),
        )
        for part in range(len(order) + 1)
    ]


def _arrivals(plant: StateSpace, past: Past) -> Float[Array, "ages delayed"]:
    """How long after the latest row each command arrives: [ages, delayed inputs]. NaN if the record is too short."""
    delays = dead_times(plant, plant.inputs).values()
    rows = jnp.stack([delay.time for delay in delays]) / plant.dt
    known = (rows >= 0) & (rows <= np.array([delay.rows for delay in delays]) + WHOLE)
    return jnp.where(known, rows, np.nan)[None, :] - past.ages[:, None]


def _latest(arrived: Bool[Array, "ages delayed"]) -> Bool[Array, "ages delayed"]:
    return arrived & ~jnp.pad(arrived[:-1], ((1, 0), (0, 0)))


def _picked(values: Float[Array, "ages delayed"], chosen: Bool[Array, "ages delayed"]) -> Float[Array, " delayed"]:
    return jnp.where(jnp.any(chosen, axis=0), jnp.sum(jnp.where(chosen, values, 0), axis=0), np.nan)
