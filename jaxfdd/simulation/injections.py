"""Faults as they really happen in a simulation: their shape in time, and the declared fault that each stands for."""

import dataclasses
import warnings
from typing import Any

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.core.structure import parameter_value, site_of
from jaxfdd.model.fault_kinds import NAMED_BY_KIND, STUCK_SENSOR, kind_of, kinds_on
from jaxfdd.model.faults import FAULT_TYPES, ActuatorFault, Fault, SensorFault
from jaxfdd.model.plant import Plant


@dataclasses.dataclass(frozen=True)
class Uniform:
    """A number that each run draws anew, from a uniform distribution: one of an injection, or a scenario's signal.

    Args:
        low: the least value.
        high: the greatest value.
        either_sign: whether the draw is negated in half of the runs.

    Examples:
        >>> fdd.Step("sensor:level", fdd.Uniform(0.02, 0.1, either_sign=True), onset=fdd.Uniform(50, 100)).onset
        Uniform(low=50, high=100, either_sign=False)
    """

    low: float
    high: float
    either_sign: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if checks.scalar(self.low, "low") > checks.scalar(self.high, "high"):
            raise InputError(f"Uniform needs low ≤ high, not {self.low:g} and {self.high:g}.")


Drawn = float | Uniform


def _least(number: Drawn) -> float:
    if not isinstance(number, Uniform):
        return number
    return min(number.low, -number.high) if number.either_sign else number.low


def check_time(time: Drawn | None, what: str, *, or_zero: bool = False) -> None:
    """Refuse an onset or a duration that is given, and is not positive in every run."""
    if time is not None:
        checks.positive(_least(time), what, or_zero=or_zero)


@dataclasses.dataclass(frozen=True)
class Injection:
    """What all shapes share. Any number but a period and a duty may be a `Uniform`.

    Args:
        fault: a declared fault's name, or "category:target" for an additive one that the plant does not list.
        onset: when it starts; by default at the scenario's `onset`. It acts from the first row at or after that.
        duration: how long it lasts; by default, to the end.
    """

    fault: str
    onset: Drawn | None = dataclasses.field(default=None, kw_only=True)
    duration: Drawn | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_time(self.onset, f"The onset of {self.fault}", or_zero=True)
        check_time(self.duration, f"The duration of {self.fault}")


@dataclasses.dataclass(frozen=True)
class Step(Injection):
    """An abrupt fault of constant size. Each of its numbers may be a `Uniform`.

    Args:
        fault: a declared fault's name, or "category:target" for an additive one that the plant does not list.
        size: the fault's value. By default it is drawn from 0.5 to 1.5 times the declared size, of either sign and
            within the fault's `bounds`. A parameter that is zero when healthy, such as a leak, is then only raised. An
            actuator that is declared to stick does so `size` from where it was, and by default there.
        onset: when it starts; by default at the scenario's `onset`. It acts from the first row at or after that.
        duration: how long it lasts; by default, to the end.

    Examples:
        >>> fdd.Step("sensor:level", 0.05, onset=60)
        Step(fault='sensor:level', onset=60, duration=None, size=0.05)
    """

    size: Drawn | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size is not None:
            checks.scalar(_least(self.size), f"The size of {self.fault}")


@dataclasses.dataclass(frozen=True)
class Ramp(Injection):
    """An incipient fault, which drifts from zero. Each of its numbers may be a `Uniform`.

    It grows between rows too, and stops at the fault's `bounds`.

    Args:
        fault: a declared fault's name, or "category:target" for an additive one that the plant does not list.
        rate: its change per unit of time.
        onset: when it starts; by default at the scenario's `onset`. It acts from the first row at or after that.
        duration: how long it lasts; by default, to the end.
    """

    rate: Drawn

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.scalar(_least(self.rate), f"The rate of {self.fault}")


@dataclasses.dataclass(frozen=True)
class Intermittent(Step):
    """A `Step` that comes and goes. Each period starts with the fault on.

    Args:
        fault: a declared fault's name, or "category:target" for an additive one that the plant does not list.
        size: its value while it is on, with the same default as in `Step`.
        onset: when it first comes; by default at the scenario's `onset`.
        duration: how long it keeps coming; by default, to the end.
        period: the time from one start to the next.
        duty: the share of each period that it is on, above 0 and at most 1.
    """

    period: float = dataclasses.field(kw_only=True)
    duty: float = dataclasses.field(default=0.5, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self.period, f"The period of {self.fault}")
        if checks.positive(self.duty, f"The duty of {self.fault}") > 1:
            raise InputError(f"duty is the share of the period that {self.fault} is on: at most 1.")


@dataclasses.dataclass(frozen=True)
class Stuck(Injection):
    """A sensor that repeats one reading, or an actuator that stands still.

    Args:
        fault: the name of a fault of that sensor or actuator, or "stuck:target". It need not be declared.
        onset: when it starts; by default at the scenario's `onset`. It acts from the first row at or after that.
        duration: how long it lasts; by default, to the end.
        at: the reading or the position that it jumps to; by default it stays where it is. A sensor reads
            exactly this, whatever its `resolution` and `saturation`.
    """

    at: Drawn | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.at is not None:
            checks.scalar(_least(self.at), f"The position of {self.fault}")


