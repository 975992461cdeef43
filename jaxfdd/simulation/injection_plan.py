"""Injections as arrays: how each run draws their numbers, and what they do at a row."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxfdd.model import checks
from jaxfdd.model.core.structure import site_of
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.faults import Fault
from jaxfdd.model.layout import carried_from
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import AnyArray, Scalar
from jaxfdd.numerics.linalg import eps_of
from jaxfdd.simulation.injections import Drawn, Dropout, Injection, Intermittent, Stuck, Uniform, around, injected_fault


class Plan(NamedTuple):
    """Injections as arrays with a row each, so that all the cases of a campaign share one compiled program.

    `ranges` holds (low, high, either sign) for the size, the rate, the onset and the duration.
    """

    ranges: Float[Array, "injections 4 3"]
    period: Float[Array, " injections"]
    duty: Float[Array, " injections"]
    # One-hot over the simulated fault states; all zero in a row that is padding.
    site: Float[Array, "injections faults"]
    stuck: Bool[Array, "injections outputs"]  # One-hot over the outputs.
    dropped: Bool[Array, "injections outputs"]
    bounds: Float[Array, "injections 2"]  # Low and high, at which a ramp stops.
    in_place: Bool[Array, " injections"]  # Whether a stuck actuator's size counts from where it was.
    reading: Float[Array, "injections 3"]  # The range of the value that a sensor sticks at.
    has_reading: Bool[Array, " injections"]  # Without one, a stuck sensor repeats its last.


class Drawing(NamedTuple):
    """One run's numbers for each injection."""

    size: Float[Array, "*#runs injections"]
    rate: Float[Array, "*#runs injections"]
    onset: Float[Array, "*#runs injections"]
    duration: Float[Array, "*#runs injections"]
    reading: Float[Array, "*#runs injections"]


class Effect(NamedTuple):
    """What the injections do at one row."""

    carried: Float[Array, " carried"]  # The fault levels, then their slopes.
    stuck: Bool[Array, " outputs"]
    dropped: Bool[Array, " outputs"]
    on: Bool[Array, " faults"]  # For each fault.
    in_place: Bool[Array, " faults"]
    reading: Float[Array, " outputs"]  # Of each sensor that is stuck at a value.
    has_reading: Bool[Array, " outputs"]


def make_plan(plant: Plant, injections: Sequence[Injection], sites: Sequence[str], rows: int, onset: Drawn) -> Plan:
    """The plan for `injections`, padded to `rows` rows. `sites` names the simulated fault states."""
    ranges = np.zeros((rows, 4, 3))
    period = np.ones(rows)
    duty = np.full(rows, 2.0)
    site = np.zeros((rows, len(sites)))
    stuck, dropped = np.zeros((2, rows, len(plant.outputs)), bool)
    bounds = np.zeros((rows, 2))
    in_place, has_reading = np.zeros((2, rows), bool)
    reading = np.zeros((rows, 3))
    for row, injection in enumerate(injections):
        fault = injected_fault(plant, injection)
        site[row, sites.index(fault.name)] = 1
        bounds[row] = fault.range
        start = onset if injection.onset is None else injection.onset
        rate = getattr(injection, "rate", 0.0)
        numbers = (_size(plant, injection, fault), rate, start, injection.duration or math.inf)
        ranges[row] = [range_of(number) for number in numbers]
        if isinstance(injection, Intermittent) and injection.duty < 1:
            period[row] = injection.period
            duty[row] = injection.duty

        at = getattr(injection, "at", None)
        sticks = isinstance(injection, Stuck) or kind_of(fault).sticks
        if isinstance(injection, Dropout):
            dropped[row, site_of(plant, fault).target] = True
        elif sticks and fault.category == "actuator":
            in_place[row] = at is None
        elif sticks:
            stuck[row, site_of(plant, fault).target] = True
            if at is not None:
                reading[row] = range_of(at)
                has_reading[row] = True
    return Plan(
        ranges=checks.stored(ranges),
        period=checks.stored(period),
        duty=checks.stored(duty),
        site=checks.stored(site),
        stuck=jax.device_put(stuck),
        dropped=jax.device_put(dropped),
        bounds=checks.stored(bounds),
        in_place=jax.device_put(in_place),
        reading=checks.stored(reading),
        has_reading=jax.device_put(has_reading),
    )


def _size(plant: Plant, injection: Injection, fault: Fault) -> Drawn:
    """The value of the `fault` from its onset on. That of a stuck actuator is where it stands."""
    kind = kind_of(fault)
    size = getattr(injection, "size", 0.0)
    if isinstance(injection, Dropout) or not kind.sticks:
        return around(plant, fault) if size is None else size
    if not kind.has_size:
        return 1.0
    at = getattr(injection, "at", None)
    return (size or 0.0) if at is None else at


def range_of(number: Any) -> tuple[float, float, bool]:
    """The (low, high, either sign) of a `Uniform`, or of a plain number."""
    if isinstance(number, Uniform):
        return number.low, number.high, number.either_sign
    return number, number, False


def draw(plan: Plan, key: PRNGKeyArray) -> Drawing:
    """One run's sizes and times. Each injection has its own key, so padding changes nothing."""
    shares = jax.vmap(lambda row: jax.random.uniform(jax.random.fold_in(key, row), (2, 4)))(jnp.arange(len(plan.duty)))
    # A stuck sensor has no size to draw, so its reading takes those random numbers.
    shares = jnp.concatenate([shares, shares[..., :1]], axis=-1)
    ranges = jnp.concatenate([plan.ranges, plan.reading[:, None]], axis=1)
    low, high, either_sign = jnp.moveaxis(ranges, -1, 0)
    return Drawing(*drawn_from(low, high, either_sign, shares[:, 0], shares[:, 1]).T)


def drawn_from(
    low: Float[Array, "*shape"],
    high: Float[Array, "*shape"],
    either_sign: Float[Array, "*shape"],
    share: Float[Array, "*shape"],
    coin: Float[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """A draw from each range, given two uniform numbers for it."""
    # The choice stands between the product and the sum, so that no engine fuses them and rounds a draw differently.
    values = low + jnp.where(low == high, 0, share * (high - low))
    return jnp.where((either_sign > 0) & (coin < 0.5), -values, values)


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
    at_value = (on & plan.has_reading)[:, None] & plan.stuck
    reading = jnp.zeros(len(stuck))
    for sensors, value in zip(at_value, drawing.reading, strict=True):  # The last one listed prevails.
        reading = jnp.where(sensors, value, reading)
    has_reading = jnp.any(at_value, axis=0)
    return Effect(carried_from(levels, slopes), stuck, dropped, acting, in_place, reading, has_reading)
