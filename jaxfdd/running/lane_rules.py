"""How single operations act on arrays that have one lane per run on their last axis.

A rule takes a traced equation, its inputs and the number of lanes. It returns the result with lanes last,
or None to leave that case to `jax.vmap`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfdd.codegen.jaxprs import Equation

# Above this many multiplications per run, a library matrix product beats vectorising across runs.
_LARGEST_PRODUCT = 40_000
_LARGEST_LONE_PRODUCT = 3_000  # The same for a single run.
# XLA splits a longer sum in two, and then stores every term.
_LONGEST_SUM = 32


class Value(NamedTuple):
    """An array, and whether it has the extra last axis or is the same for all runs."""

    array: Any
    laned: bool


def spread(value: Value, width: int) -> Array:
    """The array with lanes, repeated if it was the same for all runs."""
    if value.laned:
        return value.array
    shape = jnp.shape(value.array)
    return lax.broadcast_in_dim(value.array, (*shape, width), tuple(range(len(shape))))


def _rebind(equation: Equation, arrays: list[Array], **changed: Any) -> Any:
    return equation.primitive.bind(*arrays, **{**equation.params, **changed})


def _same_axes(equation: Equation, inputs: list[Value], width: int) -> Any:
    """Operations that name the axes they work on, and so leave a further one alone."""
    return _rebind(equation, [spread(value, width) for value in inputs])


def _elementwise(equation: Equation, inputs: list[Value], width: int) -> Array:
    shape = (*equation.outvars[0].aval.shape, width)
    return _rebind(equation, [jnp.broadcast_to(spread(value, width), shape) for value in inputs])


def _broadcast(equation: Equation, inputs: list[Value], width: int) -> Array:
    shape, kept = equation.params["shape"], equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(inputs[0].array, (*shape, width), (*kept, len(shape)))


def _reshape(equation: Equation, inputs: list[Value], width: int) -> Array | None:
    if equation.params["dimensions"] is not None:
        return None
    return lax.reshape(inputs[0].array, (*equation.params["new_sizes"], width))


def _transpose(equation: Equation, inputs: list[Value], width: int) -> Array:
    order = equation.params["permutation"]
    return lax.transpose(inputs[0].array, (*order, len(order)))


def _slice(equation: Equation, inputs: list[Value], width: int) -> Array:
    starts, limits, strides = (equation.params[key] for key in ("start_indices", "limit_indices", "strides"))
    return lax.slice(inputs[0].array, (*starts, 0), (*limits, width), strides and (*strides, 1))


def _dynamic_slice(equation: Equation, inputs: list[Value], width: int) -> Array | None:
    if any(start.laned for start in inputs[1:]):
        return None
    starts = [start.array for start in inputs[1:]]
    sizes = (*equation.params["slice_sizes"], width)
    return _rebind(equation, [inputs[0].array, *starts, jnp.zeros_like(starts[0])], slice_sizes=sizes)


def _pad(equation: Equation, inputs: list[Value], width: int) -> Array | None:
    if inputs[1].laned:
        return None
    return lax.pad(inputs[0].array, inputs[1].array, (*equation.params["padding_config"], (0, 0, 0)))


def _product(equation: Equation, inputs: list[Value], width: int) -> Array | None:
    """A matrix product as a broadcast multiplication and a sum, which XLA fuses into one vector loop."""
    summed, paired = equation.params["dimension_numbers"]
    result = equation.outvars[0].aval
    operands = [atom.aval for atom in equation.invars]
    inner = tuple(operands[0].shape[axis] for axis in summed[0])
    per_pair = math.prod(result.shape[len(paired[0]) :]) * math.prod(inner)
    if per_pair > (_LARGEST_PRODUCT if width > 1 else _LARGEST_LONE_PRODUCT) or math.prod(inner) > _LONGEST_SUM:
        return None
    if any(operand.dtype != result.dtype for operand in operands):
        return None
    # Both operands are laid out as (summed axes, the result's axes, lanes).
    shape = (*inner, *result.shape, width)
    factors, next_free = [], len(inner) + len(paired[0])
    for value, operand, own_summed, own_paired in zip(inputs, operands, summed, paired, strict=True):
        free = [axis for axis in range(operand.ndim) if axis not in (*own_summed, *own_paired)]
        # The barrier stops XLA from recomputing an operand for every entry of the product.
        stored = lax.optimization_barrier(value.array) if value.laned else spread(value, width)
        ordered = lax.transpose(stored, (*own_summed, *own_paired, *free, operand.ndim))
        places = (*range(len(inner) + len(own_paired)), *range(next_free, next_free + len(free)), len(shape) - 1)
        factors.append(lax.broadcast_in_dim(ordered, shape, places))
        next_free += len(free)
    return jnp.sum(factors[0] * factors[1], axis=tuple(range(len(inner))), dtype=result.dtype)


_ELEMENTWISE = [
    "abs", "add", "add_any", "and", "atan", "atan2", "ceil", "convert_element_type", "copy", "cos", "div",
    "eq", "erf", "erf_inv", "exp", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le", "log",
    "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rem", "round", "rsqrt",
    "select_n", "sign", "sin", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh", "xor",
]  # fmt: skip
_SAME_AXES = [
    "argmax", "argmin", "concatenate", "cumsum", "reduce_and", "reduce_max", "reduce_min", "reduce_or",
    "reduce_prod", "reduce_sum", "rev", "split", "squeeze", "stack", "unstack",
]  # fmt: skip

RULES: dict[str, Callable[[Any, list[Value], int], Any]] = {
    **dict.fromkeys(_ELEMENTWISE, _elementwise),
    **dict.fromkeys(_SAME_AXES, _same_axes),
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "pad": _pad,
    "reshape": _reshape,
    "slice": _slice,
    "transpose": _transpose,
}
