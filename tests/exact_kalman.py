"""The Kalman filter and the Bryson-Frazier smoother of a linear plant in 90 digits, as a reference for rounding."""

import decimal
import math
from typing import NamedTuple

import numpy as np


class Exact(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    smoothed_mean: np.ndarray
    smoothed_cov: np.ndarray
    log_likelihood: decimal.Decimal


def digits(array):
    return np.vectorize(decimal.Decimal, otypes=[object])(np.asarray(array, float))


def _inverse_and_determinant(matrix):
    size, determinant = len(matrix), decimal.Decimal(1)
    both = np.hstack([matrix, digits(np.eye(size))])
    for j in range(size):
        determinant *= both[j, j]
        row = both[j] / both[j, j]
        both = both - np.outer(both[:, j], row)
        both[j] = row
    return both[:, size:], determinant


def exact(F, H, Q, R, P0, y):
    """From x0 = 0. NaN in `y` is not measured."""
    with decimal.localcontext(prec=90):
        F, H, Q, R, P = map(digits, (F, H, Q, R, P0))
        x, identity, total, rows = digits(np.zeros(len(F))), digits(np.eye(len(F))), decimal.Decimal(0), []
        for row in y:
            read = ~np.isnan(row)
            innovation = digits(row[read]) - H[read] @ x
            inverse, determinant = _inverse_and_determinant(H[read] @ P @ H[read].T + R[np.ix_(read, read)])
            total -= (innovation @ inverse @ innovation + determinant.ln()) / 2
            total -= decimal.Decimal(read.sum() * math.log(2 * math.pi) / 2)
            weights = H[read].T @ inverse
            kept = identity - P @ weights @ H[read]
            x, P = x + P @ weights @ innovation, kept @ P
            rows.append((x, P, kept, weights @ innovation, weights @ H[read]))
            x, P = F @ x, F @ P @ F.T + Q
        score, information, results = 0 * x, 0 * P, []
        for x, P, kept, own_score, own_information in reversed(rows):
            results.append((x, P, x + P @ score, P - P @ information @ P))
            score = F.T @ (own_score + kept.T @ score)
            information = F.T @ (own_information + kept.T @ information @ kept) @ F
        return Exact(*(np.array(part[::-1], float) for part in zip(*results, strict=True)), total)
