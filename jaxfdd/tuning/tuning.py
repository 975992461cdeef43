"""Tuning a plant to healthy logs: its noise and parameters, its levels, and a statement of what it can then see."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import EKF
from jaxfdd.filters.wrapping import FilterKind
from jaxfdd.model import checks
from jaxfdd.model.logs.calendars import Calendar
from jaxfdd.model.logs.log import Log
from jaxfdd.model.plant import Plant, calibration_of, derived, require_plant
from jaxfdd.model.signals.running import is_off, spells
from jaxfdd.model.uncertainty import declared_among
from jaxfdd.model.variants.correction import CORRECTION
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.progress import Say, status_line
from jaxfdd.running.checked_logs import checked_logs
from jaxfdd.running.pieces import Rows
from jaxfdd.tuning import wording
from jaxfdd.tuning.choice import Choice, chosen
from jaxfdd.tuning.consistency import check_innovations
from jaxfdd.tuning.dead_times import with_each_delay
from jaxfdd.tuning.extension import extended
from jaxfdd.tuning.fitting import Fitted, Problem
from jaxfdd.tuning.grey_box import compared, ready_to_learn
from jaxfdd.tuning.later_steps import through, warned, with_levels, with_sensitivity
from jaxfdd.tuning.learning import Trained
from jaxfdd.tuning.levels import (
    default_margin,
)
from jaxfdd.tuning.plain_fit import plain_fit
from jaxfdd.tuning.probe import probed
from jaxfdd.tuning.results import Tuning
from jaxfdd.tuning.search import INTERRUPTED
from jaxfdd.tuning.suggestions import suggestions
from jaxfdd.tuning.unknowns import Limits


def tune(
    plant: Plant,
    logs: Log | Sequence[Log],
    *,
    fit: str | Iterable[str] = ("Q", "R"),
    bounds: Limits | None = None,
    filter: FilterKind = EKF,
    margin: float | None = None,
    max_evaluations: int = 300,
    hold: str | Iterable[str] = (),
    priors: Mapping[str, Sequence[float | Scalar]] | None = None,
    sensitivity: bool = True,
    progress: bool = False,
    learn: bool = False,
    uncertainty: bool = True,
    extend: bool = False,
) -> Tuning:
    """Fit noise and parameters to logs of the healthy plant, set its levels, and measure what it can then see.

    The fit maximises the likelihood of the filter's innovations (Schweppe, 1965) by Fisher scoring, starting from the
    plant's own values. Ctrl-C ends the step that is running, and keeps all that is known by then; after an interrupted
    fit, the levels are still measured.

    Args:
        plant: with rough values of all that is to be fitted. Levels are set only if it declares faults.
        logs: of any lengths, with or without gaps. Each starts from the plant's x0 and P0.
        fit: "Q" or "R" for each variance that is not zero, "Q:full" for the correlations too, "Q:scale" for one
            common factor; "x0"; parameters by name ("parameter:R" for one called R); and single entries by their
            labels, such as `"R[level]"` or `"x0[level]"`. "delay:heat" is a dead time, and "delays" all that are
            declared. A parameter that is a pytree, such as a network, is trained with optax until held-out rows gain
            no more.
        bounds: (low, high) for anything that is fitted, with None for an open side. Without bounds, a parameter keeps
            its sign, unless it starts at zero.
        filter: whose likelihood to maximise.
        margin: each fault's level on each time scale is this multiple of its highest score in rows that the fit did
            not see. A monitor uses it where it exceeds the level from theory. By default 2 for one log, falling to
            1.2 for five or more.
        max_evaluations: how many passes over the logs the search may take.
        hold: labels to leave at the plant's values, although `fit` names their whole.
        priors: (mean, standard deviation) of a Gaussian prior, by label.
        sensitivity: whether to add each declared fault to the logs, and so measure the smallest size that is found.
        progress: whether to show on standard error what is being done.
        learn: whether to add a small network to the equations, and train it on what they leave out. It is kept only
            if it predicts held-out rows better, and does not merely hide the faults that are added to the logs.
        uncertainty: whether to find what wanders or jitters, and keep the few `Uncertainty` that predict held-out rows
            better and hide no fault; to raise a default `min_size` that a steady error exceeds; and to note the range
            of each input. Those that the plant declares are kept either way, and "uncertainty" in `fit` fits them.
        extend: whether to add the logs to the tuning that `plant` already has. Nothing is fitted: its levels, dead
            zones and ranges grow to cover them.

    Returns:
        The tuned plant as `.plant`, with the estimates, their standard errors, and reasons to distrust them.

    Raises:
        RunError: if the filter breaks down at the starting values, so that there is no point to improve on.

    Examples:
        The noise of a sensor on a level that stands still, from a guess that is 100 times too high:

        >>> tank = fdd.Plant(
        ...     states="level", outputs="level", dt=1, x0=2, P0=0, Q=0, R=1,
        ...     transition=lambda x, u, p, t: x,
        ...     measure=lambda x, u, p, t: x,
        ... )
        >>> log = fdd.Log(y=np.random.default_rng(0).normal(2, 0.1, 500))
        >>> result = fdd.tune(tank, log, fit="R")
        >>> result.converged, round(result.estimates["R[level]"], 3)
        (True, 0.01)
    """
    checked = checked_logs(require_plant(plant, "tune"), logs, "tune")
    rows, calendars = _while_running(plant, checked.rows, checked.calendars)
    notes = [*(habit.describe(name) for name, habit in checked.habits.items()), *checked.notes]
    if calibration_of(plant).faults:
        raise InputError("Learnt faults hold only for the noise and parameters that they were learnt with. Tune first.")
    has_margin = margin is not None
    margin = default_margin(len(rows)) if margin is None else float(checks.positive(margin, "margin"))
    if plant.uncertainty and not extend:
        plant = derived(plant, uncertainty=declared_among(plant.uncertainty))
    problem = Problem(
        derived(plant, alarm_level=None, levels=None) if plant.faults else plant,
        rows,
        checked.spacing,
        filter,
        with_each_delay(plant, checks.names(fit, "quantities to fit")),
        checks.names(hold, "quantities to hold"),
        checks.by_name(bounds, "bounds"),
        checks.by_name(priors, "priors"),
        checks.whole(max_evaluations, "max_evaluations", 1),
        calendars,
    )
    with status_line(progress) as say:
        if extend:
            say("Measuring the levels")
            result = extended(problem._replace(plant=plant), margin if has_margin else None)
            result = warned(result, _unused_by_extension(problem, learn))
            last = ("Adding faults to the logs", lambda known: with_sensitivity(known, problem))
            result = through([last] * sensitivity, result, say)
        else:
            result = _tuned(problem, margin, sensitivity, say, uncertain=uncertainty and not learn)
            if learn and not result.interrupted:
                result = _with_correction(result, problem, margin, sensitivity, say)
    return warned(result, notes)


def _unused_by_extension(problem: Problem, learn: bool) -> list[str]:
    given = {
        "fit": set(problem.fit) != {"Q", "R"} and problem.fit,
        "bounds": problem.bounds,
        "hold": problem.hold,
        "priors": problem.priors,
        "learn": learn,
    }
    unused = ", ".join(name for name, value in given.items() if value)
    return [f"An extension fits nothing, so {unused} had no effect. To fit, tune anew on all the logs."] * bool(unused)


def _while_running(plant: Plant, logs: list[Rows], calendars: list[Calendar]) -> tuple[list[Rows], list[Calendar]]:
    """Each spell in which the plant runs, as a log of its own."""
    if plant.running is None:
        return logs, calendars
    parts = [
        (log.part(spell.start, spell.stop), calendar)
        for log, calendar in zip(logs, calendars, strict=True)
        for spell in (spells(~is_off(plant, log.u)) if log.u is not None else [slice(0, len(log.y))])
    ]
    if not parts:
        raise InputError(f"{plant.running} is zero throughout the logs, so the plant never runs. Give other logs.")
    return [log for log, _ in parts], [calendar for _, calendar in parts]


def _tuned(problem: Problem, margin: float, sensitivity: bool, say: Say, *, uncertain: bool = False) -> Tuning:
    plant, (fitted, trained, warnings) = problem.plant, plain_fit(problem, say)
    choice = Choice(fitted)
    probe = None
    try:
        if fitted.search.trouble != INTERRUPTED:
            say("Looking for what else to fit")
            probe = probed(fitted)
        if uncertain and trained is None and len(fitted.search.history) <= problem.evaluations and probe is not None:
            choice = chosen(fitted, probe, margin, say)
    except KeyboardInterrupt:
        choice = Choice(fitted._replace(search=fitted.search._replace(trouble=INTERRUPTED)))
    result = _result(fitted, choice, trained, plant, warnings)
    suggested = suggestions(probe) if probe else []
    if choice.has_variation:
        # They come from the plain fit, whose other errors the variation has since explained.
        varying = {entry.name for entry in result.plant.uncertainty}
        suggested = [
            each for each in suggested if f"{'actuator' if each.is_input else 'parameter'}:{each.name}" in varying
        ]
    result = warned(result, last=list(map(wording.suggestion, suggested)))
    steps: list[tuple[str, Callable[[Tuning], Tuning]]] = []
    if plant.faults:
        steps.append(("Measuring the levels", lambda known: with_levels(known, choice, trained, margin, uncertain)))
    if plant.faults and sensitivity and not result.interrupted:
        steps.append(("Adding faults to the logs", lambda known: with_sensitivity(known, problem)))
    return through(steps, result, say)


def _with_correction(plain: Tuning, problem: Problem, margin: float, sensitivity: bool, say: Say) -> Tuning:
    """The tuning with a learnt correction if that is of use, and otherwise the `plain` one."""
    try:
        start = ready_to_learn(problem, derived(plain.plant, alarm_level=None, levels=None))
        result = _tuned(problem._replace(plant=start, fit=(*problem.fit, CORRECTION)), margin, sensitivity, say)
    except KeyboardInterrupt:
        return warned(plain, [wording.interrupted("Training", False)], interrupted=True)
    better, worse = compared(plain.sensitivity, result.sensitivity)
    if result.training is None or not result.training["steps"]:
        return warned(plain, [wording.NOTHING_LEARNT])
    if worse and not better:
        return warned(plain, [wording.hidden(problem.plant, worse, kept=False)])
    return warned(result, [wording.hidden(problem.plant, worse, kept=True)] if worse else [])


def _result(plain: Fitted, choice: Choice, trained: Trained | None, declared: Plant, warnings: list[str]) -> Tuning:
    fitted = choice.fitted
    search = fitted.search
    errors, inseparable = plain.precision()
    # What tuning has found is told in words, so the estimates are just those that were asked for.
    estimates = {label: fitted.estimates.get(label, value) for label, value in plain.estimates.items()}
    errors |= {label: error for label, error in fitted.precision()[0].items() if label in errors}
    innovations = check_innovations(search.fit.white, declared.outputs)
    trouble = search.trouble or plain.search.trouble
    return Tuning(
        plant=derived(fitted.plant(), P0=declared.P0, delays=fitted.plant().delays),
        fitted=(
            *(part.key for part in plain.unknowns.parts),
            *(f"parameter:{name}" for name in (trained.params if trained else ())),
        ),
        converged=trouble is None,
        estimates=estimates,
        standard_errors=errors,
        inseparable=inseparable,
        log_likelihood=search.fit.log_likelihood,
        history=search.history,
        innovations=innovations,
        warnings=warnings + wording.fit_warnings(trouble, inseparable, innovations) + list(choice.warnings),
        interrupted=trouble == INTERRUPTED,
        training=None if trained is None else {"steps": trained.steps, "held_out_gain": trained.gain},
        uncertainty_costs=choice.costs or {},
    )
