"""`vmap` with the batch as the last axis of every intermediate array.

A CPU vectorises along the last axis. `jax.vmap` puts the batch first, which leaves rows of three or five
numbers there and turns each small matrix product into a library call. Here a function is traced for one
run and its operations are replayed with one *lane* per run on a new last axis. Operations without a rule
go through `jax.vmap` one at a time, so any JAX code is accepted and gives the same numbers.

One more difference: the true branch of a `lax.cond` is skipped when no lane needs it.

This reads JAX's traced programs, which are no stable interface. If it cannot, plain `vmap` takes over.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxfdd.codegen.jaxprs import Atom, Equation, Jaxpr
from jaxfdd.numerics import programs
from jaxfdd.numerics.derivatives import differentiated_as
from jaxfdd.running.lane_rules import RULES, Value, spread

_CHECKPOINT = ("checkpoint", "remat2")
# Equinox, optimistix and diffrax count on `vmap` itself to keep a condition unbatched, and a callback behind it.
_ONLY_FOR_VMAP = ("callback", "unvmap", "nonbatchable")


def _is_any_run(equation: Equation) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == "in_any_run"


def map_lanes(function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, batched: PyTree) -> PyTree:
    """`function(shared, run)` for each run along the first axis of `batched`, stacked on a first axis."""
    width = len(jax.tree.leaves(batched)[0])
    one_run = jax.tree.map(lambda leaf: leaf[0], batched)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(shared, one_run)
    inputs = [Value(leaf, False) for leaf in jax.tree.leaves(shared)]
    inputs += [Value(jnp.moveaxis(leaf, 0, -1), True) for leaf in jax.tree.leaves(batched)]
    try:
        if not programs.uses(traced, *_ONLY_FOR_VMAP):
            outputs = [jnp.moveaxis(spread(value, width), -1, 0) for value in _replay(traced, inputs, width)]
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    except Exception as error:
        programs.warn_of_changed_internals(error)
    return jax.vmap(function, (None, 0))(shared, batched)


def _replay(program: Jaxpr, inputs: Sequence[Value], width: int) -> list[Value]:
    jaxpr, constants = programs.body(program), programs.constants(program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update((var, Value(array, False)) for var, array in zip(jaxpr.constvars, constants, strict=True))

    def read(atom: Atom) -> Value:
        return Value(atom.val, False) if programs.is_literal(atom) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars], width)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Equation, inputs: list[Value], width: int) -> list[Value]:
    primitive, name = equation.primitive, equation.primitive.name
    laned = any(value.laned for value in inputs)
    arrays = [value.array for value in inputs]
    if not laned:
        result = _bind(equation, *arrays)
    elif _is_any_run(equation):
        return [Value(jnp.any(arrays[0]), False)]
    elif name == "jit":
        return _replay(equation.params["jaxpr"], inputs, width)
    elif name in _CHECKPOINT:
        return _checkpoint(equation, inputs, width)
    elif name == "scan":
        return _scan(equation, inputs, width)
    elif name == "while":
        return _while(equation, inputs, width)
    elif name == "custom_jvp_call" and programs.uses(equation.params["call_jaxpr"], "while"):
        return _custom_jvp(equation, inputs, width)
    elif name == "cond" and (not inputs[0].laned or len(equation.params["branches"]) == 2):
        return _cond(equation, inputs, width)
    else:
        result = RULES[name](equation, inputs, width) if name in RULES else None
        if result is None:
            result = _vmapped(equation, [value.laned for value in inputs])(*arrays)
    return [Value(array, laned) for array in (result if primitive.multiple_results else [result])]


def _bind(equation: Equation, *arrays: Array) -> Any:
    with equation.ctx.manager:
        return equation.primitive.bind(*arrays, **equation.primitive.get_bind_params(equation.params))


def _vmapped(equation: Equation, laned: Sequence[bool]) -> Callable[..., Any]:
    return jax.vmap(lambda *arrays: _bind(equation, *arrays), [-1 if flag else None for flag in laned], -1)


def _arrays(values: Sequence[Value], laned: Sequence[bool], width: int) -> list[Array]:
    return [spread(value, width) if flag else value.array for value, flag in zip(values, laned, strict=True)]


def _values(arrays: Sequence[Any], laned: Sequence[bool]) -> list[Value]:
    return [Value(*pair) for pair in zip(arrays, laned, strict=True)]


def _cond(equation: Equation, inputs: list[Value], width: int) -> list[Value]:
    index, *operands = inputs
    laned = _laned_results(equation, [value.laned for value in inputs])
    if index.laned:
        return _values(_cond_per_lane(equation, inputs, width), laned)
    branches = [
        lambda branch=branch: _arrays(_replay(branch, operands, width), laned, width)
        for branch in equation.params["branches"]
    ]
    return _values(lax.switch(index.array, branches), laned)


def _cond_per_lane(equation: Equation, inputs: list[Value], width: int) -> list[Array]:
    laned = [value.laned for value in inputs]

    def choose(*arrays: Array) -> list[Array]:
        index, *operands = _values(arrays, laned)

        def branch(number: int) -> list[Array]:
            return [spread(value, width) for value in _replay(equation.params["branches"][number], operands, width)]

        usual, taken = branch(0), index.array > 0

        def mixed() -> list[Array]:
            pairs = zip(branch(1), usual, strict=True)
            return [lax.select(jnp.broadcast_to(taken, rare.shape), rare, other) for rare, other in pairs]

        return lax.cond(jnp.any(taken), mixed, lambda: usual)

    # `vmap` keeps a NaN in the branch that a lane does not take out of that lane's gradient; a select does not.
    return differentiated_as(choose, _vmapped(equation, laned))(*(value.array for value in inputs))


def _custom_jvp(equation: Equation, inputs: list[Value], width: int) -> list[Value]:
    laned = [value.laned for value in inputs]

    def call(*arrays: Array) -> list[Array]:
        return [spread(value, width) for value in _replay(equation.params["call_jaxpr"], _values(arrays, laned), width)]

    results = differentiated_as(call, _vmapped(equation, laned))(*(value.array for value in inputs))
    return [Value(array, True) for array in results]


def _while(equation: Equation, inputs: list[Value], width: int) -> list[Value]:
    """The loop goes on while any lane needs it. A lane that is done keeps what it had."""
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    first, second = equation.params["cond_nconsts"], equation.params["cond_nconsts"] + equation.params["body_nconsts"]

    def unfinished(carry: list[Array]) -> Any:
        return spread(_replay(test, inputs[:first] + [Value(array, True) for array in carry], width)[0], width)

    def again(carry: list[Array]) -> list[Array]:
        results, going = _replay(body, inputs[first:second] + [Value(a, True) for a in carry], width), unfinished(carry)
        pairs = zip((spread(value, width) for value in results), carry, strict=True)
        return [new if width == 1 else lax.select(jnp.broadcast_to(going, new.shape), new, old) for new, old in pairs]

    last = lax.while_loop(lambda carry: jnp.any(unfinished(carry)), again, [spread(v, width) for v in inputs[second:]])
    return [Value(array, True) for array in last]


def _checkpoint(equation: Equation, inputs: list[Value], width: int) -> list[Value]:
    flags, body = [value.laned for value in inputs], equation.params["jaxpr"]
    laned = _laned_results(equation, flags)

    def replay(arrays: list[Array]) -> list[Array]:
        return _arrays(_replay(body, _values(arrays, flags), width), laned, width)

    checkpointed = jax.checkpoint(replay, prevent_cse=equation.params["prevent_cse"] is not False)
    return _values(checkpointed([value.array for value in inputs]), laned)


class _ScanLanes(NamedTuple):
    """Which constants, carries, scanned inputs and outputs of a scan differ between lanes."""

    constants: list[bool]
    carries: list[bool]
    rows: list[bool]
    results: list[bool]


def _scan_lanes(equation: Equation, laned: list[bool]) -> _ScanLanes:
    body = programs.body(equation.params["jaxpr"])
    shared, carried = programs.scan_counts(equation)
    fixed = shared + carried
    constants, carries, rows = laned[: fixed - carried], laned[fixed - carried : fixed], laned[fixed:]
    while True:
        outputs = _laned_outputs(body, constants + carries + rows)
        grown = [before or after for before, after in zip(carries, outputs[:carried], strict=True)]
        if grown == carries:
            return _ScanLanes(constants, carries, rows, carries + outputs[carried:])
        carries = grown


def _scan(equation: Equation, inputs: list[Value], width: int) -> list[Value]:
    lanes = _scan_lanes(equation, [value.laned for value in inputs])
    start, carried = len(lanes.constants), len(lanes.carries)

    def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        values = inputs[:start] + _values(carry, lanes.carries) + _values(row, lanes.rows)
        results = _arrays(_replay(equation.params["jaxpr"], values, width), lanes.results, width)
        return results[:carried], results[carried:]

    first = _arrays(inputs[start : start + carried], lanes.carries, width)
    rows = [value.array for value in inputs[start + carried :]]
    settings = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(body, first, rows, **settings)
    return _values(last + stacked, lanes.results)


def _laned_outputs(program: Jaxpr, laned_inputs: Sequence[bool]) -> list[bool]:
    """Which outputs would differ between lanes. Row counters and shared inputs then stay single."""
    jaxpr = programs.body(program)
    laned = {var for var, flag in zip(jaxpr.invars, laned_inputs, strict=True) if flag}

    def flags(atoms: Sequence[Any]) -> list[bool]:
        return [not programs.is_literal(atom) and atom in laned for atom in atoms]

    for equation in jaxpr.eqns:
        results = _laned_results(equation, flags(equation.invars))
        laned.update(var for var, flag in zip(equation.outvars, results, strict=True) if flag)
    return flags(jaxpr.outvars)


def _laned_results(equation: Equation, laned: list[bool]) -> list[bool]:
    name = equation.primitive.name
    if _is_any_run(equation):
        return [False]
    if any(laned):
        if name == "jit" or name in _CHECKPOINT:
            return _laned_outputs(equation.params["jaxpr"], laned)
        if name == "scan":
            return _scan_lanes(equation, laned).results
        if name == "cond" and not laned[0]:
            branches = [_laned_outputs(branch, laned[1:]) for branch in equation.params["branches"]]
            return [any(flags) for flags in zip(*branches, strict=True)]
    return [any(laned)] * len(equation.outvars)
