"""Carrying a plant's state through time, and solving for its algebraic states.

An algebraic state is not integrated. `move` leaves its place free for the noise w on its constraint, and `settle`
then replaces w by the root of constraint(x) + w = 0. A filter that takes its moments through these two steps in
turn is the modified extended Kalman filter of Fathi, Korbicz and Ramirez, or its sigma-point counterpart.
"""

import functools
from itertools import compress

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfdd.model import checks
from jaxfdd.model.core.state_space import StateSpace
from jaxfdd.model.core.structure import dynamics_role, equations_of, function_of, is_added, layout_of
from jaxfdd.model.signals.angles import periods_of, wrapped, wrapped_states
from jaxfdd.model.signals.delays import WHOLE, Switch, of_delayed, stretches, with_delayed
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.functions import safe_sqrt
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.numerics.roots import find_root


def move(
    plant: StateSpace,
    x: Float[Array, " states"],
    u: Float[Array, " inputs"],
    t: Scalar,
    spans: Scalar | float = 1.0,
    switch: Switch | None = None,
) -> Float[Array, " physical"]:
    """The physical states `spans` × dt after time `t`, without noise and with `u` held. `spans` is about 1 at most.

    A discrete plant interpolates linearly within its step, and gets the mean of an input that has a `switch`. The
    places of algebraic states are left zero, for `settle`.
    """
    layout, equations = layout_of(plant), equations_of(plant, dynamics_role(plant))
    start, carried = x[: layout.physical], x[layout.carried]
    dynamic, algebraic = _parted(plant, start)
    if not len(dynamic):
        return jnp.zeros_like(start)
    if plant.algebraic:
        # The noise on a constraint is held until the next row. An exact constraint is made exact again.
        noisy = _parted(plant, diagonal(checks.square(plant.Q, len(x)))[: layout.physical])[1] > 0
        slack = -jnp.where(
            noisy, equations_of(plant, "constraint").physical(plant.clip(start), carried, u, plant.params, t), 0
        )

    def model(u: Array, state: Array, elapsed: Array) -> Array:
        faults = layout.carry(carried, elapsed)
        if plant.algebraic:
            state = _solved(plant, state, slack, algebraic, faults, u, t + elapsed)
        return equations.physical(plant.clip(state), faults, u, plant.params, t + elapsed)

    def stepped(u: Array) -> Array:
        whole = model(u, dynamic, jnp.zeros((), x.dtype))
        if isinstance(spans, float) and spans == 1:
            return whole
        return jnp.where(spans == 1, whole, dynamic + spans * wrapped(whole - dynamic, periods_of(plant, names)))

    def rates(u: Array, state: Array, elapsed: Array) -> Array:
        return jnp.where(by_rows, 0, model(u, state, elapsed)) if by_rows.any() else model(u, state, elapsed)

    is_dynamic = ~is_algebraic(plant)[: layout.physical]
    names = list(compress(plant.states, is_dynamic))
    by_rows = is_added(plant)[: layout.physical][is_dynamic]
    if plant.derivative is None:
        moved = stepped(u if switch is None else _mean_inputs(plant, u, switch, spans))
    else:
        moved, parts = dynamic, [(0.0, spans, u)] if switch is None else stretches(plant, u, switch, spans)
        for begin, end, held in parts:
            since, length = (jnp.asarray(part * plant.dt, x.dtype) for part in (begin, end - begin))
            moved = plant.integrator.integrate(functools.partial(rates, held), moved, since, length)
        if by_rows.any():
            first = u if switch is None else with_delayed(plant, u, _at_start(plant, u, switch))
            moved = jnp.where(by_rows, stepped(first), moved)
    moved = _joined(plant, moved, jnp.zeros_like(algebraic))
    return moved if plant.algebraic else _projected(plant, moved, carried, u, t + spans * plant.dt)


def _mean_inputs(
    plant: StateSpace, u: Float[Array, " inputs"], switch: Switch, spans: Scalar | float
) -> Float[Array, " inputs"]:
    after = of_delayed(plant, u)
    return with_delayed(plant, u, after + switch.at / jnp.where(spans > 0, spans, 1) * (switch.before - after))


def _at_start(plant: StateSpace, u: Float[Array, " inputs"], switch: Switch) -> Float[Array, " delayed"]:
    return jnp.where(switch.at > WHOLE, switch.before, of_delayed(plant, u))


