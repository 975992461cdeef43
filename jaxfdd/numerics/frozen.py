"""A user's function, with what it closes over fixed at one moment.

JAX finds compiled code by the identity of a function, and so answers with the old numbers when a global or an
attribute that the function reads has changed. A frozen function is found by the program that it traced to.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from jaxfdd.numerics import programs
from jaxfdd.numerics.arrays import AnyArray
from jaxfdd.numerics.derivatives import Scales, by_any_means, can_be_batched, has_all_rules
from jaxfdd.numerics.digests import Digest, digest
from jaxfdd.numerics.precision import full_products
from jaxfdd.numerics.programs import Program

_Function = Callable[..., PyTree]
# Whether JAX can differentiate a program is found by trying. These two lists only save the time of that: operations
# that some mode of autodiff cannot pass through,
_HARD_TO_DIFFERENTIATE = ("callback", "custom_vjp", "ffi", "hi_", "while")
# and those that every mode can, to any order.
_ELEMENTARY = frozenset((
    "abs", "add", "and", "atan2", "broadcast_in_dim", "concatenate", "convert_element_type", "cos", "div",
    "dot_general", "dynamic_slice", "eq", "exp", "gather", "ge", "gt", "integer_pow", "iota", "jit", "le", "log",
    "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pad", "pow", "reduce_sum", "reshape", "rsqrt",
    "select_n", "sign", "sin", "slice", "split", "sqrt", "square", "squeeze", "stack", "stop_gradient", "sub", "tan",
    "tanh", "transpose", "unstack",
))  # fmt: skip


class Signature(NamedTuple):
    """The arguments that a function was traced for. Floats have the precision of the moment."""

    structure: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], DTypeLike], ...]

    @classmethod
    def of(cls, arguments: PyTree) -> "Signature":
        """The signature of arrays, numbers or descriptions of arrays."""
        leaves, structure = jax.tree.flatten(arguments)
        return cls(structure, tuple((np.shape(leaf), _kind(leaf)) for leaf in leaves))

    def blanks(self) -> PyTree[jax.ShapeDtypeStruct]:
        """Descriptions of the arguments."""
        types = [jax.ShapeDtypeStruct(shape, jnp.result_type(kind)) for shape, kind in self.shapes]
        return jax.tree.unflatten(self.structure, types)


def _kind(leaf: ArrayLike) -> DTypeLike:
    dtype = jnp.result_type(leaf)
    return float if jnp.issubdtype(dtype, np.floating) else dtype


class _Trace(NamedTuple):
    program: Program
    constants: list[AnyArray | None]  # With None in the places of those that are traced.
    results: PyTree[jax.ShapeDtypeStruct]  # The shapes of what the function returns.
    precision: np.dtype
    text: str  # Of its digest and its derivatives'. Empty if the program cannot be read.
    code: tuple[object, ...]  # The Python code that the text does not show.
    pullback: Program | None = None  # Only if a `custom_vjp` leaves no other way to its derivatives.


class _Lacks(NamedTuple):
    """Which of JAX's transformations have no rule for something in a program."""

    derivatives: bool
    batching: bool


_lacks_by_text: dict[str, _Lacks] = {}


class FrozenProgram:
    """The static part of a frozen function. Two are equal if they certainly compute the same."""

    def __init__(self, function: _Function, signature: Signature, scales: Scales) -> None:
        self.function, self.signature, self.scales = function, signature, scales

    @functools.cached_property
    def trace(self) -> _Trace:
        # A new lambda, because JAX remembers what a function traced to.
        with full_products():
            traced = jax.make_jaxpr(lambda *given: self.function(*given), return_shape=True)
            program, results = traced(*self.signature.blanks())
        # Copied, so that changing an array in place later changes nothing here.
        constants = [
            None if isinstance(value, jax.core.Tracer) else value if isinstance(value, jax.Array) else np.array(value)
            for value in programs.constants(program)
        ]
        precision = jnp.result_type(float)
        try:
            with full_products():
                (text, complete, callbacks), pullback = _digest_with_rules(program)
        except Exception as error:
            programs.warn_of_changed_internals(error)
            return _Trace(program, constants, results, precision, "", (object(),))
        code = () if complete else (*map(_comparable, (self.function, *callbacks)), self.scales)
        return _Trace(program, constants, results, precision, text, code, pullback)

    def __hash__(self) -> int:
        return hash(self.trace.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenProgram) and self._key() == other._key()

    def _key(self) -> tuple[object, ...]:
        return self.trace.text, self.signature, self.trace.code

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # A traced program cannot travel, so it is traced again where it arrives.
        return FrozenProgram, (self.function, self.signature, self.scales)

    def __deepcopy__(self, memo: object) -> "FrozenProgram":
        return self


