"""Checking the shapes in jaxfdd's annotations while it runs. Set JAXFDD_CHECK_SHAPES=1 to do so in any test.

Other types are left to mypy: a full run-time checker would answer the tests of bad input before the package could.
"""

import functools
import inspect
import sys
import types
import typing

import jax
import jaxtyping
import numpy as np


def check_on_import():
    assert "jaxfdd" not in sys.modules
    jaxtyping.install_import_hook("jaxfdd", "shapes.checker")


@functools.cache
def hints_of(thing):
    try:
        return typing.get_type_hints(thing)
    except NameError:  # A library that is imported only for type checkers.
        return inspect.get_annotations(thing)


@functools.cache
def widened(hint, stacked):
    """NumPy's arrays stand in for JAX's, and the fields of a tuple may be `stacked` on leading axes."""
    stacked = stacked and hint.index_variadic is None
    return hint.dtype[typing.Any, f"*#stack {hint.dim_str}" if stacked else hint.dim_str]


def is_named_tuple(kind):
    return inspect.isclass(kind) and issubclass(kind, tuple) and hasattr(kind, "_fields")


def mismatches(value, hint, where, stacked=False):
    """A line for each array in `value` that is not as annotated. Axes of one name agree within a call or a tuple."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if inspect.isclass(hint) and issubclass(hint, jaxtyping.AbstractArray):
        array = np.asarray(value) if isinstance(value, bool | int | float) else value
        if isinstance(array, jax.Array | np.ndarray | np.generic) and not isinstance(array, widened(hint, stacked)):
            return [f"{where} is {array.dtype}{list(array.shape)}, not {hint.__name__}"]
    elif origin in (typing.Union, types.UnionType):
        shaped = [part for part in parts if inspect.isclass(part) and issubclass(part, jaxtyping.AbstractArray)]
        if not isinstance(value, jax.Array | np.ndarray):
            return [line for part in parts if part not in shaped for line in mismatches(value, part, where, stacked)]
        found = [mismatches(value, part, where, stacked) for part in shaped]
        return found[0] if found and all(found) and not {np.ndarray, jax.Array} & set(parts) else []
    elif origin is tuple and isinstance(value, tuple) and ... not in parts and len(parts) == len(value):
        return [line for i, part in enumerate(parts) for line in mismatches(value[i], part, f"{where}[{i}]", stacked)]
    elif is_named_tuple(hint) and isinstance(value, hint):
        with jaxtyping.jaxtyped("context"):
            fields = [(getattr(value, name), own, f"{where}.{name}") for name, own in hints_of(hint).items()]
            return [line for field in fields for line in mismatches(*field, stacked=True)]
    return []


def checker(function):
    """The type checker that jaxtyping's import hook puts around every function."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checking(*arguments, **named):
        result, hints = function(*arguments, **named), hints_of(function)
        values = {**signature.bind(*arguments, **named).arguments, "return": result}
        found = [line for name in values if name in hints for line in mismatches(values[name], hints[name], name)]
        if found:
            raise TypeError("; ".join(found))
        return result

    return checking
