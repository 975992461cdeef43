"""Operations whose result is known without computing it.

A zero that is part of the program, such as an entry of a Jacobian that no state reaches, makes a product or a quotient
zero whatever the other operand is. That is what removes the work on sparse matrices. docs/engines.md lists that, and
the few other rewrites that are not exact.
"""

import math
from typing import Any

import numpy as np

from jaxfdd.codegen.graph import Graph, Node

_NUMPY = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs, "and": np.bitwise_and,
    "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert, "shl": np.left_shift, "shr": np.right_shift,
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal, "rem": np.fmod,
    "sqrt": np.sqrt, "floor": np.floor, "ceil": np.ceil, "rint": np.rint, "exp": np.exp, "log": np.log, "pow": np.power,
}  # fmt: skip
_COMPARISONS = ("lt", "le", "eq", "ne")


def simplified(graph: Graph, op: str, dtype: np.dtype, args: tuple[Node, ...], name: str | None) -> Node | None:
    """A simpler node for this operation, if there is one. Of operands that commute, a constant is the last."""
    first, last = args[0], args[-1]
    if op == "select":
        return _select(*args)
    if op == "load":
        known = first.op == "table" and last.op == "constant"
        return graph.constant(first.value[int(last.value)], dtype) if known else None
    if op in ("convert", "bitcast") and first.dtype == dtype:
        return first
    if first.op == last.op == "constant":
        number = _folded(name or op, dtype, [arg.value for arg in args])
        return None if number is None else graph.constant(number, dtype)
    if op in (*_COMPARISONS, "convert"):
        return _comparison(graph, op, dtype, args)
    if op in ("neg", "not"):
        return first.args[0] if first.op == op else None
    if op == "abs":
        return abs(first.args[0]) if first.op in ("neg", "abs") else None
    if op in ("and", "or", "xor"):
        return _logic(op, first, last)
    return _arithmetic(op, first, last) if op in ("add", "sub", "mul", "div") else None


def _folded(op: str, dtype: np.dtype, numbers: list[Any]) -> Any:
    if op == "convert":
        return numbers[0].astype(dtype)
    if op == "bitcast":
        return numbers[0].view(dtype)
    if op == "div":
        return numbers[0] / numbers[1] if dtype.kind == "f" else (numbers[0] - np.fmod(*numbers)) // numbers[1]
    return _NUMPY[op](*numbers) if op in _NUMPY else None


def _is(node: Node, number: float) -> bool:
    return node.op == "constant" and bool(node.value == number)


def _arithmetic(op: str, a: Node, b: Node) -> Node | None:
    if op in ("add", "sub"):
        if _is(b, 0):
            return a
        # In floats, 0 - 0 is 0 and not -0.
        if _is(a, 0) and a.dtype.kind != "f":
            return -b
        if b.op == "neg":
            return a - b.args[0] if op == "add" else a + b.args[0]
        return b - a.args[0] if op == "add" and a.op == "neg" else None
    if _is(b, 1) or _is(a, 0):
        return a
    if b.op != "constant":
        return None
    if op == "div":
        is_exact = a.dtype.kind == "f" and all(abs(math.frexp(each)[0]) == 0.5 for each in (b.value, 1 / b.value))
        return a * (1 / b.value) if is_exact else None
    if _is(b, 0):
        return b
    if _is(b, 0.5) and a.op == "add" and a.args[0] is a.args[1]:
        return a.args[0]
    return -a if a.dtype.kind != "u" and _is(b, -1) else None


def _logic(op: str, a: Node, b: Node) -> Node | None:
    if _is(b, 0):
        return b if op == "and" else a
    if a.dtype.kind == "b" and _is(b, 1):
        return {"and": a, "or": b}.get(op) or ~a
    return a if a is b and op != "xor" else None


def _comparison(graph: Graph, op: str, dtype: np.dtype, args: tuple[Node, ...]) -> Node | None:
    if op != "convert" and args[0] is args[1] and args[0].dtype.kind != "f":
        return graph.constant(op in ("le", "eq"), dtype)
    if op in ("lt", "le"):
        limits = np.iinfo(args[0].dtype) if args[0].dtype.kind != "f" else None
        lowest, highest = (-math.inf, math.inf) if limits is None else (limits.min, limits.max)
        if op == "lt" and (_is(args[1], lowest) or _is(args[0], highest)):
            return graph.constant(False, dtype)
        if op == "le" and limits is not None and (_is(args[0], lowest) or _is(args[1], highest)):
            return graph.constant(True, dtype)
    # JAX turns the condition of a branch into a number, and this turns it back.
    for choice in args:
        if choice.op == "select" and all(
            each.op == "constant" for each in (*choice.args[1:], *args) if each is not choice
        ):
            yes, no = ([side if arg is choice else arg for arg in args] for side in choice.args[1:])
            return choice.args[0].choose(graph.apply(op, *yes, dtype=dtype), graph.apply(op, *no, dtype=dtype))
    return None


def _select(condition: Node, yes: Node, no: Node) -> Node | None:
    if condition.op == "constant" or yes is no:
        return yes if yes is no or condition.value else no
    if condition.op == "not":
        return condition.args[0].choose(no, yes)
    if yes.op == "select" and yes.args[0] is condition:
        return condition.choose(yes.args[1], no)
    if no.op == "select" and no.args[0] is condition:
        return condition.choose(yes, no.args[2])
    if yes.dtype.kind == "b":
        return (condition & yes) | (~condition & no) if "constant" in (yes.op, no.op) else None
    return condition.choose(yes, no.graph.constant(0, no.dtype)) if _is(no, 0) and np.signbit(no.value) else None
