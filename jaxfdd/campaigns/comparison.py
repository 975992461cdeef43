"""Several methods on the same runs."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfdd.campaigns import metrics
from jaxfdd.campaigns.blocks import as_block, require_threshold, threshold_of, with_threshold
from jaxfdd.campaigns.campaign import carry_out
from jaxfdd.campaigns.curves import at_threshold, curve
from jaxfdd.campaigns.planning import Cases, Planned, plan_block, plan_runs
from jaxfdd.campaigns.results import Campaign, fault_delays
from jaxfdd.campaigns.settings import Setup
from jaxfdd.campaigns.sweep import checked_values
from jaxfdd.campaigns.wording import comparison_account
from jaxfdd.display import Account, Displayed
from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.core.structure import appended_states
from jaxfdd.model.logs.log import Log
from jaxfdd.model.plant import Plant
from jaxfdd.running.block import Block
from jaxfdd.simulation.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

_FALSE_ALARMS = ("false_alarm_rate", "false_alarm_interval", "false_alarm_time", "false_alarm_time_interval")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """What `compare` measured. It prints as a table, and `plots.comparison` draws delay against false alarms.

    Attributes:
        campaigns: each method's `Campaign`, at its own threshold, by name.
    """

    campaigns: dict[str, Campaign]
    _curves: dict[str, list[Campaign]]
    _source: str  # The method whose plant the runs were made from.

    @property
    def _setup(self) -> Setup:
        return self.campaigns[self._source]._setup

    def _account(self) -> Account:
        return comparison_account(self.to_dict(), self._setup)

    def to_dict(self) -> dict[str, Any]:
        """The statistics as plain data, ready for JSON. Intervals are at 95 %.

        Returns:
            Under "methods", each one's `Campaign.to_dict`, with a "delay_interval" for the median delay of each fault.
                Under "curves", each one's points by rising threshold: the false alarms, and the detection rate and
                median delay over all runs with a fault and, under "faults", for each. "source" names the method whose
                plant the runs were made from.
        """
        return {
            "plant": self._setup.plant,
            "time_unit": self._setup.time_unit,
            "source": self._source,
            "methods": {name: _statistics(result) for name, result in self.campaigns.items()},
            "curves": {name: list(map(_point, results)) for name, results in self._curves.items()},
        }

    def summary(self) -> "pd.DataFrame":
        """A row per method and fault: the fault's statistics, and the method's false alarms in the healthy runs."""
        import pandas as pd

        rows = {
            (name, fault): case | {key: own["healthy"][key] for key in _FALSE_ALARMS}
            for name, own in self.to_dict()["methods"].items()
            for fault, case in (own["faults"] or {"healthy": own["healthy"]}).items()
        }
        return pd.DataFrame(list(rows.values()), index=pd.MultiIndex.from_tuples(rows, names=["method", "fault"]))


def compare(
    methods: Mapping[str, Plant | Block],
    scenario: Scenario | None = None,
    *,
    runs: int | None = None,
    faults: Cases | None = None,
    seed: int = 0,
    logs: Log | Sequence[Log] | None = None,
    thresholds: Mapping[str, Sequence[float] | ArrayLike] | None = None,
    progress: bool = False,
    client: "Client | None" = None,
) -> Comparison:
    """Put several methods through the same runs, each at its own threshold and then at others.

    All see the very same readings. These are made from the first plant that has no appended faults, or else from the
    first method's. The other methods may have other models of it, with the same inputs, outputs and `dt`.

    Args:
        methods: by name, whatever `campaign` takes: a plant for its default monitor, or any block with an `alarm`.
        scenario: how the plant is operated.
        runs: for each method, the total over the healthy case and the faults. By default 32 for each.
        faults: the cases, as in `campaign`.
        seed: fixes every random number.
        logs: recordings of the healthy plant, in place of a scenario; see `campaign`.
        thresholds: for some methods, the other thresholds to try; `()` for none. By default up to seven are chosen,
            from one at which most healthy runs alarm to one at which none does. Each repeats all the runs, and
            compiles nothing. A block without a `threshold` has one point.
        progress: whether to show progress bars on standard error.
        client: a Dask client; see `campaign`.

    Returns:
        Each method's campaign, and its delay against its false alarms.

    Examples:
        >>> plant = fdd.Plant(
        ...     states="level", outputs="level", dt=1.0, x0=0.0, P0=0.0, Q=0.0, R=1.0,
        ...     transition=lambda x, u, p, t: x, measure=lambda x, u, p, t: x,
        ... )
        >>> methods = {"chi-square": fdd.ChiSquare(fdd.EKF(plant)), "CUSUM": fdd.FeedbackSPRT(fdd.EKF(plant))}
        >>> result = fdd.compare(methods, fdd.Scenario(duration=200), runs=16, faults=[fdd.Step("sensor:level", 1.0)])
        >>> result.summary()["detection_rate"].tolist()
        [0.0, 1.0]
    """
    blocks = {name: as_block(method) for name, method in checks.by_name(methods, "methods").items()}
    if not blocks:
        raise InputError('There is no method to compare. Give some by name, as in {"monitor": plant, "CUSUM": block}.')
    source = next((name for name, block in blocks.items() if not appended_states(block.plant)), next(iter(blocks)))
    _require_same_signals(blocks, source)
    asked = _checked_thresholds(thresholds, blocks)
    shared = plan_runs(blocks[source], scenario, runs=runs, faults=faults, healthy=True, seed=seed, logs=logs)
    plans = {}  # All are checked before any is run.
    for name, block in blocks.items():
        plans[name] = plan_block(_with_array_threshold(block), shared)

    def measure(plan: Planned, threshold: float | None = None) -> Campaign:
        return carry_out([plan if threshold is None else at_threshold(plan, threshold)], client, progress=progress)[0]

    campaigns, curves = {}, {}
    for name, plan in plans.items():
        campaigns[name] = result = measure(plan)
        curves[name] = [result]
        if (own := threshold_of(blocks[name])) is not None:
            curves[name] = list(curve(own, result, functools.partial(measure, plan), asked.get(name)).values())
    return Comparison(campaigns, curves, source)


def _require_same_signals(blocks: Mapping[str, Block], source: str) -> None:
    for name, block in blocks.items():
        for what in ("inputs", "outputs", "dt", "time_unit"):
            if (own := getattr(block.plant, what)) != (wanted := getattr(blocks[source].plant, what)):
                raise InputError(
                    f"{name} has {what} = {own}, and {source} has {wanted}, so they cannot read the same runs. "
                    "Build them on one plant."
                )


def _checked_thresholds(thresholds: object, blocks: Mapping[str, Block]) -> dict[str, list[float]]:
    checked = {}
    for name, values in checks.by_name(thresholds, "thresholds").items():
        position(name, list(blocks), "method in thresholds:")
        checked[name] = checked_values(values, f"The thresholds of {name}").tolist()
        if checked[name]:
            require_threshold(blocks[name], f"thresholds[{name!r}]")
    return checked


def _with_array_threshold(block: Block) -> Block:
    """A threshold that is a number of Python's own would need another program than those that take its place."""
    own = threshold_of(block)
    return block if own is None or isinstance(getattr(block, "threshold", None), Array) else with_threshold(block, own)


def _statistics(result: Campaign) -> dict[str, Any]:
    statistics = result.to_dict()
    for name, case in statistics["faults"].items():
        case["delay_interval"] = metrics.median_interval(fault_delays(result, name))
    return statistics


def _point(result: Campaign) -> dict[str, object]:
    def detection(case: str | None) -> dict[str, object]:
        delays = fault_delays(result, case)
        rate, interval = metrics.rate(int(np.isfinite(delays).sum()), len(delays))
        median = {
            "delay_median": metrics.delay_quantile(delays, 0.5),
            "delay_interval": metrics.median_interval(delays),
        }
        return {"detection_rate": rate, "detection_interval": interval, **median}

    statistics = result.to_dict()
    return {
        "threshold": statistics["threshold"],
        "failed": statistics["failed"],
        **{key: statistics["healthy"][key] for key in ("false_alarms", *_FALSE_ALARMS)},
        **detection(None),
        "faults": {name: detection(name) for name in statistics["faults"]},
    }
