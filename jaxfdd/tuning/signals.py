"""Logs made ready for identification: whole stretches of whitened signals, or an error that names the unfit signal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfdd.errors import InputError
from jaxfdd.model.plant import Plant
from jaxfdd.running.pieces import Rows
from jaxfdd.tuning.feedback import LONGEST_PAST, Origin, origins
from jaxfdd.tuning.likelihood import FOLDS
from jaxfdd.tuning.orders import ROWS_PER_COEFFICIENT, usable_lags
from jaxfdd.tuning.subspace import Stretch

# A dozen for each fold.
_FEWEST_ROWS = 60
# Signals are copies of each other if a combination of them has less than this share of their variance.
_DUPLICATE = 1e-10
# An output has no noise if its own past leaves less than this share of its variance, which is mere rounding.
_NOISELESS = 1e-20


class Scaling(NamedTuple):
    """A signal is `mean` + `root` @ its whitened form."""

    mean: Float[np.ndarray, " signals"]
    root: Float[np.ndarray, "signals signals"]

    def applied(self, values: Float[np.ndarray, "rows signals"]) -> Float[np.ndarray, "rows signals"]:
        """The whitened form of `values`."""
        return np.linalg.solve(self.root, (values - self.mean).T).T


class WhitenedSignals(NamedTuple):
    """The logs in the form that the subspace method takes."""

    stretches: list[Stretch]
    folds: list[Int[np.ndarray, " rows"]]  # Of each row of each log.
    outputs: Scaling
    inputs: Scaling
    origins: list[Origin]  # Of each input.
    direct: int  # So many of the whitened inputs, the first, may act on the outputs within a row.


def prepare(plant: Plant, logs: Sequence[Rows], feedthrough: bool | None) -> WhitenedSignals:
    """`plant` has only the names and dt. The logs have their gaps filled with empty rows."""
    names, outputs = plant.outputs + plant.inputs, len(plant.outputs)
    if plant.inputs and any(log.u is None for log in logs):
        raise InputError(f"A log has no values of {', '.join(plant.inputs)}. Give it u, or leave those inputs out.")
    tables = [np.c_[log.y, log.u if plant.inputs else np.zeros((len(log.y), 0))] for log in logs]
    every = np.concatenate(tables)
    for name, column in zip(names, every.T, strict=True):
        if np.isinf(column).any():
            raise InputError(f"{name} is infinite in some rows. Mark those as missing.")
    whole = every[~np.isnan(every).any(axis=1)]
    if len(whole) < (needed := max(_FEWEST_ROWS, 2 * ROWS_PER_COEFFICIENT * len(names) + 1)):
        raise _too_short(names, every, f"have {len(whole):,} whole rows, and {len(names)} signal(s) need {needed}")
    _require_distinct(names, whole)

    # By position, so that logs of any number and length fill every fold.
    complete = np.cumsum(~np.isnan(every).any(axis=1)) - 1
    folds = np.split(np.maximum(complete, 0) * FOLDS // len(whole), np.cumsum([len(table) for table in tables])[:-1])
    stretches = []
    for table, fold in zip(tables, folds, strict=True):
        edges = np.flatnonzero(np.diff(~np.isnan(table).any(axis=1), prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            y, u = np.hsplit(table[start:stop], [outputs])
            stretches.append(Stretch(y, u, fold[start:stop]))
    if not (lags := usable_lags(stretches)):
        raise _too_short(names, every, "have too few whole rows that follow each other")
    _require_noise(plant.outputs, stretches)

    y, u = np.hsplit(whole, [outputs])
    unmixed = [Scaling(part.mean(axis=0), np.diag(part.std(axis=0))) for part in (y, u)]
    found = origins(_scaled(stretches, *unmixed), min(lags[-1], LONGEST_PAST))
    is_direct = np.array([not each.is_fed_back if feedthrough is None else feedthrough for each in found], bool)
    of_outputs = _whitening(y, np.arange(outputs))
    of_inputs = _whitening(u, np.argsort(~is_direct, kind="stable"))
    whitened = _scaled(stretches, of_outputs, of_inputs)
    return WhitenedSignals(whitened, folds, of_outputs, of_inputs, found, int(is_direct.sum()))


def _scaled(stretches: Sequence[Stretch], outputs: Scaling, inputs: Scaling) -> list[Stretch]:
    return [Stretch(outputs.applied(each.y), inputs.applied(each.u), each.fold) for each in stretches]


def longest_repeats(y: Float[np.ndarray, "rows outputs"]) -> Int[np.ndarray, " outputs"]:
    """How many times on end each column repeats a reading, at most."""

    def longest(readings: Float[np.ndarray, " rows"]) -> int:
        return int(np.diff(np.flatnonzero(np.r_[True, np.diff(readings) != 0, True])).max()) - 1

    return np.array([longest(column[~np.isnan(column)]) for column in y.T])


def _whitening(values: Float[np.ndarray, "rows signals"], order: Int[np.ndarray, " signals"]) -> Scaling:
    """Each whitened signal is made of the signal at its place in `order`, and of those before that."""
    mean = values.mean(axis=0)
    # A Cholesky factor of the covariance, but for signs. It is taken from the values, which keeps twice the digits.
    root = np.linalg.qr((values - mean)[:, order], mode="r").T / np.sqrt(len(values))
    return Scaling(mean, root[np.argsort(order)])


def _too_short(names: Sequence[str], every: Float[np.ndarray, "rows signals"], problem: str) -> InputError:
    missing = np.isnan(every).sum(axis=0)
    if missing.max() > missing.min():
        cure = f"{names[int(missing.argmax())]} is missing in {missing.max():,} of {len(every):,} rows. "
        cure += "Leave it out, or raise dt"
    else:
        cure = "Give more rows, or check dt" if missing.any() else "Give more rows"
    return InputError(f"The logs are too short to identify {listed(names)} from: they {problem}. {cure}.")


def _require_distinct(names: Sequence[str], whole: Float[np.ndarray, "rows signals"]) -> None:
    if constant := [
        name for name, column in zip(names, whole.T, strict=True) if np.ptp(column) <= 1e-13 * abs(column[0])
    ]:
        raise InputError(
            f"{listed(constant)} {'is' if len(constant) == 1 else 'are'} constant in the logs, which teaches nothing. "
            "Leave that out, or give logs in which it moves."
        )
    eigenvalues, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(whole.T)))
    if eigenvalues[0] < _DUPLICATE:
        weights = np.linalg.norm(directions[:, eigenvalues < _DUPLICATE], axis=1)
        tied = [name for name, weight in zip(names, weights, strict=True) if weight > 0.01]
        raise InputError(f"{listed(tied)} duplicate each other: one follows exactly from the rest. Leave that one out.")


def _require_noise(names: Sequence[str], stretches: Sequence[Stretch]) -> None:
    """A predictor never settles on an output that follows exactly from its last two rows."""
    windows = [np.lib.stride_tricks.sliding_window_view(each.y, 3, axis=0) for each in stretches if len(each.y) >= 3]
    if sum(map(len, windows)) < _FEWEST_ROWS / 2:
        return
    exact = []
    for name, rows in zip(names, np.concatenate(windows).swapaxes(0, 1), strict=True):
        rows = rows - rows.mean(axis=0)
        left = rows[:, 2] - rows[:, :2] @ np.linalg.lstsq(rows[:, :2], rows[:, 2])[0]
        if left @ left <= _NOISELESS * (rows[:, 2] @ rows[:, 2]):
            exact.append(name)
    if exact:
        raise InputError(
            f"{listed(exact)} follows exactly from its own past, as a counter or a sine does, which teaches nothing. "
            "Leave that out of the outputs."
        )


def listed(names: Sequence[str]) -> str:
    """For a message. Empty if there are none."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
