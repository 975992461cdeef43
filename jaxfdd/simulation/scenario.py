"""Scenarios: what the real plant does in a simulation."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Matrix, Vector
from jaxfdd.model.core.equations import Params
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.frozen import Frozen, freeze
from jaxfdd.numerics.linalg import eps_of
from jaxfdd.simulation.controllers import Controller
from jaxfdd.simulation.injections import Drawn, Injection, check_time

Signal = float | Mapping[float, float] | Callable[[Scalar], ArrayLike]
"""A constant, a schedule {time: value from then on}, or a JAX function of time."""

_DEFAULT_ROWS = 1000
_MOST_ROWS = 1_000_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """How a plant is operated, what goes wrong, and how the truth differs from the model.

    A *signal* is a number, a schedule `{time: value from then on}`, or a function of time written with `jax.numpy`.
    Times are numbers in the plant's `time_unit`. Each argument is kept as an attribute of the same name.

    Args:
        duration: rows run from time 0 to this, inclusive, every `dt`. By default 1,000 `dt`.
        inputs: a signal for some inputs. The others stay at the plant's `u0` or, without one, at whatever best holds
            the state at `x0`; so does a schedule before its first time. For an input that the controller drives,
            this is the feed-forward.
        controller: a `PID` or another `Controller`. It closes the loop on the noisy and faulty measurements.
        setpoints: a signal for outputs that the controller measures. By default, their value at `x0`.
        faults: `Step`, `Ramp`, `Intermittent`, `Stuck` and `Dropout` injections, which all happen in one run.
        cases: what a campaign tries by default: an injection, or a list of simultaneous ones, per case.
        onset: when injections start that do not say so themselves: a time or a `Uniform`. By default, half way.
        params: the real plant's parameters, where they differ from the model's.
        x0: the mean from which the real first state is drawn. By default the model's, as for the next three.
        P0: the covariance of that draw. With zero, every run starts at `x0`.
        Q: the real process noise. Zero switches it off.
        R: the real measurement noise. Zero switches it off.

    Raises:
        InputError: if a time is negative, or there are `setpoints` but no controller. Names are checked when the
            scenario meets a plant.

    Examples:
        The pump is turned up after 20 s, and a sensor fails after 60 s:

        >>> scenario = fdd.Scenario(
        ...     duration=100,
        ...     inputs={"pump": {0: 1.0, 20: 1.5}},
        ...     faults=[fdd.Step("sensor:level", 0.05, onset=60)],
        ... )
        >>> scenario.rows(dt=0.5)
        201
        >>> scenario.replace(faults=[]).faults
        ()
    """

    duration: float | None = None
    inputs: Mapping[str, Signal] = dataclasses.field(default_factory=dict)
    controller: Controller | None = None
    setpoints: Mapping[str, Signal] = dataclasses.field(default_factory=dict)
    faults: Sequence[Injection] = ()
    cases: Sequence[Injection | Sequence[Injection]] = ()
    onset: Drawn | None = None
    params: Params = dataclasses.field(default_factory=dict)
    x0: Vector | None = None
    P0: Matrix | None = None
    Q: Matrix | None = None
    R: Matrix | None = None

    def __post_init__(self) -> None:
        if self.duration is not None:
            checks.positive(self.duration, "duration")
        check_time(self.onset, "The scenario's onset", or_zero=True)
        object.__setattr__(self, "cases", as_tuple(self.cases))
        object.__setattr__(self, "faults", as_tuple(self.faults))
        if self.controller is not None and not isinstance(self.controller, Controller):
            raise InputError(f"controller must be a PID or another Controller, not {self.controller!r:.80}.")
        if self.setpoints and self.controller is None:
            raise InputError("setpoints need a controller. For open-loop operation give inputs instead.")

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some arguments changed.

        Args:
            **changes: any arguments of `Scenario`.

        Returns:
            The new scenario.
        """
        for key in changes:
            position(key, [field.name for field in dataclasses.fields(self)], "argument of Scenario")
        return dataclasses.replace(self, **changes)

    def rows(self, dt: float) -> int:
        """The length of a run.

        Args:
            dt: the time between rows.

        Returns:
            The number of rows, with the one at time zero.
        """
        rows = (_DEFAULT_ROWS if self.duration is None else int(self.duration / dt + 1e-6)) + 1
        if rows > _MOST_ROWS:
            raise InputError(f"A duration of {self.duration:g} is over a billion rows of dt = {dt:g}. Shorten it.")
        return rows


def default_onset(scenario: Scenario, dt: float) -> Drawn:
    """The onset of injections that have none of their own."""
    return (scenario.rows(dt) - 1) // 2 * dt if scenario.onset is None else scenario.onset


def as_tuple(injections: Any) -> tuple[Any, ...]:
    """Several injections as a tuple; anything else as a tuple of one."""
    return tuple(injections) if isinstance(injections, list | tuple) else (injections,)


class Schedule(eqx.Module):
    """A piecewise-constant signal."""

    starts: Float[Array, " steps"]
    values: Float[Array, " steps"]

    def __call__(self, t: Scalar) -> Scalar:
        # Nudged up, because late in a float32 run the rounding of t outgrows any fixed share of a row.
        return self.values[jnp.sum(t + 4 * eps_of(t) * t >= self.starts) - 1]


class _Formula(eqx.Module):
    function: Frozen

    def __call__(self, t: Scalar) -> Scalar:
        return jnp.asarray(self.function(t), dtype=float).reshape(())


def _formula(function: Callable[[Scalar], ArrayLike], what: str) -> _Formula:
    try:
        formula = _Formula(freeze(function, (0.0,)))
        jax.eval_shape(lambda t: formula(t), 0.0)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be a function from a time to one number, written with jax.numpy and with jnp.where for `if`. "
            f"It failed with {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    return formula


def signals(
    given: Mapping[str, Signal], labels: Sequence[str], defaults: Float[Array, " labels"], dt: float, what: str
) -> tuple[Callable[[Scalar], Scalar], ...]:
    """A function of time for each label. The default holds until a schedule's first time."""
    for label in checks.by_name(given, f"{what}s"):
        position(label, labels, what)
    result: list[Callable[[Scalar], Scalar]] = []
    for label, default in zip(labels, defaults if checks.is_traced(defaults) else np.asarray(defaults), strict=True):
        signal = given.get(label, {})
        if callable(signal):
            result.append(_formula(signal, f"The {what} {label}"))
            continue
        steps = sorted(signal.items()) if isinstance(signal, Mapping) else [(0.0, signal)]
        # A thousandth of a row early, so that rounding cannot put a step one row late.
        starts = [checks.scalar(time, f"A time in the schedule of {label}") - 1e-3 * dt for time, _ in steps]
        values = [checks.scalar(value, f"The {what} {label}") for _, value in steps]
        result.append(Schedule(checks.stored([-np.inf, *starts]), checks.stored([default, *values])))
    return tuple(result)
