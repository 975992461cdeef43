"""The graph of what depends on what in a plant, read off its Jacobians at a few points.

One point would not do: at `x0` a product with an input or a fault of zero hides a dependence, and so does a valve that
is shut. A dependence that shows only far from `x0`, or only through a jump, is still missed.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.model import checks
from jaxfdd.model.analysis.linearise import operating_inputs
from jaxfdd.model.core.structure import layout_of
from jaxfdd.model.faults import Fault
from jaxfdd.model.plant import Plant, without_learnt
from jaxfdd.model.variants.augment import append_faults
from jaxfdd.numerics.arrays import Scalar

# How far the points lie from the operating point, relative to each value. Each is tried in both directions.
_DISTANCES = (0.01, 0.1, 0.3, 1.0)
_ROWS = 1000  # The span of time over which they are spread.
_Point = tuple[Float[np.ndarray, " states"], Float[np.ndarray, " inputs"], Float[np.ndarray, ""]]


class Dependencies(NamedTuple):
    """Entry [i, j] says whether i depends on j. States include the delay lines, and no fault is a learnt one."""

    states: Bool[np.ndarray, "states states"]  # Within one dt.
    outputs: Bool[np.ndarray, "outputs states"]
    fault_states: Bool[np.ndarray, "states faults"]  # Within one dt.
    fault_outputs: Bool[np.ndarray, "outputs faults"]  # In the same row, and not by way of a state.


def dependencies_of(plant: Plant) -> Dependencies | None:
    """The graph at the plant's own parameters, so a coefficient of zero is no link. None if they are not known.

    They are not under `vmap`, nor if they are arguments of `jit`.
    """
    if checks.is_traced(plant):
        plant = jax.lax.stop_gradient(plant)  # Under `grad` alone, this leaves plain numbers.
    if checks.is_traced(plant):
        return None
    with jax.core.eval_context():
        return _graph(without_learnt(plant))


def _graph(plant: Plant) -> Dependencies:
    augmented = append_faults(plant, plant.faults)
    layout = layout_of(augmented)
    jacobians = [_jacobians(augmented, *point) for point in _points(augmented, plant.faults)]
    dynamics = _links(np.array([F for F, _ in jacobians]))
    outputs = _links(np.array([H for _, H in jacobians]))
    # A sensor that sticks or grows noisy changes its readings, though no equation shows it.
    for place, site in enumerate(layout.sites, layout.levels.start):
        if site.category == "sensor":
            outputs[site.target, place] = True
    physical = slice(layout.physical)
    return Dependencies(
        states=dynamics[physical, physical],
        outputs=outputs[:, physical],
        fault_states=dynamics[physical, layout.levels],
        fault_outputs=outputs[:, layout.levels],
    )


def _links(jacobians: Float[np.ndarray, "points rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    """The entries that are not zero at some point, or not finite at any.

    A point outside the equations' domain makes whole rows NaN, so it does not count where another point can tell.
    """
    finite = np.isfinite(jacobians)
    return np.any(finite & (jacobians != 0), axis=0) | ~np.any(finite, axis=0)


@jax.jit
def _jacobians(
    plant: Plant, x: Float[Array, " states"], u: Float[Array, " inputs"], t: Scalar
) -> tuple[Float[Array, "states states"], Float[Array, "outputs states"]]:
    return jax.jacfwd(lambda x: (plant.advance(x, u, t), plant.observe(x, u, t)))(x)


def _points(augmented: Plant, faults: Sequence[Fault]) -> Iterator[_Point]:
    """States, inputs and times near the operating point, with every fault present. They are the same in every call."""
    random = np.random.default_rng(0)
    physical = slice(layout_of(augmented).physical)
    x0 = np.asarray(augmented.x0)[physical]
    u0 = np.nan_to_num(operating_inputs(augmented))
    deviations = np.sqrt(np.diag(augmented.P0) + np.diag(augmented.Q))[physical]
    state_scales = np.where((deviations > 0) & (deviations < 1), deviations, 1)
    sizes = np.array([float(fault.size) for fault in faults])
    low, high = np.array([fault.range for fault in faults], float).reshape(-1, 2).T
    dtype = jnp.result_type(float)
    for distance in _DISTANCES:
        for step in (distance, -distance):
            x = _moved(x0, state_scales, step * random.uniform(0.1, 1, len(x0)))
            u = _moved(u0, np.ones(len(u0)), step * random.uniform(0.1, 1, len(u0)))
            # Half way to a bound at most, since a gain of -1 would cut its links.
            levels = np.clip(step * random.uniform(0.1, 1, len(sizes)) * sizes, low / 2, high / 2)
            state = augmented.clip(np.concatenate([x, levels]))
            t = random.uniform(0, _ROWS * augmented.dt)
            yield np.asarray(state, dtype), u.astype(dtype), np.asarray(t, dtype)


def _moved(
    values: Float[np.ndarray, " values"], scales: Float[np.ndarray, " values"], steps: Float[np.ndarray, " values"]
) -> Float[np.ndarray, " values"]:
    """A value moves by a factor, so that it keeps its sign. One that is zero moves by a share of its scale."""
    return np.where(values == 0, steps * scales, values * np.exp(steps))
