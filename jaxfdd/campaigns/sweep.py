"""Sweeps: a campaign at each value of one setting, all in one batch."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.campaigns.blocks import as_block, require_threshold, with_threshold
from jaxfdd.campaigns.campaign import carry_out
from jaxfdd.campaigns.planning import plan_block, plan_runs, warn_of_unsized
from jaxfdd.campaigns.wording import sweep_units
from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.declared import declared_plant
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.faults import Fault, typical_step
from jaxfdd.model.plant import Plant, derived
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.running.block import Block
from jaxfdd.simulation.injections import Injection, Ramp, Step, injected_fault
from jaxfdd.simulation.scenario import Scenario, given_scenario

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

_SETTINGS_OF_ANY_BLOCK = ("size", "noise", "threshold")
SETTINGS = (*_SETTINGS_OF_ANY_BLOCK, "time_constant", "false_alarm_time")


def sweep(
    plant: Plant | Block,
    scenario: Scenario | None,
    fault: str | Injection,
    setting: str,
    values: Sequence[float] | ArrayLike,
    *,
    runs: int = 128,
    seed: int = 0,
    client: "Client | None" = None,
    **monitor: Any,
) -> "pd.DataFrame":
    """Measure a monitor, or another block, on one fault at each of `values`. All meet the same random numbers.

    Args:
        plant: a plant, for which a monitor is made at each value; or any block that `campaign` takes.
        scenario: how the plant is operated.
        fault: an injection, or a declared fault's name for a step of its typical size, within its bounds.
        setting: "size" of the injection (a ramp's rate); "noise", a factor on the standard deviation of every
            sensor, real and assumed; or "threshold". For a plant also the fault's "time_constant", or the monitor's
            "false_alarm_time". In a block, "noise" scales the R of each plant, and leaves what was derived from it.
        values: those to try.
        runs: for each value, half of them healthy.
        seed: fixes every random number.
        client: a Dask client; see `campaign`.
        **monitor: for a plant, other arguments of `Monitor`.

    Returns:
        A row per value, with the fault's statistics as in `Campaign.to_dict`, and the healthy runs' under names that
            begin with "healthy_".
    """
    import pandas as pd

    position(setting, SETTINGS, "setting to sweep:")
    numbers = checked_values(values, "values")
    if not len(numbers):
        raise InputError(f"values must be a list of numbers, not {values!r:.80}.")
    own = plant if isinstance(plant, Plant) else _checked_block(plant, setting, monitor).plant
    declared = declared_plant(own)
    injection = _typical(declared.fault(fault)) if isinstance(fault, str) else fault
    injected_fault(declared, injection)
    if setting == "size" and not isinstance(injection, Step | Ramp):
        raise InputError(f"A {type(injection).__name__} has no size to sweep.")
    if setting in monitor:
        warnings.warn(f"{setting}= is not used, since that is the setting to sweep. Leave it out.", stacklevel=2)
    if isinstance(fault, str) and setting != "size":
        warn_of_unsized(own, [fault], stacklevel=3)
    base, plans = given_scenario(scenario), []
    for value in numbers.tolist():
        operation, injected = base, injection
        if setting == "size":
            injected = dataclasses.replace(injection, **{"rate" if isinstance(injection, Ramp) else "size": value})
        elif setting == "noise":
            value = float(checks.positive(value, "A noise factor")) ** 2
            if base.R is not None:
                operation = base.replace(R=checks.matrix(base.R, own.outputs, own.outputs, "R") * value)
        if isinstance(plant, Plant):
            block: Block = _monitor_at(plant, injection.fault, setting, value, monitor)
        else:
            block = _block_at(plant, setting, value)
        plans.append(
            plan_block(block, plan_runs(block, operation, runs=runs, faults=[injected], healthy=True, seed=seed))
        )
    rows = [
        result["faults"][injection.fault] | {f"healthy_{key}": value for key, value in result["healthy"].items()}
        for result in (measured.to_dict() for measured in carry_out(plans, client))
    ]
    table = pd.DataFrame(rows, index=pd.Index(numbers, name=setting))
    table.attrs["units"] = sweep_units(declared, injection, [setting, *table.columns])
    return table


def checked_values(values: object, what: str) -> Float[np.ndarray, " values"]:
    """A list of finite numbers."""
    numbers = np.asarray(checks.finite(values, what))
    if numbers.ndim != 1:
        raise InputError(f"{what} must be a list of numbers, not {values!r:.80}.")
    return numbers


def _typical(fault: Fault) -> Step:
    return Step(fault.name, float(typical_step(fault)) if kind_of(fault).has_size else None)


def _checked_block(block: Block, setting: str, arguments: dict[str, Any]) -> Block:
    name = type(as_block(block)).__name__
    if setting not in _SETTINGS_OF_ANY_BLOCK:
        raise InputError(
            f"{setting!r} is used in making a block, and this {name} is already made. Sweep its "
            f"{', '.join(map(repr, _SETTINGS_OF_ANY_BLOCK))}; give a Plant; or make one for each value and use compare."
        )
    if arguments:
        raise InputError(f"{next(iter(arguments))}= is for the monitor of a Plant. Give it where the {name} is made.")
    if setting == "threshold":
        require_threshold(block, "A sweep of the threshold")
    return block


def _monitor_at(plant: Plant, fault: str, setting: str, value: float, arguments: dict[str, Any]) -> Monitor:
    """The monitor for one value of the setting. That of "noise" is a factor on R."""
    if setting == "noise":
        plant = derived(plant, R=plant.R * value)
    elif setting == "time_constant":
        beta, old = checks.stored(checks.positive(value, "time_constant")), plant.fault(fault)
        new = eqx.tree_at(lambda own: own.time_constant, old, beta, is_leaf=lambda leaf: leaf is None)
        plant = derived(plant, faults=[new if each is old else each for each in plant.faults])
    elif setting != "size":
        arguments = {**arguments, setting: value}
    return Monitor(plant, **arguments)


def _block_at(block: Block, setting: str, value: float) -> Block:
    """The same for a block that is already made."""

    def noisier(part: object) -> object:
        return eqx.tree_at(lambda own: own.R, part, part.R * value) if isinstance(part, Plant) else part

    if setting == "noise":
        return jax.tree.map(noisier, block, is_leaf=lambda part: isinstance(part, Plant))
    return with_threshold(block, value) if setting == "threshold" else block
