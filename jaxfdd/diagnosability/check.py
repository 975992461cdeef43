"""What can be diagnosed, before there are any data."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxfdd.diagnosability import detectability_bounds
from jaxfdd.diagnosability.course_filter import CourseFilter
from jaxfdd.diagnosability.detectability_bounds import FaultLimits, FaultPair
from jaxfdd.diagnosability.integrator_check import coarse_integration_warning, misled_states
from jaxfdd.diagnosability.operating_point import under_log, under_scenario
from jaxfdd.diagnosability.results import Identifiability
from jaxfdd.diagnosability.sensor_bounds import sensor_test
from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.analysis.observability import FaultModel, invisible_directions
from jaxfdd.model.analysis.unobservable import explain, explain_idle, named_directions
from jaxfdd.model.delay_lines import with_own_start
from jaxfdd.model.hidden_states import with_hidden_states
from jaxfdd.model.logs.log import Log
from jaxfdd.model.lowered import lower
from jaxfdd.model.plant import Plant, without_learnt
from jaxfdd.monitor.monitor import Monitor, declared_only
from jaxfdd.monitor.signatures import SettledFilter, declared_model
from jaxfdd.simulation.scenario import Scenario

# When a fault is detected, a rival at the angle θ trails by threshold × sin²θ. Below this many degrees, that is
# too little for a name at the default settings.
_CONFUSING_ANGLE = 30.0
# The last age at which `detectability_bounds` lets a wait end.
_LONGEST_ROWS = 1e9
# As many columns as fit in a terminal.
_MOST_DEFAULT_TIMES = 7


def check(
    plant: Plant | Monitor,
    scenario: Scenario | None = None,
    *,
    times: Sequence[float] | None = None,
    log: Log | None = None,
) -> Identifiability:
    """Work out which faults can be seen, told apart and sized, and how soon. No result depends on the units.

    It tests the observability of the linearised plant with its faults appended. The limits follow from each fault's
    signature in the innovations (Willsky and Jones, 1976) and the Cramér-Rao bound.

    Args:
        plant: a plant, judged at its default monitor's threshold, or a `Monitor`.
        scenario: if it sets inputs, set-points, parameters or x0, the plant is linearised where it stands when the
            scenario's faults would start. Otherwise at `x0` and `u0`, or the inputs that best hold `x0`. What cannot
            be detected or told apart at that point is tried on the rest of the run, as the plant moves. The noise is
            always the plant's own.
        times: after a fault's onset, at which to give sizes. By default round ones about the detection times.
        log: a recording, in place of a scenario. The plant is linearised at its most typical row. What fails there
            is tried on the second half of the log.

    Returns:
        The ranks, the limits for each fault and the likeness of each pair. It prints as tables.

    Raises:
        InputError: if the equations are not finite at the operating point, or no filter settles there.

    Examples:
        With one sensor, a lasting bias cannot be told from a lasting error in the input.

        >>> faults = fdd.SensorFault("level", 1.0), fdd.ActuatorFault("pump", 1.0)
        >>> tank = ([[-0.1]], [[0.1]], [[1.0]], [[0.0]])
        >>> plant = fdd.from_system(tank, dt=1.0, Q=1e-4, R=0.01, inputs="pump", outputs="level", faults=faults)
        >>> found = fdd.check(plant)
        >>> found.rank, found.dimension, found.faults["sensor:level"].observable_alone
        (2, 3, True)
    """
    monitor, plant = (plant, plant.plant) if isinstance(plant, Monitor) else (None, plant)
    if not isinstance(plant, Plant):
        raise InputError(f"check needs a Plant, such as plants.three_tank(), or a Monitor, not {plant!r:.80}.")
    if checks.under_transformation(plant):
        raise InputError("check works on plain numbers. Call it outside jit, grad and vmap.")
    plant = without_learnt(lower(plant).plant)
    ages = None if times is None else _ages(times, plant.dt)
    if log is not None and scenario is not None:
        raise InputError("Give a log or a scenario, not both: each sets the operating point.")
    working, course = under_scenario(plant, scenario) if log is None else under_log(plant, log)
    model, sizes = declared_model(working)
    if not model.finite:
        raise InputError(
            _coarse_integration(working, np.asarray(working.x0)[None, :])
            or f"The equations of {plant.name}, or their derivatives, are not finite at the operating point. "
            "Give x0 and u0 at which the plant is working, or use signed_sqrt for a root of zero."
        )
    # A sensor's sticking or noise is in no equation, and is judged by itself.
    shifts = [i for i, fault in enumerate(plant.faults) if not fault.spoils_readings]
    invisible = named_directions(model.only(*shifts), plant.states, [plant.fault_names[i] for i in shifts])
    dimension = len(plant.states) + len(shifts)
    result = Identifiability(
        plant=plant.name,
        time_unit=plant.time_unit,
        state=dict(zip(plant.states, np.asarray(working.x0).tolist(), strict=True)),
        inputs=dict(zip(plant.inputs, np.asarray(working.u0).tolist(), strict=True)),
        rank=dimension - len(invisible),
        dimension=dimension,
        state_rank=len(plant.states) - sum(not direction.faults for direction in invisible),
        invisible=invisible,
        threshold=None,
        window=None,
        noise={},
        heavy_tails=plant.levels is not None and plant.levels.heavy_tails,
        times=[],
        faults={},
        pairs=[],
        warnings=[],
    )
    coarse = _coarse_integration(working, misled_states(working, model, sizes))
    if plant.faults:
        try:
            with np.errstate(over="raise"):
                # Uncertainty hides nothing for good, but it slows the finding of whatever looks like it.
                uncertain = declared_model(with_hidden_states(working))[0] if plant.uncertainty else model
                settled = SettledFilter(uncertain, sizes)
                moving = course and functools.cache(lambda: CourseFilter(working, course(), uncertain, sizes))
                result = _with_limits(result, declared_only(monitor or Monitor(plant)), model, settled, moving, ages)
        except (np.linalg.LinAlgError, FloatingPointError):
            raise InputError(
                coarse
                or f"No filter settles on {plant.name} at the operating point, where its state grows too fast from "
                "row to row. Check the signs in its equations, and that dt is in the plant's unit of time."
            ) from None
    warnings = [*([coarse] if coarse else []), *_warnings(result), *_noise_warnings(plant, scenario)]
    return dataclasses.replace(result, warnings=warnings)


def _noise_warnings(plant: Plant, scenario: Scenario | None) -> Iterator[str]:
    """Less noise than the monitor assumes does no harm to the limits, but more does."""
    if scenario is None:
        return
    real = None if scenario.Q is None else with_own_start(plant, Q=scenario.Q)["Q"]
    for what, given, names in (("Q", real, plant.states), ("R", scenario.R, plant.outputs)):
        if given is None:
            continue
        variances = np.diag(checks.covariance(given, names, f"The scenario's {what}"))
        if noisier := list(itertools.compress(names, variances > np.diag(getattr(plant, what)))):
            yield (
                f"The scenario's {what} for {', '.join(noisier)} is above the plant's, which these limits assume. "
                f"For the limits under that noise, check plant.replace({what}=scenario.{what})."
            )


def _coarse_integration(plant: Plant, states: Float[np.ndarray, "rows states"]) -> str | None:
    return coarse_integration_warning(
        plant, states, np.tile(np.asarray(plant.u0), (len(states), 1)), np.zeros(len(states))
    )


def _ages(times: object, dt: float) -> list[int]:
    rows = np.atleast_1d(checks.finite(times, "times")) / dt
    if rows.ndim != 1 or not len(rows) or rows.min() < 0 or rows.max() > _LONGEST_ROWS:
        raise InputError(f"times must be a list of times from 0 to {_LONGEST_ROWS * dt:g}, not {times!r:.80}.")
    return [int(row + 1e-6) for row in rows]


def _time_of(age: int, dt: float) -> float:
    """Rounded, so that three rows of 0.1 read as 0.3."""
    return float(f"{age * dt:.12g}")


def _round_ages(detections: Sequence[int | None], dt: float) -> list[int]:
    """Ages at times like 1, 3, 10, 30, from the first detection to well after the last."""
    found = [max(age, 1) for age in detections if age is not None] or [10]
    low, high = min(found) * dt, min(max(30 * max(found), 300), _LONGEST_ROWS) * dt
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    times = [time for power in powers for digit in (1, 3) if 0.999 * low <= (time := digit * 10.0**power) <= high]
    times = times[:: math.ceil(len(times) / _MOST_DEFAULT_TIMES)] if times else [high]
    return sorted(set(_ages(times, dt)))


def _with_limits(
    result: Identifiability,
    monitor: Monitor,
    model: FaultModel,
    settled: SettledFilter,
    moving: Callable[[], CourseFilter] | None,
    ages: list[int] | None,
) -> Identifiability:
    """The limits at the operating point. Where it says "never", those of the `moving` plant stand in if it has any."""
    plant, confidence = monitor.plant, float(monitor.confidence)
    inflation = float(np.max(monitor.inflation.level))
    naming_odds = inflation ** float(monitor.priors.caution) * math.log(confidence / (1 - confidence))
    names, indices = plant.fault_names, range(len(plant.faults))

    def time(age: int | None) -> float | None:
        return None if age is None else _time_of(age, plant.dt)

    alone = [not invisible_directions(model.only(i))[:, -1].any() for i in indices]
    tests = [detectability_bounds.StepTest(monitor, settled, i) for i in indices]
    spoilt = {i: sensor_test(tests[i], model.R) for i in indices if plant.faults[i].spoils_readings}
    detections = [spoilt.get(i, tests[i]).detection_age() for i in indices]
    for i in indices:
        if moving and detections[i] is None and i not in spoilt:
            on_course = detectability_bounds.StepTest(monitor, moving(), i)
            if (age := on_course.detection_age()) is not None:
                tests[i], detections[i] = on_course, age
    ages = ages or _round_ages(detections, plant.dt)
    faults = {
        fault.name: FaultLimits(
            size=float(fault.size),
            min_size=float(fault.min_size),
            has_effect=i in spoilt or not model.idle[i],
            observable_alone=i in spoilt or alone[i],
            observable_together=not any(fault.name in direction.faults for direction in result.invisible),
            detection_time=time(detections[i]),
            level=tests[i].level(tests[i].oldest if (age := detections[i]) is None else age),
            **(spoilt[i].size_curves(ages) if i in spoilt else detectability_bounds.size_curves(tests[i], ages)),
        )
        for i, fault in enumerate(plant.faults)
    }

    def separation_age(pair: tuple[int, int]) -> int | None:
        at_point = detectability_bounds.separation_age(settled, pair, naming_odds)
        # No monitor waits for longer than its window.
        if moving is None or (at_point is not None and at_point * plant.dt < monitor.window):
            return at_point
        on_course = detectability_bounds.separation_age(moving(), pair, naming_odds)
        return at_point if on_course is None else on_course

    def compare(i: int, j: int) -> FaultPair:
        both_seen = max((age for age in (detections[i], detections[j]) if age is not None), default=max(ages))
        return FaultPair(
            faults=(names[i], names[j]),
            transient_angle=detectability_bounds.transient_angle(settled, (i, j), both_seen),
            long_run_angle=detectability_bounds.long_run_angle(settled, (i, j)) if alone[i] and alone[j] else None,
            separation_time=time(separation_age((i, j))),
        )

    def likeness(pair: FaultPair) -> float:
        # Rounded, so that equal angles keep the declared order.
        return round(min(90 if angle is None else angle for angle in (pair.transient_angle, pair.long_run_angle)), 4)

    shifts = [i for i in indices if i not in spoilt]
    pairs = sorted(itertools.starmap(compare, itertools.combinations(shifts, 2)), key=likeness)
    return dataclasses.replace(
        result,
        threshold=inflation * float(monitor.threshold),
        window=monitor.window,
        times=[_time_of(age, plant.dt) for age in ages],
        noise=dict(zip(plant.outputs, settled.innovation_std.tolist(), strict=True)),
        faults=faults,
        pairs=pairs,
    )


def _warnings(result: Identifiability) -> Iterator[str]:
    if not result.faults:
        yield "The plant declares no faults, so only its states were checked."
    for direction in result.invisible:
        if len(direction.faults) != 1:
            yield explain(direction) + (" They cannot all be estimated at once." if direction.faults else "")
        elif not result.faults[name := next(iter(direction.faults))].has_effect:
            if result.faults[name].detection_time is None:
                yield explain_idle(name)
            else:
                yield f"{name} has no effect at the operating point, and shows only as the plant moves."
        else:
            yield explain(direction) + (" Only its onset can give it away." if direction.states else "")
    for name, fault in result.faults.items():
        if fault.detection_time is None and any(fault.size_std):
            yield (
                f"A step of {fault.size:g} in {name}, its typical size, is lost in the noise within the monitor's "
                f"window of {result.window:g} {result.time_unit}, at this operating point. A campaign tries the others."
            )
        if fault.min_size >= fault.size:
            yield f"A step of {fault.size:g} in {name}, its typical size, is within min_size and raises no alarm."
    for pair in result.pairs:
        both = " and ".join(pair.faults)
        early, late = (a is not None and a < _CONFUSING_ANGLE for a in (pair.transient_angle, pair.long_run_angle))
        if (early or late) and pair.separation_time is None:
            yield f"{both} cannot be told apart at their typical sizes."
        elif early:
            yield (
                f"{both} are easily confused: {pair.transient_angle:.0f}° apart when first detected. "
                f"At their typical sizes, telling them apart takes {pair.separation_time:g} {result.time_unit}."
            )
        elif late:
            yield (
                f"{both} look alike in the long run, {pair.long_run_angle:.0f}° apart. "
                "They are easily confused if the log misses their onset."
            )
