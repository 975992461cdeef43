"""What every filter is: a prior, a time update and a measurement update."""

import abc
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxfdd.errors import InputError, Status
from jaxfdd.filters.innovations import innovate
from jaxfdd.filters.subclasses import field_sized_by, is_float, require_numeric_fields, require_same_form
from jaxfdd.model import checks, motion
from jaxfdd.model.analysis.rounding import covariances_of, warn_of_rounding
from jaxfdd.model.core.structure import function_of, layout_of
from jaxfdd.model.lowered import lower
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.signals import sensors
from jaxfdd.numerics.arrays import Integer, Scalar
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.running.block import Block, first_failure, row_step
from jaxfdd.running.clock import Clock, Gap, Tick
from jaxfdd.running.hidden import on_hidden_states, unfolded


class Estimate(NamedTuple):
    """A filter's output for one row.

    Attributes:
        mean: the state, given this row and all before it.
        cov: its covariance.
        innovation: measured minus predicted outputs; NaN where nothing was measured.
        innovation_cov: the predicted covariance S of all the outputs.
        log_likelihood: this row's own term; zero if nothing was measured.
        nis: the normalised innovation squared, νᵀ S⁻¹ ν, over the measured channels.
        dof: how many channels were measured, which is the expected value of `nis`.
        status: zero, or the `Status` of the first failure. From then on the numbers are NaN.
    """

    mean: Float[Array, "*rows states"]
    cov: Float[Array, "*rows states states"]
    innovation: Float[Array, "*rows outputs"]
    innovation_cov: Float[Array, "*rows outputs outputs"]
    log_likelihood: Float[Array, "*rows"]
    nis: Float[Array, "*rows"]
    dof: Int[Array, "*rows"]
    status: Int[Array, "*rows"]


class GuardedState(NamedTuple):
    """What `Filter.step` carries from row to row."""

    belief: PyTree[Array]
    tick: Tick
    status: Integer


