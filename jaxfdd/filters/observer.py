"""The fixed-gain observer, as a generator of residuals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxfdd.errors import InputError, Status
from jaxfdd.filters.gaussian import EKF, Belief, GaussianFilter
from jaxfdd.filters.wrapping import Wrapper
from jaxfdd.model import checks, motion
from jaxfdd.model.analysis.linearise import linearise
from jaxfdd.model.arguments.forms import Matrix
from jaxfdd.model.arguments.labels import matrix_in_order
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.signals import sensors
from jaxfdd.numerics.arrays import Integer, Scalar
from jaxfdd.numerics.linalg import eps_of
from jaxfdd.running.block import first_failure, row_step
from jaxfdd.running.clock import Tick


class ObserverState(NamedTuple):
    """What an observer carries from row to row."""

    mean: Float[Array, " states"]
    status: Integer
    tick: Tick


class Observation(NamedTuple):
    """An observer's output for one row.

    Attributes:
        mean: the state, after this row's correction.
        residual: measured minus predicted outputs; NaN where nothing was measured.
        status: zero, or the `Status` of the first failure. From then on the numbers are NaN.
    """

    mean: Float[Array, "*rows states"]
    residual: Float[Array, "*rows outputs"]
    status: Int[Array, "*rows"]


class Observer(Wrapper[Observation]):
    """Predicts with the healthy model and corrects with a constant gain, so that a fault leaves a lasting residual.

        x⁻ = transition(x)        r = y - measure(x⁻)        x = x⁻ + K r

    This is the observer of Luenberger (1971). Its error obeys e ← (I - K H) F e. A channel that is not measured
    corrects nothing. Its rows are `Observation`.

    Args:
        plant: its P0, Q, R and uncertainty play no part.
        gain: K, a matrix with a row per state and a column per output.

    Attributes:
        gain: K, with a row of zeros for each state that holds a delayed output.

    Raises:
        InputError: unless (I - K H) F has a spectral radius below one at `x0` and `u0`, with every channel measured
            at every dt.
    """

    filter: GaussianFilter
    gain: Float[Array, "states outputs"]
    _whitens_innovations = False

    def __init__(self, plant: Plant, gain: Matrix) -> None:
        self.filter = EKF(plant)
        if plant.uncertainty:
            self.filter = EKF(derived(plant, uncertainty=()))
        given = checks.finite(matrix_in_order(gain, plant.states, plant.outputs, "gain"), "gain")
        shape = len(plant.states), len(plant.outputs)
        if given.shape != shape and not (given.size == 1 and shape == (1, 1)):
            raise InputError(f"gain needs a row per state and a column per output, {shape}, but is {given.shape}.")
        # The values that are still on their way from a delayed output get no correction.
        self.gain = checks.stored(np.eye(len(self.plant.states), shape[0]) @ given.reshape(shape))
        if checks.under_transformation(plant, given):
            return
        radius = self.spectral_radius()
        if not radius < 1 - shape[0] * eps_of(self.gain):
            raise InputError(
                f"With this gain the observer's error does not die out: (I - K H) F has a spectral radius of "
                f"{radius:.6g} at x0, and needs one below 1. Lower a gain that overshoots, and give some to every "
                "state that does not settle by itself."
            )

    def spectral_radius(self) -> float:
        """How fast the observer forgets an error, near `x0`.

        Returns:
            The share of the slowest error that is left after one dt.
        """
        F, H, _, _ = (np.asarray(part, dtype=float) for part in linearise(self.plant))
        errors = F - np.asarray(self.gain) @ H @ F
        return float(np.abs(np.linalg.eigvals(errors)).max()) if np.isfinite(errors).all() else np.nan

    def init(self) -> ObserverState:
        belief, tick = self.filter.init()
        return ObserverState(belief.mean, belief.status, tick)

    @row_step
    def step(
        self, state: ObserverState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[ObserverState, Observation]:
        plant, size = self.plant, len(state.mean)
        tick, gap = self.filter.clock.tick(plant, state.tick, u, t)
        # The covariance of this prediction is not used, so the compiler removes it.
        prior = self.filter.predict(Belief(state.mean, jnp.zeros((size, size)), state.status), gap).belief
        u = sensors.usable_inputs(plant, gap.row.u)
        expected, measured = plant.observe(prior.mean, u, tick.t), ~jnp.isnan(y)
        residual = jnp.where(measured, sensors.residual(plant, y, expected), 0)
        mean = motion.confined(plant, prior.mean + self.gain @ residual, u, tick.t)
        status = first_failure(
            prior.status,
            (jnp.all(jnp.isfinite(u)) & ~jnp.any(jnp.isinf(y)), Status.INPUT),
            (jnp.all(jnp.isfinite(expected)) & jnp.all(jnp.isfinite(mean)), Status.MODEL),
        )
        mean, residual = jnp.where(status == 0, mean, np.nan), jnp.where(measured & (status == 0), residual, np.nan)
        return ObserverState(mean, status, tick), Observation(mean, residual, status)
