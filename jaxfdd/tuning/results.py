"""The result of `tune`, and its account in plain words."""

import dataclasses
import math
from typing import Any

from jaxfdd.campaigns.sensitivity import FOUND, Sensitivity
from jaxfdd.display import Account, Displayed, Table, counted, number
from jaxfdd.model.plant import Plant
from jaxfdd.model.wording import fault_unit, with_unit
from jaxfdd.tuning.consistency import Consistency


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning(Displayed):
    """The result of `tune`.

    Attributes:
        plant: with the best values found, and with its `alarm_level` and `levels` set.
        fitted: what was fitted: "Q", "R", "x0", or "parameter:" or "delay:" and a name.
        converged: whether the search reached a maximum. If not, `warnings` says why.
        estimates: the best values by label, such as `"Q[level]"`.
        standard_errors: theirs, from the Fisher information. One is infinite if the data leave it open.
        inseparable: groups of labels of which the data determine only a combination.
        log_likelihood: at the maximum, with any priors.
        history: its best value after each evaluation.
        innovations: whether they have the right size there, and are white.
        warnings: what to know before trusting the result.
        healthy_peak: the largest log-likelihood ratio for any fault in rows that the fit did not see; None if no
            fault is declared.
        lowered: the likeliest value of each process variance that was lowered from it, so as not to hide faults.
        sensitivity: by fault, what is found when it is added to the logs.
        interrupted: whether Ctrl-C ended a step early.
        training: for a network or a table, its "steps" and the "held_out_gain" in log-likelihood per row.
    """

    plant: Plant
    fitted: tuple[str, ...]
    converged: bool
    estimates: dict[str, float]
    standard_errors: dict[str, float]
    inseparable: list[list[str]]
    log_likelihood: float
    history: list[float]
    innovations: Consistency
    warnings: list[str]
    healthy_peak: float | None = None
    lowered: dict[str, float] = dataclasses.field(default_factory=dict)
    sensitivity: dict[str, Sensitivity] = dataclasses.field(default_factory=dict)
    interrupted: bool = False
    training: dict[str, float] | None = None

    def _account(self) -> Account:
        return _tuning_account(self)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for JSON.

        Returns:
            Each attribute but the plant, and the plant's "alarm_level". An infinite standard error is None.
        """
        report = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        return report | {
            "standard_errors": {
                key: error if error < math.inf else None for key, error in self.standard_errors.items()
            },
            "innovations": dataclasses.asdict(self.innovations),
            "sensitivity": {name: dataclasses.asdict(found) for name, found in self.sensitivity.items()},
            "alarm_level": None if self.plant.alarm_level is None else float(self.plant.alarm_level),
        }


def _tuning_account(result: Tuning) -> Account:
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
        lines.append(
            f"Alarm level: up to {level}; rows that the fit did not see peak at {number(result.healthy_peak)}."
        )
    lines += [
        f"{label} is lowered from its likeliest value, {number(value)}, which would hide faults."
        for label, value in result.lowered.items()
    ]
    if result.training is not None:
        gain = number(result.training["held_out_gain"], 2)
        lines.append(
            f"Trained for {result.training['steps']} steps, which gave a held-out row {gain} more log-likelihood."
        )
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
    verdict = f"{outcome} in {passes}. The tuned model {fits}."
    if result.sensitivity:
        seen = sum(found.detection_rate >= FOUND for found in result.sensitivity.values())
        verdict += f" It finds {seen} of {counted(len(result.sensitivity), 'fault')} at the declared size."
        tables.append(_sensitivity_table(result))
    return Account(verdict, lines, result.warnings, tables)


def _sensitivity_table(result: Tuning) -> Table:
    rows = [
        [
            with_unit(name, fault_unit(result.plant, result.plant.fault(name))),
            number(found.size),
            f"{100 * found.detection_rate:.0f} %",
            f"{100 * found.isolation_rate:.0f} %",
            number(found.delay),
            "none" if found.smallest_size is None else number(found.smallest_size),
            number(found.smallest_delay),
        ]
        for name, found in result.sensitivity.items()
    ]
    return Table(
        "What can be seen",
        ["fault", "declared size", "alarmed", "named right", "after", "smallest found", "after"],
        rows,
        f"Steps added to these logs. Found: 7 in 8 runs alarm. Median delays in {result.plant.time_unit}.",
    )
