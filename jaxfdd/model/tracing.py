"""Trying the user's equations once, so that a mistake in them is reported with its line."""

import functools
import traceback
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxfdd.errors import InputError
from jaxfdd.model.equations import Function, Params, Role


def check_function(
    function: Function, role: Role, results: Sequence[str], states: int, inputs: int, params: Params
) -> None:
    """Refuse a function that cannot be traced or that does not return one value for each of `results`."""
    try:
        hash(function)
        if not callable(function):
            raise TypeError
    except TypeError:
        raise InputError(f"{role} must be a plain function of (x, u, p, t), not {function!r:.80}.") from None
    shapes = tuple((name, jnp.shape(value)) for name, value in params.items())
    shape = _traced_shape(function, role, states, inputs, shapes)
    if shape != (len(results),) and not (shape == () and len(results) == 1):
        raise InputError(
            f"{role} must return {len(results)} value(s), for {', '.join(results)}, as a flat array, "
            f"but returns shape {shape}."
        )


@functools.lru_cache(maxsize=256)
def _traced_shape(
    function: Function, role: Role, states: int, inputs: int, params: tuple[tuple[str, tuple[int, ...]], ...]
) -> tuple[int, ...]:
    def blank(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

    arguments = (blank(states), blank(inputs), {name: blank(*shape) for name, shape in params}, blank())
    # Left to itself, JAX reads x[3] of three states as x[2].
    checking = jax.config.values["jax_check_static_indices"]
    jax.config.update("jax_check_static_indices", True)
    try:
        return jax.eval_shape(lambda *given: jnp.asarray(function(*given), dtype=float), *arguments).shape
    except Exception as error:
        counts = f"x has {states} entries, u has {inputs}, and p has {[name for name, _ in params]}."
        raise InputError(f"{role}(x, u, p, t) {_explain(error, function, counts)}") from error
    finally:
        jax.config.update("jax_check_static_indices", checking)


def _explain(error: Exception, function: Function, counts: str) -> str:
    source = getattr(getattr(function, "__code__", None), "co_filename", None)
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source]
    place = f" at {source}, line {lines[-1]}" if lines else ""
    if isinstance(error, jax.errors.JAXTypeError):
        return (
            f"cannot be traced by JAX{place}. Use jax.numpy instead of numpy or math, "
            "and jnp.where instead of `if`, min or max."
        )
    summary = str(error).splitlines()[0] if str(error) else ""
    return f"failed{place} with {type(error).__name__}: {summary}. {counts}"
