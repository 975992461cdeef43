"""What is known of a plant only from its logs: how badly its model fits while it is healthy, and faults by example."""

from typing import ClassVar

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Matrix, Vector
from jaxfdd.model.faults import Fault
from jaxfdd.numerics.arrays import Scalar

PHASES = 2
"""A learnt fault is known as it was in all rows of its examples, and as it was once it had settled."""


class HealthyFit(eqx.Module):
    """The limits past which a monitor reports a change, whatever it is. `identify` sets them.

    Attributes:
        misfit: for the recent mean square of the whitened innovations, which is one on average.
        repeats: for each output, how many times on end a reading may repeat.
    """

    misfit: Scalar
    repeats: Float[Array, " outputs"]

    def __init__(self, misfit: ArrayLike, repeats: Vector) -> None:
        self.misfit = checks.stored(checks.within(misfit, 1, float("inf"), "The healthy misfit"))
        self.repeats = checks.stored(checks.finite(repeats, "The healthy repeats"))


class LearntFault(Fault):
    """A fault that is known by the whitened innovations that it gives the healthy filter. See `learn_faults`.

    Attributes:
        mean: their mean, for each of its phases.
        whitener: the inverse of the Cholesky factor of their covariance, for each phase.
        frozen: one for each output that stands still under it, and else zero.
    """

    category: ClassVar[str] = "learnt"
    mean: Float[Array, "phases outputs"]
    whitener: Float[Array, "phases outputs outputs"]
    frozen: Float[Array, " outputs"]

    def __init__(self, name: str, mean: Matrix, whitener: Matrix, frozen: Vector) -> None:
        [self.name] = checks.names([name], "learnt faults")
        self.target, self.kind = name, "learnt"
        self.size, self.min_size = checks.stored(1), checks.stored(0)
        self.rate = self.time_constant = self.bounds = self.description = None
        self.mean = checks.stored(checks.finite(mean, f"The mean of {name}"))
        self.whitener = checks.stored(checks.finite(whitener, f"The whitener of {name}"))
        self.frozen = checks.stored(checks.finite(frozen, f"The frozen outputs of {name}"))
        shapes = (PHASES, self.frozen.size), (PHASES, self.frozen.size, self.frozen.size)
        if (self.mean.shape, self.whitener.shape) != shapes:
            raise InputError(f"The mean and the whitener of {name} do not fit each other. Learn it again.")
