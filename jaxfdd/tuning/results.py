"""The result of `tune`."""

import dataclasses
import math
from typing import Any

from jaxfdd.campaigns.sensitivity import Sensitivity
from jaxfdd.display import Account, Displayed
from jaxfdd.model.plant import Plant
from jaxfdd.tuning.consistency import Consistency
from jaxfdd.tuning.wording import tuning_account


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning(Displayed):
    """The result of `tune`.

    Attributes:
        plant: with the best values found, and with its `alarm_level` and `levels` set.
        fitted: what was fitted: "Q", "R", "x0", or "parameter:" or "delay:" and a name.
        converged: whether the search reached a maximum. If not, `warnings` says why.
        estimates, standard_errors: by label, such as "Q[level]". An error is infinite if the data leave it open.
        inseparable: groups of labels of which the data determine only a combination.
        log_likelihood: at the maximum, with any priors. `history` has the best value after each evaluation.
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
        return tuning_account(self)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for JSON. An infinite standard error is None."""
        report = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        return report | {
            "standard_errors": {
                key: error if error < math.inf else None for key, error in self.standard_errors.items()
            },
            "innovations": dataclasses.asdict(self.innovations),
            "sensitivity": {name: dataclasses.asdict(found) for name, found in self.sensitivity.items()},
            "alarm_level": None if self.plant.alarm_level is None else float(self.plant.alarm_level),
        }
