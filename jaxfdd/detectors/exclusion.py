"""Finding the sensor group that disagrees with the rest, and doing without it until it agrees again."""

import datetime
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from jaxfdd.detectors.ewma import DEFAULT_AVERAGED_ROWS
from jaxfdd.detectors.false_alarms import quiet_rows
from jaxfdd.errors import InputError
from jaxfdd.filters.base import Estimate
from jaxfdd.filters.decentralized import Decentralized
from jaxfdd.filters.gaussian import FilterState
from jaxfdd.filters.groups import Groups, GroupsLike, checked_groups
from jaxfdd.filters.wrapping import Wrapper, extends_estimate, require_block, require_fields
from jaxfdd.model import checks
from jaxfdd.model.analysis.linearise import linearise
from jaxfdd.model.arguments.forms import Duration
from jaxfdd.model.arguments.times import in_unit
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals import sensors
from jaxfdd.numerics.arrays import AnyArray, Scalar
from jaxfdd.numerics.chi_square import surprise
from jaxfdd.numerics.combination import masked_whitener, new_components
from jaxfdd.numerics.linalg import diagonal_matrix
from jaxfdd.running.block import Block, row_step
from jaxfdd.running.clock import Clock, Tick

# A healthy group's surprise is below this in 95 % of rows.
_AGREEING = 3.0


class Agreement(NamedTuple):
    """What is remembered of how each sensor compares with the other groups."""

    average: Float[Array, " outputs"]  # Scaled to be unit normal while all is well.
    weight: Float[Array, " outputs"]  # The sum of the squared weights of the residuals in that average.
    calm: Float[Array, " groups"]  # For how many dt each has agreed.
    excluded: Bool[Array, " groups"]


class ExclusionState(NamedTuple):
    """What `Exclusion` carries from row to row."""

    filter: PyTree[Array]
    agreement: Agreement
    tick: Tick


@extends_estimate
class Screened(Estimate):
    """The fields of a filter's `Estimate`, made without the excluded groups, and the verdict on each group.

    Attributes:
        excluded: for each group, whether this row was filtered without it.
        disagreement: for each group, -ln of the chance that a healthy one would differ this much from the rest.
        alarm: whether a group is excluded, or groups disagree and none can be singled out, or the run has failed.
    """

    excluded: Bool[Array, "*rows groups"]
    disagreement: Float[Array, "*rows groups"]
    alarm: Bool[Array, "*rows"]


class Episode(NamedTuple):
    """A stretch of time without one group.

    Attributes:
        group: its name.
        start: when it was excluded.
        end: when it was taken back, or None if it never was.
    """

    group: str
    start: float
    end: float | None


