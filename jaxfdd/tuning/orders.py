"""Choosing a subspace model's memory and order by how well it predicts rows that it was not fitted to."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.tuning.likelihood import FOLDS
from jaxfdd.tuning.subspace import Model, Stretch, Sums, model_of, state_map, sums_by_fold, total

# The memories that are tried, in rows. Each is about √2 times the last.
_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# With fewer, the autoregression would mostly fit noise.
ROWS_PER_COEFFICIENT = 4
# These bound the time that a search takes.
_MOST_COEFFICIENTS, MOST_ORDER = 1000, 30
# The search ends after so many orders on end that gain nothing.
_PATIENCE = 4
# Orders are compared on at most so many rows of each fold.
_MOST_ROWS = 20_000


class Choice(NamedTuple):
    """The model that was chosen."""

    model: Model
    without_fold: list[Model]
    errors: list[Float[np.ndarray, "rows outputs"]]  # Whitened, on each held-out stretch.
    fits: dict[int, float]  # By order, the log-likelihood of a held-out row.


class _OrderTrial(NamedTuple):
    order: int
    lags: int
    fits: Float[np.ndarray, " rows"]  # Of each held-out row.


def usable_lags(stretches: Sequence[Stretch]) -> list[int]:
    """The memories that leave enough rows to fit."""
    signals, lengths = stretches[0].y.shape[1] + stretches[0].u.shape[1], np.array([len(own.y) for own in stretches])

    def enough(lags: int) -> bool:
        rows = int(np.maximum(lengths - lags, 0).sum())
        coefficients = (lags + 1) * signals
        needed = max(ROWS_PER_COEFFICIENT * coefficients, int(lengths.sum()) / 2)
        return rows >= needed and coefficients <= _MOST_COEFFICIENTS

    return [lags for lags in _LAGS if enough(lags)]


def choose(stretches: Sequence[Stretch], order: int | None, feedthrough: bool | None) -> Choice:
    """The lowest order that predicts as well as any, within a standard error, or else the one that is given."""
    options = usable_lags(stretches)
    longest = sums_by_fold(stretches, options[-1], FOLDS)
    direct = not _has_feedback(total(longest), min(options[-1], 4)) if feedthrough is None else feedthrough
    best = int(np.argmax([_autoregression_fit(longest, lags, direct) for lags in options]))
    # A low order often needs a longer memory than the autoregression can afford, whose coefficients are all free.
    options = [lags for lags in options[best:] if lags * stretches[0].y.shape[1] >= (order or 1)][:4]
    if not options:
        raise InputError(f"The logs are too short for a model of order {order}. Lower it, or give more rows.")
    trials, sums = [], {lags: sums_by_fold(stretches, lags, FOLDS) for lags in options}
    for lags in options:
        training = [total(sums[lags], without=fold) for fold in range(FOLDS)]
        maps, own = [state_map(each, lags, direct) for each in training], list[_OrderTrial]()
        for size in range(order or 1, min(order or MOST_ORDER, *map(len, maps)) + 1):
            models = [model_of(each, rows[:size], direct) for each, rows in zip(training, maps, strict=True)]
            own.append(_OrderTrial(size, lags, np.concatenate(_held_out(models, stretches, options[-1])[1])))
            if (
                len(own) - np.argmax([trial.fits.mean() for trial in own]) > _PATIENCE
                and np.isfinite(own[-1].fits).all()
            ):
                break
        trials += [trial for trial in own if np.isfinite(trial.fits).all()]
    trials.sort(key=lambda trial: -trial.fits.mean())
    by_order = {
        size: next(trial for trial in trials if trial.order == size) for size in sorted({t.order for t in trials})
    }
    for trial in sorted(
        trials, key=lambda trial: (not _is_as_good(trial, trials[0]), trial.order * _is_as_good(trial, trials[0]))
    ):
        *others, model = (
            model_of(each := total(sums[trial.lags], fold), state_map(each, trial.lags, direct)[: trial.order], direct)
            for fold in (*range(FOLDS), None)
        )
        if np.abs(np.linalg.eigvals(model.A - model.K @ model.C)).max() < 1:
            fits = {size: float(each.fits.mean()) for size, each in by_order.items()}
            return Choice(model, others, _held_out(others, stretches, options[-1])[0], fits)
    raise InputError(
        "No linear model predicts these logs stably. Give logs that are longer, or nearer one operating point."
    )


def _is_as_good(trial: _OrderTrial, best: _OrderTrial) -> bool:
    loss = best.fits - trial.fits
    return bool(loss.mean() <= loss.std() / math.sqrt(len(loss)))


def _held_out(
    models: Sequence[Model], stretches: Sequence[Stretch], skipped: int
) -> tuple[list[Float[np.ndarray, "rows outputs"]], list[Float[np.ndarray, " rows"]]]:
    """The whitened errors and the log-likelihoods of each fold's rows, but for those in which a predictor settles."""
    errors, fits = [], []
    for stretch in stretches:
        for fold in np.unique(stretch.fold[skipped:]):
            own = skipped + np.flatnonzero(stretch.fold[skipped:] == fold)[:_MOST_ROWS]
            first = max(0, int(own[0]) - 20 * skipped)
            white = models[fold].whitened_errors(Stretch(*(part[first : own[-1] + 1] for part in stretch)))[own - first]
            errors.append(white)
            fits.append(-(np.sum(white**2, axis=1) + np.linalg.slogdet(2 * np.pi * models[fold].noise)[1]) / 2)
    return errors, fits


def _autoregression_fit(sums: Sequence[Sums], lags: int, feedthrough: bool) -> float:
    fit, outputs, known = 0.0, 1 + np.arange(sums[0].outputs), sums[0].known(lags, feedthrough)
    for fold, own in enumerate(sums):
        weights, noise = total(sums, without=fold).regression(outputs, known)
        error, places = np.hstack([np.eye(len(outputs)), -weights]), np.r_[outputs, known]
        squares = error @ own.products[np.ix_(places, places)] @ error.T
        fit -= np.trace(np.linalg.solve(noise, squares)) + own.rows * np.linalg.slogdet(noise)[1]
    return fit


def _has_feedback(sums: Sums, lags: int) -> bool:
    """Whether past outputs foretell the inputs. A direct path from input to output would then model the controller."""
    if not sums.inputs:
        return False
    inputs, past = sums.lagged(0, 1)[sums.outputs :], sums.lagged(1, lags).reshape(lags, -1)
    alone, helped = (sums.regression(inputs, np.r_[0, own.ravel()])[1] for own in (past[:, sums.outputs :], past))
    gain = np.linalg.slogdet(alone)[1] - np.linalg.slogdet(helped)[1]
    # Schwarz's criterion, and a gain that matters.
    return bool(gain > max(lags * sums.outputs * sums.inputs * math.log(sums.rows) / sums.rows, 0.05))
