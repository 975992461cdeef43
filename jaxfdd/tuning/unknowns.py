"""The quantities being tuned, as one vector θ that is free of constraints and of units.

Variances and parameters of fixed sign are exponentials of θ, bounded parameters are logistic in it, and a full
covariance is standard deviations times a correlation matrix whose Cholesky rows are normalised. θ = 0 is the start.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.plant import Plant

_COVARIANCE_FORMS = ("", "full", "scale")
_COMPLEX_STEP = 1e-20


class _Part(NamedTuple):
    """One covariance or parameter."""

    key: str  # "Q", "R", or "parameter:" and the name.
    labels: list[str]  # One per coordinate.
    entries: list[tuple[int, ...]]  # The entry of the value that each label reports.
    value: Callable[[np.ndarray], np.ndarray]  # From its coordinates; analytic, so a complex step differentiates it.
    relative: np.ndarray  # Whether a unit of each coordinate is known to be a large change.


class Unknowns:
    """The map from θ to a plant's Q, R and parameters."""

    def __init__(self, plant: Plant, fit: str | Iterable[str], bounds: Mapping[str, Any] | None) -> None:
        names = checks.names(fit, "quantities to fit")
        limits = checks.intervals(bounds, list(plant.params), "bounds", "parameter")
        self.parts = [_part(plant, name, limits) for name in names]
        keys = checks.names([part.key for part in self.parts], "quantities to fit")
        if not keys:
            raise InputError("Nothing to fit. Name Q, R or some parameters.")
        if unused := [name for name in limits if f"parameter:{name}" not in keys]:
            raise InputError(f"{unused[0]!r} has bounds but is not being fitted. Add it to fit, or drop its bounds.")
        self.labels = [label for part in self.parts for label in part.labels]
        self.relative = np.concatenate([part.relative for part in self.parts])

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The value of each part, by key."""
        coordinates = np.split(theta, np.cumsum([len(part.labels) for part in self.parts])[:-1])
        return {part.key: part.value(own) for part, own in zip(self.parts, coordinates, strict=True)}

    def tangents(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The derivative of each value along each coordinate, stacked on a first axis."""
        stepped = [self.values(theta + 1j * _COMPLEX_STEP * direction) for direction in np.eye(len(theta))]
        return jax.tree.map(lambda *values: np.imag(values) / _COMPLEX_STEP, *stepped)

    def reported(self, values: Mapping[str, Any]) -> np.ndarray:
        """The entries that the labels stand for, along the last axis, of `values` or of `tangents`."""
        return np.stack([values[part.key][(..., *entry)] for part in self.parts for entry in part.entries], axis=-1)


def plant_changes(values: Mapping[str, Any]) -> dict[str, Any]:
    """`values` as arguments of `Plant.replace`."""
    params = {key.partition(":")[2]: value for key, value in values.items() if ":" in key}
    return {**{key: value for key, value in values.items() if ":" not in key}, "params": params}


def _part(plant: Plant, name: str, limits: Mapping[str, Any]) -> _Part:
    head, _, form = name.partition(":")
    if head in ("Q", "R") and form in _COVARIANCE_FORMS:
        return _covariance(
            head, form, np.asarray(getattr(plant, head), float), plant.states if head == "Q" else plant.outputs
        )
    parameter = name.removeprefix("parameter:")
    if parameter not in plant.params:
        position(name, ["Q", "Q:full", "Q:scale", "R", "R:full", "R:scale", *plant.params], "quantity to fit:")
    return _parameter(parameter, np.asarray(plant.params[parameter], float), limits.get(parameter))


def _covariance(key: str, form: str, start: np.ndarray, channels: Sequence[str]) -> _Part:
    # A variance of zero says that the state has no noise, and stays so.
    free = np.flatnonzero(np.diag(start) > 0)
    if not free.size:
        raise InputError(f"{key} is zero, so there is no scale to start from. Give it a rough positive guess.")
    entries: list[tuple[int, ...]] = [(i, i) for i in (free[:1] if form == "scale" else free)]
    lower = np.tril_indices(len(free), -1)
    if form == "full":
        entries += list(zip(free[lower[1]], free[lower[0]], strict=True))
    deviations = np.sqrt(np.diag(start)[free])
    correlation = start[np.ix_(free, free)] / np.outer(deviations, deviations)
    root = np.linalg.cholesky(0.999999 * correlation + 0.000001 * np.eye(len(free))) if form == "full" else None

    def value(theta: np.ndarray) -> np.ndarray:
        shape = correlation
        if root is not None:
            rows = (root / np.diag(root)[:, None]).astype(theta.dtype)
            rows[lower] += theta[len(free) :]
            rows /= np.sqrt(np.sum(rows**2, axis=1))[:, None]
            shape = rows @ rows.T
        scaled, matrix = deviations * np.exp(theta[: len(free)] / 2), np.zeros(start.shape, theta.dtype)
        matrix[np.ix_(free, free)] = shape * np.outer(scaled, scaled)
        return matrix

    labels = [f"{key}[{','.join(dict.fromkeys(channels[i] for i in entry))}]" for entry in entries]
    return _Part(key, labels, entries, value, np.ones(len(labels), bool))


def _parameter(name: str, start: np.ndarray, bounds: tuple[Any, Any] | None) -> _Part:
    flat = start.ravel()
    if bounds is None:  # It keeps its sign.
        low, high = np.where(flat > 0, 0, -np.inf), np.where(flat < 0, 0, np.inf)
    else:
        low, high = (
            np.full(flat.shape, free if side is None else float(side))
            for side, free in zip(bounds, (-np.inf, np.inf), strict=True)
        )
        if np.any((flat <= low) | (flat >= high)):
            raise InputError(f"{name} starts at {start}, not strictly inside its bounds. Start it between them.")

    def element(theta: complex, start: float, low: float, high: float) -> complex:
        if np.isfinite(low) and np.isfinite(high):
            return low + (high - low) / (1 + (high - start) / (start - low) * np.exp(-theta))
        if np.isfinite(low) or np.isfinite(high):
            edge = low if np.isfinite(low) else high
            return edge + (start - edge) * np.exp(theta)
        return start + theta

    def value(theta: np.ndarray) -> np.ndarray:
        return np.reshape([element(*each) for each in zip(theta, flat, low, high, strict=True)], start.shape)

    entries = list(np.ndindex(start.shape))
    labels = [f"{name}[{','.join(map(str, entry))}]" if entry else name for entry in entries]
    return _Part(f"parameter:{name}", labels, entries, value, np.isfinite(low) | np.isfinite(high))
