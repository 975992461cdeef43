"""Controllers that close the loop in a simulation."""

import abc
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Vector
from jaxfdd.numerics.frozen import Frozen, freeze


class Controller(eqx.Module):
    """The base of control laws, which close the loop in a simulation. Subclass it with `init` and `step`.

    It is an Equinox module, so its settings are fields. It acts once per row, on the noisy and faulty readings.

    Attributes:
        measures: the names of the outputs that it reads, as a tuple.
        drives: the names of the inputs that it sets, as a tuple.

    Examples:
        A thermostat, which needs no state:

        >>> class OnOff(fdd.Controller):
        ...     measures = ("temperature",)
        ...     drives = ("heater",)
        ...     def init(self):
        ...         return None
        ...     def step(self, state, y, setpoint, feedforward, dt):
        ...         return state, jnp.where(y < setpoint, 1.0, 0.0)
        >>> scenario = fdd.Scenario(controller=OnOff(), setpoints={"temperature": 20.0})
        >>> scenario.controller.drives
        ('heater',)
    """

    measures: eqx.AbstractVar[tuple[str, ...]]
    drives: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def init(self) -> PyTree[Array]:
        """Start a run.

        Returns:
            The controller's state at the first row: any pytree of arrays with fixed shapes, or None.
        """

    @abc.abstractmethod
    def step(
        self,
        state: PyTree[Array],
        y: Float[Array, " measures"],
        setpoint: Float[Array, " measures"],
        feedforward: Float[Array, " drives"],
        dt: float,
    ) -> tuple[PyTree[Array], Float[Array, " drives"]]:
        """Act on one row. It must be a pure function that JAX can trace.

        Args:
            state: from `init`, or from the last step.
            y: the readings, in the order of `measures`. NaN means not measured.
            setpoint: their set-points, in the same order.
            feedforward: the scenario's open-loop inputs, in the order of `drives`.
            dt: the time until the next row.

        Returns:
            The next state, and the command in the order of `drives`.
        """


class _PIDState(NamedTuple):
    integral: Float[Array, " loops"]
    smoothed_error: Float[Array, " loops"]


class PID(Controller):
    """Independent PID loops, each from one output to one input, in parallel form.

    ```text
    u = clip(feedforward + kp e + ∫ ki e dt + kd d),   e = setpoint - y,   d = N s / (s + N) e
    ```

    The integral stops while it would push further into a limit, which is anti-windup by conditional integration
    (Åström and Hägglund, 1995), and while the measurement is missing. Each setting is one number for all loops, or one
    per loop: in order, or as a dict by input.

    Args:
        measures: the output of each loop.
        drives: the input of each loop.
        kp: the proportional gain, in input units per output unit.
        ki: the integral gain, which is `kp` over the integral time.
        kd: the derivative gain, which is `kp` times the derivative time.
        derivative_filter: N, in radians per unit of time; by default 0.5 / dt. At most 1 / dt is used, which
            is a plain difference.
        limits: the `(low, high)` saturation of the command. None leaves a side open.

    Attributes:
        kp: the proportional gains, `[loops]`.
        ki: the integral gains, `[loops]`.
        kd: the derivative gains, `[loops]`.

    Examples:
        >>> loops = fdd.PID(["L1", "L2"], ["pump1", "pump2"], kp=2.0, ki=[0.1, 0.2], limits=(0, None))
        >>> print(loops.kp, loops.ki)
        [2. 2.] [0.1 0.2]
    """

    measures: tuple[str, ...] = eqx.field(static=True)
    drives: tuple[str, ...] = eqx.field(static=True)
    kp: Float[Array, " loops"]
    ki: Float[Array, " loops"]
    kd: Float[Array, " loops"]
    derivative_filter: Float[Array, " loops"] | None
    low: Float[Array, " loops"]
    high: Float[Array, " loops"]

    def __init__(
        self,
        measures: str | Iterable[str],
        drives: str | Iterable[str],
        *,
        kp: Vector,
        ki: Vector = 0.0,
        kd: Vector = 0.0,
        derivative_filter: Vector | None = None,
        limits: Sequence[Vector | None] = (None, None),
    ) -> None:
        self.measures, self.drives = checks.ordered_names(measures, "measures"), checks.ordered_names(drives, "drives")
        if len(self.measures) != len(self.drives):
            raise InputError("A PID pairs each output in `measures` with one input in `drives`: give as many of each.")

        def per_loop(value: Any, what: str) -> Float[Array, " loops"]:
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
        self,
        state: _PIDState,
        y: Float[Array, " loops"],
        setpoint: Float[Array, " loops"],
        feedforward: Float[Array, " loops"],
        dt: float,
    ) -> tuple[_PIDState, Float[Array, " loops"]]:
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

    def __call__(
        self,
        controller: Controller,
        y: Float[Array, " measures"],
        setpoint: Float[Array, " measures"],
        feedforward: Float[Array, " drives"],
    ) -> tuple[PyTree[Array], Array]:
        return controller.step(controller.init(), y, setpoint, feedforward, self.dt)


def control_law(controller: Controller | None, dt: float) -> Frozen | None:
    """The first step of a user's own controller, frozen, as a function of (controller, y, setpoint, feedforward)."""
    if controller is None or type(controller) is PID:
        return None
    sensed = np.zeros(len(controller.measures))
    return freeze(_FirstStep(dt), (controller, sensed, sensed, np.zeros(len(controller.drives))))
