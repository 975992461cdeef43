"""The bank of expected trajectories of Ahmad Nazri, Ismail and Yusof, ranked by root-mean-square error."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxfdd.banks.base import Bank, Hypotheses, bank_status
from jaxfdd.errors import Status
from jaxfdd.filters.gaussian import EKF, Belief
from jaxfdd.filters.wrapping import FilterKind, built_filter, copies
from jaxfdd.model import checks, motion
from jaxfdd.model.analysis.rounding import Covariances, covariances_of
from jaxfdd.model.arguments.forms import PerName
from jaxfdd.model.lowered import lower
from jaxfdd.model.motion import is_algebraic
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals.angles import wrapped_outputs
from jaxfdd.model.signals.sensors import as_read
from jaxfdd.numerics.arrays import Integer, Scalar
from jaxfdd.running.block import first_failure, row_step
from jaxfdd.running.clock import Tick
from jaxfdd.running.hidden import on_hidden_states, unfolded


class RankingState(NamedTuple):
    """What the bank carries from row to row."""

    simulated: Float[Array, "hypotheses states"]  # The noise-free state under each hypothesis.
    beliefs: Belief  # Of the healthy filter: on the data first, then on each simulation.
    mean_squares: Float[Array, " hypotheses"]
    readings: Scalar
    status: Integer
    tick: Tick


class Ranking(NamedTuple):
    """The bank's output for one row.

    Attributes:
        best: the number of the hypothesis with the least RMSE; -1 after a failure.
        rmse: of each hypothesis, over every reading so far.
        mean: the healthy filter's estimate of the state.
        cov: its covariance.
        status: zero, or the `Status` of the first failure of any member. From then on the numbers are NaN.
        alarm: whether `statistic` is above the threshold. A failed run keeps it set.
        named: for each of the bank's `fault_names`, whether the best faulty hypothesis holds it. None is named
            unless `statistic` is above the threshold.
        statistic: the logarithm of the healthy hypothesis's RMSE over that of the best faulty one.
    """

    best: Int[Array, "*rows"]
    rmse: Float[Array, "*rows hypotheses"]
    mean: Float[Array, "*rows states"]
    cov: Float[Array, "*rows states states"]
    status: Int[Array, "*rows"]
    alarm: Bool[Array, "*rows"]
    named: Bool[Array, "*rows faults"]
    statistic: Float[Array, "*rows"]


class RMSEBank(Bank[Ranking]):
    """Compares the healthy filter's outputs with what they would be under each combination of faults.

    Each hypothesis is simulated from `x0` without noise, under the logged inputs, and filtered just as the data
    are, with the same channels missing. Its score is the root mean square of the difference between the two
    filtered outputs, over all readings so far.

    This is the rule of Ahmad Nazri, Ismail and Yusof, with its limits: it needs the sizes, the onset and the first
    state, it adds up outputs in their own units, and it never forgets. Its rows are `Ranking`.

    Args:
        plant: with its faults declared.
        faults: the names of up to 8 of them; all by default.
        sizes: the signed size that each is assumed to have: one number, or a dict by name. By default its `size`,
            with a sign that its `bounds` allow.
        onset: the time at which they are assumed to start. By default they are there from the first row.
        filter: `EKF`, `UKF`, `CKF`, or any function from a plant to such a filter.
        threshold: the log ratio of the healthy RMSE to the least faulty one that an alarm needs. At zero, the bank
            names the faults of the hypothesis with the least RMSE. `calibrate` can set it.
    """

    _faulty: Plant

    def __init__(
        self,
        plant: Plant,
        faults: str | Iterable[str] | None = None,
        *,
        sizes: PerName | None = None,
        onset: ArrayLike | None = None,
        filter: FilterKind = EKF,
        threshold: ArrayLike = 0.0,
    ) -> None:
        self._assumed = Hypotheses(plant, faults, sizes, onset)
        self.plant = lower(plant).plant
        self._faulty = self._assumed.driven(self.plant)
        self._filter = unfolded(built_filter(filter, plant, takes_factors=True))
        self.threshold = checks.stored(checks.scalar(threshold, "threshold"))

    @property
    def _covariances(self) -> Covariances:
        return covariances_of(self._filter)

    def init(self) -> RankingState:
        count, belief = len(self._assumed.holds), self._filter.init().belief
        return RankingState(
            simulated=jnp.broadcast_to(belief.mean, (count, len(belief.mean))),
            beliefs=copies(belief, count + 1),
            mean_squares=jnp.zeros(count),
            readings=jnp.zeros(()),
            status=belief.status,
            tick=self._filter.clock.init(self.plant),
        )

    @row_step
    @on_hidden_states
    def step(
        self, state: RankingState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[RankingState, Ranking]:
        tick, gap = self._filter.clock.tick(self.plant, state.tick, u, t)
        faulty, measured, u = self._faulty, ~jnp.isnan(y), gap.row.u

        def simulate(x: Array, held: Array, now: Array) -> tuple[Array, Array]:
            moved = jnp.where(gap.started, motion.move(faulty, x, held, gap.start, gap.spans, gap.switch), x)
            if faulty.algebraic:
                moved = motion.settle(faulty, jnp.where(is_algebraic(faulty), 0, moved), x, now, tick.t)
            x = faulty.clip(moved)
            return x, as_read(faulty, faulty.observe(x, now, tick.t))

        def follow(belief: Belief, readings: Array) -> tuple[Belief, Array]:
            predicted = self._filter.predict(belief, gap).belief
            belief = self._filter.correct(predicted, jnp.where(measured, readings, np.nan), u, tick.t).belief
            return belief, self.plant.observe(belief.mean, u, tick.t)

        inputs = self._assumed.inputs(gap.u, gap.start, faulty.dt), self._assumed.inputs(u, tick.t, faulty.dt)
        simulated, expected = jax.vmap(simulate)(state.simulated, *inputs)
        beliefs, outputs = jax.vmap(follow)(state.beliefs, jnp.concatenate([y[None, :], expected]))

        apart = wrapped_outputs(self.plant, outputs[1:] - outputs[:1])
        squares = jnp.sum(jnp.where(measured[None, :], apart, 0) ** 2, axis=1)
        count = jnp.sum(measured, dtype=squares.dtype)
        readings = state.readings + count
        mean_squares = state.mean_squares + (squares - count * state.mean_squares) / jnp.maximum(readings, 1)
        # A simulation that breaks must not pass for one whose sensors are missing.
        status = jnp.where(state.status != 0, state.status, beliefs.status[0])
        status = first_failure(status, (jnp.isfinite(jnp.sum(simulated) + jnp.sum(expected)), Status.MODEL))
        status = jnp.where(status != 0, status, bank_status(beliefs.status))
        best = jnp.where(status != 0, -1, jnp.argmin(mean_squares)).astype(jnp.int32)
        rmse, mean, cov = (
            jnp.where(status != 0, np.nan, part) for part in (jnp.sqrt(mean_squares), beliefs.mean[0], beliefs.cov[0])
        )
        # The floor keeps the ratio a number before the first reading, and on data without noise.
        scores = -jnp.log(jnp.maximum(mean_squares, jnp.finfo(mean_squares.dtype).tiny)) / 2
        carried = RankingState(simulated, beliefs, mean_squares, readings, status, tick)
        return carried, Ranking(best, rmse, mean, cov, status, *self._decide(scores, status))
