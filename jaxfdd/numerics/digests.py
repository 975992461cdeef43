"""Telling traced programs apart by all that they compute with. Their printed form leaves out the arrays."""

import hashlib
import re
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from jaxfdd.numerics import programs
from jaxfdd.numerics.programs import Program

_PLACES_IN_MEMORY_AND_FILES = re.compile(r"0x[0-9a-f]+|\S+\.py:\d+")


class Digest(NamedTuple):
    """What is known of a program from reading it."""

    text: str  # A hash of its operations and numbers, which is the same in every process.
    complete: bool  # False if it also holds Python code, other than the rules of `jax.custom_jvp`.
    callbacks: tuple[object, ...]  # The Python functions that it calls as it runs.


def digest(program: Program) -> Digest:
    """The digest of a program. Constants that are traced count by their types only."""
    hashed, complete, callbacks = hashlib.sha256(), True, []
    for part in programs.with_inner(program):
        body = programs.body(part)
        places: dict[programs.Operand, int] = {}

        def name(atom: programs.Operand, places: dict[programs.Operand, int] = places) -> str:
            if programs.is_literal(atom):
                return array_text(atom.val)
            return f"{places.setdefault(atom, len(places))}:{atom.aval.str_short()}"

        lines = [*map(array_text, programs.constants(part)), *map(name, (*body.constvars, *body.invars))]
        for equation in body.eqns:
            lines += [equation.primitive.name, *map(name, equation.invars), "to", *map(name, equation.outvars)]
            for key, setting in sorted(equation.params.items()):
                for value in setting if type(setting) in (tuple, list) else (setting,):
                    lines.append(f"{key}={_setting(value)}")
                    complete &= isinstance(value, Mesh) or not (callable(value) or " at 0x" in lines[-1])
            if "callback" in equation.params:
                callbacks.append(equation.params["callback"])
        hashed.update(without_places(" ".join([*lines, "gives", *map(name, body.outvars), "\n"])).encode())
    return Digest(hashed.hexdigest(), complete, tuple(callbacks))


def own_numbers(program: Program) -> Iterator[Float[np.ndarray, "..."]]:
    """The floats that the author of a program wrote, as far as they can be told from JAX's own: its arrays at any
    depth, and the single numbers outside its inner programs. Unlike a digest, they outlast an upgrade of JAX."""
    for part in programs.with_inner(program):
        operands = (atom for equation in programs.body(part).eqns for atom in equation.invars)
        for value in (*programs.constants(part), *(atom.val for atom in operands if programs.is_literal(atom))):
            if jax.dtypes.issubdtype(jax.typeof(value).dtype, np.floating) and (part is program or np.size(value) > 1):
                yield np.asarray(value, float)


def without_places(text: str) -> str:
    """`text` without the addresses in memory and the lines of files that it mentions."""
    return _PLACES_IN_MEMORY_AND_FILES.sub("", text)


def _setting(value: object) -> str:
    if hasattr(value, "eqns"):
        return "program"
    return array_text(value) if isinstance(value, np.ndarray | jax.Array) else repr(value)


def array_text(value: object) -> str:
    """A text that stands for the type, the shape and every bit of an array."""
    if isinstance(value, jax.core.Tracer):
        return "traced"
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
