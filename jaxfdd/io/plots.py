"""Pictures of results. Each function draws into `ax`, or into a new figure, and returns the axes.

from jaxfdd import plots
plots.measurements(diagnosis, "h2")
"""

from typing import Any

import numpy as np

from jaxfdd.diagnosis.diagnose import Diagnosis
from jaxfdd.diagnosis.paths import limits_of
from jaxfdd.errors import InputError, position
from jaxfdd.model.plant import Plant
from jaxfdd.studies.results import HEALTHY, Campaign
from jaxfdd.studies.tuning import Tuning

__all__ = [
    "confusion",
    "delays",
    "fault_size",
    "forecast",
    "innovations",
    "measurements",
    "statistic",
    "sweep",
    "tuning",
]

_DATA, _MODEL, _ALARM = "0.45", "#0072B2", "#D55E00"
_MOST_POINTS = 4000


def measurements(result: Diagnosis, output: str, ax: Any = None) -> Any:
    """An output's readings, with the monitor's prediction of each and its 95 % band."""
    i, log = position(output, result.monitor.plant.outputs, "output"), result.log
    ax, rows = _over_time(result, ax, _label(result.monitor.plant, output)), _thinned(result.findings.innovation[:, i])
    predicted, spread = (log.y - result.findings.innovation)[rows, i], 1.96 * result.innovation_std[rows, i]
    ax.plot(log.t[rows], log.y[rows, i], ".", color=_DATA, markersize=3, label="measured")
    # The first prediction knows only P0, and would set the scale.
    _band(
        ax, log.t[rows][1:], predicted[1:], (predicted - spread)[1:], (predicted + spread)[1:], "predicted, 95 % band"
    )
    return _legend(ax)


def fault_size(result: Diagnosis, fault: str, ax: Any = None) -> Any:
    """A fault's live estimate with its 95 % band, its dead zone, and the events."""
    plant, t = result.monitor.plant, result.log.t
    i = position(fault, plant.fault_names, "fault")
    declared, findings = plant.faults[i], result.findings
    unit = plant.units.get(declared.target) if declared.kind == "additive" and declared.category != "state" else None
    ax, rows = _over_time(result, ax, _text(f"{fault} ({unit})" if unit else fault)), _thinned(findings.size[:, i])
    # Until it is likely, a fault's size is only what it would be if it were there.
    size, spread = (
        np.where(findings.probability[:, i] > 0.5, part[:, i], 0)[rows]
        for part in (findings.size, 1.96 * findings.size_std)
    )
    ax.axhspan(-float(declared.min_size), float(declared.min_size), color="0.92", zorder=0, label="dead zone")
    _band(ax, t[rows], size, size - spread, size + spread, "estimate, 95 % band")
    return _legend(ax)


def statistic(result: Diagnosis, ax: Any = None) -> Any:
    """The test for a change, with its threshold. It restarts each time that it passes."""
    values, threshold = result.findings.statistic, float(result.monitor.threshold)
    ax, rows = _over_time(result, ax, "log-likelihood ratio"), _thinned(values)
    ax.plot(result.log.t[rows], values[rows], color=_MODEL, linewidth=1, label="evidence of a change")
    ax.axhline(threshold, color=_ALARM, linestyle="--", label="threshold")
    ax.set_ylim(0, 1.1 * min(max(float(values.max()), threshold), 4 * threshold))
    return _legend(ax)


def innovations(result: Diagnosis, ax: Any = None) -> Any:
    """Each output's prediction errors in standard deviations. They should look like noise, 95 % within ± 2."""
    ax = _over_time(result, ax, "innovation (sd)")
    for name, column in zip(
        result.monitor.plant.outputs, (result.findings.innovation / result.innovation_std).T, strict=True
    ):
        rows = _thinned(column)
        ax.plot(result.log.t[rows], column[rows], ".", markersize=3, label=_text(name))
    ax.axhspan(-2, 2, color="0.92", zorder=0)
    return _legend(ax)


def forecast(result: Diagnosis, output: str, ax: Any = None) -> Any:
    """An output's recent readings, its forecast with the 90 % band, and its limits."""
    plant, log, outlook = result.monitor.plant, result.log, result.outlook
    if outlook is None:
        raise InputError("This diagnosis has no forecast. Make it with diagnose(..., horizon=).")
    i, recent = position(output, plant.outputs, "output"), log.t >= log.t[-1] - 2 * np.ptp(outlook.t)
    ax = _axes(ax, f"time ({plant.time_unit})", _label(plant, output))
    ax.plot(log.t[recent], log.y[recent, i], ".", color=_DATA, markersize=3, label="measured")
    _band(ax, outlook.t, outlook.mean[:, i], outlook.low[:, i], outlook.high[:, i], "forecast, 90 % band")
    for _, upper in (limit for limit in limits_of(plant) if limit.output == i):
        ax.axhline(
            float(plant.limits[output][upper]),
            color=_ALARM,
            linestyle="--",
            label=f"{'upper' if upper else 'lower'} limit",
        )
    return _legend(ax)


