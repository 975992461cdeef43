"""Pictures of results. Each function draws into the matplotlib axes `ax`, or into a new figure, and returns the axes.

from jaxfdd import plots
plots.measurements(diagnosis, "h2")
"""

from typing import TYPE_CHECKING

import numpy as np

from jaxfdd.campaigns.results import HEALTHY, Campaign
from jaxfdd.errors import InputError, position
from jaxfdd.reports.comparison import comparison
from jaxfdd.reports.diagnosis_plots import fault_size, forecast, innovations, measurements, statistic, whiteness
from jaxfdd.reports.drawing import MODEL, MOST_POINTS, axes, checked, label, legend
from jaxfdd.tuning.results import Tuning

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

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

_WORDS = {"delay_median": "median delay", "healthy_false_alarm_time": "time between false alarms"}


def confusion(result: Campaign, ax: "Axes | None" = None) -> "Axes":
    """The first name given to each injected fault.

    Args:
        result: what `campaign` returned.
        ax: the axes to draw into; by default those of a new figure.

    Returns:
        The axes.
    """
    if not checked(result, Campaign)._setup.faults:
        raise InputError("This campaign's block gives no names, so none could be confused. Draw plots.delays instead.")
    if (counts := result.confusion()).empty:
        raise InputError("This campaign injected no fault, so no name could be confused. Give it faults=.")
    ax, shares = axes(ax, "first named as", "injected"), counts.to_numpy() / counts.to_numpy().sum(axis=1)[:, None]
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ax.set_xticks(range(counts.shape[1]), map(label, counts.columns), rotation=30, ha="right")
    ax.set_yticks(range(len(counts)), map(label, counts.index))
    for cell in np.argwhere(shares):
        row, column = map(int, cell)
        colour = "white" if shares[row, column] > 0.5 else "black"
        ax.text(column, row, counts.iloc[row, column], ha="center", va="center", color=colour)
    return ax


def delays(result: Campaign, ax: "Axes | None" = None) -> "Axes":
    """For each fault, the share of runs in which it had been named correctly, against the time since its onset.

    For a block that gives no names, it is the share in which it had been detected. The runs are those that count in
    the campaign's rates, so a curve ends at the rate, and passes half at the median delay.

    Args:
        result: what `campaign` returned.
        ax: the axes to draw into; by default those of a new figure.

    Returns:
        The axes.
    """
    runs, names = checked(result, Campaign).to_frame(), bool(result._setup.faults)
    runs = runs[(runs["case"] != HEALTHY) & (runs["status"] == 0) & (runs["verdict"] != "masked")]
    waits = (runs["named_time" if names else "alarm_time"] - runs["onset"]).clip(lower=0)
    ax = axes(ax, f"time since the onset ({result._setup.time_unit})", "named right (%)" if names else "detected (%)")
    end = 1.05 * np.nanmax([result._setup.dt, waits.max()])
    for case, own in waits.groupby(runs["case"], observed=True):
        delay = np.sort(np.r_[0, own.dropna()])
        shown = np.unique(np.linspace(0, len(delay) - 1, MOST_POINTS).astype(int))
        ax.step([*delay[shown], end], 100 * np.r_[shown, shown[-1]] / len(own), where="post", label=label(case))
    ax.set(xlim=(0, end), ylim=(-2, 102))
    return legend(ax)


def sweep(
    table: "pd.DataFrame", column: str = "detection_rate", ax: "Axes | None" = None, *, against: str | None = None
) -> "Axes":
    """A column of `fdd.sweep`'s table against the swept setting, with the band that the table has for it.

    Args:
        table: what `sweep` returned.
        column: the column to draw.
        ax: the axes to draw into; by default those of a new figure.
        against: another column to take the setting's place. After a sweep of "false_alarm_time", "delay_median"
            against "healthy_false_alarm_time" shows what rarer false alarms cost. Where no healthy run alarmed,
            a dotted arrow starts at the least time that is compatible with that.

    Returns:
        The axes.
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


def tuning(result: Tuning, ax: "Axes | None" = None) -> "Axes":
    """How far the log-likelihood was below its final value after each pass.

    Args:
        result: what `tune` returned.
        ax: the axes to draw into; by default those of a new figure.

    Returns:
        The axes.
    """
    gains = checked(result, Tuning).log_likelihood - np.array(result.history)
    ax = axes(ax, "pass over the logs", "log-likelihood still to gain")
    ax.set_yscale("symlog", linthresh=0.01)
    ax.plot(np.arange(len(gains)) + 1, gains, "o-", color=MODEL, clip_on=False)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)
    return ax
