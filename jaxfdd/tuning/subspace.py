"""Predictor-based subspace identification (Chiuso, 2007), which also holds in closed loop. All in NumPy.

    x[k+1] = A x[k] + B u[k] + b + K e[k]        y[k] = C x[k] + D u[k] + d + e[k]

A long autoregression gives what the past predicts of the future. Its leading singular vectors are the states, and a
regression on those gives the matrices. Each step needs only the sums of products of lagged rows, so leaving out a fold
is cheap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

# In the units of whitened signals, where sums are of order one.
_TINY = 1e-12


class Stretch(NamedTuple):
    """Evenly spaced rows without a missing value."""

    y: Float[np.ndarray, "rows outputs"]
    u: Float[np.ndarray, "rows inputs"]
    fold: Int[np.ndarray, " rows"]


class Model(NamedTuple):
    """A model in innovation form. Its states have about unit variance."""

    A: Float[np.ndarray, "order order"]
    B: Float[np.ndarray, "order drives"]  # For the inputs, with b as a last column.
    C: Float[np.ndarray, "outputs order"]
    D: Float[np.ndarray, "outputs drives"]  # Likewise, with d.
    K: Float[np.ndarray, "order outputs"]
    noise: Float[np.ndarray, "outputs outputs"]  # The covariance of e.

    def errors(self, stretch: Stretch) -> Float[np.ndarray, "rows outputs"]:
        """e, from a predictor that starts at zero."""
        u = np.c_[stretch.u, np.ones(len(stretch.u))]
        triangle, basis = scipy.linalg.schur(self.A - self.K @ self.C, output="complex")
        left = stretch.y - u @ self.D.T
        modes = basis.conj().T @ (self.B @ u.T + self.K @ left.T)
        for i in reversed(range(len(modes))):
            modes[i] = scipy.signal.lfilter(
                [0, 1], [1, -triangle[i, i]], modes[i] + triangle[i, i + 1 :] @ modes[i + 1 :]
            )
        return left - (self.C @ basis @ modes).real.T


class Sums(NamedTuple):
    """The sums of products of (1, y[k], u[k], y[k-1], u[k-1], …) over some rows."""

    products: Float[np.ndarray, "entries entries"]
    outputs: int
    inputs: int

    @property
    def rows(self) -> float:
        """How many rows they are over."""
        return float(self.products[0, 0])

    def lagged(self, first: int, count: int) -> Int[np.ndarray, " places"]:
        """The places of all signals at `count` lags from `first`."""
        signals = self.outputs + self.inputs
        return 1 + first * signals + np.arange(count * signals)

    def known(self, lags: int, direct: int) -> Int[np.ndarray, " places"]:
        """The places of what y[k] is predicted from: the past, then 1, then the first `direct` of u[k]."""
        return np.r_[self.lagged(1, lags), 0, self.lagged(0, 1)[self.outputs :][:direct]].astype(int)

    def with_input_noise(self, first: int, variance: float) -> "Sums":
        """As if the inputs from `first` on were logged with noise. An effect that they hardly show is then nil."""
        places = np.arange(1, len(self.products)).reshape(-1, self.outputs + self.inputs)[:, self.outputs + first :]
        products = self.products.copy()
        products[places, places] += variance * self.rows
        return self._replace(products=products)

    def regression(
        self, targets: Int[np.ndarray, " targets"], sources: Int[np.ndarray, " sources"]
    ) -> tuple[Float[np.ndarray, "targets sources"], Float[np.ndarray, "targets targets"]]:
        """The coefficients of the entries `targets` on the entries `sources`, and the covariance of what is left."""
        places = np.r_[targets, sources]
        return _regression(self.products[np.ix_(places, places)] / self.rows, len(targets), self.rows)


def _regression(
    moments: Float[np.ndarray, "entries entries"], targets: int, rows: float
) -> tuple[Float[np.ndarray, "targets sources"], Float[np.ndarray, "targets targets"]]:
    cross, sources = moments[:targets, targets:], moments[targets:, targets:]
    weights = np.linalg.solve(_regular(sources), cross.T).T
    left = (moments[:targets, :targets] - weights @ cross.T) * rows / max(rows - len(sources), 1)
    values, vectors = np.linalg.eigh((left + left.T) / 2)
    return weights, (vectors * np.maximum(values, _TINY)) @ vectors.T


def _regular(moments: Float[np.ndarray, "entries entries"]) -> Float[np.ndarray, "entries entries"]:
    return moments + _TINY * len(moments) * np.eye(len(moments))


def sums_by_fold(stretches: Sequence[Stretch], lags: int, folds: int) -> list[Sums]:
    """The sums over each fold's rows that have `lags` rows before them."""
    outputs, inputs = stretches[0].y.shape[1], stretches[0].u.shape[1]
    products = np.zeros((folds, *[1 + (lags + 1) * (outputs + inputs)] * 2))
    for stretch in (stretch for stretch in stretches if len(stretch.y) > lags):
        windows = np.lib.stride_tricks.sliding_window_view(np.c_[stretch.y, stretch.u], lags + 1, axis=0)
        for fold in np.unique(stretch.fold[lags:]):
            own = np.flatnonzero(stretch.fold[lags:] == fold)
            for part in np.array_split(own, len(own) // 4096 + 1):
                rows = np.c_[np.ones(len(part)), windows[part, :, ::-1].swapaxes(1, 2).reshape(len(part), -1)]
                products[fold] += rows.T @ rows
    return [Sums(own, outputs, inputs) for own in products]


def total(sums: Sequence[Sums]) -> Sums:
    """The sums over all folds."""
    return sums[0]._replace(products=np.sum([own.products for own in sums], axis=0))


def without_each_fold(sums: Sequence[Sums]) -> list[Sums]:
    """The sums over all folds but one, for each in turn.

    Of whatever moves in that fold alone, they keep one row's worth. Its effect would otherwise be fitted to nothing but
    noise, and the errors in that fold would say nothing about a model that has seen all rows.
    """
    whole = total(sums)
    others = [total([*sums[:fold], *sums[fold + 1 :]]) for fold in range(len(sums))]
    one_row = _regular(whole.products / whole.rows)
    return [each._replace(products=at_least(each.products, one_row)) for each in others]


def at_least(
    cov: Float[np.ndarray, "entries entries"], least: Float[np.ndarray, "entries entries"]
) -> Float[np.ndarray, "entries entries"]:
    """`cov`, raised to `least` in the directions in which it is smaller."""
    ratios, directions = scipy.linalg.eigh(cov, least)
    basis = least @ directions
    return cov + (basis * np.maximum(1 - ratios, 0)) @ basis.T


def state_map(sums: Sums, lags: int, direct: int) -> Float[np.ndarray, "order past"]:
    """The rows that take the last `lags` rows to the states, the most telling first."""
    outputs, past = sums.outputs, sums.lagged(1, lags)
    weights, noise = sums.regression(1 + np.arange(outputs), sums.known(lags, direct))
    weights, signals = np.linalg.solve(np.linalg.cholesky(noise), weights[:, : len(past)]), len(past) // lags
    ahead = np.vstack([np.pad(weights[:, lead * signals :], ((0, 0), (0, lead * signals))) for lead in range(lags)])
    eigenvalues, directions = np.linalg.eigh(ahead @ sums.regression(past, np.array([0]))[1] @ ahead.T)
    kept = np.flatnonzero(eigenvalues > _TINY * eigenvalues[-1])[::-1]
    return (directions[:, kept] / np.sqrt(eigenvalues[kept])).T @ ahead


class Structure(NamedTuple):
    """What a model is allowed to be, besides its order."""

    direct: int  # So many inputs, the first, act on the outputs within a row.
    predicted: Float[np.ndarray, "outputs outputs"]  # A projection. What it leaves out is predicted by its mean.
    stable: bool = False


def model_of(sums: Sums, states: Float[np.ndarray, "order past"], structure: Structure) -> Model:
    """The model whose states are the rows `states` of a `state_map`."""
    order, outputs, inputs = len(states), sums.outputs, sums.inputs
    lags, picks = states.shape[1] // (outputs + inputs), np.eye(len(sums.products))
    after, now = (states @ picks[sums.lagged(first, lags)] for first in (0, 1))
    y, u = np.split(picks[sums.lagged(0, 1)], [outputs])

    def moments(*parts: np.ndarray) -> np.ndarray:
        rows = np.vstack(parts)
        return rows @ sums.products @ rows.T / sums.rows

    known = np.vstack([now, u * (np.arange(inputs) < structure.direct)[:, None], picks[:1]])
    reading, noise = _regression(moments(y, known), outputs, sums.rows)
    # The outputs are centred, so their mean is zero.
    forgone = reading - structure.predicted @ reading
    reading = reading - forgone
    noise = noise + forgone @ moments(known) @ forgone.T
    causes = np.vstack([now, u, picks[:1], y - reading @ known])
    weights = _regression(moments(after, causes), order, sums.rows)[0]
    if structure.stable:
        weights = _stabilised(weights, moments(causes))
    A, B, K = np.hsplit(weights, [order, order + inputs + 1])
    return Model(A, B, reading[:, :order], reading[:, order:], K, noise)


def spectral_radius(A: Float[np.ndarray, "order order"]) -> float:
    """Below 1, every mode dies away."""
    return float(np.abs(np.linalg.eigvals(A)).max())


def _stabilised(
    weights: Float[np.ndarray, "order causes"], moments: Float[np.ndarray, "causes causes"]
) -> Float[np.ndarray, "order causes"]:
    """The least-squares weights, which begin with A, if its growing modes must decay as fast as the worst one grew."""
    order = len(weights)
    triangle, basis, count = scipy.linalg.schur(weights[:, :order], sort="ouc")
    if not count:
        return weights
    growing = basis[:, :count]
    moved = growing @ triangle[:count, :count]
    change = moved / spectral_radius(triangle) ** 2 - moved
    constraint = np.pad(growing, ((0, len(moments) - order), (0, 0)))
    cheapest = np.linalg.solve(_regular(moments), constraint)
    return weights + change @ np.linalg.solve(constraint.T @ cheapest, cheapest.T)
