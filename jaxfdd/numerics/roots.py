"""Roots of small nonlinear systems, differentiated implicitly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfdd.numerics.arrays import Integer, Scalar
from jaxfdd.numerics.linalg import eps_of

# Newton's method needs a handful. The rest leave room to halve steps from a poor guess.
_MOST_TRIALS = 80


class _NewtonState(NamedTuple):
    x: Float[Array, " size"]
    slopes: Float[Array, "size size"]
    step: Float[Array, " size"]
    share: Scalar  # Of the step, to try next.
    trials: Integer


def find_root(
    function: Callable[[Array], Array], guess: Float[Array, " size"], scale: Float[Array, " size"]
) -> Float[Array, " size"]:
    """The x near `guess` at which `function` is zero, or NaN if none is found. `scale` is a typical size of x.

    Newton's method is damped by Deuflhard's natural monotonicity test: a step is judged by the length of the next
    one. Unlike the residual's norm, which general solvers use, that does not depend on the equations' units.
    Derivatives of any order come from the implicit function theorem, not from the iteration.
    """

    def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
        return _solve(jax.jacfwd(linear)(target), target)

    scale = lax.stop_gradient(scale)
    return lax.custom_root(function, guess, lambda f, start: _search(f, start, scale), solve_linear)


def _solve(matrix: Float[Array, "size size"], vector: Float[Array, " size"]) -> Float[Array, " size"]:
    return vector / matrix[0] if len(vector) == 1 else jnp.linalg.solve(matrix, vector)


def _search(
    function: Callable[[Array], Array], guess: Float[Array, " size"], scale: Float[Array, " size"]
) -> Float[Array, " size"]:
    def length(step: Array, x: Array) -> Array:
        size = jnp.abs(x) + jnp.abs(x + step) + scale
        return jnp.max(jnp.abs(step) / jnp.where(size > 0, size, 1))

    def converged(at: _NewtonState) -> Array:
        # The error after this last step is about the square of its length.
        return length(at.step, at.x) <= eps_of(guess) ** 0.6

    def attempt(at: _NewtonState) -> _NewtonState:
        first = at.trials == 0
        x = jnp.where(first, at.x, at.x + at.share * at.step)
        slopes, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        size = jnp.abs(at.x) + jnp.abs(at.step) + scale
        before, after = (
            jnp.sum((step / jnp.where(size > 0, size, 1)) ** 2) for step in (at.step, _solve(at.slopes, value))
        )
        step = jnp.where(jnp.all(value == 0), 0, -_solve(slopes, value))
        accepted = _NewtonState(x, slopes, step, jnp.minimum(1, 4 * at.share), at.trials + 1)
        refused = at._replace(share=at.share / 2, trials=at.trials + 1)
        good = first | ((after < before) & jnp.all(jnp.isfinite(step)))
        return jax.tree.map(lambda new, old: jnp.where(good, new, old), accepted, refused)

    def unfinished(at: _NewtonState) -> Array:
        return (at.trials == 0) | (~converged(at) & jnp.all(jnp.isfinite(at.step)) & (at.trials < _MOST_TRIALS))

    identity = jnp.eye(len(guess), dtype=guess.dtype)
    last = lax.while_loop(
        unfinished, attempt, _NewtonState(guess, identity, guess, jnp.ones((), guess.dtype), jnp.int32(0))
    )
    return jnp.where(converged(last), last.x + last.step, np.nan)
