"""Finding what varies in the healthy logs: the candidates are fitted together, and those of no use are dropped.

All fits run one compiled program. A candidate that is dropped stays in it, with a spread too small to matter.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.uncertainty import TIMING, Uncertainty
from jaxfdd.tuning.consistency import standard_errors
from jaxfdd.tuning.fitting import NEGLIGIBLE_SPREAD, Fitted, Problem, solve
from jaxfdd.tuning.screening import Candidate
from jaxfdd.tuning.search import INTERRUPTED
from jaxfdd.tuning.unknowns import UNCERTAINTY, uncertainty_labels, with_numbers

_MOST_CANDIDATES = 4
# What each must add to the held-out log-likelihood: more than noise would, and enough per row to be worth a state.
_LEAST_GAIN = 10.0
_LEAST_GAIN_PER_ROW = 0.01
# What forgets within so many rows is nearly noise, which a monitor allows for anyway. So it must add more.
_QUICK_ROWS = 16
_LEAST_GAIN_PER_ROW_IF_QUICK = 0.05
_TOLERANCE = 0.5  # Of a search, in log-likelihood: about one standard error.
# Beyond this, a parameter has no value left that the equations could be said to hold with.
_WIDEST_SPREAD = 0.3
_INSIDE = 0.99
_JUST_TOLD = 3.0  # Standard errors.
# A search starts from a slow wander, since from a jitter it would find no slope towards one.
_LEAST_STARTING_SPREAD = 0.03
_LEAST_STARTING_ROWS = 16
SLOWEST = 3.0
"""In lengths of the longest log: the time constant of what differs from log to log. A watch outlasts any log."""


def with_variation(plain: Fitted, candidates: Sequence[Candidate], report: Callable[[float], None]) -> Fitted:
    """The fit with those `candidates` that predict held-out rows better. `plain` itself if there is none.

    Raises:
        InputError: if no search can start from the plain fit.
        RunError: if the filter cannot run with the candidates.
    """
    least = _least_gain(plain.problem)
    declared = {target for entry in plain.problem.plant.uncertainty for target in entry.targets}
    promising = [each for each in candidates if each.gain > least and each.target.label not in declared]
    if not promising:
        return plain
    fitted = _pruned(_solved(_widened(plain, promising[:_MOST_CANDIDATES]), report), report)
    needed = [_least_gain(plain.problem, entry) for entry in fitted.plant().uncertainty if _is_live(entry)]
    if not needed or np.sum(fitted.held_out_likelihoods() - plain.held_out_likelihoods()) < sum(needed):
        return plain
    history = np.maximum.accumulate([*plain.search.history, *fitted.search.history]).tolist()
    return fitted._replace(search=fitted.search._replace(history=history))


def _least_gain(problem: Problem, entry: Uncertainty | None = None) -> float:
    is_quick = entry is not None and float(entry.time_constant or 0) < _QUICK_ROWS * problem.plant.dt
    per_row = _LEAST_GAIN_PER_ROW_IF_QUICK if is_quick else _LEAST_GAIN_PER_ROW
    return max(_LEAST_GAIN, per_row * sum(len(log.y) for log in problem.logs))


def _solved(problem: Problem, report: Callable[[float], None]) -> Fitted:
    fitted = solve(problem, report, _TOLERANCE)
    if fitted.search.trouble == INTERRUPTED:
        raise KeyboardInterrupt
    return fitted


def longest_duration(problem: Problem) -> float:
    """Of its logs."""
    return max(problem.plant.dt, *(float(log.t[-1] - log.t[0]) for log in problem.logs))


def _of_noise_alone(plain: Fitted) -> Problem:
    """The problem with all but Q and R left as fitted.

    A parameter that may wander could take almost any value, and its wander would make up for it. The plain fit has the
    one that suits all the rows, from which a fault is to be counted.
    """
    problem = plain.problem
    parts = [part for part in plain.unknowns.parts if part.key in ("Q", "R")]
    labels = {label for part in parts for label in part.labels}
    names = labels | {part.key for part in parts}
    return problem._replace(
        fit=[part.name for part in parts],
        hold=sorted(labels.difference(plain.unknowns.labels)),
        bounds={name: sides for name, sides in problem.bounds.items() if name in names},
        priors={name: prior for name, prior in problem.priors.items() if name in names},
    )


def _with_revived_noise(plain: Fitted) -> Plant:
    """The fitted plant, with each variance at least as large as the logs can just tell from zero.

    Model error can drive one to nothing, from where no search in its logarithm would bring it back. The same goes for
    a bound, so one that has bounds starts anew.
    """
    errors, _ = plain.precision()
    start = plain.problem.plant
    plant = plain.plant()
    for part in (part for part in plain.unknowns.parts if part.name in ("Q", "R")):
        cov = np.asarray(getattr(plant, part.key), float)
        factors = np.ones(len(cov))
        for label, (place, _) in zip(part.labels, part.entries, strict=True):
            guess = float(getattr(start, part.key)[place, place])
            variance = max(cov[place, place], min(_JUST_TOLD * errors.get(label, 0), guess))
            if not plain.problem.bounds.keys().isdisjoint((label, part.key)):
                variance = guess
            factors[place] = variance / cov[place, place] if cov[place, place] > 0 else 1
        plant = derived(plant, **{part.key: cov * np.sqrt(np.outer(factors, factors))})
    return plant


def _widened(plain: Fitted, candidates: Sequence[Candidate]) -> Problem:
    problem = _of_noise_alone(plain)
    plant = _with_revived_noise(plain)
    duration = longest_duration(problem)
    entries = list(plant.uncertainty)
    bounds = dict(problem.bounds)
    fit = list(problem.fit)
    for target, spread, rows, _ in candidates:
        spread = float(np.clip(spread, _LEAST_STARTING_SPREAD, _WIDEST_SPREAD / 2))
        if target.category == TIMING:
            entry = Uncertainty(target.label, spread, time_constant=plant.dt, cause="logs")
            widest = 1.0
        else:
            time = min(max(rows, _LEAST_STARTING_ROWS) * plant.dt, duration)
            entry = Uncertainty(target.label, spread, time_constant=time, kind="gain", cause="logs")
            widest = _WIDEST_SPREAD
        bounds |= zip(uncertainty_labels(entry), [(0, widest), (0, SLOWEST * duration)], strict=True)
        fit.append(f"{UNCERTAINTY}:{len(entries)}")
        entries.append(entry)
    return problem._replace(plant=derived(plant, uncertainty=entries), fit=fit, bounds=bounds)


def _pruned(fitted: Fitted, report: Callable[[float], None]) -> Fitted:
    """Drop the least useful for as long as that costs the held-out rows less than it would have to gain."""
    while worths := _worths(fitted):
        entries = fitted.plant(whole=True).uncertainty
        needed = {number: _least_gain(fitted.problem, entries[number]) for number in worths}
        shares = {number: worth / needed[number] for number, worth in worths.items()}
        weakest = min(shares, key=shares.__getitem__)
        if shares[weakest] > 1:
            break
        smaller = _solved(_without(fitted, weakest), report)
        if np.sum(fitted.held_out_likelihoods() - smaller.held_out_likelihoods()) > needed[weakest]:
            break
        fitted = smaller
    return fitted


def _worths(fitted: Fitted) -> dict[int, float]:
    """By number, what each candidate adds to the log-likelihood at least, by Wald's test of its variance."""
    unknowns = fitted.unknowns
    entries = fitted.plant(whole=True).uncertainty
    labels = {number: uncertainty_labels(entry) for number, entry in enumerate(entries) if _is_live(entry)}
    # A slow wander's spread can be traded for its time constant, though neither can be spared.
    free = [label not in (time for _, time in labels.values()) for label in unknowns.labels]
    slopes = unknowns.reported(unknowns.tangents(fitted.search.theta))[free]
    errors, _ = standard_errors(fitted.search.fit.information[np.ix_(free, free)], slopes, unknowns.relative[free])
    return {
        number: (fitted.estimates[spread] / errors[unknowns.labels.index(spread)]) ** 2 / 8
        for number, (spread, _) in labels.items()
    }


def _without(fitted: Fitted, number: int) -> Problem:
    """The problem from its best point on, with one candidate dropped."""
    problem = fitted.problem
    entries = list(fitted.plant(whole=True).uncertainty)
    dropped = uncertainty_labels(entries[number])
    bounds = {label: sides for label, sides in problem.bounds.items() if label not in dropped}
    for place, entry in enumerate(entries):
        if place == number:
            entries[place] = with_numbers(entry, np.array([NEGLIGIBLE_SPREAD / 2, problem.plant.dt]))
        elif _is_live(entry):
            # One that has come to rest on a bound could not start from there.
            highest = np.array([bounds[label][1] for label in uncertainty_labels(entry)], float)
            numbers = np.array([entry.spread[0], entry.time_constant], float)
            entries[place] = with_numbers(entry, np.minimum(numbers, _INSIDE * highest))
    plant = derived(fitted.plant(whole=True), uncertainty=entries)
    return problem._replace(plant=plant, hold=[*problem.hold, *dropped], bounds=bounds)


def _is_live(entry: Uncertainty) -> bool:
    return entry.cause == "logs" and bool(entry.spread[0] > NEGLIGIBLE_SPREAD)
