"""Storing a tuning as readable JSON, and applying a stored one to a plant."""

import os

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.files import write_json
from jaxfdd.io.stored import JsonObject, read_stored
from jaxfdd.model.core.parameters import as_plain_data, checked_parameter, from_plain_data
from jaxfdd.model.plant import Plant, calibration_of, derived
from jaxfdd.model.uncertainty import Uncertainty, declared_among, uncertainty_from_data, uncertainty_to_data
from jaxfdd.model.variants.correction import CORRECTION, with_correction
from jaxfdd.numerics.description import first_difference
from jaxfdd.tuning.results import Tuning

FORMAT, VERSION = "jaxfdd-tuning", 3
_UNNAMED = "plant"
# What "values" must hold, by version, and what it holds from version 2 if the plant has them or they were fitted.
_VALUES = {
    1: ("Q", "R", "params", "alarm_level"),
    2: ("Q", "R", "params", "alarm_level", "levels"),
    3: ("Q", "R", "params", "alarm_level", "levels", "uncertainty"),
}
_OPTIONAL = ("x0", "delays")


def save_tuning(path: str | os.PathLike[str], tuning: Tuning) -> None:
    """Write the tuned plant's noise, parameters, uncertainty and alarm levels, with the report, atomically.

    Values that were not fitted are stored too: the fitted ones hold only together with them.

    Args:
        path: the JSON file to write, which commands take as `--tuned`.
        tuning: a result of `tune`.
    """
    plant = tuning.plant
    calibration = calibration_of(plant).to_dict()
    values = {
        "Q": _readable(plant.Q),
        "R": _readable(plant.R),
        "params": {name: as_plain_data(value) for name, value in plant.params.items()},
        "alarm_level": calibration["alarm_level"],
        "levels": calibration["levels"],
        "uncertainty": [uncertainty_to_data(entry) for entry in plant.uncertainty],
    }
    # One that was extended has fitted nothing, but x0 may have been fitted before.
    if "x0" in tuning.fitted or not tuning.fitted:
        values["x0"] = np.asarray(plant.x0).tolist()
    if plant.delays:
        values["delays"] = {name: float(delay) for name, delay in plant.delays.items()}
    header = {"format": FORMAT, "version": VERSION, "plant": {"name": plant.name, **_structure(plant)}}
    write_json(path, {**header, "values": values, "report": tuning.to_dict()})


def load_tuning(path: str | os.PathLike[str], plant: Plant) -> Plant:
    """Apply a stored tuning to a plant.

    Args:
        path: a file from `save_tuning` or `jaxfdd tune`.
        plant: the plant that was tuned. It must have the same states, inputs, outputs and `dt`.

    Returns:
        `plant` with the stored noise, parameters, uncertainty and alarm levels.

    Raises:
        InputError: if the file was made for another plant, is damaged, or is from a later format.
    """
    stored = read_stored(path, FORMAT, VERSION, "a tuning", "jaxfdd tune")
    if flaw := _flaw(stored, plant):
        raise InputError(f"{path} is damaged: {flaw}. Mend it, or make it again with `jaxfdd tune`.")
    _check_same_plant(path, stored["plant"], plant)
    values = {"levels": None} | stored["values"]
    try:
        params = dict(values.pop("params"))
        if CORRECTION in params:
            plant = with_correction(plant, checked_parameter(CORRECTION, params.pop(CORRECTION)))
        params = {name: from_plain_data(name, value, plant.params.get(name)) for name, value in params.items()}
        values["uncertainty"] = _uncertainty(values.get("uncertainty", []), plant)
        return derived(plant, params=params, **values)
    except InputError as error:
        raise InputError(f"In {path}, made for {stored['plant']['name']!r}: {error}") from None


def _uncertainty(stored: object, plant: Plant) -> list[Uncertainty]:
    """The stored, as tuned, and any that `plant` has come to declare since."""
    if not isinstance(stored, list):
        raise InputError(f"uncertainty must be a list, not {stored!r:.80}.")
    tuned = [uncertainty_from_data(data) for data in stored]
    known = {entry.targets for entry in declared_among(tuned)}
    return [*tuned, *(entry for entry in declared_among(plant.uncertainty) if entry.targets not in known)]


def _structure(plant: Plant) -> JsonObject:
    return {"states": list(plant.states), "inputs": list(plant.inputs), "outputs": list(plant.outputs), "dt": plant.dt}


def _flaw(stored: JsonObject, plant: Plant) -> str | None:
    """What is wrong with the shape of a file, which people may edit."""
    if not isinstance(version := stored.get("version"), int | float) or version not in _VALUES:
        return f"its version is {version!r:.40}"
    needed = _VALUES[int(version)]
    for part, keys in (("plant", ("name", *_structure(plant))), ("values", needed)):
        if lacking := [key for key in keys if not isinstance(stored.get(part), dict) or key not in stored[part]]:
            return f"{part!r} lacks {', '.join(lacking)}"
    if unknown := [key for key in stored["values"] if key not in (*needed, *_OPTIONAL)]:
        return f"'values' has {unknown[0]!r:.40}, which is none of {', '.join(needed)}"
    return None if isinstance(stored["values"]["params"], dict) else "'params' must give each parameter by name"


def _check_same_plant(path: str | os.PathLike[str], stored: JsonObject, plant: Plant) -> None:
    made_for = f"{path} was made for the plant {stored['name']!r}"
    own = _structure(plant)
    if key := first_difference({key: stored[key] for key in own}, own):
        raise InputError(
            f"{made_for}, with {key} {stored[key]!r:.300}, but {plant.name!r} has {own[key]}. Tune this plant itself."
        )
    if _UNNAMED not in (stored["name"], plant.name) and stored["name"] != plant.name:
        raise InputError(
            f"{made_for}, not {plant.name!r}. If they are the same plant, give it name={stored['name']!r}."
        )


def _readable(covariance: Float[Array, "n n"]) -> list[float] | list[list[float]]:
    """A diagonal matrix as its diagonal."""
    matrix = np.asarray(covariance, dtype=float)
    return (np.diag(matrix) if np.array_equal(matrix, np.diag(np.diag(matrix))) else matrix).tolist()
