"""What a scenario gives as a function of time: inputs, set-points, and parameters that vary or are drawn."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.core.equations import Params
from jaxfdd.model.core.parameters import is_structured
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.frozen import Frozen, freeze
from jaxfdd.numerics.linalg import eps_of
from jaxfdd.simulation.injection_plan import drawn_from, range_of
from jaxfdd.simulation.injections import Drawn, Uniform

Signal = Drawn | Mapping[float, Drawn] | Callable[[Scalar], ArrayLike]
"""A constant, a schedule {time: value from then on}, or a JAX function of time."""
OfTime = Callable[[Scalar], Scalar]
"""A checked signal."""


class Schedule(eqx.Module):
    """A piecewise-constant signal. Its first step is the default, which has always held."""

    starts: Float[Array, " steps"]
    values: Float[Array, " steps"]

    def __call__(self, t: Scalar) -> Scalar:
        # Nudged up, because late in a float32 run the rounding of t outgrows any fixed share of a row.
        return self.values[jnp.sum(t + 4 * eps_of(t) * t >= self.starts) - 1]


class DrawnSchedule(Schedule):
    """A schedule whose values each run draws. Its own `values` are their lower ends."""

    highs: Float[Array, " steps"]
    either_sign: Float[Array, " steps"]

    def draw(self, key: PRNGKeyArray) -> Schedule:
        """One run's schedule."""
        shares = jax.random.uniform(key, (2, len(self.starts)))
        return Schedule(self.starts, drawn_from(self.values, self.highs, self.either_sign, *shares))


class _Formula(eqx.Module):
    function: Frozen

    def __call__(self, t: Scalar) -> Scalar:
        return jnp.asarray(self.function(t), dtype=float).reshape(())


def draw_signals(signals: PyTree[OfTime], key: PRNGKeyArray) -> PyTree[Schedule | None]:
    """One run's schedule in the place of each signal that is drawn, and None in the places of the others."""
    leaves, structure = jax.tree.flatten(signals, is_leaf=callable)
    drawn = [
        signal.draw(jax.random.fold_in(key, number)) if isinstance(signal, DrawnSchedule) else None
        for number, signal in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, drawn)


def values_at(signals: PyTree[OfTime], drawn: PyTree[Schedule | None], t: Scalar) -> PyTree[Scalar]:
    """The values of `signals` at time `t`, in the run that has `drawn` these."""
    return jax.tree.map(lambda signal, own: (own or signal)(t), signals, drawn, is_leaf=callable)


def signals(
    given: Mapping[str, Signal], labels: Sequence[str], defaults: Float[Array, " labels"], dt: float, what: str
) -> tuple[OfTime, ...]:
    """A function of time for each label. The default holds until a schedule's first time."""
    for label in given:
        position(label, labels, what)
    pairs = zip(labels, defaults if checks.is_traced(defaults) else np.asarray(defaults), strict=True)
    return tuple(_signal(given.get(label, {}), default, dt, f"{what} {label}") for label, default in pairs)


def parted_params(plant: Plant, given: Params) -> tuple[dict[str, PyTree], dict[str, OfTime]]:
    """A scenario's parameters: those that are plain values, and as signals those that vary or are drawn."""
    fixed, varying = {}, {}
    for name, value in given.items():
        position(name, list(plant.params), "parameter")
        usual = plant.params[name]
        if not _is_signal(value, usual):
            fixed[name] = value
        elif is_structured(usual) or usual.shape:
            raise InputError(
                f"The scenario draws or varies the parameter {name!r}, which is not one number. Give it a plain value, "
                "or declare the entry that is to vary as a parameter of its own."
            )
        else:
            varying[name] = _signal(value, usual, plant.dt, f"parameter {name}")
    return fixed, varying


def _is_signal(value: Any, usual: PyTree[Array]) -> bool:
    """A table is a dict too, and a network is a function. Either is a plain value where the plant has one."""
    return isinstance(value, Uniform) or (not is_structured(usual) and (isinstance(value, Mapping) or callable(value)))


def _signal(given: Signal, default: ArrayLike, dt: float, what: str) -> OfTime:
    if callable(given):
        return _formula(given, what)
    steps = list(given.items()) if isinstance(given, Mapping) else [(0.0, given)]
    times = [checks.scalar(time, f"A time in the schedule of the {what}") for time, _ in steps]
    values = [value if isinstance(value, Uniform) else checks.scalar(value, f"The {what}") for _, value in steps]
    order = np.argsort(times)
    # A thousandth of a row early, so that rounding cannot put a step one row late.
    starts = checks.stored([-np.inf, *(times[i] - 1e-3 * dt for i in order)])
    lows, highs, either_sign = zip(*map(range_of, [default, *(values[i] for i in order)]), strict=True)
    if any(isinstance(value, Uniform) for value in values):
        return DrawnSchedule(starts, checks.stored(lows), checks.stored(highs), checks.stored(either_sign))
    return Schedule(starts, checks.stored(lows))


def _formula(function: Callable[[Scalar], ArrayLike], what: str) -> _Formula:
    try:
        formula = _Formula(freeze(function, (0.0,)))
        jax.eval_shape(lambda t: formula(t), 0.0)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {what} must be a function from a time to one number, written with jax.numpy and with jnp.where for "
            f"`if`. It failed with {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    return formula
