"""The result of a campaign: a few numbers per run, and the tables made from them."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxfdd.campaigns import metrics
from jaxfdd.campaigns.scoring import Score
from jaxfdd.campaigns.warning_scores import warning_statistics
from jaxfdd.campaigns.wording import campaign_account
from jaxfdd.diagnosis.paths import limits_of
from jaxfdd.display import Account, Displayed
from jaxfdd.errors import InputError, Status
from jaxfdd.model import checks
from jaxfdd.model.plant import Plant
from jaxfdd.model.simulation import Simulation, Truth, record
from jaxfdd.monitor.monitor import Monitor

if TYPE_CHECKING:
    import pandas as pd

HEALTHY = "healthy"
_NO_NAME = ("undecided", "missed", "failed")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Campaign(Displayed):
    """What a campaign measured. A failed run is counted as such, and is left out of every rate."""

    monitor: Monitor
    _cases: dict[str, Truth]
    rows: int
    seed: int
    horizon: float | None
    _scores: Score
    _first: int = 0  # The number of the first run, for a chunk on its way to a folder.

    def __len__(self) -> int:
        return len(self._scores.status)

    def _account(self) -> Account:
        return campaign_account(self.to_dict(), self.monitor.plant.time_unit)

    def replay(self, run: int) -> Simulation:
        """Every row of one run, for `diagnose` or a plot."""
        if checks.whole(run, "run", 0) >= len(self):
            raise InputError(f"This campaign has runs 0 to {len(self) - 1}, not {run}.")
        return record(list(self._cases.values())[run % len(self._cases)], self.rows, self.seed, run)

    def to_dict(self) -> dict[str, Any]:
        """The statistics as plain data, ready for JSON. Intervals are at 95 %."""
        scores = {name: self._of_case(i) for i, name in enumerate(self._cases)}
        healthy = scores.pop(HEALTHY, _subset(self._scores, slice(0)))
        causes, counts = np.unique(self._scores.status, return_counts=True)
        return {
            "plant": self.monitor.plant.name,
            "seed": self.seed,
            "rows": self.rows,
            "threshold": float(self.monitor.threshold),
            "horizon": self.horizon,
            "runs": len(self),
            "failed": int(np.count_nonzero(self._scores.status)),
            "failures": {Status(cause).name.lower(): int(n) for cause, n in zip(causes, counts, strict=True) if cause},
            "healthy": self._healthy_statistics(healthy) | self._warnings(healthy),
            "faults": {name: _fault_statistics(score) | self._warnings(score) for name, score in scores.items()},
            "confusion": {name: self._confusion(name, score) for name, score in scores.items()},
        }

    def summary(self) -> "pd.DataFrame":
        """The statistics, with a row per case."""
        import pandas as pd

        result = self.to_dict()
        rows = {HEALTHY: result["healthy"], **result["faults"]}
        return pd.DataFrame([rows[name] for name in self._cases], index=pd.Index(list(self._cases), name="case"))

    def confusion(self) -> "pd.DataFrame":
        """How often each injected case (rows) was first given each name (columns)."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.to_dict()["confusion"], orient="index").fillna(0).astype(int)

    def to_frame(self) -> "pd.DataFrame":
        """A row per run, indexed by the number that `replay` takes. NaN marks what never happened."""
        import pandas as pd

        runs, plant = self._first + np.arange(len(self)), self.monitor.plant
        cases, verdicts = runs % len(self._cases), np.empty(len(self), dtype=object)
        for i, name in enumerate(self._cases):
            verdicts[cases == i] = self._verdicts(name, self._of_case(i))
        columns = {"case": pd.Categorical.from_codes(cases, list(self._cases)), "verdict": pd.Categorical(verdicts)}
        for labels, values in zip(_column_names(self._scores, plant), jax.tree.leaves(self._scores), strict=True):
            values = np.where(np.isinf(values), np.nan, values) if values.dtype.kind == "f" else values
            columns |= zip(labels, values.reshape(len(self), -1).T, strict=True)
        return pd.DataFrame(columns, index=pd.Index(runs, name="run"))

    def _of_case(self, number: int) -> Score:
        return _subset(self._scores, slice((number - self._first) % len(self._cases), None, len(self._cases)))

    def _warnings(self, score: Score) -> dict[str, Any]:
        record, dt = _subset(score, score.status == 0).warnings, self.monitor.plant.dt
        if record is None or self.horizon is None:
            return {}
        return warning_statistics(record, (self.rows - 1) * dt, self.horizon, dt)

    def _verdicts(self, case: str, score: Score) -> np.ndarray:
        if case == HEALTHY:
            return np.where(
                score.status != 0, "failed", np.where(np.isinf(score.false_alarm_time), "quiet", "false alarm")
            )
        labels = np.array([*self.monitor.plant.fault_names, case, *_NO_NAME], dtype=object)
        reasons = [score.status != 0, np.isinf(score.alarm_time), score.wrong_name >= 0, np.isinf(score.named_time)]
        return labels[
            np.select(list(map(np.asarray, reasons)), list(map(np.asarray, (-1, -2, score.wrong_name, -3))), -4)
        ]

    def _confusion(self, case: str, score: Score) -> dict[str, int]:
        verdicts = self._verdicts(case, score)
        return {name: int(np.sum(verdicts == name)) for name in (*self.monitor.plant.fault_names, case, *_NO_NAME)}

    def _healthy_statistics(self, score: Score) -> dict[str, Any]:
        times = np.asarray(score.false_alarm_time[score.status == 0], dtype=float)
        alarms, dt = int(np.isfinite(times).sum()), self.monitor.plant.dt
        # Each run counts until its first alarm, so that one long false alarm is one false alarm.
        mean_time, interval = metrics.mean_time_between(alarms, float(np.minimum(times + dt, self.rows * dt).sum()))
        return {
            **_counts(score),
            **_rate("false_alarm", alarms, len(times)),
            "false_alarm_time": mean_time,
            "false_alarm_time_interval": interval,
        }


