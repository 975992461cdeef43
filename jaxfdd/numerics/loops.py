"""A loop whose length is known only at run time, and that every mode of autodiff can pass through."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.branches import in_any_run
from jaxfdd.numerics.derivatives import differentiated_as

# Together they reach 32⁴ steps, just over a million.
_SCAN_LENGTH, _NESTED_SCANS = 32, 4

Step = Callable[[PyTree, PyTree, Scalar], tuple[PyTree, PyTree]]
"""(shared, state, number) to the next state and an output."""


def repeat(step: Step, shared: PyTree, state: PyTree, count: Scalar) -> tuple[PyTree, PyTree]:
    """The state and the last output after `step` has been taken with the numbers 1 … `count`, as floats.

    `step` must close over no traced value: those go in `shared`.
    """
    step = jax.jit(step)  # So that it is traced once.
    shapes = jax.eval_shape(step, shared, state, count)
    state = jax.tree.map(lambda leaf, shape: jnp.asarray(leaf, shape.dtype), state, shapes[0])

    def unset() -> PyTree:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes[1])

    def looped(shared: PyTree, state: PyTree, count: Scalar) -> tuple[PyTree, PyTree]:
        def again(at: tuple[Scalar, PyTree, PyTree]) -> tuple[Scalar, PyTree, PyTree]:
            state, output = step(shared, at[1], at[0] + 1)
            return at[0] + 1, state, output

        return lax.while_loop(lambda at: at[0] < count, again, (jnp.zeros_like(count), state, unset()))[1:]

    def scanned(shared: PyTree, state: PyTree, count: Scalar) -> tuple[PyTree, PyTree]:
        """JAX cannot reverse a `while_loop`. Nested scans that skip what is not needed store few states."""

        def once(at: tuple[Scalar, PyTree]) -> tuple[Scalar, PyTree]:
            # Not a branch: JAX cannot reverse one whose condition is batched after it has been differentiated.
            after = at[0] + 1, step(shared, at[1], at[0])[0]
            return jax.tree.map(lambda new, old: jnp.where(at[0] < count, new, old), after, at)

        def through(depth: int, at: tuple[Scalar, PyTree]) -> tuple[Scalar, PyTree]:
            if not depth:
                return lax.cond(in_any_run(at[0] < count), lambda: once(at), lambda: at)
            inner = jax.checkpoint(lambda at, _: (through(depth - 1, at), None), prevent_cse=False)
            return lax.cond(in_any_run(at[0] < count), lambda: lax.scan(inner, at, length=_SCAN_LENGTH)[0], lambda: at)

        results = step(shared, through(_NESTED_SCANS, (jnp.ones_like(count), state))[1], count)
        # Under `vmap`, JAX needs each result to be batched in both versions or in neither.
        return jax.tree.map(lambda new, old: jnp.where(count > 0, new, old), results, (state, unset()))

    return differentiated_as(looped, scanned)(shared, state, lax.stop_gradient(count))
