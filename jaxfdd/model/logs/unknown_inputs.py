"""Inputs that a log lacks in some rows."""

import numpy as np
from jaxtyping import Bool, Float

from jaxfdd.errors import InputError
from jaxfdd.model.logs.log import Log, held_by_reader
from jaxfdd.model.plant import Plant

WHILE_UNKNOWN = "It is unknown there, not held, so a fault that acts as it does cannot be seen in those rows."


def can_be_unknown(plant: Plant) -> Bool[np.ndarray, " inputs"]:
    """Which inputs drive the plant. Those that say whether it runs, or how accurate a sensor is, are only held."""
    only_held = {plant.running, *plant.accuracy.values()}
    return np.array([name not in only_held for name in plant.inputs], bool)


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


def missing_inputs(plant: Plant, log: Log, u: Float[np.ndarray, "rows inputs"]) -> Bool[np.ndarray, "rows inputs"]:
    """Where `log` lacks an input: its reader has only held it, or its `u`, in the order of `plant`, has NaN."""
    blank = np.isnan(u) & can_be_unknown(plant)
    if (lacking := blank.all(axis=0)).any():
        name = plant.inputs[int(np.argmax(lacking))]
        raise InputError(f"The log has no value of the input {name}. Give it one, even if that is a constant.")
    return np.asarray(blank | (held_by_reader(plant, log) & can_be_unknown(plant)))
