"""A fixed batch of simulated faults, on which estimators are compared."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.errors import InputError, raise_on_failure
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import AnyArray
from jaxfdd.simulation.injection_plan import Drawing, elapsed
from jaxfdd.simulation.injections import Injection, Step
from jaxfdd.simulation.scenario import Scenario, as_tuple
from jaxfdd.simulation.simulate import MOST_STORED_ROWS, SimulatedRow, Truth, all_rows, bind, seed_key

Cases = Sequence[Injection | Sequence[Injection]]


class Trials(NamedTuple):
    """Simulated runs."""

    y: Float[AnyArray, "runs rows outputs"]
    u: Float[AnyArray, "runs rows inputs"]
    sizes: Float[AnyArray, "runs rows faults"]  # The true size of each fault of interest.
    ages: Float[AnyArray, "runs rows faults"]  # The time since its onset, or else since the run's first.


def default_cases(scenario: Scenario, names: Sequence[str]) -> Cases:
    """The scenario's cases that inject only the named faults, and a `Step` for each fault that those leave out."""
    offered = [as_tuple(case) for case in scenario.cases or [scenario.faults]]
    cases = [case for case in offered if case and all(injection.fault in names for injection in case)]
    covered = {injection.fault for case in cases for injection in case}
    return [*cases, *(Step(name) for name in names if name not in covered)]


def simulate_trials(
    plant: Plant, scenario: Scenario, cases: Cases, names: Sequence[str], runs: int, seed: int
) -> Trials:
    """`runs` runs of each case, with the truth about the faults in `names`."""
    injections = [as_tuple(case) for case in as_tuple(cases)]
    if not injections or not all(injections):
        raise InputError("There must be a case, and each must inject a fault, as in cases=[Step('sensor:level')].")
    truths, rows = bind(plant, scenario, injections), scenario.rows(plant.dt)
    if missing := [name for name in names if name not in truths[0].fault_names]:
        raise InputError(f"No case injects {missing[0]}, so its estimate has nothing to follow. Add a case for it.")
    if (total := len(truths) * runs * rows) > MOST_STORED_ROWS:
        raise InputError(
            f"{total:,} rows are more than can be held ({MOST_STORED_ROWS:,}). Lower runs or the duration."
        )
    t, columns = np.arange(rows) * plant.dt, [truths[0].fault_names.index(name) for name in names]
    parts = []
    for number, (truth, case) in enumerate(zip(truths, injections, strict=True)):
        numbers = np.arange(number * runs, (number + 1) * runs, dtype=np.uint32)
        made, drawn = jax.device_get(_simulate(truth, rows, seed_key(seed), numbers))
        raise_on_failure(made.status.max(axis=0), t, f"The simulation of {case[0].fault}")
        own = [[i for i, each in enumerate(case) if each.fault == name] or list(range(len(case))) for name in names]
        onsets = np.stack([drawn.onset[:, places].min(axis=1) for places in own], axis=1)
        ages = elapsed(drawn._replace(onset=onsets[:, None, :]), t.astype(onsets.dtype)[None, :, None], plant.dt)
        parts.append(Trials(made.y, made.u, made.faults[..., columns], ages))
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


@jax.jit(static_argnums=1)
def _simulate(truth: Truth, rows: int, key: Array, runs: Array) -> tuple[SimulatedRow, Drawing]:
    return jax.vmap(lambda run: (all_rows(truth, rows, key, run), truth.init(key, run).drawing))(runs)