def _column_names(scores: Score, plant: Plant) -> list[list[str]]:
    """For each array of `scores`, the names of its columns in a frame."""
    names = [[name] for name in Score._fields[:-2]] + [[f"size_error:{name}" for name in plant.fault_names]]
    limits = [f"{plant.outputs[i]}:{'high' if upper else 'low'}" for i, upper in limits_of(plant)]
    return names + [[f"{name}:{limit}" for limit in limits] for name in getattr(scores.warnings, "_fields", ())]


def frame_scores(frame: "pd.DataFrame", plant: Plant, shapes: Score) -> Score:
    """The inverse of `Campaign.to_frame`. `shapes` describes one run's score."""
    arrays = []
    for labels, shape in zip(_column_names(shapes, plant), jax.tree.leaves(shapes), strict=True):
        values = frame[labels] if labels[0].startswith("size_error") else frame[labels].fillna(np.inf)
        arrays.append(values.to_numpy(shape.dtype).reshape(len(frame), *shape.shape))
    return jax.tree.unflatten(jax.tree.structure(shapes), arrays)


def _subset(score: Score, runs: Any) -> Score:
    return jax.tree.map(lambda part: part[runs], score)


def _counts(score: Score) -> dict[str, int]:
    return {
        "runs": len(score.status),
        "failed": int(np.count_nonzero(score.status)),
        "right_at_end": int(np.sum(score.right_at_end & (score.status == 0))),
        "false_alarms": int(np.sum(np.isfinite(score.false_alarm_time) & (score.status == 0))),
    }


def _rate(what: str, count: int, total: int) -> dict[str, Any]:
    return dict(zip((f"{what}_rate", f"{what}_interval"), metrics.rate(count, total), strict=True))


def _fault_statistics(score: Score) -> dict[str, Any]:
    sound = _subset(score, score.status == 0)
    detected, isolated = (int(np.isfinite(time).sum()) for time in (sound.alarm_time, sound.named_time))
    bias, rmse = metrics.error_moments(np.asarray(sound.size_error))
    delays = {
        f"{prefix}_{label}": metrics.delay_quantile(np.maximum(time - sound.onset, 0), share)
        for prefix, time in (("delay", sound.alarm_time), ("naming_delay", sound.named_time))
        for label, share in (("p05", 0.05), ("median", 0.5), ("p95", 0.95))
    }
    return {
        **_counts(score),
        "detected": detected,
        "isolated": isolated,
        **_rate("detection", detected, len(sound.status)),
        **_rate("isolation", isolated, len(sound.status)),
        **delays,
        "size_bias": bias,
        "size_rmse": rmse,
    }
