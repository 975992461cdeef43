"""Pictures of results. Each function draws into the matplotlib axes `ax`, or into a new figure, and returns the axes.

from jaxfdd import plots
plots.measurements(diagnosis, "h2")
"""

from typing import Any

import numpy as np

from jaxfdd.campaigns.results import HEALTHY, Campaign
from jaxfdd.diagnosis.diagnose import Diagnosis
from jaxfdd.errors import InputError, position
from jaxfdd.model.wording import fault_unit
from jaxfdd.prognosis.results import Forecast
from jaxfdd.reports.comparison import comparison
from jaxfdd.reports.drawing import ALARM, DATA, MODEL, MOST_POINTS, QUIET, axes, band, label, legend, thinned
from jaxfdd.tuning.results import Tuning

__all__ = [
    "comparison",
    "confusion",
    "delays",
    "fault_size",
    "forecast",
    "innovations",
    "measurements",
    "statistic",
    "sweep",
    "tuning",
    "whiteness",
]

_MOST_EVENTS = 100
_LAGS = 10
_WORDS = {"delay_median": "median delay", "healthy_false_alarm_time": "time between false alarms"}


def measurements(result: Diagnosis, output: str, ax: Any = None) -> Any:
    """An output's readings, with the monitor's prediction of each and its 95 % band."""
    plant, log = _checked(result, Diagnosis).monitor.plant, result.log
    i = position(output, plant.outputs, "output")
    ax, rows = _over_time(result, ax, label(output, plant.units.get(output))), thinned(result.findings.innovation[:, i])
    ax.plot(log.t[rows], log.y[rows, i], ".", color=DATA, markersize=3, label="measured")
    rows = rows[1:]  # The first prediction knows only P0, and would set the scale.
    predicted, spread = log.y[rows, i] - result.findings.innovation[rows, i], 1.96 * _noise_in_use(result)[rows, i]
    band(ax, log.t[rows], predicted, predicted - spread, predicted + spread, "predicted, 95 % band")
    return legend(ax)


def fault_size(result: Diagnosis, fault: str, ax: Any = None) -> Any:
    """A fault's live estimate with its 95 % band, its dead zone, and the events."""
    plant, findings = _checked(result, Diagnosis).monitor.plant, result.findings
    i, declared = position(fault, plant.fault_names, "fault"), plant.fault(fault)
    # Until it is a serious candidate, a fault's size is only what it would be if it were there.
    size, spread = (
        np.where(findings.probability[:, i] > 1 / 3, part[:, i], 0) for part in (findings.size, findings.size_std)
    )
    ax, rows = _over_time(result, ax, label(fault, fault_unit(plant, declared))), thinned(size)
    ax.axhspan(-float(declared.min_size), float(declared.min_size), color=QUIET, zorder=0, label="dead zone")
    size, spread = size[rows], 1.96 * spread[rows]
    band(ax, result.log.t[rows], size, size - spread, size + spread, "estimate, 95 % band")
    return legend(ax)


def statistic(result: Diagnosis, ax: Any = None) -> Any:
    """The test for a change, with its threshold. It restarts each time that it passes.

    On a tuned plant, each score is divided by as much as its level exceeds the threshold, so one line serves for all.
    """
    values, threshold = _checked(result, Diagnosis).findings.statistic, float(result.monitor.threshold)
    ax, rows = _over_time(result, ax, "log-likelihood ratio"), thinned(values)
    scaled = float(np.max(result.monitor.inflation.level)) > 1
    evidence = "evidence of a change" + ", over its healthy level" * scaled
    ax.plot(result.log.t[rows], values[rows], color=MODEL, linewidth=1, label=evidence)
    ax.axhline(threshold, color=ALARM, linestyle="--", label="threshold")
    ax.set_ylim(0, 1.1 * min(max(float(values.max()), threshold), 4 * threshold))
    return legend(ax)


def innovations(result: Diagnosis, ax: Any = None) -> Any:
    """Each output's prediction errors, in standard deviations of the noise in use. 95 % should be within ± 2."""
    columns, ax = _standardised(result), _over_time(result, ax, "innovation (sd)")
    for name, column in columns.items():
        rows = thinned(column)
        ax.plot(result.log.t[rows], column[rows], ".", markersize=3, label=label(name))
    ax.axhspan(-2, 2, color=QUIET, zorder=0)
    return legend(ax)


