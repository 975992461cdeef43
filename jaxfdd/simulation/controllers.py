"""Controllers that close the loop in a simulation."""

import abc
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.numerics.frozen import Frozen, freeze


class Controller(eqx.Module):
    """Subclass this for your own control law. It reads the outputs `measures` and sets the inputs `drives`."""

    measures: eqx.AbstractVar[tuple[str, ...]]
    drives: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def init(self) -> Any:
        """The controller's state at the first row."""

    @abc.abstractmethod
    def step(self, state: Any, y: Array, setpoint: Array, feedforward: Array, dt: float) -> tuple[Any, Array]:
        """The next state and the command. A pure function.

        `y` and `setpoint` follow `measures`, and `y` may hold NaN. `feedforward`, which is the scenario's
        open-loop input, and the command follow `drives`.
        """


class _PIDState(NamedTuple):
    integral: Array
    smoothed_error: Array


class PID(Controller):
    """Independent PID loops, each from one output to one input, in parallel form.

        u = clip(feedforward + kp e + ∫ ki e dt + kd d),   e = setpoint - y,   d = N s / (s + N) e

    The integral stops while it would push further into a limit (anti-windup), and while the measurement is
    missing. Each setting is one number for all loops, or one per loop.

    Args:
        measures, drives: the output and the input of each loop.
        kp, ki, kd: gains, in input units per output unit.
        derivative_filter: N, in radians per unit of time; by default 0.5 / dt. At most 1 / dt is used, which
            is a plain difference.
        limits: the (low, high) saturation of the command. None leaves a side open.
    """

    measures: tuple[str, ...] = eqx.field(static=True)
    drives: tuple[str, ...] = eqx.field(static=True)
    kp: Array
    ki: Array
    kd: Array
    derivative_filter: Array | None
    low: Array
    high: Array

    def __init__(
        self,
        measures: str | Iterable[str],
        drives: str | Iterable[str],
        *,
        kp: Any,
        ki: Any = 0.0,
        kd: Any = 0.0,
        derivative_filter: Any = None,
        limits: tuple[Any, Any] = (None, None),
    ) -> None:
        self.measures, self.drives = checks.ordered_names(measures, "measures"), checks.ordered_names(drives, "drives")
        if len(self.measures) != len(self.drives):
            raise InputError("A PID pairs each output in `measures` with one input in `drives`: give as many of each.")

        def per_loop(value: Any, what: str) -> Array:
            shared = np.ndim(value) == 0 and not isinstance(value, Mapping)
            return checks.vector([value] * len(self.drives) if shared else value, self.drives, what)

        self.kp, self.ki, self.kd = per_loop(kp, "kp"), per_loop(ki, "ki"), per_loop(kd, "kd")
        self.derivative_filter = None if derivative_filter is None else per_loop(derivative_filter, "derivative_filter")
        if self.derivative_filter is not None and not checks.is_traced(derivative_filter):
            checks.positive(np.asarray(self.derivative_filter).min(), "derivative_filter")
        if not isinstance(limits, tuple | list) or len(limits) != 2:
            raise InputError(f"A PID's limits must be (low, high), with None for an open side, not {limits!r:.80}.")
        self.low, self.high = (
            checks.stored(np.full(len(self.drives), free)) if checks.is_open(side, free) else per_loop(side, "limits")
            for side, free in zip(limits, (-np.inf, np.inf), strict=True)
        )
        if not checks.is_traced(limits) and np.any(np.asarray(self.low) >= np.asarray(self.high)):
            raise InputError(f"A PID's limits must be (low, high) with low < high, not {limits!r}.")

    def init(self) -> _PIDState:
        return _PIDState(jnp.zeros(len(self.drives)), jnp.zeros(len(self.drives)))

    def step(
        self, state: _PIDState, y: Array, setpoint: Array, feedforward: Array, dt: float
    ) -> tuple[_PIDState, Array]:
        missing = jnp.isnan(y)
        error = jnp.where(missing, state.smoothed_error, setpoint - y)
        bandwidth = 0.5 / dt if self.derivative_filter is None else jnp.minimum(self.derivative_filter, 1 / dt)
        slope = bandwidth * (error - state.smoothed_error)
        wanted = feedforward + self.kp * error + state.integral + self.kd * slope
        push = self.ki * error
        frozen = missing | ((wanted > self.high) & (push > 0)) | ((wanted < self.low) & (push < 0))
        state = _PIDState(state.integral + jnp.where(frozen, 0, dt * push), state.smoothed_error + dt * slope)
        return state, jnp.clip(wanted, self.low, self.high)


@dataclasses.dataclass(frozen=True)
class _FirstStep:
    dt: float

    def __call__(self, controller: Controller, y: Array, setpoint: Array, feedforward: Array) -> Any:
        return controller.step(controller.init(), y, setpoint, feedforward, self.dt)


def control_law(controller: Controller | None, dt: float) -> Frozen | None:
    """The first step of a user's own controller, frozen, as a function of (controller, y, setpoint, feedforward)."""
    if controller is None or type(controller) is PID:
        return None
    sensed = np.zeros(len(controller.measures))
    return freeze(_FirstStep(dt), (controller, sensed, sensed, np.zeros(len(controller.drives))))
