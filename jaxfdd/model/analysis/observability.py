"""Which states and constant faults leave no trace in the outputs of the linearised plant.

The textbook matrix [H; HF; HF²; …] is of no use in floating point: with a small dt its rows are nearly equal, and
its singular values depend on the units. So the question is split. For x' = x + A x + B f, y = C x + D f,

1. the plant's own unobservable subspace N comes from an orthogonal staircase on (A, C) (Paige, 1981);
2. a state and faults (x, f) are invisible exactly if A x + B f lies in N and C x + D f = 0.

The second is the null space of one matrix, whose rows and columns may be scaled freely. All in NumPy float64.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfdd.model.analysis.linearise import Linear
from jaxfdd.model.analysis.residue import jacobian_rounding, perturbed_models, without_residue
from jaxfdd.model.core.structure import layout_of
from jaxfdd.model.plant import Plant

# In balanced units, where entries are of order one: what counts as zero in a singular value, and in a direction.
_SINGULAR = 1e-10
_NEGLIGIBLE = 1e-7
# Of scaling rows and columns in turn. Norms near one are enough, so they need not converge.
_BALANCING_SWEEPS = 30


class FaultModel(NamedTuple):
    """x' = x + A x + B f + w, y = C x + D f + v, for one dt. Q and R are the variances of w and v."""

    A: Float[np.ndarray, "states states"]
    B: Float[np.ndarray, "states faults"]
    C: Float[np.ndarray, "outputs states"]
    D: Float[np.ndarray, "outputs faults"]
    Q: Float[np.ndarray, "states states"]
    R: Float[np.ndarray, "outputs outputs"]

    @property
    def finite(self) -> bool:
        """Whether the plant has derivatives at this point."""
        return all(np.isfinite(part).all() for part in self)

    @property
    def idle(self) -> Bool[np.ndarray, " faults"]:
        """For each fault, whether it has no effect at all at this point, as a gain on a zero signal has none."""
        return ~(self.B.any(axis=0) | self.D.any(axis=0))

    def only(self, *faults: int) -> "FaultModel":
        """The model with just these faults."""
        return self._replace(B=self.B[:, list(faults)], D=self.D[:, list(faults)])


def fault_model(wide: Plant) -> FaultModel:
    """The linear model, at its operating point, of a plant with a level appended for each fault."""
    return fault_model_from(perturbed_models(wide), layout_of(wide).physical)


def fault_model_from(models: Sequence[Linear], size: int) -> FaultModel:
    """The same from its `perturbed_models`, of which the first `size` states are physical. It uses only NumPy."""
    F, H, Q, R = without_residue(models)
    A = F[:size, :size] - np.eye(size)
    A[np.diag(np.abs(np.diag(A)) < jacobian_rounding() / 4)] = 0
    return FaultModel(A, F[:size, size:], H[:, :size], H[:, size:], Q[:size, :size], R)


def observable_part(model: FaultModel) -> tuple[Float[np.ndarray, " states"], Float[np.ndarray, "rank states"]]:
    """`scale` and orthonormal rows `seen`, such that `seen @ (scale * x)` is all that the outputs tell of x."""
    rate = np.abs(np.linalg.eigvals(np.abs(model.A))).max() or 1.0
    A, C = model.A / rate, model.C / np.sqrt(np.diag(model.R))[:, None]
    # A state's scale is the gain of its strongest path to an output, which makes the rest free of units.
    scale = np.abs(C).max(axis=0)
    for _ in A:
        scale = np.maximum(scale, (scale[:, None] * np.abs(A)).max(axis=0))
    linked = scale > 0
    A, C = (scale[:, None] * A)[np.ix_(linked, linked)] / scale[linked], C[:, linked] / scale[linked]

    seen, candidates = np.zeros((0, len(A))), C / _nonzero(np.linalg.norm(C, axis=1))[:, None]
    rounding, weakest = jacobian_rounding() / min(rate, 1), 1.0
    while len(candidates) and len(seen) < len(A):
        for _ in range(2):  # Once is not enough to stay orthogonal.
            candidates = candidates - candidates @ seen.T @ seen
        _, strengths, directions = np.linalg.svd(candidates, full_matrices=False)
        # A direction found from a weak trace is less accurate, and so is all that follows from it.
        new = strengths > max(rounding, min(1e-8, rounding / weakest))
        weakest = strengths[new].min(initial=weakest)
        seen, candidates = np.vstack([seen, directions[new]]), directions[new] @ A
    return _nonzero(scale), (np.eye(len(A)) if len(seen) >= len(A) else seen) @ np.eye(len(scale))[linked]


