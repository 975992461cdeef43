"""Telling a Jacobian's true entries from what rounding leaves where terms cancel.

Size cannot tell them apart, since any entry is tiny in some units. But a true entry keeps its first digit when the
sums are rounded differently, and residue does not. There are two kinds of residue, and a test for each.

1. The terms of the derivative cancel, as in 0.1 x + 0.2 x - 0.3 x. Tangents of another length are rounded differently.
2. A factor of the derivative cancels, as a heat balance does at rest. When the plant's numbers are nudged one way
   and then the other, the entry passes straight through zero. At a kink it changes too, but not like that.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfdd.model.analysis.linearise import Linear, linearise_at, operating_inputs
from jaxfdd.model.plant import Plant

# Lengths of tangents. None is a power of two, which would be rounded just as a length of one is.
_STEPS = (0.77, 0.93, 1.13, 1.37, 1.61, 1.83)
_NUDGES = 3  # More than one, since a random direction may barely move the factor that cancels.
# The share of an entry that rounding may move, and the share of a nudge's effect that may be left at rest.
_UNSTEADY, _LEFT_AT_REST = 0.1, 0.05


def jacobian_rounding() -> float:
    """The error in a Jacobian's entries of order one. Float32 has too few digits to be generous with."""
    return 100 * float(np.finfo(np.float64).eps) if jnp.result_type(float) == np.float64 else 5e-7


def linearise_without_residue(
    plant: Plant,
) -> tuple[
    Float[np.ndarray, "states states"],
    Float[np.ndarray, "outputs states"],
    Float[np.ndarray, "states states"],
    Float[np.ndarray, "outputs outputs"],
]:
    """The F, H, Q and R of `linearise` in NumPy float64, with zeros for the entries that are only rounding."""
    # At the current precision: JAX cannot trace a function that holds NumPy constants at two precisions.
    precision = jnp.result_type(float)
    leaves, structure = jax.tree.flatten((plant, operating_inputs(plant)))
    leaves = [np.asarray(leaf, np.float64) for leaf in leaves]

    def model(numbers: list[np.ndarray], step: float = 1.0) -> Linear:
        point = jax.tree.unflatten(structure, [np.asarray(leaf, precision) for leaf in numbers])
        return jax.device_get(linearise_at(*point, np.asarray(step, precision)))

    def slopes(linear: Linear) -> np.ndarray:
        return np.vstack([linear.F, linear.H]).astype(np.float64)

    given, random = model(leaves), np.random.default_rng(0)
    entries = slopes(given)
    with np.errstate(invalid="ignore", over="ignore"):
        rounded = [entries, *(slopes(model(leaves, step)) for step in _STEPS)]
        residue = np.ptp(rounded, axis=0) > _UNSTEADY * np.abs(entries)
        for _ in range(_NUDGES):
            nudges = [100 * jacobian_rounding() * leaf * random.normal(size=leaf.shape) for leaf in leaves]
            up, down = (
                slopes(model([leaf + sign * nudge for leaf, nudge in zip(leaves, nudges, strict=True)]))
                for sign in (1, -1)
            )
            residue |= np.abs(entries) + np.abs(up + down) < _LEFT_AT_REST * np.abs(up - down)
    F, H = np.split(np.where(residue, 0, entries), [len(plant.states)])
    return F, H, np.asarray(given.Q, np.float64), np.asarray(given.R, np.float64)
