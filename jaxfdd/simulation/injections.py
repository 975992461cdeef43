"""Faults as they really happen in a simulation: their shape in time, and how their numbers are drawn."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.faults import FAULT_TYPES, ActuatorFault, Fault, SensorFault
from jaxfdd.model.layout import carried_from
from jaxfdd.model.plant import Plant
from jaxfdd.model.structure import site_of
from jaxfdd.numerics.arrays import AnyArray, Scalar
from jaxfdd.numerics.linalg import eps_of


@dataclasses.dataclass(frozen=True)
class Uniform:
    """A size, rate, onset or duration that each run draws anew, from a uniform distribution.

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
    """A sensor that repeats its last reading, or an actuator that stands still.

    Args:
        fault: the name of a fault of that sensor or actuator, or "stuck:target". It need not be declared.
        onset: when it starts; by default at the scenario's `onset`. It acts from the first row at or after that.
        duration: how long it lasts; by default, to the end.
        at: the position that an actuator jumps to; by default it stays where it is. A sensor cannot have one.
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
    category, _, target = str(injection.fault).partition(":")
    if injection.fault in plant.fault_names or category not in (*FAULT_TYPES, "stuck", "noise"):
        fault = plant.fault(injection.fault)
    else:
        fault = FAULT_TYPES[category](target, 1.0) if category in FAULT_TYPES else _of_kind(plant, category, target)
        site_of(plant, fault)
        if isinstance(injection, Step) and injection.size is None and fault.is_shift:
            raise InputError(f"The plant does not declare {injection.fault}, so give the size to inject.")
    if isinstance(injection, Stuck) and fault.kind != "stuck" and fault.category in ("sensor", "actuator"):
        # A sensor that is not declared to stick counts as the fault that it was named by.
        sticking = _of_kind(plant, "stuck", fault.target)
        fault = sticking if fault.category == "actuator" or sticking.name in plant.fault_names else fault
    if fault.category == "learnt":
        raise InputError(f"{fault.name} is known only from logs, so it cannot be injected. Diagnose such logs instead.")
    _check_shape(injection, fault)
    return fault


def _of_kind(plant: Plant, kind: Any, target: str) -> Fault:
    """The declared fault of that kind on a signal, or a new one."""
    if declared := [fault for fault in plant.faults if (fault.kind, fault.target) == (kind, target)]:
        return declared[0]
    sticks = kind == "stuck" and target in plant.inputs
    return ActuatorFault(target, 1.0, kind=kind) if sticks else SensorFault(target, kind=kind)


def _check_shape(injection: Injection, fault: Fault) -> None:
    name, size = injection.fault, getattr(injection, "size", None)
    if isinstance(injection, Stuck) and fault.category not in ("sensor", "actuator"):
        raise InputError(f"Only a sensor or an actuator can be stuck, and {name} is neither.")
    if isinstance(injection, Dropout) and fault.category != "sensor":
        raise InputError(f"Only a sensor can drop out, and {name} is not one.")
    if isinstance(injection, Stuck) and injection.at is not None and fault.category == "sensor":
        raise InputError(f"{name} repeats its last reading. For a jump before that, inject a Step a row earlier too.")
    if isinstance(injection, Ramp) and fault.kind == "stuck":
        raise InputError(f"{name} cannot come as a ramp. Inject it with Stuck.")
    if fault.kind == "noise" and size is not None and _least(size) < -1:
        raise InputError(f"{name} multiplies the noise by 1 + size, so its size cannot be below -1.")


def reach(plant: Plant, fault: Fault) -> dict[int, float]:
    """The signs with which `fault` is injected by default, and how large it can be with each."""
    if fault.spoils_readings and fault.range[1] > 0:
        return {1: 1.0 if fault.kind == "stuck" else float(fault.range[1])}
    from_zero = fault.bounds is None and fault.category == "parameter" and float(plant.params[fault.target]) == 0
    room = {1: float(fault.range[1]), -1: 0.0 if from_zero else -float(fault.range[0])}
    room[-1] = min(room[-1], 1.0) if fault.kind == "noise" else room[-1]
    needed = min(0.5 * float(fault.size), max(room.values()))
    return {sign: most for sign, most in room.items() if most >= needed}


def around(plant: Plant, fault: Fault, *, rate: bool = False) -> Uniform:
    """The default draw for the size of `fault`, or for its `rate`."""
    room, typical = reach(plant, fault), float(fault.rate if rate and fault.rate is not None else fault.size)
    high = 1.5 * typical if rate else min(1.5 * typical, *room.values())
    low = 0.5 * min(typical, high)
    return Uniform(low, high, either_sign=len(room) > 1) if 1 in room else Uniform(-high, -low)


class Plan(NamedTuple):
    """Injections as arrays with a row each, so that all the cases of a campaign share one compiled program.

    `ranges` holds (low, high, either sign) for the size, the rate, the onset and the duration.
    """

    ranges: Float[Array, "injections 4 3"]
    period: Float[Array, " injections"]
    duty: Float[Array, " injections"]
    site: Float[
        Array, "injections faults"
    ]  # One-hot over the simulated fault states; all zero in a row that is padding.
    stuck: Bool[Array, "injections outputs"]  # One-hot over the outputs.
    dropped: Bool[Array, "injections outputs"]
    bounds: Float[Array, "injections 2"]  # Low and high, at which a ramp stops.
    in_place: Bool[Array, " injections"]  # Whether a stuck actuator's size counts from where it was.


class Drawing(NamedTuple):
    """One run's numbers for each injection."""

    size: Float[Array, "*#runs injections"]
    rate: Float[Array, "*#runs injections"]
    onset: Float[Array, "*#runs injections"]
    duration: Float[Array, "*#runs injections"]


