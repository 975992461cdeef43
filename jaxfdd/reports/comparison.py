"""The picture of a comparison of methods."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfdd.campaigns.comparison import Comparison
from jaxfdd.errors import InputError, position
from jaxfdd.reports.drawing import ALARM, MODEL, axes, label, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart for readers who are colour-blind.
_COLOURS = (MODEL, ALARM, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "0.2")
_MARKERS = "osD^vP"
_ARROW = 2.5  # A bound's arrow ends at this multiple of the longest time in the picture.


def comparison(result: Comparison, ax: "Axes | None" = None, *, fault: str | None = None) -> "Axes":
    """Each method's median delay against its mean time between false alarms. Lower and further right is better.

    A line joins a method's thresholds, with the 95 % interval of the median, and a ring marks its own. Where no healthy
    run alarmed, a dotted arrow starts at the least time that is compatible with that. A threshold at which half the
    faults were missed has no median, and so no point.

    Args:
        result: what `compare` returned.
        ax: the matplotlib axes to draw into. By default those of a new figure.
        fault: the case whose delay is shown. By default it is the median over all runs with a fault.

    Returns:
        The axes.
    """
    if not isinstance(result, Comparison):
        raise InputError(f"This picture needs the result of compare, not {type(result).__name__}.")
    data = result.to_dict()
    if not (cases := list(data["methods"][data["source"]]["faults"])):
        raise InputError("This comparison injected no fault, so there is no delay to draw. Give it faults=.")
    if fault is not None:
        position(fault, cases, "fault")
    delay, unit = "median delay" if fault is None else f"median delay of {fault}", data["time_unit"]
    ax = axes(ax, label("mean time between false alarms", unit, width=80), label(delay, unit))
    ax.set_xscale("log")
    end = _ARROW * max(_time(point) for points in data["curves"].values() for point in points)
    for number, (name, points) in enumerate(data["curves"].items()):
        points = [point | point["faults"].get(fault, {}) for point in points]
        style = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
        _draw(ax, name, points, data["methods"][name]["threshold"], end, *style)
    ax.plot([], [], "o", color="0.45", markersize=10, fillstyle="none", label="own threshold")
    if any(point["false_alarm_time"] is None for points in data["curves"].values() for point in points):
        ax.plot([], [], ":>", color="0.45", markersize=4, label="no false alarm seen")
    ax.set_ylim(bottom=-0.04 * ax.get_ylim()[1])
    return legend(ax)


def _time(point: dict[str, Any]) -> float:
    """The mean time between false alarms, or its lower bound if there was none."""
    return point["false_alarm_time"] or point["false_alarm_time_interval"][0]


def _draw(
    ax: "Axes", name: str, points: list[dict[str, Any]], own: float | None, end: float, colour: str, marker: str
) -> None:
    points = [point for point in points if point["delay_median"] is not None and point["false_alarm_rate"] is not None]
    quiet = np.array([point["false_alarm_time"] is None for point in points], bool)
    x = np.array([_time(point) for point in points], float)
    y = np.array([point["delay_median"] for point in points], float)
    low, high = np.array([point["delay_interval"] for point in points], float).reshape(-1, 2).T
    text = label(name) if points else f"{label(name)}: no median"
    ax.plot(x[~quiet], y[~quiet], marker=marker, markersize=4, color=colour, label=text)
    ax.vlines(x, low, np.where(np.isnan(high), y, high), color=colour, alpha=0.35, linewidth=1)
    ax.plot(x[quiet], y[quiet], marker, markersize=4, color=colour)
    ax.hlines(y[quiet], x[quiet], end, color=colour, linestyle=":", linewidth=1)
    ax.plot(np.full(quiet.sum(), end), y[quiet], ">", markersize=4, color=colour)
    is_own = np.array([point["threshold"] == own for point in points], bool)
    ax.plot(x[is_own], y[is_own], "o", markersize=10, fillstyle="none", color=colour)
