"""A plant whose healthy state includes faults that its user has accepted as the new normal.

A *baseline* holds their sizes by name. On each target its gains act first, and then its offsets. The declared faults
act on the plant that results, so their sizes count from the baseline.
"""

import math
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model import checks
from jaxfdd.model.core.equations import Equations, Params, Wrapping
from jaxfdd.model.core.structure import function_of, layout_with, roles_of
from jaxfdd.model.fault_kinds import GAIN, NOISE, kind_of
from jaxfdd.model.faults import Fault
from jaxfdd.model.plant import Plant, derived
from jaxfdd.numerics.arrays import Scalar

Baseline = Mapping[str, float]


class _AtFixedSizes(Wrapping):
    equations: Equations
    sizes: Float[Array, " faults"]

    def __call__(
        self, x: Float[Array, " states"], u: Float[Array, " inputs"], p: Params, t: Scalar
    ) -> Float[Array, " results"]:
        return self.equations.physical(x, self.sizes, u, p, t)


def can_be_normal(plant: Plant, fault: Fault) -> bool:
    """Whether a healthy plant could be declared that behaves as `plant` does with this fault."""
    # R has no say in the noise that a sensor reports of itself.
    return fault.is_shift or (kind_of(fault) is NOISE and fault.target not in plant.accuracy)


def at_baseline(plant: Plant, baseline: Baseline) -> Plant:
    """`plant`, healthy at these sizes of its faults."""
    accepted = [fault for fault in plant.faults if fault.name in baseline]
    shifts = sorted((fault for fault in accepted if fault.is_shift), key=lambda fault: kind_of(fault).is_offset)
    layout = layout_with(plant, shifts)
    sizes = checks.stored(np.array([baseline[fault.name] for fault in shifts]))
    functions = {
        role: _AtFixedSizes(Equations(function_of(plant, role), role, layout), sizes) for role in roles_of(plant)
    }

    noise_factors = np.ones(len(plant.outputs))
    for fault in accepted:
        if kind_of(fault) is NOISE:
            noise_factors[plant.outputs.index(fault.target)] *= 1 + baseline[fault.name]
    noise = np.asarray(plant.R) * np.outer(noise_factors, noise_factors)

    faults = [_with_bounds_from(fault, baseline.get(fault.name, 0.0)) for fault in plant.faults]
    return derived(plant, R=noise, faults=faults, **functions)


def _with_bounds_from(fault: Fault, size: float) -> Fault:
    """A pump that could only lose flow can, once a loss is normal, also win that much back."""
    if size == 0 or fault.bounds is None:
        return fault
    ends = np.array(fault.range, float) - size
    if not kind_of(fault).is_offset and size != -1:
        ends = np.sort(ends / (1 + size))
    # Rounding must not put health out of bounds.
    ends = np.array([min(ends[0], 0), max(ends[1], 0)])
    bounds = tuple(checks.stored(end) if np.isfinite(end) else None for end in ends)
    return eqx.tree_at(lambda own: own.bounds, fault, bounds)


def extended(plant: Plant, baseline: Baseline, sizes: Mapping[str, float]) -> dict[str, float]:
    """The one baseline that acts as `baseline` does with faults of these `sizes` on top of it."""
    merged = dict(baseline)
    faults = [fault for fault in plant.faults if fault.name in sizes]
    # Faults on what goes into the equations act before the baseline does, and the others after it. Each is merged
    # when it is the nearest to the baseline.
    acting_before = [fault for fault in faults if fault.category in ("actuator", "parameter")]
    acting_after = [fault for fault in faults if fault.category not in ("actuator", "parameter")]

    def merged_on_target_of(fault: Fault) -> list[Fault]:
        place = fault.category, fault.target
        return [other for other in plant.faults if other.name in merged and (other.category, other.target) == place]

    def merge(fault: Fault, size: float) -> None:
        earlier = merged.get(fault.name, 0.0)
        merged[fault.name] = earlier + size if kind_of(fault).is_offset else (1 + earlier) * (1 + size) - 1

    for fault in reversed(acting_before):
        size = sizes[fault.name]
        if kind_of(fault).is_offset:
            size *= math.prod(1 + merged[other.name] for other in merged_on_target_of(fault) if kind_of(other) is GAIN)
        merge(fault, size)
    for fault in acting_after:
        for other in merged_on_target_of(fault):
            if kind_of(fault) is GAIN and kind_of(other).is_offset:
                merged[other.name] *= 1 + sizes[fault.name]
        merge(fault, sizes[fault.name])
    return merged
