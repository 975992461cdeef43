"""The quantities being tuned, as one vector θ that is free of constraints and of units.

Variances and parameters of fixed sign are exponentials of θ, bounded quantities are logistic in it, and a full
covariance is standard deviations times a correlation matrix whose Cholesky rows are normalised. θ = 0 is the start.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.core.parameters import entry_name, is_structured
from jaxfdd.model.core.structure import DELAY
from jaxfdd.model.delay_lines import with_own_start
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.signals.delays import DeadTime
from jaxfdd.model.uncertainty import Uncertainty
from jaxfdd.numerics.arrays import AnyArray, Scalar

INPUT_GAINS = "input gains"
"""The key of factors on the logged inputs, which are no part of a plant."""
INPUT_LAGS = "input lags"
"""The key of the shares of a row by which they come late."""
UNCERTAINTY = "uncertainty"
"""In `fit`, the spread and the time constant of each that the plant has. With a colon and a number, one's key."""

_COVARIANCE_FORMS = ("", "full", "scale")
# Nothing is subtracted in a complex-step derivative (Squire and Trapp, 1998), so the step can be far below rounding.
_COMPLEX_STEP = 1e-20
Limits = Mapping[str, Sequence[float | Scalar | None]]
"""A (low, high) pair by label. None leaves a side open."""
Values = Mapping[str, AnyArray]
"""Covariances, parameters and the like, by the keys of their parts."""


class _Part(NamedTuple):
    """One covariance, parameter or initial state."""

    key: str  # "Q", "R", "x0", or "parameter:", "delay:" or "uncertainty:" and a name.
    name: str  # As in `fit`.
    labels: list[str]  # One per coordinate.
    entries: list[tuple[int, ...]]  # The entry of the value that each label reports.
    value: Callable[[np.ndarray], np.ndarray]  # From its coordinates; analytic, so a complex step differentiates it.
    relative: Bool[np.ndarray, " coordinates"]  # Whether a unit of each coordinate is known to be a large change.


class Unknowns:
    """The map from θ to a plant's Q, R, x0 and parameters. See `tune` for the arguments."""

    def __init__(
        self, plant: Plant, fit: str | Iterable[str], bounds: Limits | None, hold: str | Iterable[str] = ()
    ) -> None:
        names = _with_each_uncertainty(plant, checks.names(fit, "quantities to fit"))
        known = _known_names(plant)
        limits = checks.intervals(bounds, list(known), "bounds", "quantity")
        for name in names:
            position(name, list(known), "quantity to fit:")
        if not names:
            raise InputError("Nothing to fit. Name Q, R, x0 or some parameters.")
        self.parts = [_part(plant, whole, limits) for whole in dict.fromkeys(known[name] for name in names)]
        checks.names([part.key for part in self.parts], "quantities to fit")
        every = [(part, label) for part in self.parts for label in part.labels]
        self._free = np.array([label in names or part.name in map(known.get, _wholes(names)) for part, label in every])
        for name in checks.names(hold, "quantities to hold"):
            held = np.array([name in (label, part.key.removeprefix("parameter:")) for part, label in every])
            if not held.any():
                position(name, [label for _, label in every], "fitted quantity to hold:")
            self._free &= ~held
        self.labels = [label for (_, label), free in zip(every, self._free, strict=True) if free]
        if not self.labels:
            raise InputError("Nothing is left to fit: all that fit names is held, or is a variance of zero.")
        self.relative = np.concatenate([part.relative for part in self.parts])[self._free]
        fitted = {*self.labels, *(part.key.removeprefix("parameter:") for part in self.parts)}
        if unused := [name for name in limits if name not in fitted]:
            raise InputError(f"{unused[0]!r} has bounds but is not being fitted. Add it to fit, or drop its bounds.")

    def values(self, theta: Inexact[np.ndarray, " unknowns"]) -> dict[str, np.ndarray]:
        """The value of each part, by key."""
        whole = np.zeros(len(self._free), theta.dtype)
        whole[self._free] = theta
        coordinates = np.split(whole, np.cumsum([len(part.labels) for part in self.parts])[:-1])
        return {part.key: part.value(own) for part, own in zip(self.parts, coordinates, strict=True)}

    def tangents(self, theta: Float[np.ndarray, " unknowns"]) -> dict[str, np.ndarray]:
        """The derivative of each value along each coordinate, stacked on a first axis."""
        stepped = [self.values(theta + 1j * _COMPLEX_STEP * direction) for direction in np.eye(len(theta))]
        return jax.tree.map(lambda *values: np.imag(values) / _COMPLEX_STEP, *stepped)

    def reported(self, values: Mapping[str, Any]) -> Float[np.ndarray, "*batch unknowns"]:
        """The entries that the labels stand for, along the last axis, of `values` or of `tangents`."""
        entries = [values[part.key][(..., *entry)] for part in self.parts for entry in part.entries]
        return np.stack(entries, axis=-1)[..., self._free]


