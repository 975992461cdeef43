"""The result of `tune`, and its account in plain words."""

import dataclasses
import math
from typing import Any

from jaxfdd.campaigns.sensitivity import FOUND, Sensitivity
from jaxfdd.display import Account, Displayed, Table, counted, last_digit, number, rounded
from jaxfdd.model.plant import Plant
from jaxfdd.model.uncertainty import uncertainty_to_data
from jaxfdd.model.wording import described, fault_unit, quantity, uncertainty_in_words
from jaxfdd.tuning.consistency import Consistency

# A smaller p says no more than that the test has failed.
_LEAST_P = 0.001
_CHANGE_WORTH_TELLING = 1.2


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
        uncertainty_costs: if the plant has been given an uncertainty, for each fault about the smallest step that
            passes its level: without that, and with it. `plant.uncertainty` has what was found.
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
    uncertainty_costs: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)

    def _account(self) -> Account:
        return _tuning_account(self)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for JSON.

        Returns:
            Each attribute but the plant, and the plant's "alarm_level" and "uncertainty". Infinity is None.
        """
        report = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        return report | {
            "standard_errors": {
                key: error if error < math.inf else None for key, error in self.standard_errors.items()
            },
            "innovations": dataclasses.asdict(self.innovations),
            "sensitivity": {name: dataclasses.asdict(found) for name, found in self.sensitivity.items()},
            "uncertainty": [uncertainty_to_data(entry) for entry in self.plant.uncertainty],
            "uncertainty_costs": {
                name: [size if size < math.inf else None for size in pair]
                for name, pair in self.uncertainty_costs.items()
            },
            "alarm_level": None if self.plant.alarm_level is None else float(self.plant.alarm_level),
        }


def _tuning_account(result: Tuning) -> Account:
    """Whether the search ended well and the tuned model fits, then the values and the tests behind that."""
    outcome = "Converged" if result.converged else "Did not converge"
    passes = f"{len(result.history)} pass{'es' * (len(result.history) != 1)}"
    fits = (
        "explains the logs: only noise is left" if result.innovations.consistent else "does not fully explain the logs"
    )
    verdict = f"{outcome} in {passes}. The tuned model {fits}."
    tables = [_values_table(result), _whiteness_table(result.innovations)]
    if not result.estimates:
        verdict = "The tuning now covers these logs too. Nothing was fitted."
        tables = tables[1:]
    if result.sensitivity:
        seen = sum(found.detection_rate >= FOUND for found in result.sensitivity.values())
        verdict += f" It finds {seen} of {counted(len(result.sensitivity), 'fault')} at the declared size."
        tables.append(_sensitivity_table(result))
    return Account(verdict, _particulars(result), result.warnings, tables)


def _particulars(result: Tuning) -> list[str]:
    low, high = result.innovations.nis_interval
    nis, *expected = (rounded(value, last_digit((high - low) / 2)) for value in (result.innovations.nis, low, high))
    # A difference of less than one in a log-likelihood is within the noise.
    lines = [
        f"Log-likelihood: {rounded(result.history[0], 1)} at the start, {rounded(result.log_likelihood, 1)} now.",
        f"Size of the innovations: NIS {nis} (expected {' to '.join(expected)}).",
    ]
    if result.plant.alarm_level is not None:
        level = number(float(result.plant.alarm_level))
        lines.append(
            f"Alarm level: up to {level}; rows that the fit did not see peak at {number(result.healthy_peak)}."
        )
    lines += [uncertainty_in_words(result.plant, entry) for entry in result.plant.uncertainty]
    lines += _costs(result)
    lines += [
        f"{label} is lowered from its likeliest value, {number(value)}, which would hide faults."
        for label, value in result.lowered.items()
    ]
    if result.training is not None:
        gain = number(result.training["held_out_gain"], 2)
        lines.append(
            f"Trained for {result.training['steps']} steps, which gave a held-out row {gain} more log-likelihood."
        )
    return lines


def _costs(result: Tuning) -> list[str]:
    """What the uncertainty and the steady errors have done to the smallest faults."""
    plant = result.plant

    def size(name: str, value: float) -> str:
        return quantity(number(value, 2), fault_unit(plant, plant.fault(name))) if value < math.inf else "none"

    changes = [
        f"{name} from {size(name, before)} to {size(name, after)}"
        for name, (before, after) in result.uncertainty_costs.items()
        if not 1 / _CHANGE_WORTH_TELLING < after / before < _CHANGE_WORTH_TELLING and after != before
    ]
    lines = []
    if changes:
        lines.append(f"That moves the smallest step that stands out: {', '.join(changes)}.")
    elif result.uncertainty_costs:
        lines.append("That hardly changes the smallest step that stands out in any fault.")
    return lines + [
        f"The min_size of {name} is raised from {size(name, float(plant.fault(name).min_size))} to "
        f"{size(name, float(raised))}, because the healthy logs show a steady error there."
        for name, raised in ({} if plant.levels is None else plant.levels.min_sizes).items()
    ]


def _values_table(result: Tuning) -> Table:
    """Each estimate ends at the place that its standard error supports."""
    rows = []
    for label, value in result.estimates.items():
        error = result.standard_errors[label]
        if error == math.inf:
            rows.append([label, number(value, 2), "undetermined"])
        elif error < abs(value):
            rows.append([label, rounded(value, last_digit(error)), rounded(error, last_digit(error))])
        else:  # A variance or a gain far below its error is still not zero.
            rows.append([label, number(value, 1), rounded(error, last_digit(error))])
    return Table("Fitted values", ["name", "estimate", "standard error"], rows)


def _whiteness_table(tests: Consistency) -> Table:
    rows = [
        [name, rounded(tests.autocorrelation[name], 0.01), f"under {_LEAST_P}" if p < _LEAST_P else number(p, 2)]
        for name, p in tests.whiteness.items()
    ]
    note = "A p below 0.01 means that the model misses something."
    return Table("Whiteness of the innovations", ["output", "autocorrelation", "p"], rows, note)


def _sensitivity_table(result: Tuning) -> Table:
    def size(name: str, value: float, digits: int) -> str:
        return quantity(number(value, digits), fault_unit(result.plant, result.plant.fault(name)))

    rows = [
        [
            described(result.plant, name),
            size(name, found.size, 3),
            f"{100 * found.detection_rate:.0f} %",
            f"{100 * found.isolation_rate:.0f} %",
            number(found.delay),
            "none" if found.smallest_size is None else size(name, found.smallest_size, 2),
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