@dataclasses.dataclass(frozen=True)
class Dropout(Injection):
    """A sensor that gives no reading, so that the log holds NaN.

    Args:
        fault: the name of a fault of that sensor, or "sensor:target". It need not be declared.
        onset: when it starts; by default at the scenario's `onset`. It acts from the first row at or after that.
        duration: how long it lasts; by default, to the end.
    """


def injected_fault(plant: Plant, injection: Injection) -> Fault:
    """The declared fault that `injection` names, or a new one for a target that the plant does not list."""
    if not isinstance(injection, Injection):
        raise InputError(f"Injected faults must be like Step('sensor:level', 0.05, onset=60), not {injection!r:.80}.")
    prefix, _, target = str(injection.fault).partition(":")
    if injection.fault in plant.fault_names or prefix not in (*FAULT_TYPES, *NAMED_BY_KIND):
        fault = plant.fault(injection.fault)
    else:
        fault = FAULT_TYPES[prefix](target, 1.0) if prefix in FAULT_TYPES else _of_kind(plant, prefix, target)
        site_of(plant, fault)
        if isinstance(injection, Step) and injection.size is None and fault.is_shift:
            raise InputError(f"The plant does not declare {injection.fault}, so give the size to inject.")
    if isinstance(injection, Stuck) and not kind_of(fault).sticks and fault.category in ("sensor", "actuator"):
        # A sensor that is not declared to stick counts as the fault that it was named by.
        sticking = _of_kind(plant, STUCK_SENSOR.name, fault.target)
        if fault.category == "actuator" or sticking.name in plant.fault_names:
            fault = sticking
    _check_shape(injection, fault)
    return fault


def _of_kind(plant: Plant, kind: Any, target: str) -> Fault:
    """The declared fault of that kind on a signal, or a new one."""
    if declared := [fault for fault in plant.faults if (fault.kind, fault.target) == (kind, target)]:
        return declared[0]
    if target in plant.inputs and kind in kinds_on(ActuatorFault.category):
        return ActuatorFault(target, 1.0, kind=kind)
    return SensorFault(target, kind=kind)


def _check_shape(injection: Injection, fault: Fault) -> None:
    name = injection.fault
    kind = kind_of(fault)
    if not kind.can_be_injected:
        raise InputError(f"{fault.name} is known only from logs, so it cannot be injected. Diagnose such logs instead.")
    if isinstance(injection, Stuck) and fault.category not in ("sensor", "actuator"):
        raise InputError(f"Only a sensor or an actuator can be stuck, and {name} is neither.")
    if isinstance(injection, Dropout) and fault.category != "sensor":
        raise InputError(f"Only a sensor can drop out, and {name} is not one.")
    if isinstance(injection, Ramp) and kind.sticks:
        raise InputError(f"{name} cannot come as a ramp. Inject it with Stuck.")
    if isinstance(injection, Step) and injection.size is not None and not kind.has_size:
        warnings.warn(
            f"{name} has no size, so the sensor repeats its last reading. For another, use Stuck({name!r}, at=...).",
            stacklevel=2,
        )
    if isinstance(injection, Ramp) and not _can_move(injection.rate, fault):
        warnings.warn(
            f"The bounds of {name} leave no room in the direction of its ramp, so it stays at zero. Change the sign of "
            "the rate, or the bounds.",
            stacklevel=2,
        )
    if isinstance(injection, Step) and injection.size is not None and _least(injection.size) < kind.least_size:
        raise InputError(
            f"{name} multiplies the {kind.name} by 1 + size, so its size cannot be below {kind.least_size:g}."
        )


def _can_move(rate: Drawn, fault: Fault) -> bool:
    """Whether the bounds let a ramp leave zero in some run. One with no rate is not meant to."""
    low, high = map(float, fault.range)
    least = _least(rate)
    most = max(rate.high, -rate.low if rate.either_sign else rate.high) if isinstance(rate, Uniform) else rate
    return least == most == 0 or (most > 0 and high > 0) or (least < 0 and low < 0)


def reach(plant: Plant, fault: Fault) -> dict[int, float]:
    """The signs with which `fault` is injected by default, and how large it can be with each."""
    kind = kind_of(fault)
    low, high = map(float, fault.range)
    if kind.spoils_readings and high > 0:
        return {1: high if kind.has_size else 1.0}
    if fault.bounds is None and fault.category == "parameter" and parameter_value(plant, fault.target) == 0:
        low = 0.0
    room = {1: high, -1: -max(low, kind.least_size)}
    needed = min(0.5 * float(fault.size), max(room.values()))
    return {sign: most for sign, most in room.items() if most >= needed}


def around(plant: Plant, fault: Fault, *, rate: bool = False) -> Uniform:
    """The default draw for the size of `fault`, or for its `rate`."""
    room, typical = reach(plant, fault), float(fault.rate if rate and fault.rate is not None else fault.size)
    high = 1.5 * typical if rate else min(1.5 * typical, *room.values())
    low = 0.5 * min(typical, high)
    return Uniform(low, high, either_sign=len(room) > 1) if 1 in room else Uniform(-high, -low)
