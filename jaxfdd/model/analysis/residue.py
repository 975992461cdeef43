"""Telling a Jacobian's true entries from what rounding leaves where terms cancel.

Size cannot tell them apart, since any entry is tiny in some units. But a true entry keeps its first digit when the
sums are rounded differently, and residue does not. There are two kinds of residue, and a test for each.

1. The terms of the derivative cancel, as in 0.1 x + 0.2 x - 0.3 x. Tangents of another length are rounded differently.
2. A factor of the derivative cancels, as a heat balance does at rest. When the plant's numbers are nudged one way
   and then the other, the entry passes straight through zero. At a kink it changes too, but not like that.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfdd.model import checks
from jaxfdd.model.analysis.linearise import Linear, linearise_at, operating_inputs
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import AnyArray

# Lengths of tangents. None is a power of two, which would be rounded just as a length of one is.
_STEPS = (0.77, 0.93, 1.13, 1.37, 1.61, 1.83)
_NUDGES = 3  # More than one, since a random direction may barely move the factor that cancels.
# The share of an entry that rounding may move, and the share of a nudge's effect that may be left at rest.
_UNSTEADY, _LEFT_AT_REST = 0.1, 0.05


def jacobian_rounding() -> float:
    """The error in a Jacobian's entries of order one. Float32 has too few digits to be generous with."""
    return 100 * float(np.finfo(np.float64).eps) if jnp.result_type(float) == np.float64 else 5e-7


def perturbed_models(plant: Plant) -> list[Linear]:
    """`linearise`, then the same with other tangents, then with each nudge up and down. It can be traced."""
    # At the current precision: JAX cannot trace a function that holds NumPy constants at two precisions.
    precision = jnp.result_type(float)
    leaves, structure = jax.tree.flatten((plant, operating_inputs(plant)))
    leaves = [leaf if checks.is_traced(leaf) else np.asarray(leaf, np.float64) for leaf in leaves]

    def model(numbers: list[AnyArray], step: float = 1.0) -> Linear:
        point = jax.tree.unflatten(structure, [leaf.astype(precision) for leaf in numbers])
        return linearise_at(*point, np.asarray(step, precision))

    models, random = [model(leaves, step) for step in (1.0, *_STEPS)], np.random.default_rng(0)
    for _ in range(_NUDGES):
        nudges = [100 * jacobian_rounding() * leaf * random.normal(size=leaf.shape) for leaf in leaves]
        for sign in (1, -1):
            models.append(model([leaf + sign * nudge for leaf, nudge in zip(leaves, nudges, strict=True)]))
    return models


def without_residue(
    models: Sequence[Linear],
) -> tuple[
    Float[np.ndarray, "states states"],
    Float[np.ndarray, "outputs states"],
    Float[np.ndarray, "states states"],
    Float[np.ndarray, "outputs outputs"],
]:
    """The F, H, Q and R of the `perturbed_models` in NumPy float64, with zeros for entries that are only rounding."""
    slopes = [np.vstack([np.asarray(model.F), np.asarray(model.H)]).astype(np.float64) for model in models]
    given, entries = models[0], slopes[0]
    rounded, nudged = slopes[: 1 + len(_STEPS)], slopes[1 + len(_STEPS) :]
    with np.errstate(invalid="ignore", over="ignore"):
        residue = np.ptp(rounded, axis=0) > _UNSTEADY * np.abs(entries)
        for up, down in zip(nudged[::2], nudged[1::2], strict=True):
            residue |= np.abs(entries) + np.abs(up + down) < _LEFT_AT_REST * np.abs(up - down)
    F, H = np.split(np.where(residue, 0, entries), [len(given.F)])
    return F, H, np.asarray(given.Q, np.float64), np.asarray(given.R, np.float64)
