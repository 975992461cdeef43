"""Pictures of a diagnosis. Those over time all span the log and its forecast, so that they can be stacked."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jaxfdd.diagnosis.events import Event
from jaxfdd.diagnosis.results import Diagnosis, calendar_of, pauses
from jaxfdd.diagnosis.wording import describe_size, drifts, likeliest_fault
from jaxfdd.display import number, percent
from jaxfdd.errors import InputError, position
from jaxfdd.model.wording import quantity, size_scale
from jaxfdd.prognosis.results import Forecast, calendar_ahead
from jaxfdd.reports.drawing import ALARM, DATA, MODEL, QUIET, axes, band, checked, label, legend, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Column = Float[np.ndarray, " rows"]

_MOST_MARKS = 100  # Of events, and of pauses. More would only blur.
_MOST_SIZES_WRITTEN = 3
_LAGS = 10
_Z_95 = 1.96
# Until it is this probable, a fault's size is only what it would be if it were there.
_SERIOUS_CANDIDATE = 1 / 3


def measurements(result: Diagnosis, output: str, ax: "Axes | None" = None) -> "Axes":
    """An output's readings, with the monitor's prediction of each and its 95 % band.

    Args:
        result: what `diagnose` returned.
        output: the output's name.
        ax: the axes to draw into; by default those of a new figure.

    Returns:
        The axes.
    """
    plant, log = checked(result, Diagnosis).monitor.plant, result.log
    i = position(output, plant.outputs, "output")
    innovation = np.asarray(result.findings.innovation)[:, i]
    ax, rows = _over_time(result, ax, label(output, plant.units.get(output))), thinned(innovation)
    ax.plot(log.t[rows], log.y[rows, i], ".", color=DATA, markersize=3, label="measured")
    predicted, spread = log.y[:, i] - innovation, _Z_95 * _noise_in_use(result)[:, i]
    # The first prediction knows only P0, and would set the scale.
    t, predicted, spread = _broken_at_pauses(result, rows[1:], predicted, spread)
    band(ax, t, predicted, predicted - spread, predicted + spread, "predicted, 95 % band")
    return legend(ax)


def fault_size(result: Diagnosis, fault: str, ax: "Axes | None" = None) -> "Axes":
    """A fault's live estimate with its 95 % band, its dead zone, and the smoothed size of each of its events.

    Args:
        result: what `diagnose` returned.
        fault: the fault's name.
        ax: the axes to draw into; by default those of a new figure.

    Returns:
        The axes.
    """
    plant, findings = checked(result, Diagnosis).monitor.plant, result.findings
    i, declared = position(fault, plant.fault_names, "fault"), plant.fault(fault)
    size, spread = (
        np.where(findings.probability[:, i] > _SERIOUS_CANDIDATE, part[:, i], 0)
        for part in (findings.size, findings.size_std)
    )
    healthy, unit = size_scale(plant, declared)
    ax, dead = _over_time(result, ax, label(fault, unit)), float(declared.min_size)
    ax.axhspan(healthy - dead, healthy + dead, color=QUIET, zorder=0, label="dead zone")
    t, size, spread = _broken_at_pauses(result, thinned(size), healthy + size, _Z_95 * spread)
    band(ax, t, size, size - spread, size + spread, "estimate, 95 % band")
    _mark_sizes(result, [event for event in result.events if likeliest_fault(event, plant) is declared], healthy, ax)
    return legend(ax)


def _mark_sizes(result: Diagnosis, events: list[Event], healthy: float, ax: "Axes") -> None:
    """Draw the sizes that the text gives, which hindsight has moved away from the live estimate."""
    for count, event in enumerate(events[:_MOST_MARKS]):
        if event.size is None or (words := describe_size(event, result.monitor.plant)) is None:
            continue
        end, size = _end_of(event, result), healthy + event.size
        name = f"reported: {words}" if len(events) <= _MOST_SIZES_WRITTEN else None if count else "reported size"
        times = [end] if drifts(event) else [event.onset_time, end]
        name = name and label(name, width=60)
        ax.plot(times, [size] * len(times), "kD--", linewidth=1, markersize=4, markevery=[-1], label=name)


def statistic(result: Diagnosis, ax: "Axes | None" = None) -> "Axes":
    """The test for a change, with its threshold and each row at which it passes. It then restarts.

    On a tuned plant, each score is divided by as much as its level exceeds the threshold, so one line serves for all.

    Args:
        result: what `diagnose` returned.
        ax: the axes to draw into; by default those of a new figure.

    Returns:
        The axes.
    """
    values, threshold = np.asarray(checked(result, Diagnosis).findings.statistic), float(result.monitor.threshold)
    ax, scaled = _over_time(result, ax, "log-likelihood ratio"), float(np.max(result.monitor.inflation.level)) > 1
    evidence = "evidence of a change" + ", over its healthy level" * scaled
    ax.plot(*_broken_at_pauses(result, thinned(values), values), color=MODEL, linewidth=1, label=evidence)
    ax.axhline(threshold, color=ALARM, linestyle="--", linewidth=1, label=f"threshold, {number(threshold)}")
    highest = min(max(float(values.max()), threshold), 4 * threshold)
    if len(passed := thinned(np.where(values > threshold, values, np.nan))):
        ax.plot(result.log.t[passed], np.minimum(values[passed], highest), "^", color=ALARM, label="passed")
    ax.set_ylim(0, 1.1 * highest)
    return legend(ax)


def innovations(result: Diagnosis, ax: "Axes | None" = None) -> "Axes":
    """Each output's prediction errors, in standard deviations of the noise in use. 95 % should be within ± 2.

    Args:
        result: what `diagnose` returned.
        ax: the axes to draw into; by default those of a new figure.

    Returns:
        The axes.
    """
    columns, ax = _standardised(result), _over_time(result, ax, "innovation (sd)")
    for name, column in columns.items():
        rows = thinned(column)
        ax.plot(result.log.t[rows], column[rows], ".", markersize=3, label=label(name))
    ax.axhspan(-2, 2, color=QUIET, zorder=0)
    return legend(ax)


def whiteness(result: Diagnosis, ax: "Axes | None" = None) -> "Axes":
    """The autocorrelation of each output's prediction errors. With a right model, 95 % of the bars end in the band.

    Args:
        result: what `diagnose` returned.
        ax: the axes to draw into; by default those of a new figure.

    Returns:
        The axes.
    """
    columns = {name: column[~np.isnan(column)] for name, column in _standardised(result).items()}
    columns = {name: column for name, column in columns.items() if len(column) > _LAGS and column.any()}
    ax, lags = axes(ax, "lag (readings)", "autocorrelation"), np.arange(1, _LAGS + 1)
    for i, (name, column) in enumerate(columns.items()):
        width, correlations = 0.8 / len(columns), [column[lag:] @ column[:-lag] / (column @ column) for lag in lags]
        ax.bar(lags - 0.4 + i * width, correlations, width, align="edge", label=label(name))
    if columns:
        edge = _Z_95 / np.sqrt(min(map(len, columns.values())))
        ax.axhspan(-edge, edge, color=QUIET, zorder=0)
        ax.set_ylim(min(ax.get_ylim()[0], -2 * edge), max(ax.get_ylim()[1], 2 * edge))
    ax.set_xticks(lags)
    return legend(ax)


def forecast(result: Diagnosis | Forecast, output: str, ax: "Axes | None" = None) -> "Axes":
    """An output's forecast with its 90 % band, its limits and when they are crossed, after a diagnosis's readings.

    Args:
        result: what `forecast` returned, or `diagnose` with a horizon.
        output: the output's name.
        ax: the axes to draw into; by default those of a new figure.

    Returns:
        The axes.
    """
    outlook = result if isinstance(result, Forecast) else checked(result, Diagnosis).outlook
    if outlook is None:
        raise InputError("This diagnosis has no forecast. Make it with diagnose(..., horizon=).")
    i, unit = position(output, outlook.plant.outputs, "output"), outlook.plant.units.get(output)
    if isinstance(result, Diagnosis):
        ax, log = _over_time(result, ax, label(output, unit)), result.log
        # The last readings are thinned by themselves, so that they bear a closer look.
        recent = thinned(np.where(log.t >= close_up(outlook)[0], log.y[:, i], np.nan))
        rows = np.union1d(thinned(log.y[:, i]), recent)
        ax.plot(log.t[rows], log.y[rows, i], ".", color=DATA, markersize=3, label="measured")
    else:
        from jaxfdd.reports.time_axis import set_time_axis

        set_time_axis(ax := axes(ax, "", label(output, unit)), calendar_ahead(outlook), outlook.t[0], outlook.t[-1])
    band(ax, outlook.t, outlook.mean[:, i], outlook.low[:, i], outlook.high[:, i], "forecast, 90 % band")
    for crossing in (crossing for crossing in outlook.crossings if crossing.output == output):
        name = f"limit {quantity(f'{crossing.limit:g}', unit)}: probability {percent(crossing.probability)}"
        ax.axhline(crossing.limit, color=ALARM, linestyle="--", linewidth=1, label=label(name, width=60))
        if crossing.time_interval[0] is not None:
            times = [outlook.t[-1] if time is None else time for time in crossing.time_interval]
            name = "crossing, 90 % interval"
            ax.plot(times, [crossing.limit] * 2, color=ALARM, linewidth=4, solid_capstyle="butt", label=name)
        if crossing.time_median is not None:
            ax.plot(crossing.time_median, crossing.limit, "|", color="black", markersize=10, label="median")
    return legend(ax)


def close_up(outlook: Forecast) -> tuple[float, float]:
    """The times that show a forecast best: its own, and twice as long before."""
    return float(outlook.t[0] - 2 * np.ptp(outlook.t)), float(outlook.t[-1])


def _standardised(result: Diagnosis) -> dict[str, Column]:
    outputs = checked(result, Diagnosis).monitor.plant.outputs
    return dict(zip(outputs, np.transpose(result.findings.innovation / _noise_in_use(result)), strict=True))


def _noise_in_use(result: Diagnosis) -> Float[np.ndarray, "rows outputs"]:
    return result.innovation_std * np.sqrt(result.findings.noise_level)


def _end_of(event: Event, result: Diagnosis) -> float:
    return float(result.log.t[-1]) if event.end_time is None else event.end_time


def _broken_at_pauses(result: Diagnosis, rows: Int[np.ndarray, " drawn"], *columns: Column) -> list[np.ndarray]:
    """The times and the `columns` at `rows`, with a NaN in each pause, so that no line crosses it."""
    places = np.unique(np.searchsorted(rows, pauses(result)[:_MOST_MARKS], side="right"))
    return [np.insert(column[rows].astype(float), places, np.nan) for column in (result.log.t, *columns)]


def _over_time(result: Diagnosis, ax: "Axes | None", ylabel: str) -> "Axes":
    """Axes over the log and its forecast, with the events and the pauses marked."""
    from jaxfdd.reports.time_axis import set_time_axis

    ax, t = axes(ax, "", ylabel), result.log.t
    set_time_axis(ax, calendar_of(result), t[0], t[-1] if result.outlook is None else result.outlook.t[-1])
    if events := result.events[:_MOST_MARKS]:
        onsets, across = [event.onset_time for event in events], ax.get_xaxis_transform()
        ax.vlines(onsets, 0, 1, transform=across, color=ALARM, linestyle=":", linewidth=1, label="onset")
    for count, event in enumerate(events):
        name = None if count else "alarm"
        ax.axvspan(event.alarm_time, _end_of(event, result), color=ALARM, alpha=0.08, linewidth=0, label=name)
    for count, row in enumerate(pauses(result)[:_MOST_MARKS]):
        name = None if count else "no rows"
        ax.axvspan(t[row], t[row + 1], facecolor="none", edgecolor="0.8", hatch="///", linewidth=0, label=name)
    return ax
