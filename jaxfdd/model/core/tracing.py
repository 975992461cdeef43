"""Tracing the user's equations when a plant is made, so that they are fixed and a mistake is reported with its line."""

import contextlib
import traceback
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.core.equations import Function, Role, Wrapping
from jaxfdd.model.core.state_space import StateSpace
from jaxfdd.numerics import programs
from jaxfdd.numerics.derivatives import Scales
from jaxfdd.numerics.frozen import Frozen, Signature, as_given, as_now, freeze

_INSTEAD_OF_DRAWS = (
    "The equations must give the same result for the same arguments. Declare noise in Q and R, or with NonAdditive; "
    "draw fixed random numbers outside the function."
)


class AsItWas(NamedTuple):
    """A function of another plant, which is not to be frozen anew."""

    function: Function


def prepared(given: Function | AsItWas, role: Role, results: Sequence[str], plant: StateSpace) -> Function:
    """A function for `plant`, frozen. Refused unless it can be traced and returns one value for each of `results`."""
    function = given.function if isinstance(given, AsItWas) else given
    if not callable(function):
        raise InputError(f"{role} must be a function of (x, u, p, t), not {function!r:.80}.")
    params = jax.tree.map(lambda leaf: _blank(*leaf.shape) if eqx.is_inexact_array(leaf) else _like(leaf), plant.params)
    blanks = _blank(len(plant.states)), _blank(len(plant.inputs)), params, _blank()
    fits = isinstance(function, Frozen) and function.signature == Signature.of(blanks)
    try:
        with _checked_indices():
            if not fits and not isinstance(function, Wrapping):
                function = _frozen_if_repeatable(as_given(function), blanks, role, plant)
            elif not isinstance(given, AsItWas):
                function = as_now(function)
            shape = _values.eval_shape(function, *blanks).shape
    except InputError:
        raise
    except Exception as error:
        counts = f"x has {len(plant.states)} entries, u has {len(plant.inputs)}, and p has {list(plant.params)}."
        raise InputError(f"{role}(x, u, p, t) {_explain(error, as_given(function), counts)}") from error
    if shape != (len(results),) and not (shape == () and len(results) == 1):
        raise InputError(
            f"{role} must return {len(results)} value(s), for {', '.join(results)}, as a flat array, "
            f"but returns shape {shape}."
        )
    return function


def _blank(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def _like(array: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


@jax.jit
def _values(function: Function, *arguments: PyTree) -> Array:
    return jnp.asarray(function(*arguments), dtype=float)


@contextlib.contextmanager
def _checked_indices() -> Iterator[None]:
    """Left to itself, JAX reads x[3] of three states as x[2]."""
    checking = getattr(jax.config, "jax_check_static_indices", True)
    if not checking:
        jax.config.update("jax_check_static_indices", True)
    try:
        yield
    finally:
        if not checking:
            jax.config.update("jax_check_static_indices", False)


def _frozen_if_repeatable(function: Function, blanks: tuple[PyTree, ...], role: Role, plant: StateSpace) -> Frozen:
    """A draw inside a traced function is made once, and would act as a constant bias."""
    usual = plant.x0, np.zeros(len(plant.inputs)) if plant.u0 is None else plant.u0, plant.params, 0.0
    frozen = freeze(function, blanks, _scales(plant, usual))
    trace = frozen.trace
    if not trace.text:
        return frozen
    random = programs.uses(trace.program, "random_bits", "threefry", "rng_", "random_gamma")
    if random or frozen.as_now(always=True).trace.text != trace.text:
        raise InputError(f"{role}(x, u, p, t) draws random numbers, or changes from call to call. {_INSTEAD_OF_DRAWS}")
    calls_back = programs.uses(trace.program, "pure_callback", "io_callback")
    # Equinox's errors are callbacks too, and x0 may well set one off.
    if calls_back and not programs.uses(trace.program, "unvmap") and not checks.under_transformation(frozen, usual):
        first, second = (np.asarray(_values(frozen, *usual)) for _ in range(2))
        if not np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(f"{role}(x, u, p, t) gave {first} and then {second} at x0. {_INSTEAD_OF_DRAWS}")
    return frozen


def _scales(plant: StateSpace, usual: tuple[PyTree, ...]) -> Scales:
    """The sizes of x, u and each parameter, for differences. As powers of ten, so that new numbers seldom compile."""
    # A traced number has no known size. That must not cost the others theirs.
    (x0, u0, params, _), P0, Q = jax.tree.map(
        lambda leaf: np.ones(leaf.shape) if checks.is_traced(leaf) else leaf, (usual, plant.P0, plant.Q)
    )
    variances = np.diag(P0) + np.diag(Q)
    spread = np.sqrt(variances).clip(max=1)
    sizes = [np.where(np.asarray(x0) == 0, spread, x0), *jax.tree.leaves((u0, params)), plant.dt]
    # An array of parameters is taken as a whole.
    sizes[2:] = [np.max(np.abs(np.asarray(size)), initial=0) for size in sizes[2:]]
    powers = [10 ** np.round(np.log10(np.where(np.asarray(size) == 0, 1, np.abs(np.asarray(size))))) for size in sizes]
    return tuple(tuple(power.tolist()) if power.ndim else float(power) for power in powers)


def _explain(error: Exception, function: Function, counts: str) -> str:
    source = getattr(getattr(function, "__code__", None), "co_filename", None)
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source]
    place = f" at {source}, line {lines[-1]}" if lines else ""
    if isinstance(error, jax.errors.JAXTypeError):
        return (
            f"cannot be traced by JAX{place}. Use jax.numpy instead of numpy or math, "
            "and jnp.where instead of `if`, min or max."
        )
    if isinstance(error.__cause__ or error.__context__, jax.errors.JAXTypeError) or "are immutable" in str(error):
        return f"assigns to an entry of an array{place}, which JAX forbids. Build the result with jnp.array([...])."
    summary = str(error).splitlines()[0] if str(error) else ""
    return f"failed{place} with {type(error).__name__}: {summary}. {counts}"
