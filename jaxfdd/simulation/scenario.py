"""Scenarios: what the real plant does in a simulation."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Matrix, Vector
from jaxfdd.model.core.equations import Params
from jaxfdd.simulation.controllers import Controller
from jaxfdd.simulation.injections import Drawn, Injection, check_time
from jaxfdd.simulation.signals import Signal

_DEFAULT_ROWS = 1000
_MOST_ROWS = 1_000_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """How a plant is operated, what goes wrong, and how the truth differs from the model.

    A *signal* is a number, a schedule `{time: value from then on}`, or a function of time written with `jax.numpy`.
    The number, or a value in the schedule, may be a `Uniform`, which each run draws once. A signal is held over a row.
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
        params: the real plant's parameters, where they differ from the model's. One that is a single number may be
            any signal; before a schedule's first time it has the model's value.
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
        for what in ("inputs", "setpoints", "params"):
            object.__setattr__(self, what, checks.by_name(getattr(self, what), what))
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


def operation_of(scenario: Scenario) -> Scenario:
    """Only how the plant is operated: what a forecaster can know of a run without being told what goes wrong."""
    return Scenario(inputs=scenario.inputs, controller=scenario.controller, setpoints=scenario.setpoints)


def given_scenario(scenario: object) -> Scenario:
    """The argument `scenario` of a public function. None stands for the default."""
    if not isinstance(scenario, Scenario | None):
        raise InputError(f"scenario must be a Scenario, not {scenario!r:.80}.")
    return Scenario() if scenario is None else scenario


def default_onset(scenario: Scenario, dt: float) -> Drawn:
    """The onset of injections that have none of their own."""
    return (scenario.rows(dt) - 1) // 2 * dt if scenario.onset is None else scenario.onset


def onset_of(injection: Injection, scenario: Scenario, dt: float) -> Drawn:
    """When an injection starts in this scenario."""
    return default_onset(scenario, dt) if injection.onset is None else injection.onset


def as_tuple(injections: Any) -> tuple[Any, ...]:
    """Several injections as a tuple; anything else as a tuple of one."""
    return tuple(injections) if isinstance(injections, list | tuple) else (injections,)
