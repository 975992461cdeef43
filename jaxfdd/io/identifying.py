"""Identifying a plant from files or data frames."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.io.logs import read_log
from jaxfdd.model import checks
from jaxfdd.model.log import Log
from jaxfdd.model.plant import Plant
from jaxfdd.model.times import SECONDS
from jaxfdd.progress import status_line
from jaxfdd.tuning.identification import Identification, blank_plant, identify_logs
from jaxfdd.tuning.learnt_faults import learn_faults


def identify(
    sources: Any,
    outputs: Iterable[str],
    inputs: Iterable[str] = (),
    *,
    faults: Mapping[str, Any] | None = None,
    order: int | None = None,
    feedthrough: bool | None = None,
    dt: float | None = None,
    name: str = "identified",
    progress: bool = False,
    **reading: Any,
) -> Identification:
    """Find a linear plant from healthy logs alone, and make it ready to monitor.

    Args:
        sources: a file, a data frame or a `Log` of the healthy plant, or a list of them.
        outputs, inputs: the names of the signals. Outputs are watched; inputs are taken as they are.
        faults: by name, further sources that have a fault in every row. See `learn_faults`.
        order: the number of states. By default the least that predicts held-out rows as well as any.
        feedthrough: whether inputs act on outputs within a row. By default they may, unless the logs show feedback.
        dt: the time between rows. By default the usual one in the logs.
        name: of the plant.
        progress: whether to show on standard error what is being done.
        reading: options of `read_log`. A `time_unit` from "ms" to "d" becomes the plant's; by default it is "s".
    """
    unit = reading["time_unit"] if reading.get("time_unit") in SECONDS else "s"
    outputs, inputs = checks.ordered_names(outputs, "outputs"), checks.ordered_names(inputs, "inputs")
    if dt is None:
        # Whatever there is to say is said again once dt is known.
        with warnings.catch_warnings(action="ignore"):
            dt = _usual_gap(_read(sources, blank_plant(outputs, inputs, 1.0, unit, name), reading))
    blank = blank_plant(outputs, inputs, dt, unit, name)
    examples = {fault: _read(own, blank, reading) for fault, own in checks.by_name(faults, "faults").items()}
    with status_line(progress) as say:
        result = identify_logs(blank, _read(sources, blank, reading), order, feedthrough, say)
        if not examples:
            return result
        say("Learning the faults")
        return dataclasses.replace(result, plant=learn_faults(result.plant, examples))


def _read(sources: Any, plant: Plant, reading: Mapping[str, Any]) -> list[Log]:
    sources = sources if isinstance(sources, list | tuple) else [sources]
    if not sources:
        raise InputError("identify needs a file, a data frame or a Log, or a list of them, but the list is empty.")
    return [source if isinstance(source, Log) else read_log(source, plant, **reading) for source in sources]


def _usual_gap(logs: Sequence[Log]) -> float:
    """The mean of the gaps near the median, so that jitter cancels."""
    gaps = np.concatenate([np.ones(len(log) - 1) if log.t is None else np.diff(log.t) for log in logs])
    if not (gaps := gaps[gaps > 0]).size:
        return 1.0
    median = np.sort(gaps)[len(gaps) // 2]
    return float(f"{gaps[np.abs(gaps / median - 1) < 0.25].mean():.10g}")
