"""What counts as right on a recording."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxfdd as fdd


class Trial(NamedTuple):
    """A log that no tuning has seen, and the truth about it."""

    name: str
    log: fdd.Log
    fault: str | None = None
    onset: float = np.inf
    slack: float = 0.0  # By how much the label may trail the real onset.
    window: tuple[float, float] = (-np.inf, np.inf)  # The times that are judged, in a log with many faults.


class Split(NamedTuple):
    """What to tune on, and what to judge that tuning by."""

    plant: fdd.Plant
    fit: tuple[str, ...]
    healthy: list[fdd.Log]
    trials: list[Trial]


class Outcome(NamedTuple):
    """What the monitor made of a trial."""

    trial: str
    fault: str | None
    false_alarm: bool
    delay: float  # NaN without an alarm after the onset.
    first_name: str | None
    false_name: bool  # Whether any was given before the onset.


def diagnosed(monitor: fdd.Monitor, trial: Trial) -> Outcome:
    """Judge by what a live monitor would have said: a name that was withdrawn later still counts."""
    log = trial.log
    rows = fdd.run(monitor, log.y, log.u, log.t, save=("alarm", "named"))
    judged = (log.t >= trial.window[0]) & (log.t < trial.window[1])
    faulty = judged & (log.t >= trial.onset - trial.slack)
    alarm, named = np.asarray(rows.alarm), np.asarray(rows.named)
    raised = faulty & (np.diff(np.c_[alarm, named].astype(int), axis=0, prepend=0) > 0).any(axis=1)
    names = np.argwhere((np.diff(named.astype(int), axis=0, prepend=0) > 0) & faulty[:, None])
    return Outcome(
        trial.name,
        trial.fault,
        bool(alarm[judged & ~faulty].any()),
        max(0.0, float(log.t[raised][0] - trial.onset)) if raised.any() else np.nan,
        monitor.plant.fault_names[names[0, 1]] if len(names) else None,
        bool(named[judged & ~faulty].any()),
    )


def outcomes_by_rig(tuned: Iterable[tuple[str, Split]], priors: fdd.Priors | None = None) -> dict[str, list[Outcome]]:
    """The outcome of every trial."""
    outcomes: dict[str, list[Outcome]] = {}
    for rig, split in tuned:
        monitor = fdd.Monitor(split.plant, priors=priors)
        outcomes.setdefault(rig, []).extend(diagnosed(monitor, trial) for trial in split.trials)
    return outcomes


def board(outcomes: dict[str, list[Outcome]]) -> pd.DataFrame:
    """A row per rig. A log is right if nothing alarms while it is healthy, and something does after its fault."""

    def row(each: pd.DataFrame) -> dict[str, float]:
        healthy, faulty = each[each.fault.isna()], each[each.fault.notna()]
        return {
            "logs": len(each),
            "right": int((~each.false_alarm & (each.fault.isna() | each.delay.notna())).sum()),
            "healthy": len(healthy),
            "of those alarmed": int(healthy.false_alarm.sum()),
            "named": int(healthy.false_name.sum()),
            "faults": len(faulty),
            "early": int(faulty.false_alarm.sum()),
            "alarmed": int(faulty.delay.notna().sum()),
            "named rightly": int((faulty.first_name == faulty.fault).sum()),
            "wrongly": int((faulty.first_name.notna() & (faulty.first_name != faulty.fault)).sum()),
            "mean delay": round(faulty.delay.mean(), 1),
            "median": round(faulty.delay.median(), 1),
        }

    return pd.DataFrame.from_dict({rig: row(pd.DataFrame(each)) for rig, each in outcomes.items()}, orient="index")
