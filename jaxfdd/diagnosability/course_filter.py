"""Fault signatures of a plant that moves. Those of `monitor/signatures.py` hold where it stands still.

A gain and an offset look the same under a constant input, and a gain on a signal of zero is invisible. Both change once
the plant moves. So the plant is linearised anew at each row of its course, and the healthy filter follows it:

    ρ[k] = W[k] H[k] e[k]        e[k+1] = F[k] (I - K[k] H[k]) e[k]
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.diagnosability.operating_point import MOST_FOLLOWED_ROWS, Course
from jaxfdd.model.analysis.observability import FaultModel
from jaxfdd.model.core.structure import is_hidden, layout_of
from jaxfdd.model.hidden_states import with_hidden_states, with_inputs_at_rest
from jaxfdd.model.plant import Plant
from jaxfdd.model.variants.augment import append_faults
from jaxfdd.numerics.precision import full_products

# A row costs the cube of the states and faults. A large plant is followed for fewer rows, and so for some seconds.
_MOST_WORK = 1e10
_ROWS_AT_ONCE = 32


class CourseFilter:
    """The healthy plant's Kalman filter along a `course`, and what its innovations tell of steps in the faults.

    It answers as a `SettledFilter` does. Rows past the end of the course add nothing.
    """

    def __init__(self, plant: Plant, course: Course, model: FaultModel, sizes: Float[np.ndarray, " faults"]) -> None:
        """Of `model`, the plant at one point and with its hidden states, only the noise is used."""
        wide = append_faults(with_hidden_states(plant), plant.faults)
        size, faults = layout_of(wide).physical, len(sizes)
        most = int(np.clip(_MOST_WORK / len(wide.states) ** 3, 1, MOST_FOLLOWED_ROWS))
        first = max(course.onset - most, 0)
        cov = np.asarray(wide.P0, float)[:size, :size]
        # A column for a step in each fault, and then one for each step's having come a row earlier.
        steps = np.hstack([np.diag(sizes), np.zeros((faults, faults))])
        error, signatures = np.zeros((size, 2 * faults)), []
        for row, (F, H) in enumerate(_jacobians(wide, course, first, course.onset + most), first):
            A, B, C, D = F[:size, :size], F[:size, size:], H[:, :size], H[:, size:]
            S = C @ cov @ C.T + model.R
            gain = np.linalg.solve(S, C @ cov).T
            if row == course.onset:
                error[:, faults:] = B * sizes
            if row >= course.onset:
                innovation = C @ error + D @ steps
                signatures.append(np.linalg.solve(np.linalg.cholesky(S), innovation))
                error = A @ (error - gain @ innovation) + B @ steps
            kept = np.eye(size) - gain @ C
            cov = A @ (kept @ cov @ kept.T + gain @ model.R @ gain.T) @ A.T + model.Q
        self._of_sizes, self._of_onsets = np.split(np.reshape(signatures, (-1, len(model.R), 2 * faults)), 2, axis=-1)

    def signatures(self, rows: int) -> Float[np.ndarray, "ages outputs faults"]:
        """ρ for a step in each fault, by its age in rows."""
        return self._of_sizes[:rows]

    def size_traces(self, rows: int) -> Float[np.ndarray, "rank faults"]:
        """A column per fault, with the first `rows` rows of its signature."""
        return self._of_sizes[:rows].reshape(-1, self._of_sizes.shape[-1])

    def onset_traces(self, rows: int) -> Float[np.ndarray, "rank faults"]:
        """Like `size_traces`, for the derivative of each signature with respect to its onset."""
        return self._of_onsets[:rows].reshape(-1, self._of_onsets.shape[-1])


def _jacobians(
    wide: Plant, course: Course, first: int, end: int
) -> Iterator[tuple[Float[np.ndarray, "states states"], Float[np.ndarray, "outputs states"]]]:
    """F and H at these rows of the course, for as long as the plant has any."""
    end = min(end, len(course.t))
    for start in range(first, end, _ROWS_AT_ONCE):
        # The last block repeats its last row, so that all have one shape.
        rows = np.minimum(np.arange(start, start + _ROWS_AT_ONCE), end - 1)
        block = jax.device_get(_at_rows(wide, course.x[rows], course.u[rows], course.t[rows]))
        for row, F, H in zip(range(start, end), *block, strict=False):
            if course.status[row] or not (np.isfinite(F).all() and np.isfinite(H).all()):
                return
            yield F.astype(float), H.astype(float)


@jax.jit
@full_products()
def _at_rows(
    wide: Plant, x: Float[Array, "rows shown"], u: Float[Array, "rows inputs"], t: Float[Array, " rows"]
) -> tuple[Float[Array, "rows states states"], Float[Array, "rows outputs states"]]:
    shown = np.flatnonzero(~is_hidden(wide))[: x.shape[1]]

    def at(x: Array, u: Array, t: Array) -> tuple[Array, Array]:
        healthy = with_inputs_at_rest(wide, wide.x0.at[shown].set(x), u)
        return jax.jacfwd(lambda state: (wide.advance(state, u, t), wide.observe(state, u, t)))(healthy)

    return jax.vmap(at)(x, u, t)