def confined(
    plant: StateSpace, x: Float[Array, " states"], u: Float[Array, " inputs"], t: Scalar
) -> Float[Array, " states"]:
    """The whole state within its bounds and on its constraint, with its angles wrapped."""
    x, layout = plant.clip(x), layout_of(plant)
    if function_of(plant, "project") is not None:
        physical = _projected(plant, x[: layout.physical], x[layout.carried], u, t)
        x = plant.clip(jnp.concatenate([physical, x[layout.carried]]))
    return wrapped_states(plant, x)


def _projected(
    plant: StateSpace,
    physical: Float[Array, " physical"],
    carried: Float[Array, " carried"],
    u: Float[Array, " inputs"],
    t: Scalar,
) -> Float[Array, " physical"]:
    if function_of(plant, "project") is None:
        return physical
    return equations_of(plant, "project").physical(physical, carried, u, plant.params, t)


def settle(
    plant: StateSpace, x: Float[Array, " states"], near: Float[Array, " leading"], u: Float[Array, " inputs"], t: Scalar
) -> Float[Array, " physical"]:
    """The physical states, with the algebraic ones solved for, starting from their values in `near`.

    In `x`, their places hold the noise on their constraints: zero, after `move`. NaN if there is no root.
    """
    layout = layout_of(plant)
    if not plant.algebraic:
        return x[: layout.physical]
    dynamic, slack = _parted(plant, x[: layout.physical])
    return _solved(plant, dynamic, slack, _parted(plant, near[: layout.physical])[1], x[layout.carried], u, t)


def advance(
    plant: StateSpace, x: Float[Array, " states"], u: Float[Array, " inputs"], t: Scalar, spans: Scalar | float = 1.0
) -> Float[Array, " states"]:
    """The whole state after a short gap of `spans` × dt, without noise and with `u` still held."""
    layout, elapsed = layout_of(plant), spans * plant.dt
    carried = layout.carry(x[layout.carried], elapsed)
    moved = jnp.concatenate([move(plant, x, u, t, spans), carried])
    return jnp.concatenate([settle(plant, moved, x, u, t + elapsed), carried]) if plant.algebraic else moved


def noise_shares(plant: StateSpace, spans: Scalar | float) -> Float[Array, "states states"] | Scalar | float:
    """The factors on Q over `spans` × dt. The noise on a constraint belongs to one row, and does not build up."""
    solved = is_algebraic(plant)
    return jnp.where(solved[:, None] | solved[None, :], 1, spans) if plant.algebraic else spans


def is_algebraic(plant: StateSpace) -> Bool[np.ndarray, " states"]:
    """Whether each state is algebraic."""
    return np.array([name in plant.algebraic for name in plant.states])


def _solved(
    plant: StateSpace,
    dynamic: Float[Array, " dynamic"],
    slack: Float[Array, " algebraic"],
    guess: Float[Array, " algebraic"],
    faults: Float[Array, " carried"],
    u: Float[Array, " inputs"],
    t: Scalar,
) -> Float[Array, " physical"]:
    inside = _parted(plant, plant.clip(_joined(plant, dynamic, guess)))[0]

    def residual(algebraic: Array) -> Array:
        return (
            equations_of(plant, "constraint").physical(_joined(plant, inside, algebraic), faults, u, plant.params, t)
            + slack
        )

    typical = jnp.abs(plant.x0) + safe_sqrt(diagonal(checks.square(plant.P0, len(plant.states))))
    scale = _parted(plant, typical[: layout_of(plant).physical])[1]
    return _joined(plant, dynamic, find_root(residual, lax.stop_gradient(guess), scale))


def _parted(
    plant: StateSpace, physical: Float[Array, " physical"]
) -> tuple[Float[Array, " dynamic"], Float[Array, " algebraic"]]:
    """The dynamic and the algebraic entries."""
    if not plant.algebraic:
        return physical, physical[:0]
    flags = is_algebraic(plant)[: len(physical)]
    dynamic, algebraic = (
        [physical[i : i + 1] for i in np.flatnonzero(flags == wanted).tolist()] for wanted in (False, True)
    )
    return jnp.concatenate([physical[:0], *dynamic]), jnp.concatenate(algebraic)


def _joined(
    plant: StateSpace, dynamic: Float[Array, " dynamic"], algebraic: Float[Array, " algebraic"]
) -> Float[Array, " physical"]:
    if not plant.algebraic:
        return dynamic
    sources = iter(dynamic), iter(algebraic)
    return jnp.stack([next(sources[int(flag)]) for flag in is_algebraic(plant)[: len(dynamic) + len(algebraic)]])
