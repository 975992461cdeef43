"""The log-likelihood of logs under a filter, with its gradient and Fisher information.

Derivatives are carried forwards through the scan, one lane per unknown, so memory does not grow with the rows and
logs of any length share one compiled program. The same pass gives the derivatives of the innovations ν and their
covariance S, and so the information

    I[a, b] = Σ over rows of  ∂ₐνᵀ S⁻¹ ∂ᵦν + ½ tr(S⁻¹ ∂ₐS S⁻¹ ∂ᵦS).
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfdd.filters.gaussian import Estimate, FilterState, GaussianFilter
from jaxfdd.running.block import initial_state
from jaxfdd.running.pieces import Rows, pieces, scan
from jaxfdd.running.tiles import Tiled
from jaxfdd.tuning.unknowns import plant_changes

_SAVED = ("innovation", "innovation_cov", "log_likelihood")


class Fit(NamedTuple):
    """The likelihood at one point."""

    log_likelihood: float  # -inf if the filter broke down.
    gradient: np.ndarray
    information: np.ndarray
    white: list[np.ndarray]  # Each log's whitened innovations, NaN where nothing was measured.
    status: list[np.ndarray]


class _Lane(NamedTuple):
    values: Mapping[str, Any]
    direction: Mapping[str, Any]
    state: FilterState
    moved: tuple[Any, Any]  # The derivative of the state's mean and covariance along the direction.


def _differentiate(shared: tuple[GaussianFilter, Rows], lane: _Lane) -> tuple[_Lane, Estimate, Any]:
    gaussian, rows = shared

    def run(values: Mapping[str, Any], mean: Any, cov: Any) -> tuple[Any, Any]:
        changed = eqx.tree_at(lambda own: own.plant, gaussian, gaussian.plant.replace(**plant_changes(values)))
        state, out = scan(
            changed, lane.state._replace(belief=lane.state.belief._replace(mean=mean, cov=cov)), rows, _SAVED
        )
        return (state.belief[:2], (out.innovation, out.innovation_cov, out.log_likelihood)), (state, out)

    primals, tangents = (lane.values, *lane.state.belief[:2]), (lane.direction, *lane.moved)
    _, (moved, slopes), (state, out) = jax.jvp(run, primals, tangents, has_aux=True)
    return lane._replace(state=state, moved=moved), out, slopes


_lanes = Tiled(_differentiate, level=1)


def evaluate(
    gaussian: GaussianFilter, logs: Sequence[Rows], values: Mapping[str, Any], tangents: Mapping[str, Any]
) -> Fit:
    """The fit of `gaussian` with `values` in its plant. `tangents` holds their derivative along each unknown."""
    count, precision = len(next(iter(tangents.values()))), jnp.result_type(float)
    values, tangents = jax.tree.map(lambda leaf: np.asarray(leaf, precision), (values, tangents))
    start = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), (values, initial_state(gaussian)))
    total, gradient, information = 0.0, np.zeros(count), np.zeros((count, count))
    whites: list[np.ndarray] = []
    statuses: list[np.ndarray] = []
    for log in logs:
        lane = _Lane(start[0], tangents, start[1], jax.tree.map(np.zeros_like, start[1].belief[:2]))
        white, status = [], []
        for out, slopes in _differentiated_pieces(gaussian, log, lane):
            status.append(out.status[0].astype(int))
            if out.status.any() or not np.isfinite(slopes[2]).all():
                return Fit(-np.inf, gradient, information, whites, [*statuses, np.concatenate(status)])
            total, gradient = total + out.log_likelihood[0].sum(), gradient + slopes[2].sum(axis=1)
            whitened, scores = _whiten(out.innovation[0], out.innovation_cov[0], *slopes[:2])
            information += scores @ scores.T
            white.append(whitened)
        whites.append(np.concatenate(white))
        statuses.append(np.concatenate(status))
    return Fit(float(total), gradient, information, whites, statuses)


def _differentiated_pieces(gaussian: GaussianFilter, log: Rows, lane: _Lane) -> Iterator[Any]:
    """Each piece's outputs and their slopes. JAX is already at the next piece while the caller deals with one."""

    def fetched(results: Any, real: int) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:, :real].astype(float), results)

    started = []
    for piece, real in pieces(log, gaussian.plant.dt):
        lane, *results = _lanes.tile((gaussian, piece), lane)
        started.append((results, real))
        if len(started) > 1:
            yield fetched(*started.pop(0))
    yield fetched(*started.pop())


def _whiten(
    innovation: np.ndarray, cov: np.ndarray, innovation_slopes: np.ndarray, cov_slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The whitened innovations, and for each unknown a vector whose inner products are the information."""
    measured = ~np.isnan(innovation)
    both = measured[:, :, None] & measured[:, None, :]
    whitening = np.linalg.inv(np.linalg.cholesky(np.where(both, cov, np.eye(cov.shape[1])))) * both
    white = (whitening @ np.nan_to_num(innovation)[..., None])[..., 0]
    of_mean = whitening @ np.where(measured, innovation_slopes, 0)[..., None]
    of_cov = whitening @ cov_slopes @ whitening.mT / np.sqrt(2)
    return np.where(measured, white, np.nan), np.concatenate([of_mean, of_cov], axis=-1).reshape(len(of_mean), -1)