def whiteness(result: Diagnosis, ax: Any = None) -> Any:
    """The autocorrelation of each output's prediction errors. With a right model, 95 % of the bars end in the band."""
    columns = {name: column[~np.isnan(column)] for name, column in _standardised(result).items()}
    columns = {name: column for name, column in columns.items() if len(column) > _LAGS and column.any()}
    ax, lags = axes(ax, "lag (readings)", "autocorrelation"), np.arange(1, _LAGS + 1)
    for i, (name, column) in enumerate(columns.items()):
        width, correlations = 0.8 / len(columns), [column[lag:] @ column[:-lag] / (column @ column) for lag in lags]
        ax.bar(lags - 0.4 + i * width, correlations, width, align="edge", label=label(name))
    if columns:
        edge = 1.96 / np.sqrt(min(map(len, columns.values())))
        ax.axhspan(-edge, edge, color=QUIET, zorder=0)
        ax.set_ylim(np.minimum(ax.get_ylim()[0], -2 * edge), np.maximum(ax.get_ylim()[1], 2 * edge))
    ax.set_xticks(lags)
    return legend(ax)


def forecast(result: Diagnosis | Forecast, output: str, ax: Any = None) -> Any:
    """An output's forecast with its 90 % band and its limits, and the last readings of a diagnosis."""
    outlook = result if isinstance(result, Forecast) else _checked(result, Diagnosis).outlook
    if outlook is None:
        raise InputError("This diagnosis has no forecast. Make it with diagnose(..., horizon=).")
    plant = outlook.plant
    i = position(output, plant.outputs, "output")
    log = result.log if isinstance(result, Diagnosis) else None
    ax = axes(ax, _time_label(plant.time_unit, log), label(output, plant.units.get(output)))
    if log is not None:
        rows = thinned(np.where(log.t >= log.t[-1] - 2 * np.ptp(outlook.t), log.y[:, i], np.nan))
        ax.plot(log.t[rows], log.y[rows, i], ".", color=DATA, markersize=3, label="measured")
    band(ax, outlook.t, outlook.mean[:, i], outlook.low[:, i], outlook.high[:, i], "forecast, 90 % band")
    for crossing in (crossing for crossing in outlook.crossings if crossing.output == output):
        name = f"limit: probability {100 * crossing.probability:.0f} %"
        ax.axhline(crossing.limit, color=ALARM, linestyle="--", linewidth=1, label=name)
        if crossing.time_median is not None:
            early, late = (outlook.t[-1] if time is None else time for time in crossing.time_interval)
            ax.plot([early, late], [crossing.limit] * 2, color=ALARM, linewidth=4, label="crossing, 90 % interval")
    return legend(ax)


def confusion(result: Campaign, ax: Any = None) -> Any:
    """The first name given to each injected fault."""
    counts = _checked(result, Campaign).confusion()
    if counts.empty:
        raise InputError("This campaign injected no fault, so no name could be confused. Give it faults=.")
    ax, shares = axes(ax, "first named as", "injected"), counts.to_numpy() / counts.to_numpy().sum(axis=1)[:, None]
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ax.set_xticks(range(counts.shape[1]), map(label, counts.columns), rotation=30, ha="right")
    ax.set_yticks(range(len(counts)), map(label, counts.index))
    for row, column in np.argwhere(shares):
        colour = "white" if shares[row, column] > 0.5 else "black"
        ax.text(column, row, counts.iloc[row, column], ha="center", va="center", color=colour)
    return ax


def delays(result: Campaign, ax: Any = None) -> Any:
    """For each fault, the share of runs in which it had been named correctly, against the time since its onset."""
    runs = _checked(result, Campaign).to_frame()
    runs = runs[(runs["case"] != HEALTHY) & (runs["status"] == 0)]
    waits = (runs["named_time"] - runs["onset"]).clip(lower=0)
    ax = axes(ax, f"time since the onset ({result._setup.time_unit})", "named right (%)")
    end = 1.05 * np.nanmax([result._setup.dt, waits.max()])
    for case, own in waits.groupby(runs["case"], observed=True):
        delay = np.sort(np.r_[0, own.dropna()])
        shown = np.unique(np.linspace(0, len(delay) - 1, MOST_POINTS).astype(int))
        ax.step([*delay[shown], end], 100 * np.r_[shown, shown[-1]] / len(own), where="post", label=label(case))
    ax.set(xlim=(0, end), ylim=(-2, 102))
    return legend(ax)