class Effect(NamedTuple):
    """What the injections do at one row."""

    carried: Float[Array, " carried"]  # The fault levels, then their slopes.
    stuck: Bool[Array, " outputs"]
    dropped: Bool[Array, " outputs"]
    on: Bool[Array, " faults"]  # For each fault.
    in_place: Bool[Array, " faults"]


def make_plan(plant: Plant, injections: Sequence[Injection], sites: Sequence[str], rows: int, onset: Drawn) -> Plan:
    """The plan for `injections`, padded to `rows` rows. `sites` names the simulated fault states."""
    ranges, period, duty = np.zeros((rows, 4, 3)), np.ones(rows), np.full(rows, 2.0)
    site, (stuck, dropped) = np.zeros((rows, len(sites))), np.zeros((2, rows, len(plant.outputs)), bool)
    bounds, in_place = np.zeros((rows, 2)), np.zeros(rows, bool)
    for row, injection in enumerate(injections):
        fault = injected_fault(plant, injection)
        bounds[row] = fault.range
        size = getattr(injection, "size", 0.0)
        sticks = isinstance(injection, Stuck) or (fault.kind == "stuck" and not isinstance(injection, Dropout))
        if sticks and fault.category == "actuator":
            at = getattr(injection, "at", None)
            size, in_place[row] = (size or 0.0) if at is None else at, at is None
        elif sticks and fault.kind == "stuck":
            size = 1.0
        elif size is None:
            size = around(plant, fault)
        start = onset if injection.onset is None else injection.onset
        numbers = (size, getattr(injection, "rate", 0.0), start, injection.duration or math.inf)
        ranges[row] = [dataclasses.astuple(n) if isinstance(n, Uniform) else (n, n, False) for n in numbers]
        site[row, sites.index(fault.name)] = 1
        if isinstance(injection, Intermittent) and injection.duty < 1:
            period[row], duty[row] = injection.period, injection.duty
        if fault.category == "sensor" and (sticks or isinstance(injection, Dropout)):
            (stuck if sticks else dropped)[row, site_of(plant, fault).target] = True
    arrays = map(checks.stored, (ranges, period, duty, site))
    return Plan._make([*arrays, *jax.device_put((stuck, dropped)), checks.stored(bounds), jax.device_put(in_place)])


def draw(plan: Plan, key: PRNGKeyArray) -> Drawing:
    """One run's sizes and times. Each injection has its own key, so padding changes nothing."""
    shares = jax.vmap(lambda row: jax.random.uniform(jax.random.fold_in(key, row), (2, 4)))(jnp.arange(len(plan.duty)))
    low, high, either_sign = jnp.moveaxis(plan.ranges, -1, 0)
    # The choice stands between the product and the sum, so that no engine fuses them and rounds a draw differently.
    values = low + jnp.where(low == high, 0, shares[:, 0] * (high - low))
    return Drawing(*jnp.where((either_sign > 0) & (shares[:, 1] < 0.5), -values, values).T)


def elapsed(drawing: Drawing, t: Float[AnyArray, "..."], dt: float) -> Float[Array, "*batch injections"]:
    """The time since each onset, nudged up so that rounding cannot put an onset one row late."""
    return t - drawing.onset + (1e-6 * dt + 4 * eps_of(t) * t)


def effect(plan: Plan, drawing: Drawing, t: Scalar, dt: float) -> Effect:
    """The faults in force at time `t`."""
    age = elapsed(drawing, t, dt)
    cycles = age / plan.period
    on = (age >= 0) & (age < drawing.duration) & (cycles - jnp.floor(cycles) < plan.duty)
    drift = drawing.rate * (t - drawing.onset)
    within = jnp.clip(drift, *plan.bounds.T)
    levels = jnp.where(on, drawing.size + within, 0) @ plan.site
    slopes = jnp.where(on & (drawing.rate * (drift - within) <= 0), drawing.rate, 0) @ plan.site
    stuck, dropped = (jnp.any(on[:, None] & hit, axis=0) for hit in (plan.stuck, plan.dropped))
    acting, in_place = (jnp.any(these[:, None] & (plan.site > 0), axis=0) for these in (on, on & plan.in_place))
    return Effect(carried_from(levels, slopes), stuck, dropped, acting, in_place)