class Exclusion(Wrapper[Screened]):
    """Compares each sensor group with the others before the filter sees a row, and withholds one that disagrees.

    A group's residual is the part of its readings that no state could reconcile with those of the other groups in
    use: a parity relation (Potter and Suman, 1977). So a fault in the plant, which all groups see alike, is blamed on
    none. The residuals are averaged over time and tested as in `EWMA`. A group is excluded if it passes the threshold
    and clearly explains the disagreement better than any other; of two that have only each other to go by, neither
    is. It is taken back once it has agreed for one `time_constant`. Its rows are `Screened`.

    Args:
        filter: a filter on all sensors, `WeightedFusion`, `Federated`, `CovarianceIntersection` or any other block
            with the fields of a filter's output. An excluded group's local filter is left out too.
        groups: each group's outputs, by the group's name. By default the filter's own groups.
        time_constant: how far back the averages reach; by default 10 rows.
        false_alarm_time: a lower bound on the mean time between false alarms; by default 10⁷ rows.
        trust_model: let the filter's prediction vote too. That decides between two groups, and tests groups with
            no quantity or no row in common. But a fault that the model lacks may then be blamed on a sensor.
    """

    _groups: Groups = eqx.field(static=True)
    _span: Scalar
    _threshold: Scalar
    trust_model: bool = eqx.field(static=True)
    _clock: Clock

    def __init__(
        self,
        filter: Block,
        groups: GroupsLike | None = None,
        *,
        time_constant: Duration | None = None,
        false_alarm_time: Duration | None = None,
        trust_model: bool = False,
    ) -> None:
        self.filter = require_block(filter, "Exclusion")
        plant, own = filter.plant, filter.groups if isinstance(filter, Decentralized) else None
        self.trust_model, self._clock = bool(trust_model), Clock()
        self._groups = own if own is not None and groups is None else checked_groups(plant, groups or {})
        if own not in (None, self._groups):
            raise InputError(f"{type(filter).__name__} has other groups. Leave out groups=, to use the same.")
        span = DEFAULT_AVERAGED_ROWS * plant.dt if time_constant is None else time_constant
        self._span = checks.stored(checks.duration(span, plant.time_unit, "time_constant") / plant.dt)
        self._threshold = checks.stored(math.log(quiet_rows(false_alarm_time, plant) * len(self._groups.names)))
        if not trust_model and not checks.under_transformation(plant) and not _is_redundant(plant):
            raise InputError(
                "No output can be worked out from the others, so the groups cannot contradict each other. "
                "Pass trust_model=True to compare them through the plant's dynamics."
            )

    def init(self) -> ExclusionState:
        groups, outputs = self._groups.members.shape
        blank = Agreement(jnp.zeros(outputs), jnp.zeros(outputs), jnp.zeros(groups), jnp.zeros(groups, bool))
        return ExclusionState(self.filter.init(), blank, self._clock.init(self.plant))

    @row_step
    def step(
        self, state: ExclusionState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[ExclusionState, Screened]:
        tick, gap = self._clock.tick(self.plant, state.tick, u, t)
        expected = self._prediction(state.filter, u, t)
        residuals, tested = self._residuals(expected, state.agreement.excluded, y, gap.row.u, tick.t)
        agreement, disagreement = self._decide(state.agreement, residuals, tested, gap.spans)
        excluded = agreement.excluded
        row: Estimate
        if isinstance(self.filter, Decentralized):
            inner, row = self.filter.step_without(excluded, state.filter, y, u, t)
        else:
            inner, row = self.filter.step(state.filter, jnp.where(self._of_outputs(excluded), np.nan, y), u, t)
        disagreement = jnp.where(row.status != 0, np.nan, disagreement)
        alarm = jnp.any(excluded | ~(disagreement <= self._threshold))
        fields = (getattr(row, name) for name in Estimate._fields)
        return ExclusionState(inner, agreement, tick), Screened._make([*fields, excluded, disagreement, alarm])

    def episodes(
        self, output: Screened, t: npt.ArrayLike | Sequence[datetime.date | datetime.timedelta] | None = None
    ) -> list[Episode]:
        """Which groups were excluded, and when.

        Args:
            output: of one `run`.
            t: the times that it was given.

        Returns:
            The episodes, in the order in which they start.
        """
        excluded = np.asarray(output.excluded)
        if excluded.ndim != 2 or (t is not None and np.asarray(t).shape != excluded.shape[:1]):
            raise InputError("episodes needs the output of one run, with `excluded` saved, and a time for each row.")
        times = (
            np.arange(len(excluded)) * self.plant.dt
            if t is None
            else checks.floats(in_unit(t, self.plant.time_unit, "t"), "t")
        )
        found = []
        for name, column in zip(self._groups.names, excluded.T, strict=True):
            changes = times[np.diff(column, prepend=False)].tolist()
            found += [Episode(name, start, end) for start, end in itertools.zip_longest(changes[::2], changes[1::2])]
        return sorted(found, key=lambda episode: episode.start)

    def _prediction(self, state: PyTree[Array], u: Float[Array, " inputs"], t: Scalar | None) -> Estimate:
        """What the filter expects of this row: any filter reports that if nothing is measured."""
        block = self.filter
        if isinstance(block, Decentralized):
            block, state = block.filter, FilterState(state.belief, state.tick)
        expected = block.step(state, jnp.full(len(self.plant.outputs), np.nan), u, t)[1]
        require_fields(expected, Estimate._fields, block, "Exclusion")
        return expected

    def _of_outputs(self, of_groups: Bool[Array, " groups"]) -> Bool[Array, " outputs"]:
        return jnp.any(self._groups.members & of_groups[:, None], axis=0)

    def _residuals(
        self,
        expected: Estimate,
        excluded: Bool[Array, " groups"],
        y: Float[Array, " outputs"],
        u: Float[Array, " inputs"],
        t: Scalar,
    ) -> tuple[Float[Array, " outputs"], Bool[Array, " outputs"]]:
        """For each output, a unit normal given the other groups in use, and whether they say anything about it."""
        members, in_use = self._groups.members, ~self._of_outputs(excluded)
        slopes, predicted = jax.jacfwd(lambda x: (self.plant.observe(x, u, t),) * 2, has_aux=True)(expected.mean)
        measured = jnp.isfinite(y - predicted) & ~jnp.logical_or(*sensors.at_limits(self.plant, y))
        innovation = jnp.where(measured, sensors.residual(self.plant, y, predicted), 0)
        cov = expected.innovation_cov
        if self.plant.resolution:  # A rounding error can stay as it is, so it counts at its largest.
            cov += diagonal_matrix(self._span * sensors.per_output(self.plant, self.plant.resolution, 0) ** 2 / 4)

        def against_the_rest(member: AnyArray) -> tuple[Array, Array]:
            whitening = masked_whitener(cov, measured & (in_use | member))
            # First take out all that an error in the state could explain, then what each of these sensors could.
            causes = jnp.where(member[None, :], whitening, 0)
            if not self.trust_model:
                causes = jnp.concatenate([whitening @ slopes, causes], axis=1)
            lengths, new = new_components(causes, whitening @ innovation)
            return lengths[-len(y) :], new[-len(y) :]

        residuals, tested = jax.vmap(against_the_rest)(members)
        # A verdict has no derivative.
        return lax.stop_gradient(jnp.sum(residuals, axis=0)), jnp.any(tested, axis=0)

    def _decide(
        self,
        before: Agreement,
        residuals: Float[Array, " outputs"],
        tested: Bool[Array, " outputs"],
        spans: Scalar | float,
    ) -> tuple[Agreement, Float[Array, " groups"]]:
        """The next memory, and each group's disagreement."""
        members, excluded = self._groups.members, before.excluded
        # Old residuals fade with time and not with the count of readings, so a slow sensor's are not stale.
        faded = before.weight * jnp.exp(-2 * spans / self._span)
        # Capped once excluded, so that a huge fault is forgotten as soon as a small one.
        cap = jnp.where(self._of_outputs(excluded), 2 * jnp.sqrt(2 * self._threshold), np.inf)
        updated = jnp.clip((jnp.sqrt(faded) * before.average + residuals) * lax.rsqrt(faded + 1), -cap, cap)
        average, weight = jnp.where(tested, updated, before.average), faded + tested
        now = members & tested[None, :]
        surprises = jax.vmap(surprise, (None, 0))
        disagreement = surprises(average, members & (average != 0)[None, :])

        def lead(normals: Float[Array, " outputs"]) -> Float[Array, " groups"]:
            """Twice the log-likelihood ratio of a fault in each group to one in the likeliest other, at this row."""
            fits = jnp.sum(jnp.where(now, normals[None, :] ** 2 - 1, 0), axis=1)
            others = ~np.eye(len(members), dtype=bool) & ~excluded[None, :]
            return fits - jnp.max(jnp.where(others, fits[None, :], -np.inf), axis=1)

        # A slow group's average follows a new fault sooner than a fast one's, so this row has a say too.
        singled_out = lead(residuals) > jnp.where(lead(average) > self._threshold, 0, self._threshold)
        dropped = ~excluded & (jnp.sum(~excluded) > 1) & (surprises(average, now) > self._threshold) & singled_out
        agrees = excluded & (disagreement < _AGREEING)
        calm = jnp.where(agrees, before.calm + spans, 0)
        back = (calm >= self._span) & jnp.any(now, axis=1)
        # What the others had against the rest was mostly against the group that has just gone.
        cleared = jnp.any(dropped) & ~self._of_outputs(dropped | excluded)
        average, weight = jnp.where(cleared, 0, average), jnp.where(cleared, 0, weight)
        return Agreement(average, weight, calm, (excluded | dropped) & ~back), disagreement


@jax.jit
def _output_slopes(plant: Plant) -> Float[Array, "outputs states"]:
    return linearise(plant).H


def _is_redundant(plant: Plant) -> bool:
    """Whether some combination of the outputs is blind to the state at x0, judged without units."""
    slopes = np.asarray(_output_slopes(plant), dtype=float) / np.sqrt(np.diag(plant.R))[:, None]
    if not np.isfinite(slopes).all():
        return True
    norms = np.linalg.norm(slopes, axis=0)
    tolerance = math.sqrt(jnp.finfo(jnp.result_type(float)).eps)
    return bool(np.linalg.matrix_rank(slopes / np.where(norms > 0, norms, 1), tolerance) < len(slopes))