def sweep(table: Any, column: str = "detection_rate", ax: Any = None, *, against: str | None = None) -> Any:
    """A column of `fdd.sweep`'s table against the swept setting, with the band that the table has for it.

    Args:
        against: another column to take the setting's place. After a sweep of "false_alarm_time", "delay_median"
            against "healthy_false_alarm_time" shows what rarer false alarms cost. Where no healthy run alarmed,
            a dotted arrow starts at the least time that is compatible with that.
    """
    if not hasattr(table, "columns") or table.index.name is None:
        raise InputError(f"This picture needs the table that sweep returns, not {type(table).__name__}.")
    numeric = [name for name in table.columns if not name.endswith("_interval")]
    for name in (column, against or column):
        position(name, numeric, "column")
    across, units, table = against or table.index.name, table.attrs.get("units", {}), table.sort_index()
    ax = axes(ax, *(label(_WORDS.get(name, name.replace("_", " ")), units.get(name)) for name in (across, column)))
    x, y = (table.index if against is None else table[against]).to_numpy(float), table[column].to_numpy(float)
    ax.plot(x, y, "o-", color=MODEL)
    if (interval := f"{column.removesuffix('_rate')}_interval") in table:
        low, high = np.array(table[interval].tolist(), float).T
        ax.fill_between(x, low, high, color=MODEL, alpha=0.2, linewidth=0, label="95 % interval")
    elif column.endswith("delay_median"):
        low, high = (table[column.replace("median", side)].to_numpy(float) for side in ("p05", "p95"))
        ax.fill_between(x, low, high, color=MODEL, alpha=0.2, linewidth=0, label="90 % of runs")
    if against == "healthy_false_alarm_time" and (quiet := np.isnan(x)).any():
        x = np.where(quiet, [least for least, _ in table[f"{against}_interval"]], x)
        ax.hlines(y[quiet], x[quiet], 3 * x.max(), color=MODEL, linestyle=":")
        ax.plot(np.full(quiet.sum(), 3 * x.max()), y[quiet], ">", color=MODEL, label="no false alarm seen")
    # A value that has no result still belongs on the axis.
    ax.update_datalim(np.column_stack([x, np.zeros(len(x))]), updatey=False)
    ax.autoscale_view()
    if 0 < 20 * ax.dataLim.x0 < ax.dataLim.x1:
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=6)
    if column.endswith("_rate"):
        ax.set_ylim(-0.02, 1.02)
    elif 0 < 20 * ax.dataLim.y0 < ax.dataLim.y1:
        ax.set_yscale("log")
    return legend(ax)


def tuning(result: Tuning, ax: Any = None) -> Any:
    """How far the log-likelihood was below its final value after each pass."""
    gains = _checked(result, Tuning).log_likelihood - np.array(result.history)
    ax = axes(ax, "pass over the logs", "log-likelihood still to gain")
    ax.set_yscale("symlog", linthresh=0.01)
    ax.plot(np.arange(len(gains)) + 1, gains, "o-", color=MODEL, clip_on=False)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)
    return ax


def _checked(result: Any, kind: type) -> Any:
    if not isinstance(result, kind):
        raise InputError(f"This picture needs a {kind.__name__} as its first argument, not {type(result).__name__}.")
    return result


def _standardised(result: Diagnosis) -> dict[str, np.ndarray]:
    outputs = _checked(result, Diagnosis).monitor.plant.outputs
    return dict(zip(outputs, np.transpose(result.findings.innovation / _noise_in_use(result)), strict=True))


def _noise_in_use(result: Diagnosis) -> np.ndarray:
    return result.innovation_std * np.sqrt(result.findings.noise_level)


def _time_label(unit: str, log: Any) -> str:
    since = "" if log is None or log.stamps is None else f" since {log.stamp(log.t[0])}"
    return label(f"time ({unit}){since}", width=80)


def _over_time(result: Diagnosis, ax: Any, ylabel: str) -> Any:
    """Axes over the log's time, with the events marked."""
    ax = axes(ax, _time_label(result.monitor.plant.time_unit, result.log), ylabel)
    for count, event in enumerate(result.events[:_MOST_EVENTS]):
        end = result.log.t[-1] if event.end_time is None else event.end_time
        ax.axvspan(event.alarm_time, end, color=ALARM, alpha=0.08, linewidth=0, label=None if count else "alarm")
    return ax
