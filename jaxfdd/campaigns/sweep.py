"""Sweeps: a campaign at each value of one setting, all in one batch."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx

from jaxfdd.campaigns.campaign import carry_out, plan_campaign
from jaxfdd.campaigns.wording import sweep_units
from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.plant import Plant, derived
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.simulation.injections import Injection, Ramp, Step, injected_fault
from jaxfdd.simulation.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd

SETTINGS = ("size", "noise", "time_constant", "false_alarm_time")


def sweep(
    plant: Plant,
    scenario: Scenario | None,
    fault: str | Injection,
    setting: str,
    values: Sequence[float],
    *,
    runs: int = 128,
    seed: int = 0,
    client: Any = None,
    **monitor: Any,
) -> "pd.DataFrame":
    """Measure the monitor on one fault at each of `values`. All values meet the same random numbers.

    Args:
        fault: an injection, or a declared fault's name for a step of its typical size.
        setting: "size" of the injection (a ramp's rate); "noise", a factor on the standard deviation of every
            sensor, real and assumed; the fault's "time_constant"; or the monitor's "false_alarm_time".
        runs: for each value, half of them healthy.
        client: a Dask client; see `campaign`.
        monitor: other arguments of `Monitor`.

    Returns:
        A row per value, with the fault's statistics as in `Campaign.to_dict`, and the healthy runs' under names that
        begin with "healthy_".
    """
    import pandas as pd

    position(setting, SETTINGS, "setting to sweep:")
    numbers = checks.finite(values, "values")
    if numbers.ndim != 1 or not len(numbers):
        raise InputError(f"values must be a list of numbers, not {values!r:.80}.")
    injection = Step(fault, float(plant.fault(fault).size)) if isinstance(fault, str) else fault
    injected_fault(plant, injection)
    if setting == "size" and not isinstance(injection, Step | Ramp):
        raise InputError(f"A {type(injection).__name__} has no size to sweep.")
    base, plans = Scenario() if scenario is None else scenario, []
    for value in numbers.tolist():
        model, operation, injected, settings = plant, base, injection, monitor
        if setting == "size":
            injected = dataclasses.replace(injection, **{"rate" if isinstance(injection, Ramp) else "size": value})
        elif setting == "noise":
            factor = float(checks.positive(value, "A noise factor")) ** 2
            model = derived(plant, R=plant.R * factor)
            if base.R is not None:
                operation = base.replace(R=checks.matrix(base.R, plant.outputs, plant.outputs, "R") * factor)
        elif setting == "time_constant":
            beta, old = checks.stored(checks.positive(value, "time_constant")), plant.fault(injection.fault)
            new = eqx.tree_at(lambda own: own.time_constant, old, beta, is_leaf=lambda leaf: leaf is None)
            model = derived(plant, faults=[new if each is old else each for each in plant.faults])
        else:
            settings = {**monitor, setting: value}
        watcher = Monitor(model, **settings)
        plans.append(plan_campaign(watcher, operation, runs=runs, faults=[injected], healthy=True, seed=seed))
    rows = [
        result["faults"][injection.fault] | {f"healthy_{key}": value for key, value in result["healthy"].items()}
        for result in (measured.to_dict() for measured in carry_out(plans, client))
    ]
    table = pd.DataFrame(rows, index=pd.Index(numbers, name=setting))
    table.attrs["units"] = sweep_units(plant, injection, [setting, *table.columns])
    return table