def confusion(result: Campaign, ax: Any = None) -> Any:
    """The first name given to each injected fault."""
    counts, ax = result.confusion(), _axes(ax, "first named as", "injected")
    shares = counts.to_numpy() / counts.to_numpy().sum(axis=1, keepdims=True)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ax.set_xticks(range(counts.shape[1]), map(_text, counts.columns), rotation=30, ha="right")
    ax.set_yticks(range(len(counts)), map(_text, counts.index))
    for row, column in np.argwhere(shares):
        colour = "white" if shares[row, column] > 0.5 else "black"
        ax.text(column, row, counts.iloc[row, column], ha="center", va="center", color=colour)
    return ax


def delays(result: Campaign, ax: Any = None) -> Any:
    """For each fault, the share of runs in which it had been named correctly, against the time since its onset."""
    runs, ax = (
        result.to_frame(),
        _axes(ax, f"time since the onset ({result.monitor.plant.time_unit})", "named right (%)"),
    )
    for case, own in runs[(runs["case"] != HEALTHY) & (runs["status"] == 0)].groupby("case", observed=True):
        delay = np.sort(np.r_[0, (own["named_time"] - own["onset"]).dropna().clip(lower=0)])
        shown = np.unique(np.linspace(0, len(delay) - 1, _MOST_POINTS).astype(int))
        ax.step(delay[shown], 100 * shown / len(own), where="post", label=_text(case))
    ax.set_ylim(0, 102)
    return _legend(ax)


def sweep(table: Any, column: str = "detection_rate", ax: Any = None) -> Any:
    """A column of `fdd.sweep`'s table against the swept setting, with its confidence interval if it has one."""
    position(column, list(table.columns), "column")
    ax, values = _axes(ax, table.index.name.replace("_", " "), column.replace("_", " ")), table[column].astype(float)
    ax.plot(table.index, values, "o-", color=_MODEL)
    if column.endswith("_rate"):
        ax.fill_between(
            table.index, *np.transpose(table[column.replace("_rate", "_interval")].tolist()), color=_MODEL, alpha=0.2
        )
    if table.index.min() > 0 and table.index.max() > 20 * table.index.min():
        ax.set_xscale("log")
    return ax


def tuning(result: Tuning, ax: Any = None) -> Any:
    """How far the log-likelihood was below its final value after each pass."""
    ax = _axes(ax, "pass over the logs", "log-likelihood still to gain")
    ax.plot(np.arange(len(result.history)) + 1, result.log_likelihood - np.array(result.history), "o-", color=_MODEL)
    ax.set_yscale("symlog", linthresh=0.01)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)
    return ax


def _text(name: str) -> str:
    """A user's name as plain text: matplotlib reads $…$ as a formula, and hides labels that start with _."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def _label(plant: Plant, name: str) -> str:
    return _text(f"{name} ({plant.units[name]})" if name in plant.units else name)


def _axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(8, 3), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _over_time(result: Diagnosis, ax: Any, ylabel: str) -> Any:
    """Axes over the log's time, with the events marked."""
    log, unit = result.log, result.monitor.plant.time_unit
    since = "" if log.stamps is None else _text(f" since {log.stamp(log.t[0])}")
    ax = _axes(ax, f"time ({unit}){since}", ylabel)
    for number, event in enumerate(result.events[:100]):
        end = log.t[-1] if event.end_time is None else event.end_time
        ax.axvspan(event.alarm_time, end, color=_ALARM, alpha=0.08, linewidth=0, label=None if number else "alarm")
    return ax


def _band(ax: Any, t: np.ndarray, middle: np.ndarray, low: np.ndarray, high: np.ndarray, label: str) -> None:
    ax.plot(t, middle, color=_MODEL, linewidth=1, label=label)
    ax.fill_between(t, low, high, color=_MODEL, alpha=0.2, linewidth=0)


def _legend(ax: Any) -> Any:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small", borderaxespad=0.1)
    return ax


def _thinned(values: Any) -> np.ndarray:
    """The rows to draw: those with a value and, of a long log, only the extremes of each stretch."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) <= _MOST_POINTS:
        return rows
    stretches = np.array_split(rows, _MOST_POINTS // 2)
    return np.unique([own[pick(values[own])] for own in stretches for pick in (np.argmin, np.argmax)])
