"""Derivatives, in every mode and of any order, for functions that JAX can differentiate in one mode or in none."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from jaxfdd.numerics import programs
from jaxfdd.numerics.linalg import eps_of
from jaxfdd.numerics.precision import full_products

Mode = Literal["forward", "reverse", "differences"]
Scales = Sequence[float | tuple[float, ...]]
"""Typical sizes of a function's arguments: for each, one number or one per entry."""
_Function = Callable[..., PyTree]
_JACOBIANS: dict[Mode, Callable[..., _Function]] = {"forward": jax.jacfwd, "reverse": jax.jacrev}


def differentiated_as(function: _Function, twin: _Function) -> _Function:
    """`function`, with the derivatives of `twin`, which computes the same in another way."""
    wrapped = jax.custom_jvp(function)

    @full_products()
    def rule(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        values, structure = jax.tree.flatten(primals)
        # A tangent of zeros would cost work, and would turn an infinite slope into NaN.
        moving = {i: part for i, part in enumerate(jax.tree.leaves(tangents)) if not isinstance(part, SymbolicZero)}

        def of_moving(changed: dict[int, Array]) -> PyTree:
            return twin(*jax.tree.unflatten(structure, [changed.get(i, value) for i, value in enumerate(values)]))

        return jax.jvp(of_moving, ({i: values[i] for i in moving},), (moving,))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def forwards_only(function: Callable[[Array], Array], x: Float[Array, "*shape"]) -> Float[Array, "..."]:
    """`function(x)`, for a function that only forward mode can differentiate, made fit for every mode."""
    # Every captured array becomes an argument, so that the derivative rule closes over no tracer.
    traced = jax.make_jaxpr(function)(x)

    def closed(x: Array, *captured: Array) -> Array:
        return programs.evaluate(traced, captured, x)[0]

    return _through_jacobians(closed, lambda *_: "forward", ())(x, *programs.constants(traced))


def by_any_means(function: _Function, scales: Scales) -> _Function:
    """`function` of arrays, differentiated in whichever mode it allows, or else by central differences.

    `scales` are typical sizes of its first arguments, which set the steps of the differences near zero.
    """
    return _through_jacobians(function, possible_mode, scales)


def possible_mode(function: _Function, arguments: Sequence[Array], moving: tuple[int, ...]) -> Mode:
    """The best way to the Jacobians of `function` with respect to its `moving` arguments."""
    for mode, jacobian in _JACOBIANS.items():
        # What JAX raises depends on the operation. A rule for reverse mode alone may fail only once it is run.
        try:
            if not programs.uses(jax.make_jaxpr(jacobian(function, moving))(*arguments), "custom_lin"):
                return mode
        except Exception:
            continue
    return "differences"


def has_all_rules(function: _Function, arguments: Sequence[jax.ShapeDtypeStruct]) -> bool:
    """Whether JAX can by itself take the gradient of a batch of `function`'s derivatives, as tuning a filter does."""
    moving = tuple(i for i, argument in enumerate(arguments) if jnp.issubdtype(argument.dtype, np.floating))

    def slopes(*given: Array) -> Array:
        def of_moving(*changed: Array) -> PyTree:
            new = dict(zip(moving, changed, strict=True))
            return function(*(new.get(i, value) for i, value in enumerate(given)))

        at = tuple(given[i] for i in moving)
        results = jax.tree.leaves(jax.jvp(of_moving, at, at))
        return sum((jnp.sum(each) for each in results if jnp.issubdtype(each.dtype, np.floating)), jnp.zeros(()))

    try:
        program = jax.make_jaxpr(jax.vmap(jax.grad(slopes, moving)))(*_batch_of(arguments))
    except Exception:
        return False
    return not programs.uses(program, "custom_lin")


def can_be_batched(function: _Function, arguments: Sequence[jax.ShapeDtypeStruct]) -> bool:
    """Whether `vmap` has a rule for all that `function` does."""
    try:
        jax.eval_shape(jax.vmap(function), *_batch_of(arguments))
    except Exception:
        return False
    return True


def _batch_of(arguments: Sequence[jax.ShapeDtypeStruct]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((2, *argument.shape), argument.dtype) for argument in arguments]


def _through_jacobians(function: _Function, choose: Callable[..., Mode], scales: Scales) -> _Function:
    """The whole Jacobians are small, so they are computed as they can be, and either mode sees a matrix product."""
    wrapped = jax.custom_jvp(function)

    @full_products()
    def rule(primals: tuple[Array, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
        mode = choose(function, primals, moving)

        def with_jacobians(*arguments: Array) -> tuple[PyTree, PyTree]:
            if mode == "differences":
                return _differences(function, arguments, moving, scales), function(*arguments)
            return _JACOBIANS[mode](lambda *a: (function(*a),) * 2, moving, has_aux=True)(*arguments)

        # Wrapped in turn, because the gradient of an EKF differentiates this Jacobian again.
        jacobians, value = _through_jacobians(with_jacobians, choose, scales)(*primals)

        def along_tangents(_: Array, blocks: tuple[Array, ...]) -> Array:
            pairs = zip(blocks, (tangents[i] for i in moving), strict=True)
            terms = [jnp.tensordot(block, tangent, tangent.ndim) for block, tangent in pairs]
            return sum(terms[1:], terms[0])

        return value, jax.tree.map(along_tangents, value, jacobians)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _differences(
    function: _Function, arguments: Sequence[Array], moving: Sequence[int], scales: Scales
) -> PyTree[Array]:
    """The Jacobians by central differences, laid out as those of `jax.jacfwd`."""

    def block(place: int) -> PyTree[Array]:
        at, size = arguments[place], math.prod(arguments[place].shape)
        # This step balances the rounding of the values against their curvature.
        steps = eps_of(at) ** (1 / 3) * (
            jnp.abs(at) + np.asarray(scales[place] if place < len(scales) else 1, at.dtype)
        )

        def slope(direction: Array) -> PyTree[Array]:
            above, below = at + direction * steps, at - direction * steps
            values = (function(*arguments[:place], end, *arguments[place + 1 :]) for end in (above, below))
            return jax.tree.map(lambda high, low: (high - low) / jnp.sum(above - below), *values)

        slopes = jax.vmap(slope, out_axes=-1)(jnp.eye(size, dtype=at.dtype).reshape(size, *at.shape))
        return jax.tree.map(lambda leaf: leaf.reshape((*leaf.shape[:-1], *at.shape)), slopes)

    return jax.tree.map(lambda *blocks: blocks, *map(block, moving))
