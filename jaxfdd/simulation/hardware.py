"""What lies between a simulated plant and its log, if actuators are delayed or stick, or sensors grow noisy."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.model.core.structure import layout_of
from jaxfdd.model.fault_kinds import NOISE, STUCK_ACTUATOR, FaultKind, kind_of
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals.delays import Past, Switch, ahead, arriving, no_past, noted, of_delayed
from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.simulation.injection_plan import Effect


class Actuators(NamedTuple):
    """What the actuators remember. Each part is None on a plant that does not need it."""

    past: Past | None
    free: Float[Array, " inputs"] | None  # Where each last stood before it stuck.
    stuck: Bool[Array, " inputs"] | None  # Those that are stuck whatever is injected, as in a forecast.


class Actuation(NamedTuple):
    """What reaches the plant in one row."""

    actuators: Actuators
    u: Float[Array, " inputs"]  # At the row.
    ahead: tuple[Float[Array, " inputs"], Switch | None]  # Until the next.
    carried: Float[Array, " carried"]  # The faults, as the equations take them.
    sizes: Float[Array, " faults"]  # The faults, as they are reported.


def _places(plant: Plant, kind: FaultKind) -> list[tuple[int, int]]:
    """The number and the target of each such fault that is appended."""
    sites = enumerate(layout_of(plant).sites)
    return [(i, site.target) for i, site in sites if kind_of(site) is kind]


def idle_actuators(plant: Plant, stuck: Bool[Array, " inputs"] | None = None) -> Actuators:
    """The actuators before the first row."""
    sticking = stuck is not None or _places(plant, STUCK_ACTUATOR)
    return Actuators(no_past(plant), jnp.zeros(len(plant.inputs)) if sticking else None, stuck)


def actuate(
    plant: Plant,
    last: Actuators,
    faults: Effect,
    command: Float[Array, " inputs"],
    started: Flag,
    spans: tuple[Scalar | float, ...],
) -> Actuation:
    """Pass a row's `command` on. `spans` are the gaps before and after the row."""
    past, sizes = noted(plant, last.past, command, spans[0]), layout_of(plant).levels_of(faults.carried)
    u, (later, switch) = arriving(plant, past, command), ahead(plant, past, command, spans[1])
    if last.free is None:
        return Actuation(last._replace(past=past), u, (later, switch), faults.carried, sizes)
    carried, free = faults.carried, jnp.where(started, last.free, u)
    stuck, position = jnp.zeros(len(u), bool) if last.stuck is None else last.stuck, free
    for i, target in _places(plant, STUCK_ACTUATOR):
        hit, at = (
            faults.on[i] & (np.arange(len(u)) == target),
            sizes[i] + jnp.where(faults.in_place[i], free[target], 0),
        )
        stuck, position = stuck | hit, jnp.where(hit, at, position)
        sizes, carried = sizes.at[i].set(jnp.where(faults.on[i], at - u[target], 0)), carried.at[i].set(0)
    if switch is not None:
        switch = switch._replace(before=jnp.where(of_delayed(plant, stuck), of_delayed(plant, position), switch.before))
    now = Actuators(past, jnp.where(stuck, free, u), last.stuck)
    return Actuation(now, jnp.where(stuck, position, u), (jnp.where(stuck, position, later), switch), carried, sizes)


def has_noise_faults(plant: Plant) -> bool:
    """Whether a fault in some sensor's noise is appended."""
    return bool(_places(plant, NOISE))


def noise_factors(plant: Plant, faults: Effect) -> Float[Array, " outputs"] | float:
    """The factor on the standard deviation of each sensor's noise."""
    factors: Array | float = 1.0
    for i, target in _places(plant, NOISE):
        factors *= jnp.where(np.arange(len(plant.outputs)) == target, jnp.maximum(1 + faults.carried[i], 0), 1)
    return factors