class Filter(Block[Estimate]):
    """The base of state estimators. Subclass it with `prior`, `time_update` and `measurement_update`.

    They pass around a *belief*, which is any pytree of arrays with fixed shapes: a mean and a covariance, say, or
    particles and a random key. The base keeps time, fills long gaps, delays inputs and reports failures. The other
    methods give the plant's equations and noise, with all that it declares. The reported mean is put within the
    plant's bounds and through its `project`; the belief is left as it is.

    A subclass is an Equinox module. Declare its settings as fields, and set them in `__init__`. They become arrays in
    compiled code, so one that fixes a shape or a branch needs `equinox.field(static=True)`.

    Args:
        plant: the model. `self.plant` has further states if outputs have a dead time. Within the three methods it
            also has those of the plant's `uncertainty`, which the base takes out of each `Estimate`.
    """

    plant: Plant
    clock: Clock

    def __init__(self, plant: Plant) -> None:
        if not isinstance(plant, Plant):
            raise InputError(f"A filter needs a Plant, such as plants.three_tank(), not {plant!r:.80}.")
        self.plant = lower(plant).plant
        self.clock = Clock()

    def __check_init__(self) -> None:
        require_numeric_fields(self)
        warn_of_rounding(self.plant, covariances=covariances_of(self))
        if self.plant.uncertainty and (field := field_sized_by(self, len(self.plant.states))):
            warnings.warn(
                f"{type(self).__name__}.{field} may be laid out by state, so this filter leaves out the plant's "
                "uncertainty, and trusts the model too far. Work that field out in prior, or tune with "
                "uncertainty=False.",
                stacklevel=3,
            )
            object.__setattr__(self, "plant", derived(self.plant, uncertainty=()))

    @abc.abstractmethod
    def prior(self, mean: Float[Array, " states"], cov: Float[Array, "states states"]) -> PyTree[Array]:
        """The belief about the first row, before its measurement.

        Args:
            mean: the plant's x0.
            cov: its P0, which may be singular.

        Returns:
            The belief.
        """

    @abc.abstractmethod
    def time_update(self, belief: PyTree[Array], gap: Gap) -> PyTree[Array]:
        """The belief about a row before its measurement.

        Args:
            belief: that about the row before.
            gap: the time between the two, for `propagate` and `process_noise`. It is about one dt at most.

        Returns:
            A belief with the same shapes.
        """

    @abc.abstractmethod
    def measurement_update(
        self, belief: PyTree[Array], y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar
    ) -> tuple[PyTree[Array], Estimate]:
        """Condition a belief on a row.

        Args:
            belief: from `time_update`, or from `prior` at the first row.
            y: the readings. Any or all may be NaN, for not measured.
            u: the inputs that reach the plant.
            t: the row's time.

        Returns:
            The new belief, and the row's output from `make_estimate`.
        """

    def propagate(
        self, x: Float[Array, " states"], gap: Gap, noise: Float[Array, " states"]
    ) -> Float[Array, " states"]:
        """The state at the end of `gap`.

        Args:
            x: the state at its start.
            gap: as given to `time_update`.
            noise: zeros, or a draw with the covariance `process_noise(gap)`. It is simply added, unless the plant
                has algebraic states, bounds or a `project`, which act after it.

        Returns:
            The state, within its bounds and with its algebraic entries solved for.
        """
        plant, layout, u = self.plant, layout_of(self.plant), sensors.usable_inputs(self.plant, gap.row.u)
        carried = layout.carry(x[layout.physical :], gap.spans * plant.dt)
        moved = jnp.concatenate([motion.move(plant, x, gap.u, gap.start, gap.spans, gap.switch), carried])
        if _is_constrained(plant):  # No time passes before the first row, but its state obeys the constraints too.
            moved = jnp.where(gap.started, moved, jnp.where(motion.is_algebraic(plant), 0, x))
        moved += noise
        settled = jnp.concatenate([motion.settle(plant, moved, x, u, gap.row.t), moved[layout.physical :]])
        return motion.confined(plant, settled, u, gap.row.t)

    def process_noise(self, gap: Gap) -> Float[Array, "states states"]:
        """The covariance of the process noise over `gap`.

        Args:
            gap: as given to `time_update`.

        Returns:
            The plant's Q, in proportion to the gap's length. It may be singular.
        """
        spans = jnp.where(gap.started, gap.spans, 0)
        return checks.square(self.plant.Q, len(self.plant.states)) * motion.noise_shares(self.plant, spans)

    def log_density(
        self, y: Float[Array, " outputs"], x: Float[Array, " states"], u: Float[Array, " inputs"], t: Scalar
    ) -> Scalar:
        """The likelihood of a state.

        Args:
            y: as given to `measurement_update`.
            x: the state.
            u: as given to `measurement_update`.
            t: likewise.

        Returns:
            ln p(y | x), over the channels of `y` that are not NaN.
        """
        return innovate(self.plant, y, u, self.plant.observe(x, u, t), jnp.zeros((len(y), len(y)))).log_likelihood

    def make_estimate(
        self,
        mean: Float[Array, " states"],
        cov: Float[Array, "states states"],
        y: Float[Array, " outputs"],
        u: Float[Array, " inputs"],
        predicted: Float[Array, " outputs"],
        predicted_cov: Float[Array, "outputs outputs"],
    ) -> Estimate:
        """A row's output.

        Args:
            mean: the state after the measurement.
            cov: its covariance.
            y: as given to `measurement_update`.
            u: likewise.
            predicted: the mean of the outputs before the measurement.
            predicted_cov: their covariance, without the sensors' noise.

        Returns:
            The `Estimate`. Its log-likelihood is that of a Gaussian prediction; `_replace` it if you know better.
        """
        seen, measured = innovate(self.plant, y, u, predicted, predicted_cov), ~jnp.isnan(y)
        innovation, dof = jnp.where(measured, seen.innovation, np.nan), jnp.sum(measured, dtype=jnp.int32)
        nis = jnp.sum(seen.white**2)
        return Estimate(mean, cov, innovation, seen.cov, seen.log_likelihood, nis, dof, jnp.int8(Status.OK))

    def _first_belief(self) -> PyTree[Array]:
        whole = unfolded(self)
        cov = checks.square(whole.plant.P0, len(whole.plant.states))
        return whole.prior(jnp.asarray(whole.plant.x0, dtype=float), jnp.asarray(cov, dtype=float))

    def _predicted(self, belief: PyTree[Array], gap: Gap) -> PyTree[Array]:
        """`time_update`. At the first row it counts only if it has to put the prior on the plant's constraints."""
        moved, plant = self.time_update(belief, gap), self.plant
        require_same_form(belief, moved, self, "time_update", "belief")
        used = gap.started | jnp.logical_not(gap.valid)
        if _is_constrained(plant):
            # x0 and P0 stand as given unless they leave the algebraic states to the constraint.
            variances = diagonal(checks.square(plant.P0, len(plant.states)))
            used |= jnp.all(jnp.where(motion.is_algebraic(plant), variances, 0) == 0)
        return jax.tree.map(lambda new, first: jnp.where(used, new, first), moved, belief)

    def init(self) -> PyTree[Array]:
        return GuardedState(self._first_belief(), self.clock.init(self.plant), jnp.int8(Status.OK))

    @row_step
    @on_hidden_states
    def step(
        self, state: GuardedState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[GuardedState, Estimate]:
        tick, gap = self.clock.tick(self.plant, state.tick, u, t)
        u = sensors.usable_inputs(self.plant, gap.row.u, y)
        belief, estimate = self.measurement_update(self._predicted(state.belief, gap), y, u, tick.t)
        require_same_form(state.belief, belief, self, "measurement_update", "belief")
        status = first_failure(
            state.status,
            (gap.valid, Status.TIME),
            (jnp.all(jnp.isfinite(u)) & ~jnp.any(jnp.isinf(y)), Status.INPUT),
        )
        status = first_failure(
            jnp.where(status != 0, status, jnp.asarray(estimate.status, jnp.int8)),
            (jnp.all(jnp.isfinite(estimate.mean)), Status.MODEL),
            (jnp.all(jnp.isfinite(estimate.cov)) & ~jnp.isnan(estimate.nis), Status.COVARIANCE),
        )
        estimate = estimate._replace(mean=motion.confined(self.plant, estimate.mean, u, tick.t), status=status)
        blanked = jax.tree.map(lambda part: jnp.where(status != 0, np.nan, part) if is_float(part) else part, estimate)
        return GuardedState(belief, tick, status), blanked


def _is_constrained(plant: Plant) -> bool:
    return bool(plant.algebraic) or function_of(plant, "project") is not None