def with_values(plant: Plant, values: Values) -> Plant:
    """`plant`, or the one that a filter has made of it, with these `values`."""
    params = {key.removeprefix("parameter:"): value for key, value in values.items() if key.startswith("parameter:")}
    delays = dict(plant._delays)
    for key in (key for key in values if key.startswith(DELAY)):
        if (name := key.removeprefix(DELAY)) in delays:
            delays[name] = DeadTime(checks.stored(values[key]), delays[name].rows)
        else:
            params[key] = values[key]
    start = with_own_start(plant, **{key: values[key] for key in ("Q", "x0") if key in values})
    uncertainty = [
        with_numbers(entry, values[key]) if (key := f"{UNCERTAINTY}:{number}") in values else entry
        for number, entry in enumerate(plant.uncertainty)
    ]
    return derived(plant, params=params, delays=delays, R=values.get("R", plant.R), uncertainty=uncertainty, **start)


def with_numbers(entry: Uncertainty, value: Float[AnyArray, " numbers"]) -> Uncertainty:
    """`entry` with the spread in `value`, and the time constant if that follows."""
    entry = eqx.tree_at(lambda own: own.spread, entry, checks.stored(value[:1]))
    return entry if len(value) == 1 else eqx.tree_at(lambda own: own.time_constant, entry, checks.stored(value[1]))


def uncertainty_labels(entry: Uncertainty) -> list[str]:
    """Those of its spread, and of its time constant unless that is none or zero. Empty if it cannot be fitted."""
    if len(entry.targets) > 1 or not entry.spread[0] > 0:
        return []
    has_time = entry.time_constant is not None and entry.time_constant > 0
    return [f"spread[{entry.name}]", *[f"time_constant[{entry.name}]"] * bool(has_time)]


def _with_each_uncertainty(plant: Plant, names: Sequence[str]) -> list[str]:
    if UNCERTAINTY not in names or UNCERTAINTY in plant.params:
        return list(names)
    declared = [
        f"{UNCERTAINTY}:{number}"
        for number, entry in enumerate(plant.uncertainty)
        if entry.cause == "declared" and uncertainty_labels(entry)
    ]
    if not declared:
        raise InputError("The plant declares no uncertainty of one target to fit. Declare one, or leave it out of fit.")
    return [*(name for name in names if name != UNCERTAINTY), *declared]


def _wholes(names: Sequence[str]) -> list[str]:
    return [name for name in names if not name.endswith("]")]


def _element_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    return [entry_name(name, entry) for entry in np.ndindex(shape)]


def _known_names(plant: Plant) -> dict[str, str]:
    """For each name that `fit` takes, that of the whole that it belongs to."""
    known = {f"{key}:{form}".rstrip(":"): f"{key}:{form}".rstrip(":") for key in "QR" for form in _COVARIANCE_FORMS}
    known |= {"x0": "x0"}
    for key, channels in (("Q", plant.states), ("R", plant.outputs), ("x0", plant.states)):
        known |= {f"{key}[{channel}]": key for channel in channels}
    known |= {DELAY + name: DELAY + name for name in plant.delays}
    for number, entry in enumerate(plant.uncertainty):
        if labels := uncertainty_labels(entry):
            known |= dict.fromkeys((f"{UNCERTAINTY}:{number}", *labels), f"{UNCERTAINTY}:{number}")
    for name, value in plant.params.items():
        if is_structured(value):
            continue
        whole = f"parameter:{name}"
        known |= {label: whole for label in (name, whole, *_element_labels(name, value.shape)) if label not in known}
    # A parameter called x0 keeps its name; the states then go by "x0[state]".
    return known | ({"x0": "parameter:x0"} if "x0" in plant.params else {})


