"""The data of a plant, below everything that acts on them.

`Plant` adds the checks of a declaration and the methods that run the equations. Those are built from modules such as
`motion` and `sensors`, which therefore take this base.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxfdd.errors import position
from jaxfdd.model.arguments.forms import Vector
from jaxfdd.model.calibration.levels import Levels
from jaxfdd.model.calibration.patterns import HealthyFit
from jaxfdd.model.checks import Interval, entries
from jaxfdd.model.core.equations import Function
from jaxfdd.model.faults import Fault
from jaxfdd.model.uncertainty import Uncertainty
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.frozen import as_given
from jaxfdd.numerics.integrators import Integrator


class DeadTime(eqx.Module):
    """A dead time, and how many rows are kept for it. Those fix shapes, so they cannot be traced."""

    time: Scalar
    rows: int = eqx.field(static=True)


class StateSpace(eqx.Module):
    """The fields of a `Plant`, which describes them, and what can be read off them. It has no other subclass."""

    states: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    params: dict[str, PyTree[Array]]
    _derivative: Function | None
    _transition: Function | None
    _measure: Function
    algebraic: tuple[str, ...] = eqx.field(static=True)
    _constraint: Function | None
    dt: float = eqx.field(static=True)
    x0: Float[Array, " states"]
    P0: Float[Array, "states states"]
    Q: Float[Array, "states states"]
    R: Float[Array, "outputs outputs"]
    u0: Float[Array, " inputs"] | None
    faults: tuple[Fault, ...]
    limits: dict[str, tuple[Any, Any]]
    bounds: dict[str, Interval]
    integrator: Integrator = eqx.field(static=True)
    alarm_level: Scalar | None
    levels: Levels | None
    time_unit: str = eqx.field(static=True)
    _units: tuple[tuple[str, str], ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    _delays: dict[str, DeadTime]
    _angles: tuple[tuple[str, float], ...] = eqx.field(static=True)
    _project: Function | None
    saturation: dict[str, Interval]
    resolution: dict[str, Scalar]
    _accuracy: tuple[tuple[str, str], ...] = eqx.field(static=True)
    healthy_fit: HealthyFit | None
    uncertainty: tuple[Uncertainty, ...]
    running: str | None = eqx.field(static=True)

    @property
    def derivative(self) -> Function | None:
        """dx/dt, as it was given."""
        return as_given(self._derivative)

    @property
    def transition(self) -> Function | None:
        """The state one dt later, as it was given."""
        return as_given(self._transition)

    @property
    def measure(self) -> Function:
        """The outputs, as they were given."""
        return as_given(self._measure)

    @property
    def constraint(self) -> Function | None:
        """The equations of the algebraic states, as they were given."""
        return as_given(self._constraint)

    @property
    def project(self) -> Function | None:
        """What puts a state back on its constraint, as it was given."""
        return as_given(self._project)

    @property
    def delays(self) -> dict[str, Scalar]:
        """The dead times, by name."""
        return {name: delay.time for name, delay in self._delays.items()}

    @property
    def angles(self) -> dict[str, float]:
        """The period of each state and output that wraps."""
        return dict(self._angles)

    @property
    def accuracy(self) -> dict[str, str]:
        """For each output that reports its accuracy, the input that holds it."""
        return dict(self._accuracy)

    @property
    def units(self) -> dict[str, str]:
        """The units that were declared, by name."""
        return dict(self._units)

    @property
    def fault_names(self) -> tuple[str, ...]:
        """The names of the declared faults, in order."""
        return tuple(fault.name for fault in self.faults)

    def fault(self, name: str) -> Fault:
        """Find a declared fault.

        Args:
            name: one of `fault_names`.

        Returns:
            The fault of that name.

        Raises:
            InputError: if there is none.
        """
        return self.faults[position(name, self.fault_names, "fault")]

    def clip(self, x: Vector) -> Float[Array, " leading"]:
        """Move a state inside the `bounds`.

        Args:
            x: the state, or its leading entries.

        Returns:
            `x` within the bounds. On a bound its derivative is still one.
        """
        x = entries(x, self.states, "x")
        if not self.bounds:
            return x
        for side, outside, free in ((0, jnp.less, -np.inf), (1, jnp.greater, np.inf)):
            given = [self.bounds.get(state, (None, None))[side] for state in self.states[: len(x)]]
            if any(bound is not None for bound in given):
                edge = jnp.array([free if bound is None else bound for bound in given], dtype=x.dtype)
                x = jnp.where(outside(x, edge), edge, x)
        return x
