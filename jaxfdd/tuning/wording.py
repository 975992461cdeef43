"""A tuning in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxfdd.display import Account, Table, number

if TYPE_CHECKING:
    from jaxfdd.tuning.tuning import Tuning


def tuning_account(result: Tuning) -> Account:
    """Whether the search ended well and the tuned model fits, then the values and the tests behind that."""
    tests, (low, high) = result.innovations, result.innovations.nis_interval
    outcome = "Converged" if result.converged else "Did not converge"
    fits = "explains the logs: only noise is left" if tests.consistent else "does not fully explain the logs"
    lines = [
        f"Log-likelihood: {result.history[0]:.6g} at the start, {result.log_likelihood:.6g} now.",
        f"Size of the innovations: NIS {tests.nis:.3f} (expected {low:.3f} to {high:.3f}).",
    ]
    if result.plant.alarm_level is not None:
        level = number(float(result.plant.alarm_level))
        lines.append(f"Alarm level: at least {level}; these logs peak at {number(result.healthy_peak)}.")
    values = [
        [name, number(value, 5), number(result.standard_errors[name], 2)] for name, value in result.estimates.items()
    ]
    whiteness = [[name, f"{tests.autocorrelation[name]:.2f}", number(p, 2)] for name, p in tests.whiteness.items()]
    tables = [
        Table("Fitted values", ["name", "estimate", "standard error"], values),
        Table(
            "Whiteness of the innovations",
            ["output", "autocorrelation", "p"],
            whiteness,
            "A p below 0.01 means that the model misses something.",
        ),
    ]
    passes = f"{len(result.history)} pass{'es' * (len(result.history) != 1)}"
    return Account(f"{outcome} in {passes}. The tuned model {fits}.", lines, result.warnings, tables)
