"""Recognising affine functions from their code, so that sigma-point filters can skip the points."""

from collections.abc import Callable, Sequence

import jax
from jax import Array
from jaxtyping import Float

from jaxfdd.numerics import programs
from jaxfdd.numerics.programs import Program

_LINEAR = {
    "add", "broadcast_in_dim", "concatenate", "copy", "cumsum", "neg", "reduce_sum", "reshape", "rev",
    "slice", "split", "squeeze", "stack", "sub", "transpose", "unstack",
}  # fmt: skip
_LINEAR_IN_ONE = {"mul", "dot_general"}
_LINEAR_IN_FIRST = {"div", "dynamic_slice", "gather"}


def is_affine(function: Callable[[Array], Array], x: Float[Array, " size"]) -> bool:
    """True only if `function` is certainly A x + b. Any operation not known to be linear gives False."""
    traced = jax.make_jaxpr(function)(x)
    try:
        return _varying_outputs(traced, [True]) is not None
    except Exception as error:
        programs.warn_of_changed_internals(error)
        return False


def _varying_outputs(program: Program, varying_inputs: Sequence[bool]) -> list[bool] | None:
    """Which outputs depend on the varying inputs, or None if anything depends on them nonlinearly."""
    jaxpr = programs.body(program)
    varying = {var for var, flag in zip(jaxpr.invars, varying_inputs, strict=True) if flag}

    def flags(atoms: Sequence[programs.Operand]) -> list[bool]:
        return [not programs.is_literal(atom) and atom in varying for atom in atoms]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, flags(equation.invars)
        if not any(inputs):
            continue
        outputs: list[bool] | None = [True] * len(equation.outvars)
        if name == "jit":
            outputs = _varying_outputs(equation.params["jaxpr"], inputs)
        elif not (
            name in _LINEAR
            or (name in _LINEAR_IN_ONE and sum(inputs) == 1)
            or (name in _LINEAR_IN_FIRST and not any(inputs[1:]))
            or (name == "convert_element_type" and equation.params["new_dtype"].kind == "f")
        ):
            return None
        if outputs is None:
            return None
        varying.update(var for var, flag in zip(equation.outvars, outputs, strict=True) if flag)
    return flags(jaxpr.outvars)