def _digest_with_rules(program: Program) -> tuple[Digest, Program | None]:
    """The digest of a program and of its own rules for derivatives, and its pullback if it needs one.

    A rule is Python code, which shows what it reads only when it is used. So the derivatives are traced too. If that
    fails, for whatever reason, a block will take them by differences, or meet the same error.
    """
    own = digest(program)
    if not programs.uses(program, "custom_jvp", "custom_vjp"):
        return own, None
    function = functools.partial(programs.evaluate, program, programs.constants(program))
    arguments = _blanks(programs.body(program).invars)
    if own.complete:
        with contextlib.suppress(Exception):
            # No block takes more than second derivatives.
            second = digest(jax.make_jaxpr(_with_slopes(_with_slopes(function)))(*arguments))
            return second._replace(text=own.text + second.text), None
    own = own._replace(complete=False)
    with contextlib.suppress(Exception):
        forward = jax.make_jaxpr(_with_slopes(function))(*arguments)
        if not programs.uses(forward, "custom_lin"):  # What is left of a rule for reverse mode alone.
            return own._replace(text=own.text + digest(forward).text), None
    with contextlib.suppress(Exception):
        cotangents = _blanks(programs.body(program).outvars)
        pullback = jax.make_jaxpr(functools.partial(_pulled_back, function))(arguments, cotangents)
        # What it closes over under a transformation would be stale by the time that it is used.
        captured = (*programs.constants(program), *programs.constants(pullback))
        is_closed = not any(isinstance(value, jax.core.Tracer) for value in captured)
        return own._replace(text=own.text + digest(pullback).text), pullback if is_closed else None
    return own, None


def _blanks(operands: Sequence[programs.Operand]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in operands]


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, np.floating)


def _with_slopes(function: _Function) -> _Function:
    def with_slopes(*given: Array) -> PyTree:
        tangents = tuple(each if _is_float(each) else np.zeros(each.shape, jax.dtypes.float0) for each in given)
        return jax.jvp(function, given, tangents)

    return with_slopes


def _pulled_back(function: _Function, arguments: list[Array], cotangents: list[Array]) -> list[Array]:
    _, pullback = jax.vjp(function, *arguments)
    return list(filter(_is_float, pullback(cotangents)))


def _with_pullback(function: _Function, pullback: Program) -> _Function:
    """`function`, with the derivatives that were traced. JAX would call a `custom_vjp`'s rule anew for each use."""
    wrapped = jax.custom_vjp(function)

    def forward(*arguments: Array) -> tuple[list[Array], tuple[Array, ...]]:
        return wrapped(*arguments), arguments

    def backward(arguments: tuple[Array, ...], cotangents: list[Array]) -> tuple[Array | None, ...]:
        slopes = iter(programs.evaluate(pullback, programs.constants(pullback), *arguments, *cotangents))
        return tuple(next(slopes) if _is_float(argument) else None for argument in arguments)

    wrapped.defvjp(forward, backward)
    return wrapped


def _comparable(code: object) -> Hashable:
    """`code` if it can be hashed, else its identity. The program keeps it alive."""
    try:
        hash(code)
    except TypeError:
        return id(code)
    return code


