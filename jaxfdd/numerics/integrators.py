"""Integrators: how a continuous plant is carried from one row to the next."""

import abc
import dataclasses
from collections.abc import Callable

from jax import Array, lax

from jaxfdd.errors import InputError

Field = Callable[[Array, Array], Array]
"""dx/dt as a function of the state and the time."""


class Integrator(abc.ABC):
    """Subclass this, as a frozen dataclass, to bring your own method."""

    @abc.abstractmethod
    def integrate(self, field: Field, x: Array, start: Array, span: Array) -> Array:
        """The state at `start + span`. The span is never much longer than the plant's dt."""


@dataclasses.dataclass(frozen=True)
class _FixedStep(Integrator):
    substeps: int

    def __post_init__(self) -> None:
        if not isinstance(self.substeps, int) or self.substeps < 1:
            raise InputError(f"substeps must be a whole number of 1 or more, not {self.substeps!r}.")

    @abc.abstractmethod
    def _step(self, field: Field, x: Array, t: Array, h: Array) -> Array: ...

    def integrate(self, field: Field, x: Array, start: Array, span: Array) -> Array:
        h = span / self.substeps
        if self.substeps == 1:
            return self._step(field, x, start, h)

        def substep(at: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            return (self._step(field, *at, h), at[1] + h), None

        return lax.scan(substep, (x, start), length=self.substeps)[0][0]


@dataclasses.dataclass(frozen=True)
class Euler(_FixedStep):
    """The explicit Euler method with `substeps` equal steps per dt. First order."""

    substeps: int = 1

    def _step(self, field: Field, x: Array, t: Array, h: Array) -> Array:
        return x + h * field(x, t)


@dataclasses.dataclass(frozen=True)
class RK4(_FixedStep):
    """The classical Runge-Kutta method with `substeps` equal steps per dt. Fourth order.

    It is stable while a step is shorter than 2.8 times the plant's fastest time constant.
    """

    substeps: int = 4

    def _step(self, field: Field, x: Array, t: Array, h: Array) -> Array:
        k1 = field(x, t)
        k2 = field(x + h / 2 * k1, t + h / 2)
        k3 = field(x + h / 2 * k2, t + h / 2)
        k4 = field(x + h * k3, t + h)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
