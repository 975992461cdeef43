"""The result of a campaign: a few numbers per run, and the tables made from them."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxfdd.campaigns import metrics
from jaxfdd.campaigns.scoring import Score
from jaxfdd.campaigns.settings import Setup
from jaxfdd.campaigns.warning_scores import Warnings, warning_statistics
from jaxfdd.campaigns.wording import campaign_account
from jaxfdd.display import Account, Displayed
from jaxfdd.errors import InputError, Status
from jaxfdd.model import checks
from jaxfdd.numerics.arrays import AnyArray
from jaxfdd.running.block import Block
from jaxfdd.simulation.simulate import Simulation

if TYPE_CHECKING:
    import pandas as pd

HEALTHY = "healthy"
_NO_NAME = ("undecided", "missed", "failed")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Campaign(Displayed):
    """What a campaign measured. A failed run is counted as such, and is left out of every rate.

    If the block gives no names, every figure on isolation is None, or NaN in a data frame.

    Attributes:
        monitor: the monitor, or other block, that was scored. A loaded campaign has none.
    """

    _setup: Setup
    _scores: Score
    _runs: Int[np.ndarray, " runs"]  # The number of each run. A chunk, or an unfinished folder, has only some.
    monitor: Block | None = None
    _replay: Callable[[int], Simulation] | None = None

    def __len__(self) -> int:
        return len(self._runs)

    def _account(self) -> Account:
        return campaign_account(self.to_dict(), self._setup)

    @property
    def rows(self) -> int:
        """How many rows each run has; with recordings, how many the longest has."""
        return self._setup.rows

    @property
    def seed(self) -> int:
        """The seed of all random numbers."""
        return self._setup.seed

    @property
    def horizon(self) -> float | None:
        """How far a forecaster looked ahead, if there was one."""
        return self._setup.horizon

    def replay(self, run: int) -> Simulation:
        """Every row of one run, for `diagnose` or a plot.

        Args:
            run: its number, as in the index of `to_frame`.

        Returns:
            The log that the block saw, with the true states and faults.
        """
        if self._replay is None:
            raise InputError("A loaded campaign has no plant. To replay a run, repeat the call that made the folder.")
        if checks.whole(run, "run", 0) >= len(self):
            raise InputError(f"This campaign has runs 0 to {len(self) - 1}, not {run}.")
        return self._replay(run)

    def to_dict(self) -> dict[str, Any]:
        """The statistics as plain data, ready for JSON. Intervals are at 95 %."""
        setup = self._setup
        scores = {name: _subset(self._scores, self._in_case(name)) for name in setup.cases if name != HEALTHY}
        causes, counts = np.unique(self._scores.status, return_counts=True)
        return {
            "plant": setup.plant,
            **({} if setup.block is None else {"block": setup.block}),
            "monitor_generation": setup.generation,
            "logs": len(setup.logs),
            "seed": self.seed,
            "rows": self.rows,
            "threshold": setup.threshold,
            "horizon": self.horizon,
            "runs": len(self),
            "failed": int(np.count_nonzero(self._scores.status)),
            "failures": {Status(cause).name.lower(): int(n) for cause, n in zip(causes, counts, strict=True) if cause},
            "healthy": self._healthy_statistics(),
            "faults": {name: _fault_statistics(score) | self._warnings(score) for name, score in scores.items()},
            "confusion": {name: self._confusion(name, score) for name, score in scores.items() if setup.faults},
        }

    def summary(self) -> "pd.DataFrame":
        """The statistics, with a row per case."""
        import pandas as pd

        result = self.to_dict()
        rows = {HEALTHY: result["healthy"], **result["faults"]}
        return pd.DataFrame([rows[name] for name in self._setup.cases], index=pd.Index(self._setup.cases, name="case"))

    def confusion(self) -> "pd.DataFrame":
        """How often each injected case (rows) was first given each name (columns). Empty without names."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.to_dict()["confusion"], orient="index").fillna(0).astype(int)

    def to_frame(self) -> "pd.DataFrame":
        """A row per run, indexed by the number that `replay` takes. NaN marks what never happened."""
        import pandas as pd

        setup, verdicts = self._setup, np.empty(len(self), dtype=object)
        for name in setup.cases:
            own = self._in_case(name)
            verdicts[own] = self._verdicts(name, _subset(self._scores, own))
        cases = pd.Categorical.from_codes(setup.deal.case_of(self._runs), setup.cases)
        columns = {"case": cases, "verdict": pd.Categorical(verdicts)}
        columns |= {"log": setup.log_of(self._runs)} if setup.logs else {}
        for labels, values in zip(_column_names(setup).values(), jax.tree.leaves(self._scores), strict=True):
            values = np.where(np.isinf(values), np.nan, values) if values.dtype.kind == "f" else values
            columns |= zip(labels, values.reshape(len(self), -1).T, strict=True)
        return pd.DataFrame(columns, index=pd.Index(self._runs, name="run"))

    def _in_case(self, case: str) -> Bool[np.ndarray, " runs"]:
        setup = self._setup
        return setup.deal.case_of(self._runs) == (setup.cases.index(case) if case in setup.cases else -1)

    def _warnings(self, score: Score) -> dict[str, object]:
        record, dt = _subset(score, score.status == 0).warnings, self._setup.dt
        if record is None or self.horizon is None:
            return {}
        return warning_statistics(record, (self.rows - 1) * dt, self.horizon, dt)

    def _verdicts(self, case: str, score: Score) -> Shaped[np.ndarray, " runs"]:
        if case == HEALTHY:
            return np.where(
                score.status != 0, "failed", np.where(_came(score.false_alarm_time), "false alarm", "quiet")
            )
        if score.wrong_name is None:
            reasons = [score.status != 0, score.masked, ~_came(score.alarm_time)]
            return np.select(list(map(np.asarray, reasons)), ["failed", "masked", "missed"], "detected")
        labels = np.array([*self._setup.faults, case, *_NO_NAME], dtype=object)
        reasons = [score.status != 0, ~_came(score.alarm_time), score.wrong_name >= 0, ~_came(score.named_time)]
        return labels[
            np.select(list(map(np.asarray, reasons)), list(map(np.asarray, (-1, -2, score.wrong_name, -3))), -4)
        ]

    def _confusion(self, case: str, score: Score) -> dict[str, int]:
        verdicts = self._verdicts(case, score)
        return {name: int(np.sum(verdicts == name)) for name in (*self._setup.faults, case, *_NO_NAME)}

    def _healthy_statistics(self) -> dict[str, object]:
        setup, own = self._setup, self._in_case(HEALTHY)
        score = _subset(self._scores, own)
        times, (start, end) = np.asarray(score.false_alarm_time, dtype=float), (0.0, (setup.rows - 1) * setup.dt)
        if setup.logs:
            start, end = np.array(setup.logs)[setup.log_of(self._runs[own])].T
        # Each run counts until its first alarm, so that one long false alarm is one false alarm.
        sound, quiet = score.status == 0, np.minimum(times, end) - start + setup.dt
        alarms = int(np.isfinite(times[sound]).sum())
        mean_time, interval = metrics.mean_time_between(alarms, float(quiet[sound].sum()))
        return {
            **_counts(score),
            **_rate("false_alarm", alarms, int(sound.sum())),
            "false_alarm_time": mean_time,
            "false_alarm_time_interval": interval,
            **self._warnings(score),
        }


