"""A monitor that also warns of limits ahead."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxfdd.codegen.deferred import Deferred
from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Duration
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.finding import Finding
from jaxfdd.monitor.monitor import Monitor, MonitorState, as_monitor
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.branches import rarely
from jaxfdd.prognosis.limits import first_crossings, limits_of
from jaxfdd.prognosis.origin import monitor_origin
from jaxfdd.prognosis.paths import Future
from jaxfdd.running.block import Block, row_step
from jaxfdd.simulation.scenario import Scenario


class Outlook(NamedTuple):
    """A forecaster's output for one row. Limits go by outputs and then states, the lower before the upper.

    Attributes:
        finding: the monitor's output.
        warning: whether some limit is likely to be crossed within the horizon, or the run has failed.
        probability: of crossing each limit, by the latest forecast.
        crossing_time: for each limit, the 5, 50 and 95 % points of the time; infinite beyond the horizon.
        status: the monitor's.
    """

    finding: Finding
    warning: Bool[Array, "*rows"]
    probability: Float[Array, "*rows limits"]
    crossing_time: Float[Array, "*rows limits 3"]
    status: Int[Array, "*rows"]


class ForecasterState(Deferred):
    """What a forecaster carries from row to row."""

    monitor: MonitorState
    probability: Float[Array, " limits"]
    crossing_time: Float[Array, "limits 3"]


class Forecaster(Block[Outlook]):
    """Runs a monitor, and forecasts from its estimates at regular intervals. See `forecast` for the method.

    Its rows are `Outlook`.

    Args:
        plant: with `limits`, watched by its default monitor; or a `Monitor`.
        horizon: how far to look ahead, in time.
        every: the time between forecasts; by default a tenth of the horizon. Each costs `paths` simulations.
        probability: the chance of a crossing from which it warns.
        scenario: what lies ahead, as in `forecast`. Without one the inputs are held. It foresees the scenario's
            `faults` and `params`, so leave those out of it if a campaign is to score its warnings of them.
        paths: how many futures each forecast simulates.

    Attributes:
        monitor: the `Monitor` that it runs.
    """

    plant: Plant
    monitor: Monitor
    future: Future
    probability: Scalar
    stride: int = eqx.field(static=True)  # Rows between forecasts.
    paths: int = eqx.field(static=True)

    def __init__(
        self,
        plant: Plant | Monitor,
        horizon: Duration,
        *,
        every: Duration | None = None,
        probability: ArrayLike = 0.5,
        scenario: Scenario | None = None,
        paths: int = 100,
    ) -> None:
        self.monitor = as_monitor(plant)
        self.plant = self.monitor.plant
        require_limits(self.plant)
        self.future = Future(self.monitor, horizon, scenario)
        rows = (
            self.future.rows // 10
            if every is None
            else float(checks.duration(every, self.plant.time_unit, "every")) / self.plant.dt
        )
        self.stride = int(np.clip(round(rows), 1, 2**30))
        self.paths = checks.whole(paths, "paths", 2)
        self.probability = checks.stored(checks.probability(probability, "probability"))

    def init(self) -> ForecasterState:
        limits = len(limits_of(self.plant))
        return ForecasterState(self.monitor.init(), jnp.zeros(limits), jnp.full((limits, 3), np.inf, float))

    @row_step
    def step(
        self, state: ForecasterState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[ForecasterState, Outlook]:
        watched, finding = self.monitor.step(state.monitor, y, u, t)

        def look_ahead() -> tuple[Array, Array]:
            # The same draws every time, so that the forecast moves only when the estimate does.
            origin, key = monitor_origin(self.monitor, watched), jax.random.key(0)
            paths = jax.vmap(lambda number: self.future.path(origin, key, number, self.paths))(jnp.arange(self.paths))
            probability, rows = first_crossings(self.plant, paths)
            return probability, origin.t + rows * self.plant.dt

        last = state.probability, state.crossing_time
        probability, times = rarely(watched.detection.rows % self.stride == 0, look_ahead, last)
        # A forecast that broke down is no reason to feel safe.
        warning = ~jnp.all(probability <= self.probability) | (finding.status != 0)
        return ForecasterState(watched, probability, times), Outlook(
            finding, warning, probability, times, finding.status
        )


def require_limits(plant: Plant) -> None:
    """Refuse a plant that has no limit to warn of."""
    if not limits_of(plant):
        raise InputError(
            f"{plant.name} has no limit to forecast. Declare one, as in limits={{{plant.outputs[0]!r}: (None, 100)}}."
        )
