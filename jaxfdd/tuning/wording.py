"""The warnings of a tuning, in plain words."""

from collections.abc import Sequence

import numpy as np

from jaxfdd.campaigns.sensitivity import FOUND, Measured
from jaxfdd.display import number
from jaxfdd.model.logs.calendars import Calendar
from jaxfdd.model.logs.filling.habits import Habit
from jaxfdd.model.plant import Plant
from jaxfdd.model.wording import described, fault_unit, quantity
from jaxfdd.tuning.consistency import Consistency
from jaxfdd.tuning.levels import Peak
from jaxfdd.tuning.suggestions import Suggestion

WIDENED = "The fit and the levels assumed a wider P0, so that the start does not spoil them. The plant keeps its own."
NOTHING_LEARNT = "A learnt correction predicts held-out rows no better than the equations alone, so it is left out."

# A healthy log that scores this high holds an event, not just model error.
_SUSPICIOUS_PEAK = 200.0
# A first guess of a process variance is often ten times off, so only more growth than this is remarked on.
_LARGE_GROWTH = 30.0


def filled_in(name: str, habit: Habit, plant: Plant) -> str:
    """That `identify` has learnt from values of the output `name` that were no readings."""
    return (
        f"The logger has filled in {name} between its real readings, which are about {habit.interval * plant.dt:g} "
        f"{plant.time_unit} apart. The model takes the error of that for noise, and sees less of {name}. If you can, "
        "export the stored values alone, or log more often."
    )


def sensitivity_warnings(measured: Measured, plant: Plant, calendars: Sequence[Calendar]) -> list[str]:
    """Each fault that is not found at its declared size, and each log on which the tuned monitor alarms."""
    warnings = []
    for name, found in measured.faults.items():
        if found.detection_rate < FOUND:
            unit = fault_unit(plant, plant.fault(name))
            instead = f"It takes {quantity(number(found.smallest_size, 2), unit)}."
            if found.smallest_size is None:
                instead = f"No size up to {quantity(number(found.largest_size, 2), unit)} is found surely."
            warnings.append(
                f"{described(plant, name)} is missed at its declared size of {quantity(number(found.size), unit)} in "
                f"{100 * (1 - found.detection_rate):.0f} % of runs. {instead} It needs a better model, a smaller "
                "min_size, or logs that are longer or excite it more."
            )
    return warnings + [
        f"The tuned monitor alarms on log {log + 1} at {calendars[log].moment(time)}. Look at it with diagnose."
        for log, time in measured.false_alarms.items()
    ]


def fit_warnings(trouble: str | None, inseparable: list[list[str]], innovations: Consistency) -> list[str]:
    """Reasons to distrust the fit itself."""
    found = [] if trouble is None else [f"The fit did not converge: {trouble}. The best point so far is kept."]
    for group in inseparable:
        if len(group) == 1:
            found.append(
                f"The logs say nothing about {group[0]}. Leave it out of the fit, or add a log that excites it."
            )
        else:
            found.append(f"The logs cannot separate {', '.join(group)}. Hold one of them, or add a richer log.")
    if not innovations.consistent:
        found.append(
            "The innovations are not white noise of the predicted size, so the model misses something and the "
            "standard errors are too small. The alarm levels allow for that."
        )
    return found


def peak_warnings(peak: Peak, plant: Plant, calendars: Sequence[Calendar]) -> list[str]:
    """A warning if the highest healthy score looks like an event."""
    if peak.score <= _SUSPICIOUS_PEAK:
        return []
    log = f"log {peak.log + 1}" if len(calendars) > 1 else "the log"
    return [
        f"At {calendars[peak.log].moment(peak.time)}, {log} looks like {described(plant, peak.fault)}, with a score of "
        f"{number(peak.score, 2)}. That makes the monitor much less sensitive to such changes. If it was a glitch or a "
        "fault, remove those rows and tune again."
    ]


def growth_warnings(start: Plant, tuned: Plant, innovations: Consistency) -> list[str]:
    """A warning if process noise has grown much under model error, which is where maximum likelihood puts that."""
    before, after = (np.diag(np.asarray(plant.Q)) for plant in (start, tuned))
    grown = [
        f"Q[{state}] {number(new / old, 2)}-fold"
        for state, old, new in zip(start.states, before, after, strict=True)
        if new > _LARGE_GROWTH * old > 0
    ]
    if not grown or innovations.consistent:
        return []
    return [
        f"Process noise has grown: {', '.join(grown)}. If that is model error, it hides slow faults there. "
        "Fit more parameters, or hold or bound that variance."
    ]


def suggestion(found: Suggestion) -> str:
    """What fitting one more thing would bring."""
    gain = f"would raise the log-likelihood by about {number(found.gain, 2)}"
    change = "higher" if found.upwards else "lower"
    if found.is_input:
        return f"A {change} gain on the input {found.name} {gain}. Multiply it by a parameter, and fit that."
    return f"A {change} value of {found.name} {gain}. Add it to what is fitted."


def left_out(plant: Plant, hidden: Sequence[str]) -> list[str]:
    """A warning if what varies was left out, for the sake of these faults."""
    if not hidden:
        return []
    listed = ", ".join(described(plant, name) for name in hidden)
    return [
        f"The logs fit better if parameters wander, but that would hide {listed}, so it is left out. Other days may "
        "then raise alarms. A better model, or another sensor, would tell the two apart."
    ]


def not_varied(error: Exception) -> str:
    """A warning that the search for what varies has failed."""
    return f"Parameters seem to wander, but that could not be fitted, so other days may raise alarms. {error}"


def long_delay(name: str) -> str:
    """A warning that a scan ended at its longest delay."""
    return f"The likeliest delay of {name} is the longest that was tried. If it may be longer, give bounds for it."


def hidden(plant: Plant, faults: list[str], *, kept: bool) -> str:
    """A warning that a learnt correction explains faults away."""
    outcome = "It shows others better, and is kept." if kept else "It shows none better, so it is left out."
    listed = ", ".join(described(plant, name) for name in faults)
    return f"With a learnt correction, {listed} must be larger to be found. {outcome}"


def interrupted(doing: str, without_levels: bool) -> str:
    """What is missing after Ctrl-C."""
    missing = (
        "The plant has no alarm levels, so model error may raise alarms." if without_levels else "The rest stands."
    )
    return f"Interrupted at the step '{doing}'. {missing} Tune the result again to finish."
