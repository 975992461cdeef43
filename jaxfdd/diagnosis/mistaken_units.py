"""Finding that one signal is logged in another unit, or with the other sign, than the plant has it in.

No fault is needed to explain such a log. Each usual conversion of each signal is tried on the healthy plant.
"""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfdd.filters.gaussian import EKF
from jaxfdd.model.plant import Plant
from jaxfdd.running.driver import run_batch
from jaxfdd.running.pieces import Rows, padded

EARLY_ROWS = 256
"""A mistake shows within so many rows of a signal's first use. So many rows after an alarm are tried."""
MOST_ROWS = 2048
"""No later alarm is tried."""

# A signal that has stayed below this share of its later size has not been in use.
_IDLE_SHARE = 0.1
# The mean square of the whitened innovations is one on a log that fits. A converted log may have the first of these,
# and the log as it is must have the second times as much.
_FITS, _CLEARLY_WORSE = 3.0, 2.0
# Conversions within this log-likelihood of the best are as good.
_AS_GOOD = 5.0
# In multiplications. On a large plant only the signals that come first are tried.
_MOST_WORK = 2e10


class Conversion(NamedTuple):
    """From the logged value to the plant's: times `factor`, plus `offset`."""

    factor: float
    offset: float
    words: str


def _conversions() -> Iterator[Conversion]:
    yield Conversion(-1.0, 0.0, "negated")
    ratios = {
        10.0: "",
        100.0: "percent for a fraction",
        1e3: "",
        1e5: "Pa for bar",
        1e6: "",
        60.0: "per minute for per second",
        3600.0: "per hour for per second",
        6e4: "l/min for m³/s",
        3.6: "km/h for m/s",
        180 / math.pi: "degrees for radians",
        30 / math.pi: "rpm for rad/s",
        14.5038: "psi for bar",
        1 / 0.3048: "feet for metres",
        25.4: "mm for inches",
    }
    for ratio, example in ratios.items():
        reverse = " for ".join(example.split(" for ")[::-1])
        yield Conversion(1 / ratio, 0.0, f"divided by {ratio:.4g}" + f", as if it were {example}" * bool(example))
        yield Conversion(ratio, 0.0, f"multiplied by {ratio:.4g}" + f", as if it were {reverse}" * bool(example))
    for logged, own, factor, offset in (("°C", "K", 1.0, 273.15), ("°C", "°F", 1.8, 32.0), ("K", "°F", 1.8, -459.67)):
        yield Conversion(factor, offset, f"converted from {logged} to {own}")
        yield Conversion(1 / factor, -offset / factor, f"converted from {own} to {logged}")


_CONVERSIONS = tuple(_conversions())


