"""Storing a linear plant whole, as readable JSON."""

import os
from collections.abc import Callable

import jax
import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.files import write_json
from jaxfdd.io.stored import JsonObject, read_stored
from jaxfdd.model.calibration.patterns import HealthyFit, LearntFault
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.faults import FAULT_TYPES, Fault
from jaxfdd.model.plant import Plant, calibration_of, require_plant
from jaxfdd.model.uncertainty import uncertainty_from_data, uncertainty_to_data
from jaxfdd.model.variants import linear

FORMAT, VERSION = "jaxfdd-plant", 2
_AS_THEY_ARE = (
    *("name", "states", "inputs", "outputs", "dt", "time_unit", "units", "params", "x0", "u0", "P0", "Q", "R"),
    *("limits", "bounds", "delays", "angles", "saturation", "resolution", "accuracy"),
)
_SETTINGS = (*_AS_THEY_ARE, "faults", "alarm_level", "levels", "healthy_fit")
# Version 2 adds these, and the later parts of the levels. A plant that has none is written as version 1.
_LATER_SETTINGS = ("uncertainty", "running")
_OF_FAULTS = ("target", "size", "kind", "min_size", "rate", "time_constant", "name", "bounds")


def save_plant(path: str | os.PathLike[str], plant: Plant) -> None:
    """Write a plant from `identify` or `from_system`, with its faults and levels, atomically.

    Args:
        path: the JSON file to write. It holds no code, and every command takes it as its plant.
        plant: a linear plant.

    Raises:
        InputError: if the plant has equations of its own, or the file cannot be written.
    """
    functions = require_plant(plant, "save_plant").transition, plant.measure, plant.project
    if functions != (linear.dynamics, linear.measure, None):
        raise InputError(
            "Only a plant from identify or from_system can be saved whole. Keep other equations in a Python file, and "
            "their numbers with save_tuning."
        )
    values = {key: getattr(plant, key) for key in _AS_THEY_ARE}
    values["faults"] = list(map(_fault_as_data, plant.faults))
    values |= calibration_of(plant).to_dict()
    if plant.uncertainty:
        values["uncertainty"] = list(map(uncertainty_to_data, plant.uncertainty))
    if plant.running is not None:
        values["running"] = plant.running
    has_later_levels = plant.levels is not None and bool(plant.levels.ranges or plant.levels.min_sizes)
    version = VERSION if has_later_levels or values.keys() & _LATER_SETTINGS else 1
    plain = jax.tree.map(lambda leaf: np.asarray(leaf).tolist() if hasattr(leaf, "shape") else leaf, values)
    write_json(path, {"format": FORMAT, "version": version, "plant": {key: plain[key] for key in values}})


def load_plant(path: str | os.PathLike[str]) -> Plant:
    """Read a stored linear plant.

    Args:
        path: a file from `save_plant` or `jaxfdd identify`.

    Returns:
        The plant with its faults and levels, at the current precision.

    Raises:
        InputError: if the file is damaged, holds something else, or is from a later format.
    """
    stored = read_stored(path, FORMAT, VERSION, "a plant", "jaxfdd identify")
    try:
        values = dict(stored["plant"])
        if stored["version"] not in (1, VERSION):
            raise InputError(f"its version is {stored['version']!r:.40}.")
        if lacking := [key for key in _SETTINGS if key not in values]:
            raise InputError(f"'plant' lacks {', '.join(lacking)}.")
        if unknown := [key for key in values if key not in (*_SETTINGS, *_LATER_SETTINGS)]:
            raise InputError(f"'plant' has {unknown[0]!r:.40}, which is no setting of a stored plant.")
        values["faults"] = list(map(_fault_from_data, values["faults"]))
        values["uncertainty"] = list(map(uncertainty_from_data, values.get("uncertainty", [])))
        values["healthy_fit"] = values["healthy_fit"] and HealthyFit(**values["healthy_fit"])
        return Plant(**values, transition=linear.dynamics, measure=linear.measure)
    except (InputError, KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}."
        raise InputError(f"{path} is damaged: {cause} Mend it, or make it again with `jaxfdd identify`.") from None


def _fault_as_data(fault: Fault) -> JsonObject:
    if isinstance(fault, LearntFault):
        keys = ["name", "mean", "whitener", "frozen"]
    else:
        keys = [key for key in _OF_FAULTS if kind_of(fault).has_size or "size" not in key]
    if fault.description is not None:  # Without one, the file also opens in releases that know no descriptions.
        keys.append("description")
    return {key: getattr(fault, key) for key in ("category", *keys)}


def _fault_from_data(data: JsonObject) -> Fault:
    arguments = {key: value for key, value in data.items() if key != "category"}
    kinds: dict[str, Callable[..., Fault]] = {**FAULT_TYPES, LearntFault.category: LearntFault}
    return kinds[data["category"]](**arguments)
