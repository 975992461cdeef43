"""An integrator that chooses its own steps, with the Runge-Kutta methods of diffrax.

diffrax takes each step. The loop around it is here, for three reasons: its tolerance needs no units, it also
keeps the Jacobian of the solution accurate, and it is a small program, which matters inside a monitor.
"""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.errors import InputError, position
from jaxfdd.numerics.arrays import Flag, Integer, Scalar
from jaxfdd.numerics.derivatives import forwards_only
from jaxfdd.numerics.integrators import Field, Integrator
from jaxfdd.numerics.linalg import eps_of


class _Solver(NamedTuple):
    diffrax_name: str
    error_order: int
    stable: float  # The longest step that damps a mode well, in units of that mode's time constant.


_METHODS = {
    "tsit5": _Solver("Tsit5", 5, 2.8),
    "dopri5": _Solver("Dopri5", 5, 2.8),
    "bosh3": _Solver("Bosh3", 3, 2.0),
    "kvaerno3": _Solver("Kvaerno3", 3, math.inf),
    "kvaerno5": _Solver("Kvaerno5", 5, math.inf),
}

# A mode is followed well by steps of this many time constants, or by this many steps across the span.
_FINE_STEP, _ENOUGH_STEPS = 0.5, 6
# A state that leaves exactly zero has no size to judge its error by. This share of the span is taken on trust.
_STEP_FROM_ZERO = 1e-4
# A change of this many tolerances in one step means that Newton's iteration has diverged.
_RUNAWAY = 1e18
# The usual step-size control (Hairer, Nørsett and Wanner, 1993): aim a little short, and change h only so much at once.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 5


class _StepState(NamedTuple):
    x: Float[Array, " states"]
    done: Scalar  # The share of the span that has been crossed.
    h: Scalar  # The next step to try, as a share of the span.
    tries: Integer


