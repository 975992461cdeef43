"""All that logs have shown of a plant, as against what its user declared."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.calibration.levels import Levels, as_levels
from jaxfdd.model.calibration.patterns import HealthyFit, LearntFault
from jaxfdd.numerics.arrays import Scalar


class Calibration(NamedTuple):
    """What `tune`, `identify` and `learn_faults` add to a plant for its monitor. No equation or filter reads it."""

    alarm_level: Scalar | None
    levels: Levels | None
    healthy_fit: HealthyFit | None
    faults: tuple[LearntFault, ...]

    def to_dict(self) -> dict[str, Any]:
        """All but the faults as plain data, under the names of the arguments of `Plant`."""
        data: dict[str, Any] = dict.fromkeys(("alarm_level", "levels", "healthy_fit"))
        if self.alarm_level is not None:
            data["alarm_level"] = float(self.alarm_level)
        if self.levels is not None:
            data["levels"] = self.levels.to_dict()
        if (fit := self.healthy_fit) is not None:
            data["healthy_fit"] = {"misfit": float(fit.misfit), "repeats": np.asarray(fit.repeats).tolist()}
        return data


def checked_calibration(
    alarm_level: ArrayLike | None, levels: object, fit: object, faults: Sequence[object], outputs: int
) -> Calibration:
    """The calibration among the arguments of a plant with so many `outputs`. Its other `faults` are passed over."""
    if alarm_level is not None:
        alarm_level = checks.stored(checks.positive(alarm_level, "alarm_level"))
    if fit is not None and not (isinstance(fit, HealthyFit) and fit.repeats.shape == (outputs,)):
        raise InputError("healthy_fit must be that of a plant from identify with the same outputs, or None.")
    learnt = learnt_among(faults)
    for fault in learnt:
        if fault.frozen.shape != (outputs,):
            raise InputError(f"{fault.name} was learnt for other outputs. Learn it again on this plant.")
    return Calibration(alarm_level, as_levels(levels), fit, learnt)


def learnt_among(faults: Sequence[object]) -> tuple[LearntFault, ...]:
    """Those that are known only from logs."""
    return tuple(fault for fault in faults if isinstance(fault, LearntFault))
