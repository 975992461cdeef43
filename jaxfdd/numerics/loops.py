"""A loop whose length is known only at run time, and that every mode of autodiff can pass through."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero


def repeat(body: Callable[[Array, Array], Array], x: Array, count: Array) -> Array:
    """Apply `x = body(x, i)` for i = 0 … `count` - 1, with i as a float.

    JAX cannot reverse a `while_loop`, since it cannot store an unknown number of iterates. The loop's whole
    Jacobian is small, though, so it is computed forwards and reverse mode sees only a matrix product.
    """
    # Every captured array becomes an argument, so that the derivative rule closes over no tracer.
    traced = jax.make_jaxpr(body)(x, jnp.zeros((), x.dtype))

    def loop(x: Array, count: Array, *captured: Array) -> Array:
        def iterate(at: tuple[Array, Array]) -> tuple[Array, Array]:
            return jax.core.eval_jaxpr(traced.jaxpr, captured, *at)[0], at[1] + 1

        return lax.while_loop(lambda at: at[1] < count, iterate, (x, jnp.zeros((), x.dtype)))[0]

    return _differentiated_forwards(loop)(x, lax.stop_gradient(count), *traced.consts)


def forwards_only(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, for a function that only forward mode can differentiate, made fit for every mode."""
    traced = jax.make_jaxpr(function)(x)

    def closed(x: Array, *captured: Array) -> Array:
        return jax.core.eval_jaxpr(traced.jaxpr, captured, x)[0]

    return _differentiated_forwards(closed)(x, *traced.consts)


def _differentiated_forwards(function: Callable[..., Any]) -> Callable[..., Any]:
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))

        def with_jacobians(*arguments: Array) -> tuple[Any, Any]:
            return jax.jacfwd(lambda *a: (function(*a),) * 2, moving, has_aux=True)(*arguments)

        # Wrapped in turn, because the gradient of an EKF differentiates this Jacobian again.
        jacobians, value = _differentiated_forwards(with_jacobians)(*primals)

        def along_tangents(_: Array, blocks: tuple[Array, ...]) -> Array:
            pairs = zip(blocks, (tangents[i] for i in moving), strict=True)
            terms = [jnp.tensordot(block, tangent, tangent.ndim) for block, tangent in pairs]
            return sum(terms[1:], terms[0])

        return value, jax.tree.map(along_tangents, value, jacobians)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
