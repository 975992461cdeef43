"""Dead time on outputs. The values that are still on their way become states, so that every filter is exact.

"T[-3]" is what the output T stood at three rows ago. Between two rows it is interpolated.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model import checks
from jaxfdd.model.core.equations import Function, Params, Role, Wrapping
from jaxfdd.model.core.structure import DELAY, function_of, is_added, is_in_transit, roles_of
from jaxfdd.model.plant import Plant, derived, with_params
from jaxfdd.model.signals.angles import wrapped
from jaxfdd.model.signals.delays import WHOLE, dead_times
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.precision import full_products


class _DelayLine(NamedTuple):
    key: str  # Of its dead time among the parameters.
    output: int
    start: int  # Its first state.
    rows: int
    period: float


class _Delayed(Wrapping):
    """A function of the plant's own states, on those and the lines. The dynamics also give the lines one row on."""

    function: Function
    measure: Function
    role: Role = eqx.field(static=True)
    lines: tuple[_DelayLine, ...] = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __call__(
        self, x: Float[Array, " states"], u: Float[Array, " inputs"], p: Params, t: Scalar
    ) -> Float[Array, " results"]:
        size, own = self.lines[0].start, {key: p[key] for key in p if all(key != line.key for line in self.lines)}
        values, outputs = (
            jnp.atleast_1d(jnp.asarray(function(x[:size], u, own, t), dtype=x.dtype))
            for function in (self.function, self.measure)
        )
        if self.role in ("constraint", "project"):
            return values if self.role == "constraint" else jnp.concatenate([values, x[size:]])
        histories = [
            jnp.concatenate([outputs[line.output][None], x[line.start : line.start + line.rows]]) for line in self.lines
        ]
        if self.role != "measure":
            return jnp.concatenate([values, *(history[:-1] for history in histories)])
        entries = list(outputs)
        for line, history in zip(self.lines, histories, strict=True):
            entries[line.output] = _interpolated(history, p[line.key] / self.dt, line.period)
        return jnp.stack(entries)


def _interpolated(history: Float[Array, " ages"], age: Scalar, period: float) -> Scalar:
    places, last = np.arange(len(history) - 1), len(history) - 1
    here = places == jnp.clip(jnp.floor(age + WHOLE), 0, last - 1)
    newer, older, past = (jnp.sum(jnp.where(here, part, 0)) for part in (history[:-1], history[1:], age - places))
    value = newer + past * wrapped((older - newer)[None], np.array([period]))[0]
    return jnp.where((age >= 0) & (age <= last + WHOLE), value, np.nan)


def with_delay_lines(plant: Plant) -> Plant:
    """`plant` with the dead time of its outputs in its states, as blocks run it. Without any, it stays as it is."""
    if not (delays := dead_times(plant, plant.outputs)):
        return plant
    states, lines, angles = list(plant.states), [], plant.angles
    for name, delay in delays.items():
        lines.append(
            _DelayLine(DELAY + name, plant.outputs.index(name), len(states), delay.rows, angles.get(name, 0.0))
        )
        states += (added := [f"{name}[-{age}]" for age in range(1, delay.rows + 1)])
        angles |= dict.fromkeys(added, angles[name]) if name in angles else {}
    x0, P0, Q = _starts(plant, tuple(line.output for line in lines for _ in range(line.rows)))
    measure = function_of(plant, "measure")
    return derived(
        with_params(plant, {DELAY + name: delay.time for name, delay in delays.items()}),
        states=states,
        x0=x0,
        P0=P0,
        Q=Q,
        angles=angles,
        delays=dead_times(plant, plant.inputs),
        **{role: _Delayed(function_of(plant, role), measure, role, tuple(lines), plant.dt) for role in roles_of(plant)},
    )


@jax.jit(static_argnums=1)
@full_products()
def _starts(
    plant: Plant, outputs: tuple[int, ...]
) -> tuple[Float[Array, " states"], Float[Array, "states states"], Float[Array, "states states"]]:
    """Nothing is known of the time before the first row, so the readings that come from there count for nothing."""
    u, size = jnp.zeros(len(plant.inputs)) if plant.u0 is None else plant.u0, len(plant.states)
    slopes, usual = jax.jacfwd(lambda x: (plant.observe(x, u, jnp.zeros(())),) * 2, has_aux=True)(plant.x0)
    variances = (
        jnp.nan_to_num(jnp.diag(slopes @ plant.P0 @ slopes.T)) + jnp.diag(plant.R) / jnp.finfo(usual.dtype).eps ** 0.5
    )
    picks, added = np.array(outputs), (0, len(outputs))
    P0 = jnp.pad(plant.P0, added) + jnp.diag(jnp.pad(variances[picks], (size, 0)))
    return jnp.concatenate([plant.x0, jnp.nan_to_num(usual[picks])]), P0, jnp.pad(plant.Q, added)


def at_rest(plant: Plant, x: Float[Array, " physical"], moved: Float[Array, " physical"]) -> Float[Array, " physical"]:
    """`x` with each line full of the value that enters it, which is at its head in `moved`, the state a row later."""
    entries = list(x)
    for place in np.flatnonzero(is_in_transit(plant)).tolist():
        entries[place] = moved[place] if plant.states[place].endswith("[-1]") else entries[place - 1]
    return jnp.stack(entries)


def with_own_start(plant: Plant, **given: Any) -> dict[str, Any]:
    """x0, P0 and Q for the states that the user declared, with the plant's own entries for the others."""
    own = ~is_added(plant)
    if own.all():
        return given
    names, filled = [name for name, kept in zip(plant.states, own, strict=True) if kept], {}
    for key, value in given.items():
        value = checks.vector(value, names, key) if key == "x0" else checks.covariance(value, names, key)
        filled[key] = getattr(plant, key).at[own if key == "x0" else np.ix_(own, own)].set(value)
    return filled
