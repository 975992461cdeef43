"""The fit of just what was asked for: numbers by Fisher scoring, dead times by a scan, and pytrees by training."""

import contextlib
import itertools

from jaxfdd.diagnosis.log_warnings import log_warnings
from jaxfdd.model.core.parameters import is_structured
from jaxfdd.model.plant import Plant, derived
from jaxfdd.progress import Say
from jaxfdd.tuning import wording
from jaxfdd.tuning.dead_times import fitted_delays, located
from jaxfdd.tuning.fitting import Fitted, Problem, solve, wider_start
from jaxfdd.tuning.learning import Trained, train
from jaxfdd.tuning.search import INTERRUPTED


def plain_fit(problem: Problem, say: Say) -> tuple[Fitted, Trained | None, list[str]]:
    """The fit, what was trained for it, and warnings about the logs."""
    passes, trained, at_end = itertools.count(1), None, list[str]()

    def report(log_likelihood: float) -> None:
        say(f"Fitting: pass {next(passes)}, log-likelihood {log_likelihood:.1f}")

    def refit(plant: Plant) -> Fitted:
        nonlocal at_end
        own = problem._replace(plant=plant)
        if fitted_delays(problem):
            say("Scanning for dead times")
            own, at_end = located(problem, plant)
        return solve(own, report)

    say("Compiling")
    structured = {name: name.removeprefix("parameter:") for name in problem.fit}
    structured = {name: key for name, key in structured.items() if is_structured(problem.plant.params.get(key))}
    # With nothing else named, the noise still follows what is trained.
    problem = problem._replace(fit=[name for name in problem.fit if name not in structured] or ["R"] * bool(structured))
    fitted = refit(problem.plant)
    warnings = [
        f"Log {number}: " * (len(problem.logs) > 1) + warning
        for number, (rows, white) in enumerate(zip(problem.logs, fitted.search.fit.white, strict=True), 1)
        for warning in log_warnings(fitted.plant(), rows, white[0])
    ]
    if fitted.search.trouble == INTERRUPTED:
        return fitted, None, warnings
    with contextlib.suppress(KeyboardInterrupt):
        if all(part.key != "x0" for part in fitted.unknowns.parts) and (wider := wider_start(fitted)) is not None:
            fitted, warnings = refit(derived(problem.plant, P0=wider)), [*warnings, wording.WIDENED]
        # The first scan had only guesses of all else.
        if fitted_delays(problem):
            again = refit(fitted.plant())
            fitted = max(fitted, again, key=lambda each: each.search.fit.log_likelihood)
        if structured:
            trained = train(problem.gaussian(fitted.plant()), problem.logs, list(structured.values()), say)
            start = derived(fitted.plant(), params=trained.params)
            fitted = solve(fitted.problem._replace(plant=start), report)
    return fitted, trained, warnings + [wording.long_delay(name) for name in at_end]