def mistaken_unit(plant: Plant, rows: Rows, onset: int, alarm: int) -> str | None:
    """A warning, if converting one signal makes the healthy plant fit `rows`. The others are the rows of an event."""
    if alarm >= MOST_ROWS:
        return None
    rows = rows.part(0, alarm + EARLY_ROWS)
    onset = max(0, onset - onset // 8 - 1)  # It may have been placed a little late.
    suspects = _suspects(_signals(rows), onset, is_early=alarm < EARLY_ROWS)
    work = len(_CONVERSIONS) * _padded_length(len(rows.y)) * (len(plant.states) + len(plant.outputs)) ** 3
    suspects = suspects[: int(_MOST_WORK / work)]
    if not len(suspects):
        return None

    # Most trials are absurd, and what rounding does to them is nothing that the user should hear of.
    with warnings.catch_warnings(action="ignore"):
        gaussian = EKF(plant)
        likelihoods = np.array([_explanations(gaussian, rows, place, onset) for place in suspects])
    if likelihoods.max() == -np.inf:
        return None
    culprits, cures = [], []
    for place, own in zip(suspects, likelihoods, strict=True):
        if own.max() >= likelihoods.max() - _AS_GOOD:
            name = (*plant.outputs, *plant.inputs)[place]
            culprits.append(f"the {'output' if place < len(plant.outputs) else 'input'} {name}")
            cures.append(f"{name} {_CONVERSIONS[int(np.argmax(own))].words}")
    return (
        f"Check the unit and the sign of {' or of '.join(culprits)}: with {', or with '.join(cures)}, the healthy "
        "plant fits the rows that raised the first alarm. Convert that column, or the plant's equations."
    )


def _suspects(signals: Float[np.ndarray, "rows signals"], onset: int, *, is_early: bool) -> np.ndarray:
    """The signals that the rows before `onset` have not vouched for."""
    sizes = np.nan_to_num(np.abs(signals))
    if is_early:
        return np.arange(signals.shape[1])
    before = sizes[:onset].max(axis=0, initial=0)
    return np.flatnonzero(before < _IDLE_SHARE * sizes.max(axis=0))


def _explanations(gaussian: EKF, rows: Rows, place: int, onset: int) -> Float[np.ndarray, " conversions"]:
    """The log-likelihood under each conversion of one signal, or -inf if that does not explain the rows."""
    # The last two trials are a signal that has no effect, and the signal as it is.
    factors, offsets = np.array([*(each[:2] for each in _CONVERSIONS), (0.0, 0.0), (1.0, 0.0)]).T
    by_row, misfits = _tried(gaussian, rows, place, factors, offsets)
    likelihoods = by_row.sum(axis=1)
    explains = (misfits <= _FITS) & (_CLEARLY_WORSE * np.maximum(misfits, 1) <= misfits[-1])
    # A fault leaves the rows before it as they are. And an actuator may well be dead from the start.
    early = by_row[:, :onset].sum(axis=1)
    explains &= (early >= early[-1] - _AS_GOOD) & (likelihoods > likelihoods[-2] + _AS_GOOD)
    if explains.any() and place < rows.y.shape[1]:
        # On a steady signal, a sensor's bias gives the same mean as some factor. Only the noise tells them apart.
        shifts = (factors - 1) * np.nanmean(rows.y[:, place]) + offsets
        as_bias = _tried(gaussian, rows, place, np.ones_like(factors), shifts)[0].sum(axis=1)
        explains &= likelihoods >= as_bias - _AS_GOOD
    return np.asarray(np.where(explains, likelihoods, -np.inf)[:-2])


def _tried(
    gaussian: EKF, rows: Rows, place: int, factors: Float[np.ndarray, " trials"], offsets: Float[np.ndarray, " trials"]
) -> tuple[Float[np.ndarray, "trials rows"], Float[np.ndarray, " trials"]]:
    """The log-likelihood of each row, and the misfit of all, with one signal converted in each of these ways."""
    count, outputs = rows.y.shape
    whole = padded(rows, _padded_length(count), gaussian.plant.dt)
    signals = _signals(whole)
    trials = np.tile(signals, (len(factors), 1, 1))
    logged = signals[:, place]
    converted = np.outer(factors, logged) + offsets.reshape(-1, 1)
    trials[:, :, place] = converted
    y, u = np.split(trials, [outputs], axis=2)
    out = run_batch(gaussian, y, None if rows.u is None else u, whole.t, save=("log_likelihood", "nis", "dof"))
    by_row, squares, readings = (np.array(part, float)[:, :count] for part in (out.log_likelihood, out.nis, out.dof))
    if place < outputs:
        # The density is to be that of the values as logged, or a column that is shrunk would fit any quiet plant.
        by_row += np.outer(np.log(np.abs(factors) + np.finfo(float).tiny), ~np.isnan(rows.y[:, place]))
    misfits = squares.sum(axis=1) / np.maximum(readings.sum(axis=1), 1)
    return np.where(np.isnan(by_row), -np.inf, by_row), np.where(np.isnan(misfits), np.inf, misfits)


def _signals(rows: Rows) -> Float[np.ndarray, "rows signals"]:
    return np.asarray(rows.y if rows.u is None else np.column_stack([rows.y, rows.u]))


def _padded_length(rows: int) -> int:
    """Every length would compile its own code on JAX."""
    return math.ceil(rows / EARLY_ROWS) * EARLY_ROWS