def invisible_directions(model: FaultModel) -> Float[np.ndarray, "directions augmented"]:
    """A basis of the unobservable subspace, as rows over the states and then the faults.

    Each row ends in a 1 where all the others have 0, so it involves no more faults than it must.
    """
    (size, faults), (scale, seen) = model.B.shape, observable_part(model)
    hidden = _echelon(_null_space(seen, 0.5)) / scale
    system = np.block([[model.A, model.B, -hidden.T], [model.C, model.D, np.zeros((len(model.C), len(hidden)))]])
    rows, columns = _balance(system)
    # The diagonal of A is what was left of numbers near one, so it carries their rounding.
    blur = jacobian_rounding() * (rows[:size] * columns[:size])[np.diag(model.A) != 0].max(initial=0)
    null = _null_space(rows[:, None] * system * columns, max(_SINGULAR, blur))
    directions = _echelon(null[:, : size + faults]) * columns[: size + faults]
    return np.array([row / row[np.flatnonzero(row)[-1]] for row in directions]).reshape(-1, size + faults)


def _nonzero(values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return np.where(values > 0, values, 1)


def _null_space(
    matrix: Float[np.ndarray, "equations unknowns"], tolerance: float
) -> Float[np.ndarray, "nullity unknowns"]:
    _, strengths, directions = np.linalg.svd(matrix)
    return directions[np.sum(strengths > tolerance) :]


def _balance(
    matrix: Float[np.ndarray, "equations unknowns"],
) -> tuple[Float[np.ndarray, " equations"], Float[np.ndarray, " unknowns"]]:
    """Factors for rows and columns that give entries of order one, and the same ones whatever the units were."""
    # Least squares on the logarithms removes the units (Curtis and Reid, 1972), but heeds tiny entries too much.
    used = matrix != 0
    logs = np.log(_nonzero(np.abs(matrix)))
    normal = np.block([[np.diag(used.sum(axis=1)), used], [used.T, np.diag(used.sum(axis=0))]])
    factors = np.exp(-np.linalg.lstsq(normal, np.concatenate([logs.sum(axis=1), logs.sum(axis=0)]), rcond=1e-10)[0])
    rows, columns = factors[: len(matrix)], factors[len(matrix) :]
    for _ in range(_BALANCING_SWEEPS):
        rows = rows / _nonzero(np.linalg.norm(rows[:, None] * matrix * columns, axis=1))
        columns = columns / _nonzero(np.linalg.norm(rows[:, None] * matrix * columns, axis=0))
    return rows, columns


def _echelon(basis: Float[np.ndarray, "vectors size"]) -> Float[np.ndarray, "vectors size"]:
    """The reduced echelon form of independent rows, with pivots as far to the right as they can be."""
    basis, done = basis / np.linalg.norm(basis, axis=1, keepdims=True), 0
    for column in reversed(range(basis.shape[1])):
        if done == len(basis):
            break
        best = done + np.argmax(np.abs(basis[done:, column]))
        if abs(basis[best, column]) > _NEGLIGIBLE:
            basis[[done, best]] = basis[[best, done]]
            pivot = basis[done] / basis[done, column]
            basis -= np.outer(basis[:, column], pivot)
            basis[done] = pivot / np.linalg.norm(pivot)
            done += 1
    return np.where(np.abs(basis) > _NEGLIGIBLE * np.linalg.norm(basis, axis=1, keepdims=True), basis, 0)[::-1]