def _part(plant: Plant, name: str, limits: Limits) -> _Part:
    key, _, form = name.partition(":")
    if key == "parameter":
        start = np.asarray(plant.params[form], float)
        signs = [(0, None) if value > 0 else (None, 0) if value < 0 else (None, None) for value in start.ravel()]
        return _elements(name, start, _element_labels(form, start.shape), signs, limits)
    if name.startswith(DELAY):
        return _elements(name, np.asarray(plant.delays[form], float), [name], [(0, None)], limits)
    if key == UNCERTAINTY:
        entry = plant.uncertainty[int(form)]
        labels = uncertainty_labels(entry)
        start = np.array([entry.spread[0], entry.time_constant][: len(labels)], float)
        return _elements(name, start, labels, [(0, None)] * len(labels), limits)
    if key == "x0":
        labels, start = [f"x0[{state}]" for state in plant.states], np.asarray(plant.x0, float)
        # A state that starts on its bound could not leave it, so the filter's own clipping is relied on instead.
        return _elements(key, start, labels, [(None, None)] * len(start), limits)
    channels = plant.states if key == "Q" else plant.outputs
    return _covariance(name, np.asarray(getattr(plant, key), float), channels, limits)


def _covariance(
    name: str, start: Float[np.ndarray, "channels channels"], channels: Sequence[str], limits: Limits
) -> _Part:
    key, _, form = name.partition(":")
    # A variance of zero says that the state has no noise, and stays so.
    free = np.flatnonzero(np.diag(start) > 0)
    if not free.size:
        raise InputError(f"{key} is zero, so there is no scale to start from. Give it a rough positive guess.")
    own, first = free[:1] if form == "scale" else free, np.diag(start)[free]
    labels = [f"{key}[{channels[i]}]" for i in own.tolist()]
    # An open lower side is zero for a variance.
    positive = {label: (max(low or 0, 0), high) for label, (low, high) in limits.items() if label in (key, *labels)}
    variances = _elements(key, np.diag(start)[own], labels, [(0, None)] * len(own), positive)
    entries: list[tuple[int, ...]] = [(i, i) for i in own.tolist()]
    lower = np.tril_indices(len(free), -1)
    if form == "full":
        entries += list(zip(free[lower[1]].tolist(), free[lower[0]].tolist(), strict=True))
    correlation = start[np.ix_(free, free)] / np.sqrt(np.outer(first, first))
    root = np.linalg.cholesky(0.999999 * correlation + 0.000001 * np.eye(len(free))) if form == "full" else None

    def value(theta: Inexact[np.ndarray, " coordinates"]) -> Inexact[np.ndarray, "channels channels"]:
        shape = correlation
        if root is not None:
            rows = (root / np.diag(root)[:, None]).astype(theta.dtype)
            rows[lower] += theta[len(free) :]
            rows /= np.sqrt(np.sum(rows**2, axis=1))[:, None]
            shape = rows @ rows.T
        deviations = np.sqrt(first * (variances.value(theta[: len(own)]) / first[: len(own)]))
        matrix = np.zeros(start.shape, theta.dtype)
        matrix[np.ix_(free, free)] = shape * np.outer(deviations, deviations)
        return matrix

    labels = [f"{key}[{','.join(dict.fromkeys(channels[i] for i in entry))}]" for entry in entries]
    return _Part(key, name, labels, entries, value, np.ones(len(labels), bool))


def _elements(
    key: str,
    start: Float[np.ndarray, "*shape"],
    labels: list[str],
    usual: Sequence[tuple[float | None, float | None]],
    limits: Limits,
) -> _Part:
    """A part whose entries are each a coordinate, within its own `limits`, those of the whole, or the `usual` ones."""
    whole, flat = key.removeprefix("parameter:"), start.ravel()
    given = [limits.get(label, limits.get(whole, sides)) for label, sides in zip(labels, usual, strict=True)]
    low, high = (
        np.array([free if (side := sides[i]) is None else float(side) for sides in given])
        for i, free in enumerate((-np.inf, np.inf))
    )
    if len(outside := np.flatnonzero((flat <= low) | (flat >= high))):
        label, first = labels[outside[0]], flat[outside[0]]
        raise InputError(f"{label} starts at {first:g}, not strictly inside its bounds. Start it between them.")

    def element(theta: complex, start: float, low: float, high: float) -> complex:
        if np.isfinite(low) and np.isfinite(high):
            return low + (high - low) / (1 + (high - start) / (start - low) * np.exp(-theta))
        if np.isfinite(low) or np.isfinite(high):
            edge = low if np.isfinite(low) else high
            return edge + (start - edge) * np.exp(theta)
        return start + theta

    def value(theta: Inexact[np.ndarray, " coordinates"]) -> Inexact[np.ndarray, "*shape"]:
        return np.reshape([element(*each) for each in zip(theta, flat, low, high, strict=True)], start.shape)

    return _Part(key, key, labels, list(np.ndindex(start.shape)), value, np.isfinite(low) | np.isfinite(high))
