"""The log-likelihood of logs under a filter, with its gradient and Fisher information.

Derivatives are carried forwards through the scan, one lane per unknown, so memory does not grow with the rows and
logs of any length share one compiled program. The same pass gives the derivatives of the innovations ν and their
covariance S, and so the information

    I[a, b] = Σ over rows of  ∂ₐνᵀ S⁻¹ ∂ᵦν + ½ tr(S⁻¹ ∂ₐS S⁻¹ ∂ᵦS).
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfdd.filters.gaussian import Estimate, FilterState, GaussianFilter
from jaxfdd.model.plant import derived
from jaxfdd.running.block import initial_state
from jaxfdd.running.pieces import Rows, pieces, scan
from jaxfdd.running.tiles import Tiled
from jaxfdd.running.workers import worker_count
from jaxfdd.tuning.unknowns import INPUT_GAINS, plant_changes

FOLDS = 5
_SAVED = ("innovation", "innovation_cov", "log_likelihood")
# Fewer lanes than this are not worth a core of their own.
_LANES_PER_CORE = 12


class Fit(NamedTuple):
    """The likelihood at one point."""

    log_likelihood: float  # -inf if the filter broke down.
    gradient: np.ndarray
    information: np.ndarray
    by_fold: tuple[np.ndarray, np.ndarray]  # Each fold's share of those two.
    white: list[np.ndarray]  # Each log's whitened innovations, NaN where nothing was measured.
    status: list[np.ndarray]


class _Lane(NamedTuple):
    direction: Mapping[str, Any]
    moved: tuple[Any, Any]  # The derivative of the state's mean and covariance along the direction.


def folds_of(logs: Sequence[Rows]) -> list[np.ndarray]:
    """The fold of each row. A log stays whole if there are several, since days differ more than hours do."""
    if len(logs) == 1:
        return [np.arange(len(logs[0].y)) * FOLDS // len(logs[0].y)]
    return [np.full(len(log.y), number % FOLDS) for number, log in enumerate(logs)]


def _differentiate(
    shared: tuple[GaussianFilter, Mapping[str, Any], FilterState, Rows], lane: _Lane
) -> tuple[_Lane, FilterState, Estimate, Any]:
    gaussian, values, start, rows = shared

    def run(values: Mapping[str, Any], mean: Any, cov: Any) -> tuple[Any, Any]:
        changed = eqx.tree_at(lambda own: own.plant, gaussian, derived(gaussian.plant, **plant_changes(values)))
        driven = rows._replace(u=rows.u * values[INPUT_GAINS][None]) if INPUT_GAINS in values else rows
        state, out = scan(changed, start._replace(belief=start.belief._replace(mean=mean, cov=cov)), driven, _SAVED)
        return (state.belief[:2], (out.innovation, out.innovation_cov, out.log_likelihood)), (state, out)

    primals, tangents = (values, *start.belief[:2]), (lane.direction, *lane.moved)
    _, (moved, slopes), (state, out) = jax.jvp(run, primals, tangents, has_aux=True)
    return lane._replace(moved=moved), state, out, slopes


_lanes = Tiled(_differentiate, level=1)


def evaluate(
    gaussian: GaussianFilter, logs: Sequence[Rows], values: Mapping[str, Any], tangents: Mapping[str, Any]
) -> Fit:
    """The fit of `gaussian` with `values` in its plant. `tangents` holds their derivative along each unknown."""
    count, precision = len(next(iter(tangents.values()))), jnp.result_type(float)
    values, tangents = jax.tree.map(lambda leaf: np.asarray(leaf, precision), (dict(values), dict(tangents)))
    start = jax.tree.map(np.asarray, initial_state(gaussian))
    still = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), precision), start.belief[:2])
    start = start._replace(belief=start.belief._replace(mean=values.get("x0", start.belief.mean)))
    lanes = _Lane(tangents, (tangents.get("x0", still[0]), still[1]))

    total, gradients, informations = 0.0, np.zeros((FOLDS, count)), np.zeros((FOLDS, count, count))
    whites: list[np.ndarray] = []
    statuses: list[np.ndarray] = []

    def fit(total: float) -> Fit:
        return Fit(total, gradients.sum(axis=0), informations.sum(axis=0), (gradients, informations), whites, statuses)

    for log, folds in zip(logs, folds_of(logs), strict=True):
        white, status = [], []
        for out, slopes in _differentiated_pieces((gaussian, values, start), log, lanes):
            status.append(out.status.astype(int))
            if out.status.any() or not np.isfinite(slopes[2]).all():
                statuses.append(np.concatenate(status))
                return fit(-np.inf)
            whitened, scores = _whiten(out.innovation, out.innovation_cov, *slopes[:2])
            own, folds = np.split(folds, [len(whitened)])
            for fold in np.unique(own):
                part = scores[:, own == fold].reshape(count, -1)
                gradients[fold] += slopes[2][:, own == fold].sum(axis=1)
                informations[fold] += part @ part.T
            total += float(out.log_likelihood.sum())
            white.append(whitened)
        whites.append(np.concatenate(white))
        statuses.append(np.concatenate(status))
    return fit(total)


def _differentiated_pieces(shared: tuple[GaussianFilter, Any, FilterState], log: Rows, lanes: _Lane) -> Iterator[Any]:
    """Each piece's outputs, and their slopes along each lane. The lanes are shared out among the cores."""
    (gaussian, values, state), count = shared, len(lanes.moved[0])
    cores = min(worker_count(), math.ceil(count / _LANES_PER_CORE))
    # Whole vectors of four, filled up with copies of the last lane.
    picks = np.minimum(np.arange(4 * cores * math.ceil(count / cores / 4)), count - 1).reshape(cores, -1)
    tiles = [jax.tree.map(lambda leaf, own=own: leaf[own], lanes) for own in picks]
    for piece, real in pieces(log, gaussian.plant.dt):
        results = list(_lanes.each(((gaussian, values, state, piece), tile) for tile in tiles))
        tiles, state = [result[0] for result in results], jax.tree.map(lambda leaf: leaf[0], results[0][1])
        slopes = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *(result[3] for result in results))
        yield (
            jax.tree.map(lambda leaf, real=real: leaf[0, :real].astype(float), results[0][2]),
            [slope[:, :real].astype(float) for slope in slopes],
        )


def _whiten(
    innovation: np.ndarray, cov: np.ndarray, innovation_slopes: np.ndarray, cov_slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The whitened innovations, and for each unknown and row the numbers whose inner products are the information."""
    measured = ~np.isnan(innovation)
    both = measured[:, :, None] & measured[:, None, :]
    whitening = np.linalg.inv(np.linalg.cholesky(np.where(both, cov, np.eye(cov.shape[1])))) * both
    white = (whitening @ np.nan_to_num(innovation)[..., None])[..., 0]
    of_mean = whitening @ np.where(measured, innovation_slopes, 0)[..., None]
    of_cov = whitening @ cov_slopes @ whitening.mT / np.sqrt(2)
    return np.where(measured, white, np.nan), np.concatenate([of_mean, of_cov], axis=-1)
