"""Inputs that a log lacks in some rows."""

import numpy as np
from jaxtyping import Bool, Float

from jaxfdd.model.plant import Plant


def can_be_unknown(plant: Plant) -> Bool[np.ndarray, " inputs"]:
    """Which inputs drive the plant. Those that say whether it runs, or how accurate a sensor is, are only held."""
    return ~np.isin(plant.inputs, [plant.running or "", *plant.accuracy.values()])


def is_logged_on_change(followed_by_value: int, followed_by_blank: int) -> bool:
    """Whether an input's blanks mean that it has no news, from what comes after its values."""
    return followed_by_blank > followed_by_value


def held(u: Float[np.ndarray, "rows inputs"]) -> Float[np.ndarray, "rows inputs"]:
    """`u` with each input's last value for NaN, or its first. One without any value stays as it is."""
    known = ~np.isnan(u)
    rows = np.where(known, np.arange(len(u))[:, None], np.argmax(known, axis=0))
    return np.take_along_axis(u, np.maximum.accumulate(rows), axis=0)


def reach(plant: Plant) -> Float[np.ndarray, " inputs"]:
    """For how long after a row each input's value at it is still on its way to the plant."""
    return np.array([float(plant.delays.get(name, 0.0)) for name in plant.inputs])


def still_acting(
    plant: Plant, unknown: Bool[np.ndarray, "rows inputs"], t: Float[np.ndarray, " rows"]
) -> Bool[np.ndarray, "rows inputs"]:
    """Whether a value that is `unknown` may act on the plant at each row, given the dead times."""
    until = np.where(unknown, np.append(t[1:], np.inf)[:, None] + reach(plant), -np.inf)
    return np.asarray(unknown | (t[:, None] < np.maximum.accumulate(until)))
