"""Integrators: how a continuous plant is carried from one row to the next."""

import abc
import dataclasses
from collections.abc import Callable

from jax import Array, lax
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.numerics.arrays import Scalar

Field = Callable[[Float[Array, "*states"], Scalar], Float[Array, "*states"]]
"""dx/dt as a function of the state and the time."""


class Integrator(abc.ABC):
    """The base of ways to carry a continuous plant from one row to the next.

    Subclass it with `integrate`, as a frozen dataclass: compiled code is found by comparing and hashing integrators.

    Examples:
        The midpoint rule:

        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Midpoint(fdd.Integrator):
        ...     def integrate(self, field, x, start, span):
        ...         return x + span * field(x + span / 2 * field(x, start), start + span / 2)
        >>> print(Midpoint().integrate(lambda x, t: -x, jnp.ones(1), 0.0, 0.5))
        [0.625]
    """

    @abc.abstractmethod
    def integrate(
        self, field: Field, x: Float[Array, "*states"], start: Scalar, span: Scalar
    ) -> Float[Array, "*states"]:
        """Solve dx/dt = `field(x, t)` over one span. It must be a pure function that JAX can trace and differentiate.

        Args:
            field: the derivative, with the inputs held.
            x: the state at `start`.
            start: the first time to give to `field`. It counts from the last row.
            span: how far to go. It is traced, may be zero, and is never much longer than the plant's `dt`.

        Returns:
            The state at `start + span`.
        """


@dataclasses.dataclass(frozen=True)
class _FixedStep(Integrator):
    substeps: int

    def __post_init__(self) -> None:
        if not isinstance(self.substeps, int) or self.substeps < 1:
            raise InputError(f"substeps must be a whole number of 1 or more, not {self.substeps!r}.")

    @abc.abstractmethod
    def _step(self, field: Field, x: Float[Array, "*states"], t: Scalar, h: Scalar) -> Float[Array, "*states"]: ...

    def integrate(
        self, field: Field, x: Float[Array, "*states"], start: Scalar, span: Scalar
    ) -> Float[Array, "*states"]:
        h = span / self.substeps
        if self.substeps == 1:
            return self._step(field, x, start, h)

        def substep(at: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            return (self._step(field, *at, h), at[1] + h), None

        return lax.scan(substep, (x, start), length=self.substeps)[0][0]


@dataclasses.dataclass(frozen=True)
class Euler(_FixedStep):
    """The explicit Euler method, x ← x + h f(x, t), which is of first order.

    It is stable while a step is shorter than twice the plant's fastest time constant. A mode that oscillates needs
    shorter steps.

    Args:
        substeps: the number of equal steps per `dt`.
    """

    substeps: int = 1

    def _step(self, field: Field, x: Float[Array, "*states"], t: Scalar, h: Scalar) -> Float[Array, "*states"]:
        return x + h * field(x, t)


@dataclasses.dataclass(frozen=True)
class RK4(_FixedStep):
    """The classical Runge-Kutta method (Kutta, 1901), which is of fourth order. It is the default.

    It is stable while a step is shorter than 2.8 times the plant's fastest time constant.

    Args:
        substeps: the number of equal steps per `dt`. Each evaluates the derivative four times.

    Examples:
        dx/dt = -x over one unit of time, for which the exact answer is 0.36788:

        >>> print(f"{fdd.RK4(substeps=4).integrate(lambda x, t: -x, jnp.ones(1), 0.0, 1.0)[0]:.5f}")
        0.36789
    """

    substeps: int = 4

    def _step(self, field: Field, x: Float[Array, "*states"], t: Scalar, h: Scalar) -> Float[Array, "*states"]:
        k1 = field(x, t)
        k2 = field(x + h / 2 * k1, t + h / 2)
        k3 = field(x + h / 2 * k2, t + h / 2)
        k4 = field(x + h * k3, t + h)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