def _column_names(setup: Setup) -> dict[str, list[str]]:
    """For each array of a `Score` that the campaign has, in their order, the names of its columns in a frame."""
    plain = [*Score._fields[:5], *(("wrong_name", "right_at_end") if setup.faults else ("masked",))]
    names = {name: [name] for name in plain}
    if setup.faults:
        names["size_error"] = [f"size_error:{name}" for name in setup.faults]
    warnings = () if setup.horizon is None else Warnings._fields
    return names | {name: [f"{name}:{limit}" for limit in setup.limits] for name in warnings}


def frame_scores(frame: "pd.DataFrame", setup: Setup) -> Score:
    """The inverse of `Campaign.to_frame`."""
    fields: dict[str, Any] = {}
    for name, labels in _column_names(setup).items():
        columns = frame[name if labels == [name] else labels]
        fields[name] = (columns if name == "size_error" else columns.fillna(np.inf)).to_numpy()
    warnings = None if setup.horizon is None else Warnings(*map(fields.pop, Warnings._fields))
    return Score(**fields, warnings=warnings)


def fault_delays(result: Campaign, case: str | None = None) -> Float[np.ndarray, " runs"]:
    """The time to the alarm in each run of `case` that counts, or of every case with a fault. A miss is infinite."""
    judged = _judged(_subset(result._scores, ~result._in_case(HEALTHY) if case is None else result._in_case(case)))
    return np.maximum(judged.alarm_time - judged.onset, 0)


def _came(times: Float[AnyArray, " runs"]) -> Bool[np.ndarray, " runs"]:
    """In which runs that time came at all."""
    return np.isfinite(np.asarray(times))


def _subset(score: Score, runs: Bool[AnyArray, " runs"]) -> Score:
    return jax.tree.map(lambda part: part[runs], score)


def _judged(score: Score) -> Score:
    """The runs with a fault that count towards the rates."""
    return _subset(score, score.status == 0 if score.masked is None else (score.status == 0) & ~score.masked)


def _counts(score: Score) -> dict[str, int | None]:
    sound = score.status == 0
    return {
        "runs": len(score.status),
        "failed": int(np.count_nonzero(score.status)),
        "right_at_end": None if score.right_at_end is None else int(np.sum(score.right_at_end & sound)),
        "false_alarms": int(np.sum(_came(score.false_alarm_time) & sound)),
    }


def _rate(what: str, count: int | None, total: int) -> dict[str, object]:
    figures = (None, None) if count is None else metrics.rate(count, total)
    return dict(zip((f"{what}_rate", f"{what}_interval"), figures, strict=True))


def _fault_statistics(score: Score) -> dict[str, object]:
    judged = _judged(score)
    detected = int(_came(judged.alarm_time).sum())
    isolated = None if judged.wrong_name is None else int(_came(judged.named_time).sum())
    bias, rmse = (None, None) if judged.size_error is None else metrics.error_moments(np.asarray(judged.size_error))
    delays = {
        f"{prefix}_{label}": metrics.delay_quantile(np.maximum(time - judged.onset, 0), share)
        for prefix, time in (("delay", judged.alarm_time), ("naming_delay", judged.named_time))
        for label, share in (("p05", 0.05), ("median", 0.5), ("p95", 0.95))
    }
    return {
        **_counts(score),
        **({} if score.masked is None else {"masked": int(np.sum(score.masked & (score.status == 0)))}),
        "detected": detected,
        "isolated": isolated,
        **_rate("detection", detected, len(judged.status)),
        **_rate("isolation", isolated, len(judged.status)),
        **delays,
        "size_bias": bias,
        "size_rmse": rmse,
    }
