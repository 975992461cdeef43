"""What maintenance does to the block that a live watch runs, which is a monitor or a forecaster around one."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxfdd.diagnosis.events import Event
from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import CKF, EKF, UKF, GaussianFilter
from jaxfdd.model.lowered import lower
from jaxfdd.model.plant import Plant
from jaxfdd.model.variants.baseline import Baseline, at_baseline, can_be_normal
from jaxfdd.monitor import maintenance
from jaxfdd.monitor.monitor import Monitor, MonitorState, unfolded_filter
from jaxfdd.monitor.thresholds import change_threshold
from jaxfdd.prognosis.forecaster import Forecaster, ForecasterState, Outlook
from jaxfdd.running.block import initial_state

Watcher = Monitor | Forecaster
WatcherState = MonitorState | ForecasterState

# The multiples of its unit of doubt by which maintenance may have moved the state, in variance.
_WIDENINGS = 10.0 ** np.arange(13)
# Readings within so many standard deviations of their prediction have gone on as they were.
_UNCHANGED_SIGMAS = 4.0
# That tells something only of a fault that adds at least so many to a reading.
_TELLING_SIGMAS = 0.5
# A state that jumps can pass for a sensor's fault until the plant has had time to move. A name that has stood for so
# many rows is taken to be right.
_PROVEN_ROWS = 256


def rebuilt(block: Watcher, baseline: Baseline) -> Watcher:
    """`block` with the same settings, on its plant at this `baseline`."""
    if not baseline:
        return block
    monitor = _monitor_on(at_baseline(block.plant, baseline), _monitor_of(block))
    if isinstance(block, Monitor):
        return monitor
    return eqx.tree_at(  # type: ignore[no-any-return]
        lambda own: (own.plant, own.monitor, own.future), block, (monitor.plant, monitor, block.future.on(monitor))
    )


def _monitor_on(plant: Plant, like: Monitor) -> Monitor:
    gaussian = unfolded_filter(like)
    is_stock = type(gaussian) in (GaussianFilter, EKF, UKF, CKF)
    if not is_stock or not eqx.tree_equal(gaussian.plant, lower(like.plant).augmented):
        raise InputError(
            "The monitor has a filter of your own, which cannot be made again for a new normal. Put the change into "
            "the plant's equations, and start a new watch."
        )
    quiet_time = float(like.quiet_rows) * plant.dt
    monitor = Monitor(
        plant,
        false_alarm_time=quiet_time or None,
        threshold=None if quiet_time else like.threshold,
        filter=lambda own: GaussianFilter(own, like.filter.rule),
        window=like.window,
        confidence=float(like.confidence),
        priors=like.priors,
    )
    if not quiet_time:
        return monitor
    derived = change_threshold(lower(like.plant).model, float(like.quiet_rows), like.slots)
    if np.isclose(like.threshold, derived):
        return monitor
    # `calibrate` has put another threshold in its place.
    return eqx.tree_at(lambda own: (own.threshold, own.inflation), monitor, (like.threshold, like.inflation))


def _monitor_of(block: Watcher) -> Monitor:
    return block.monitor if isinstance(block, Forecaster) else block


def _monitor_state(state: WatcherState) -> MonitorState:
    return state.monitor if isinstance(state, ForecasterState) else state


def _with_monitor_state(state: WatcherState, inner: MonitorState) -> WatcherState:
    return dataclasses.replace(state, monitor=inner) if isinstance(state, ForecasterState) else inner


def _among_declared(monitor: Monitor, names: Sequence[str]) -> Bool[np.ndarray, " faults"]:
    """The mixture knows no learnt faults, which come last."""
    return np.isin(monitor.plant.fault_names, names)[: monitor.mixture.context.causes.faults]


def after_repair(
    block: Watcher, state: WatcherState, faults: Sequence[str], ended: Sequence[Event], staying: Sequence[Event]
) -> WatcherState:
    """`state` with these `faults` at zero, and without the alarms of the events that have `ended`."""
    monitor = _monitor_of(block)
    inner = _monitor_state(state)
    if staying:
        # Hypotheses that blamed other faults for those events were wrong.
        suspects = [name for event in ended for name in event.candidates if name in faults]
        kept = maintenance.holding(inner, _among_declared(monitor, suspects))
        ends_unnamed = any(event.fault is None for event in ended)
        inner = maintenance.without_faults(monitor, inner, _among_declared(monitor, faults), kept, ends_unnamed)
    else:
        inner = maintenance.healthy(monitor, inner)
    return _without_forecast(block, inner)


def offsets_if_unrepaired(
    block: Watcher, state: WatcherState, faults: Sequence[str], ended: Sequence[Event]
) -> Float[np.ndarray, " outputs"]:
    """What the faults of the `ended` events add to the next row, if the user has named them or they have lasted."""
    monitor = _monitor_of(block)
    inner = _monitor_state(state)
    proven_by = float(inner.detection.tick.t) - _PROVEN_ROWS * monitor.plant.dt
    lasting = [event.fault for event in ended if event.fault and event.alarm_time <= proven_by]
    return np.asarray(maintenance.reading_offsets(monitor, inner, _among_declared(monitor, [*faults, *lasting])))


def after_acceptance(block: Watcher, state: WatcherState, faults: Sequence[str]) -> WatcherState:
    """`state` for a `block` whose baseline has taken over the `present_sizes` of these `faults`."""
    monitor = _monitor_of(block)
    inner = _monitor_state(state)
    # Those sizes were the best hypothesis's, so the states of the others no longer fit.
    is_best = np.arange(len(inner.mixture.stack.history.log_odds)) == 0
    inner = maintenance.without_faults(monitor, inner, _among_declared(monitor, faults), is_best, False)
    return _without_forecast(block, inner)


def _without_forecast(block: Watcher, inner: MonitorState) -> WatcherState:
    """The latest forecast was made for the plant before its maintenance."""
    return _with_monitor_state(initial_state(block), inner)


def present_sizes(
    block: Watcher, state: WatcherState, faults: Sequence[str], events: Sequence[Event]
) -> dict[str, float]:
    """The sizes of these `faults`, or of all that have open `events`. Refuses what cannot become the normal."""
    monitor = _monitor_of(block)
    plant = monitor.plant
    for event in events:
        if event.fault is None and not event.candidates:
            raise InputError(
                "There is a change that no declared fault explains, so the model cannot follow it. Declare a fault for "
                "it or tune the plant again, and start a new watch."
            )
        if event.fault is None:
            raise InputError(
                "An alarm has no name yet, so it is not known what has changed. Tell the watch again once it is named."
            )
    named = [event.fault for event in events if event.fault is not None]
    best = _monitor_state(state).mixture.leader
    sizes = {}
    for name in faults or named:
        if name not in named:
            raise InputError(
                f"{name} has no open event, so it has no size to accept. Open: {', '.join(named) or 'none'}."
            )
        if not can_be_normal(plant, plant.fault(name)):
            raise InputError(
                f"{name} is of a kind that no healthy plant can have. Repair it, or name the faults that are normal."
            )
        number = plant.fault_names.index(name)
        if not best.history.present[number]:
            raise InputError(f"The monitor is not sure of {name} just now. Tell the watch again after some more rows.")
        sizes[name] = float(monitor.mixture.sizes(best.estimate).mean[number])
    return sizes


def ready_for_moved_plant(
    block: Watcher,
    state: WatcherState,
    y: Float[np.ndarray, " outputs"],
    u: Float[np.ndarray, " inputs"],
    t: float,
    offsets: Float[np.ndarray, " outputs"],
) -> WatcherState:
    """`state` at the time of this row, so unsure of the plant's states that the first readings are no surprise.

    It is no more unsure than that, since a nonlinear filter goes astray in a very wide prior, and a fault that is
    still there takes longer to find. `offsets` are those `if_unrepaired`, and NaN for all but the first readings.
    """
    time = np.asarray(t, float)
    # The time up to the row passes first. Over a long pause, a stable plant would forget any doubt.
    state, _ = block.step(state, np.full_like(y, np.nan), u, time)
    is_first = ~np.isnan(offsets)

    def errors_and_deviations(trial: WatcherState) -> tuple[np.ndarray, np.ndarray]:
        _, output = block.step(trial, y, u, time)
        finding = output.finding if isinstance(output, Outlook) else output
        variances = np.diag(finding.innovation_cov) * np.asarray(finding.noise_level)
        return np.asarray(finding.innovation)[is_first], np.sqrt(variances)[is_first]

    # If the readings go on just as they would with the fault, the plant has not moved. Doubt about its state would
    # only hide that fault, on some plants for good.
    errors, deviations = errors_and_deviations(state)
    expected = offsets[is_first]
    shows_fault = np.any(np.abs(expected) > _TELLING_SIGMAS * deviations)
    surprise = np.abs(errors - expected)
    has_changed = np.any(surprise > _UNCHANGED_SIGMAS * deviations)
    if shows_fault and not has_changed:
        return state

    inner = _monitor_state(state)
    unit = maintenance.unit_of_doubt(_monitor_of(block), inner)

    for multiple in _WIDENINGS:
        trial = _with_monitor_state(state, maintenance.widened(inner, multiple * unit))
        errors, deviations = errors_and_deviations(trial)
        if not np.any(np.abs(errors) > deviations):
            return trial
    # No state gives such readings, so they are for the monitor to explain.
    return _with_monitor_state(state, maintenance.widened(inner, unit))