@dataclasses.dataclass(frozen=True)
class Adaptive(Integrator):
    """Steps as short as the plant needs, chosen anew for every row and every sigma point.

    Use it where the plant's fastest time constant changes with the state, as an Arrhenius term's does. If
    `max_steps` do not cross a row, the result is NaN, and the run gets `Status.MODEL`.

    The steps are taken by diffrax, with the embedded pairs of Tsitouras (2011), Dormand and Prince (1980), Bogacki and
    Shampine (1989) and Kværnø (2004).

    Args:
        solver: "tsit5", "dopri5" or "bosh3", which are explicit, or "kvaerno3" or "kvaerno5", which are
            implicit. An explicit one needs a step per 2.8 of the fastest time constants. An implicit one
            compiles much more slowly, and pays once dt is thousands of those.
        rtol: the error allowed per step, relative to each state's own size. Never below 10 roundings.
        atol: further error allowed, in the states' units: a number, or one per physical state. The default
            of zero keeps the results independent of the units.
        max_steps: the most steps per `dt`, rejected ones included.
    """

    solver: str = "tsit5"
    _: dataclasses.KW_ONLY
    rtol: float = 1e-7
    atol: float | tuple[float, ...] = 0.0
    max_steps: int = 4096

    def __post_init__(self) -> None:
        position(self.solver, list(_METHODS), "solver")
        if not isinstance(self.rtol, numbers.Real) or not 0 < self.rtol < 1:
            raise InputError(f"rtol must be a number between 0 and 1, such as 1e-7, not {self.rtol!r}.")
        given = tuple(self.atol) if isinstance(self.atol, list | tuple | np.ndarray) else (self.atol,)
        if not given or not all(isinstance(entry, numbers.Real) and 0 <= entry < math.inf for entry in given):
            raise InputError(f"atol must be zero or more: a number, or one per state, not {self.atol!r}.")
        object.__setattr__(self, "atol", float(given[0]) if len(given) == 1 else tuple(map(float, given)))
        if not isinstance(self.max_steps, int) or self.max_steps < 1:
            raise InputError(f"max_steps must be a whole number of 1 or more, not {self.max_steps!r}.")

    def integrate(
        self, field: Field, x: Float[Array, " states"], start: Scalar, span: Scalar
    ) -> Float[Array, " states"]:
        x = jnp.asarray(x, dtype=float)
        if isinstance(self.atol, tuple) and len(self.atol) != len(x):
            raise InputError(f"atol has {len(self.atol)} entries, but the plant has {len(x)} states to integrate.")

        # Time is counted in spans. Jitted, so that the plant's equations are traced once for all their uses.
        @jax.jit
        def slope(state: Array, share: Array) -> Array:
            return span * field(state, start + share * span)

        def unfinished(at: _StepState) -> Array:
            return (at.done < 1) & (at.tries < self.max_steps) & (at.h > 0)

        def solve(first: Array) -> Array:
            begun = _StepState(first, jnp.zeros((), x.dtype), jnp.ones((), x.dtype), jnp.int32(0))
            end = lax.while_loop(unfinished, lambda at: self._attempt(slope, at), begun)
            # A product, so that the derivatives of a failure are NaN too.
            return end.x * jnp.where(end.done < 1, np.nan, 1)

        return forwards_only(solve, x)

    def _attempt(self, slope: Field, at: _StepState) -> _StepState:
        """Try one step, keep it if its error is within the tolerance, and size the next."""
        method, eps = _METHODS[self.solver], eps_of(at.x)
        rtol, here = max(self.rtol, 10 * eps), lax.stop_gradient(at.x)
        coupling, rates = lax.stop_gradient(jax.jacfwd(lambda x: (slope(x, at.done),) * 2, has_aux=True)(here))
        smooth = jnp.all(jnp.isfinite(coupling))
        coupling = jnp.where(jnp.isfinite(coupling), jnp.abs(coupling), 0)
        h = jnp.minimum(jnp.minimum(at.h, _longest_step(coupling, method.stable)), 1 - at.done)
        # No step can do better than the rounding in the derivative, which matters for a state near zero.
        floor = jnp.asarray(self.atol, here.dtype) + 10 * eps * h * jnp.sum(coupling * jnp.abs(here)[None, :], axis=1)

        unit = floor + rtol * (jnp.abs(here) + h * jnp.abs(rates))
        unit = jnp.where(unit > 0, unit, rtol)
        change, error = self._step(lambda dx, s: h * slope(at.x + dx, at.done + s * h), unit, smooth)
        moved = at.x + change
        error, size = lax.stop_gradient((jnp.abs(error), jnp.maximum(jnp.abs(here), jnp.abs(moved))))
        excused = (error == 0) | ((here == 0) & (h <= _STEP_FROM_ZERO))
        excess = jnp.max(jnp.where(excused, 0, error / (floor + rtol * size)))
        excess = jnp.where(jnp.all(jnp.isfinite(size) & jnp.isfinite(error)), excess, np.inf)

        kept = excess <= 1
        factor = jnp.clip(_SAFETY * excess ** (-1 / method.error_order), _LEAST_FACTOR, _MOST_FACTOR)
        # Where the model is not finite at the state itself, no shorter step will help.
        next_h = jnp.where(jnp.all(jnp.isfinite(rates)), h * factor, 0)
        done = jnp.where(h >= 1 - at.done, 1, at.done + h)
        return _StepState(jnp.where(kept, moved, at.x), jnp.where(kept, done, at.done), next_h, at.tries + 1)

    def _step(
        self, slope: Field, unit: Float[Array, " states"], smooth: Flag
    ) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
        """The change over one step of length one, and its error, which is infinite if the step failed."""
        import diffrax

        method = _METHODS[self.solver]
        implicit = method.stable == math.inf
        settings: dict[str, Any] = {"scan_kind": "lax"}
        if implicit:
            # Newton's iteration works in `unit`, the tolerance, so that its test too is free of units.
            settings["root_finder"] = diffrax.VeryChord(rtol=10 * eps_of(unit), atol=1.0)
        else:
            unit = jnp.ones_like(unit)

        def scaled(share: ArrayLike, change: Array, _: None) -> Array:
            rates = slope(change * unit, jnp.asarray(share, unit.dtype)) / unit
            # The derivative of Newton's root raises if it meets a NaN. This NaN has a derivative of zero.
            return jnp.where(smooth & jnp.all(jnp.abs(rates) < _RUNAWAY), rates, np.nan) if implicit else rates

        solver = getattr(diffrax, method.diffrax_name)(**settings)
        start, end = jnp.zeros((), unit.dtype), jnp.ones((), unit.dtype)
        problem = diffrax.ODETerm(scaled), start, end, jnp.zeros_like(unit), None
        change, error, _, _, result = solver.step(*problem, solver.init(*problem), False)
        return change * unit, jnp.where(result == diffrax.RESULTS.successful, error * unit, np.inf)


def _longest_step(coupling: Float[Array, "states states"], stable: float) -> Scalar:
    """The longest step that keeps the Jacobian of the solution accurate, given |∂slope/∂x|.

    At an equilibrium the state's own error is zero for any step, but an EKF also needs to know how deviations
    decay. The fastest rate is estimated from traces of powers, which do not depend on the states' units.
    """
    squared = jnp.sum(coupling[:, :, None] * coupling[None, :, :], axis=1)
    rate = jnp.maximum(jnp.sum(squared * squared.T) ** (1 / 4), jnp.sum(squared * coupling.T) ** (1 / 3))
    longest = jnp.maximum(_FINE_STEP / rate, 1 / _ENOUGH_STEPS + 1e-6)
    return longest if stable == math.inf else jnp.minimum(longest, stable / rate)