class Frozen(eqx.Module):
    """A function as it was when `freeze` traced it. What it closed over under `grad`, `vmap` or `jit` are its leaves.

    It can be differentiated in every mode, whatever is inside it, and batched.
    """

    _program: FrozenProgram = eqx.field(static=True)
    captured: tuple[Array, ...]

    @property
    def function(self) -> _Function:
        """The function that was frozen."""
        return self._program.function

    @property
    def signature(self) -> Signature:
        """The arguments that it was traced for."""
        return self._program.signature

    @property
    def trace(self) -> _Trace:
        """What it traced to."""
        return self._program.trace

    def as_now(self, *, always: bool = False) -> "Frozen":
        """The function frozen anew. One with leaves stays, since what it closes over may be a stale placeholder."""
        if self.captured and not always:
            return self
        return freeze(self.function, self.signature.blanks(), self._program.scales)

    def __call__(self, *arguments: PyTree) -> PyTree:
        trace = self.trace
        if Signature.of(arguments) != self.signature or trace.precision != jnp.result_type(float):
            return self.function(*arguments)
        blanks = jax.tree.leaves(self.signature.blanks())
        variables = programs.body(trace.program).constvars
        blanks += [variable.aval for variable, value in zip(variables, trace.constants, strict=True) if value is None]
        given = jax.tree.leaves(arguments)

        def evaluate(*arrays: Array) -> list[Array]:
            captured = iter(arrays[len(given) :])
            constants = [next(captured) if value is None else value for value in trace.constants]
            return programs.evaluate(trace.program, constants, *arrays[: len(given)])

        # Numbers of Python's own are weakly typed, and the program was traced for arrays.
        arrays = [jnp.asarray(leaf, blank.dtype) for leaf, blank in zip((*given, *self.captured), blanks, strict=True)]
        results = _transformable(evaluate, _shapes_of(arrays), trace, self._program.scales)(*arrays)
        return jax.tree.unflatten(jax.tree.structure(trace.results), results)


def _shapes_of(arrays: Sequence[Array]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]


def _transformable(
    evaluate: _Function, arguments: Sequence[jax.ShapeDtypeStruct], trace: _Trace, scales: Scales
) -> _Function:
    if not trace.text:
        return evaluate
    if trace.text not in _lacks_by_text:
        _lacks_by_text[trace.text] = _lacks(evaluate, arguments, trace.program)
    lacks = _lacks_by_text[trace.text]
    if not lacks.derivatives:
        return evaluate
    if trace.pullback is not None:
        evaluate = _with_pullback(evaluate, trace.pullback)
    if lacks.batching:
        evaluate = sequential_vmap(evaluate)
    return by_any_means(evaluate, scales)


def _lacks(evaluate: _Function, arguments: Sequence[jax.ShapeDtypeStruct], program: Program) -> _Lacks:
    if all(operation.primitive.name in _ELEMENTARY for operation in programs.operations(program)):
        return _Lacks(derivatives=False, batching=False)
    if not programs.uses(program, *_HARD_TO_DIFFERENTIATE) and has_all_rules(evaluate, arguments):
        return _Lacks(derivatives=False, batching=False)
    return _Lacks(derivatives=True, batching=not can_be_batched(evaluate, arguments))


def freeze(function: _Function, arguments: tuple[PyTree, ...], scales: Scales = ()) -> Frozen:
    """`function` as it now is, for `arguments` of these shapes. `scales` are as in `by_any_means`, one per leaf."""
    program = FrozenProgram(function, Signature.of(arguments), scales)
    constants = programs.constants(program.trace.program)
    return Frozen(program, tuple(value for value in constants if isinstance(value, jax.core.Tracer)))


def as_given(function: PyTree) -> PyTree:
    """The function that was frozen, as the user gave it. Anything else stays as it is."""
    return function.function if isinstance(function, Frozen) else function


def frozen_parts(tree: PyTree) -> list[Frozen]:
    """The frozen functions in `tree`."""
    return list(filter(_is_frozen, jax.tree.leaves(tree, is_leaf=_is_frozen)))


def as_now(tree: PyTree) -> PyTree:
    """`tree`, with each function in it frozen anew."""
    return jax.tree.map(lambda node: node.as_now() if _is_frozen(node) else node, tree, is_leaf=_is_frozen)


def _is_frozen(node: object) -> bool:
    return isinstance(node, Frozen)
