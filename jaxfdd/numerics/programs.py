"""Reading the programs that JAX traces. All that differs between its versions is here.

Before JAX 0.12, a traced program wraps its equations and keeps its constants beside them. Since then the two are one.
"""

import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike
from jaxtyping import PyTree

# Their classes are not the same in all the versions that are supported.
Program: TypeAlias = Any
"""A jaxpr, with or without its constants."""
Operation: TypeAlias = Any
"""One of its equations."""
Operand: TypeAlias = Any
"""A variable or a literal in an equation."""

_warned = threading.Event()
# Comparing with this saves making an array, which takes as long as filtering a thousand rows.
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether even work on concrete arrays is being traced, as it is inside `jit`."""
    return get_opaque_trace_state() != _UNTRANSFORMED and isinstance(jnp.zeros(()), jax.core.Tracer)


def body(program: Program) -> Program:
    """The part that has `eqns`, `invars`, `constvars` and `outvars`."""
    return getattr(program, "jaxpr", program)


def constants(program: Program) -> Sequence[PyTree]:
    """The values of its `constvars`."""
    return getattr(program, "consts", ())


def is_literal(atom: Operand) -> bool:
    """Whether an operand is a number, in its `val`, and not a variable."""
    return hasattr(atom, "val")


def evaluate(program: Program, captured: Sequence[ArrayLike], *arguments: ArrayLike) -> list[Array]:
    """The program's results, with `captured` in the place of its constants."""
    return jax.core.eval_jaxpr(body(program), captured, *arguments)


def with_inner(program: Program) -> Iterator[Program]:
    """The program, then those of its loops, branches and calls, at any depth."""
    yield program
    for equation in body(program).eqns:
        for setting in equation.params.values():
            for inner in setting if isinstance(setting, tuple | list) else (setting,):
                if hasattr(inner, "eqns"):
                    yield from with_inner(inner)


def operations(program: Program) -> Iterator[Operation]:
    """Its equations, at any depth."""
    return (equation for part in with_inner(program) for equation in body(part).eqns)


def scan_counts(equation: Operation) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried. The rest are scanned over."""
    inner = body(equation.params["jaxpr"])

    def unstacked(outside: Sequence[Operand], inside: Sequence[Operand]) -> int:
        # Counted from shapes, because JAX versions record these numbers in different ways.
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    carried = unstacked(equation.outvars, inner.outvars)
    return unstacked(equation.invars, inner.invars) - carried, carried


def uses(program: Program, *words: str) -> bool:
    """Whether the name of some operation in it, at any depth, contains one of `words`."""
    return any(word in name for name in {equation.primitive.name for equation in operations(program)} for word in words)


def warn_of_changed_internals(error: Exception) -> None:
    """Say, once, that a program could not be read."""
    if not _warned.is_set():
        _warned.set()
        warnings.warn(
            f"jaxfdd cannot read the programs of JAX {jax.__version__} ({type(error).__name__}: {error!s:.200}), so it "
            "falls back on plain JAX and vmap. The results are the same, but slower. Upgrade jaxfdd, or use an earlier "
            "JAX.",
            stacklevel=2,
        )
