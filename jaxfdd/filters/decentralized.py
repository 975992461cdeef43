"""Decentralized fusion: a local filter for each sensor group, and a master that combines their estimates."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfdd.errors import InputError, Status, position
from jaxfdd.filters.base import Estimate
from jaxfdd.filters.gaussian import Belief, GaussianFilter
from jaxfdd.filters.groups import Groups, GroupsLike, checked_groups
from jaxfdd.filters.wrapping import Wrapper, copies, extends_estimate, fused_estimate, require_gaussian
from jaxfdd.model import checks
from jaxfdd.model.motion import confined, is_algebraic
from jaxfdd.model.signals.angles import on_one_turn
from jaxfdd.numerics.arrays import AnyArray, Scalar
from jaxfdd.numerics.combination import combine
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.running.block import first_failure, row_step
from jaxfdd.running.clock import Tick
from jaxfdd.running.hidden import on_hidden_states


class FusionState(NamedTuple):
    """What decentralized fusion carries from row to row."""

    belief: Belief  # The master's.
    locals: Belief  # A row per group. Each covariance is stored divided by its group's inflation.
    left_out: Bool[Array, " groups"]
    tick: Tick


@extends_estimate
class FusedEstimate(Estimate):
    """The fields of a filter's `Estimate` for the master, and each local filter's own estimate.

    The innovations are those of all sensors against the prediction from the master's last estimate.

    Attributes:
        local_mean: each local filter's state, in the order of the groups, before they are combined or reset.
        local_cov: their covariances.
    """

    local_mean: Float[Array, "*rows groups states"]
    local_cov: Float[Array, "*rows groups states states"]


class Decentralized(Wrapper[FusedEstimate]):
    """Local filters whose P0 and Q are multiplied by `inflation`, combined as P⁻¹ = Σ `weights`ⱼ Pⱼ⁻¹.

    The local filters share the plant's process noise, so their errors are correlated, and adding their
    information as it is would be overconfident. The two subclasses are the two ways of making up for that.
    """

    filter: GaussianFilter
    groups: Groups = eqx.field(static=True)
    inflation: Float[Array, " groups"]
    weights: Float[Array, " groups"]
    reset: Scalar

    def init(self) -> FusionState:
        belief, tick = self.filter.init()
        count = len(self.groups.names)
        return FusionState(belief, copies(belief, count), jnp.zeros(count, bool), tick)

    @row_step
    def step(
        self, state: FusionState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[FusionState, FusedEstimate]:
        return self.step_without(jnp.zeros_like(state.left_out), state, y, u, t)

    @on_hidden_states
    def step_without(
        self,
        left_out: Bool[Array, " groups"],
        state: FusionState,
        y: Float[Array, " outputs"],
        u: Float[Array, " inputs"],
        t: Scalar | None,
    ) -> tuple[FusionState, FusedEstimate]:
        """`step` for a checked row, without the groups `left_out` or what their local filters have learnt."""
        tick, gap = self.filter.clock.tick(self.plant, state.tick, u, t)
        y, u = jnp.where(jnp.any(self.groups.members & left_out[:, None], axis=0), np.nan, y), gap.row.u

        def local(belief: Belief, inflation: Scalar, member: Bool[Array, " outputs"]) -> Belief:
            # Inflating the prediction inflates P0 and every kind of process noise alike.
            prior = self.filter.predict(belief, gap).belief
            own = jnp.where(member, y, np.nan)
            return self.filter.correct(prior.scaled(inflation), own, u, tick.t).belief

        # A group that returns starts from the master. So do the others, or it would count their data again.
        restart = (self.reset > 0) | jnp.any(state.left_out & ~left_out)
        starts = jax.tree.map(
            lambda shared, own: jnp.where(restart, shared, own), copies(state.belief, len(left_out)), state.locals
        )
        beliefs = jax.vmap(local)(starts, self.inflation, jnp.asarray(self.groups.members))
        # After a reset a local filter holds only its share of the master's past, which must not be lost.
        master = self._combined(beliefs, (self.reset > 0) | ~left_out, gap.row)

        row = fused_estimate(self.filter, self.filter.predict(state.belief, gap).belief, master, y, u, tick.t)
        own = (jnp.where(master.status != 0, np.nan, part) for part in (beliefs.mean, beliefs.cov))
        stored = beliefs._replace(cov=beliefs.cov / self.inflation[:, None, None])
        return FusionState(master, stored, left_out, tick), FusedEstimate._make([*row, *own])

    def _weights(self, used: Bool[Array, " groups"]) -> Float[Array, " groups"]:
        return jnp.where(used, self.weights, 0)

    def _combined(self, beliefs: Belief, used: Bool[Array, " groups"], row: Tick) -> Belief:
        plant = self.plant
        # A state that an exact constraint fixes adds nothing, and the local filters' different tangents to that
        # constraint would cross in one point, as if the state were known exactly.
        free = ~is_algebraic(plant) | (diagonal(checks.square(plant.Q, len(plant.states))) > 0)
        mean, cov = combine(on_one_turn(plant, beliefs.mean, jnp.argmax(used)), beliefs.cov, self._weights(used), free)
        status = jnp.max(jnp.where(used, beliefs.status, 0))
        status = first_failure(status, (jnp.all(jnp.isfinite(mean) & jnp.isfinite(diagonal(cov))), Status.COVARIANCE))
        return Belief(jnp.where(status != 0, np.nan, confined(plant, mean, row.u, row.t)), cov, status)


class Federated(Decentralized):
    """The federated filter (Carlson, 1990): the local filters divide the information in P0 and Q among them.

        local j runs with P0 / βⱼ and Q / βⱼ, Σ βⱼ = 1        P⁻¹ = Σ Pⱼ⁻¹        x = P Σ Pⱼ⁻¹ xⱼ

    Args:
        filter: an `EKF`, a `UKF` or a `CKF`, on a plant whose outputs hold all the sensors.
        groups: each group's outputs, by the group's name. A group is NaN in the rows in which it is not measured.
        reset: whether every local filter restarts from (x, P / βⱼ) after each row. With linear outputs the result
            is then the centralized filter's. Without reset it is a little worse, but a bad sensor spoils only its
            own local filter.
        shares: a positive number per group, in proportion to βⱼ. Equal by default.
    """

    def __init__(
        self,
        filter: GaussianFilter,
        groups: GroupsLike,
        *,
        reset: bool = True,
        shares: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.filter = require_gaussian(filter, "Federated")
        self.groups = checked_groups(filter.plant, groups)
        self.inflation = checks.stored(1 / _fractions(shares, self.groups, "shares"))
        self.weights = checks.stored(np.ones(len(self.groups.names)))
        self.reset = checks.stored(bool(reset))
        if not checks.is_traced(filter.plant.R):
            owners, outputs = np.array(self.groups.owners), filter.plant.outputs
            across = np.argwhere((owners[:, None] != owners[None, :]) & (np.asarray(filter.plant.R) != 0))
            if len(across):
                raise InputError(
                    f"R correlates {outputs[across[0, 0]]!r} with {outputs[across[0, 1]]!r}, but Federated needs "
                    "independent groups. Put the two in one group, or use CovarianceIntersection."
                )


class CovarianceIntersection(Decentralized):
    """Covariance intersection (Julier and Uhlmann, 1997) of local filters that never hear from the master.

        P⁻¹ = Σ wⱼ Pⱼ⁻¹        x = P Σ wⱼ Pⱼ⁻¹ xⱼ        Σ wⱼ = 1

    P bounds the error whatever the correlations between the local filters are, those of their sensors included.

    Args:
        filter: an `EKF`, a `UKF` or a `CKF`, on a plant whose outputs hold all the sensors.
        groups: each group's outputs, by the group's name. A group is NaN in the rows in which it is not measured.
        weights: a positive number per group, in proportion to wⱼ. Equal by default.
    """

    def __init__(
        self, filter: GaussianFilter, groups: GroupsLike, *, weights: Mapping[str, ArrayLike] | None = None
    ) -> None:
        self.filter = require_gaussian(filter, "CovarianceIntersection")
        self.groups = checked_groups(filter.plant, groups)
        self.inflation = checks.stored(np.ones(len(self.groups.names)))
        self.weights = checks.stored(_fractions(weights, self.groups, "weights"))
        self.reset = checks.stored(False)

    def _weights(self, used: Bool[Array, " groups"]) -> Float[Array, " groups"]:
        weights = super()._weights(used)
        return weights / jnp.sum(weights)


def _fractions(given: Mapping[str, ArrayLike] | None, groups: Groups, what: str) -> Float[AnyArray, " groups"]:
    """A positive number per group, scaled to add up to one."""
    values = dict.fromkeys(groups.names, 1.0) if given is None else checks.by_name(given, what)
    for name in values:
        position(name, groups.names, f"group in {what}:")
    if left := [name for name in groups.names if name not in values]:
        raise InputError(f"{what} needs a number for every group, but has none for {', '.join(left)}.")
    numbers = checks.floats([checks.positive(values[name], f"{what}[{name!r}]") for name in groups.names], what)
    return numbers / numbers.sum()
