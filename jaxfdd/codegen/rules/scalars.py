"""Operations on each entry by itself, with XLA's results at the edges: NaN, division by zero, long shifts."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfdd.codegen.graph import BOOL, Node, Unsupported

LIBM = (
    "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh",
    "exp", "exp2", "expm1", "log", "log2", "erf", "erfc", "cbrt", "sqrt", "floor", "ceil", "nextafter",
)  # fmt: skip


def maximum(a: Node, b: Node) -> Node:
    """The larger, or NaN if either is."""
    return a | b if a.dtype == BOOL else _extreme(a, b, operator.lt)


def minimum(a: Node, b: Node) -> Node:
    """The smaller, or NaN if either is."""
    return a & b if a.dtype == BOOL else _extreme(a, b, operator.gt)


def _extreme(a: Node, b: Node, loses: Callable[[Node, Node], Node]) -> Node:
    a, b = (b, a) if a.op == "constant" else (a, b)
    if (
        a.dtype.kind == "f"
        and b.op == "constant"
        and loses(b, b.graph.constant(0, b.dtype)).value
        and np.isinf(b.value)
    ):
        return a
    return (loses(a, b) | b.differs(b) if a.dtype.kind == "f" else loses(a, b)).choose(b, a)


def clamp(number: Node, low: Any, high: Any) -> Node:
    """`number` within plain bounds."""
    return minimum(maximum(number, number.graph.constant(low, number.dtype)), number.graph.constant(high, number.dtype))


def add(a: Node, b: Node) -> Node:
    """The sum."""
    return a | b if a.dtype == BOOL else a + b


def multiply(a: Node, b: Node) -> Node:
    """The product."""
    return a & b if a.dtype == BOOL else a * b


def add_product(total: Node, a: Node, b: Node) -> Node:
    """total + a b, rounded once where the processor can.

    Only the sums of a matrix product are fused. If LLVM chose, equal expressions could round differently, and a
    difference that must be exactly zero would not be.
    """
    trivial = any(each.op == "constant" and each.value in (0, 1, -1) for each in (a, b))
    if trivial or total.dtype.kind != "f" or total.op == "constant" or a.op == b.op == "constant":
        return add(total, multiply(a, b))
    return total.graph.apply("fma", *sorted((a, b), key=lambda factor: factor.number), total)


def convert(number: Node, dtype: np.dtype) -> Node:
    """The number as another type. A float that an integer cannot hold becomes the nearest that it can, and NaN zero."""
    graph = number.graph
    if number.dtype == BOOL:
        return number.choose(graph.constant(1, dtype), 0)
    if dtype == BOOL:
        return number.differs(0)
    if number.dtype.kind != "f" or dtype.kind == "f":
        return number.to(dtype)
    limits = np.iinfo(dtype)
    above, below = number >= float(limits.max + 1), number <= float(limits.min)
    inside = (above | below | number.differs(number)).choose(0, number).to(dtype)
    return above.choose(limits.max, below.choose(limits.min, inside))


def _divided(a: Node, b: Node, *, remainder: bool) -> Node:
    if a.dtype.kind == "f":
        return a.call("fmod", b) if remainder else a / b
    limits = np.iinfo(a.dtype)
    overflows = a.equals(limits.min) & b.equals(-1) if limits.min else a.graph.constant(False, BOOL)
    safe = (b.equals(0) | overflows).choose(1, b)
    return b.equals(0).choose(a, a % safe) if remainder else b.equals(0).choose(~a.graph.constant(0, a.dtype), a / safe)


def by_reciprocal(a: Node, b: Node) -> Node:
    """a / b as XLA computes it where b is written into the program."""
    if a.op == "constant" or b.op != "constant" or b.dtype.kind != "f" or not 0 < abs(1 / b.value) < math.inf:
        return _divided(a, b, remainder=False)
    return a * (1 / b.value)


def _shifted(a: Node, b: Node, shift: Callable[[Node, Node], Node], kind: str) -> Node:
    bits, size = 8 * a.dtype.itemsize, a.dtype.itemsize
    far = b.bits_as(f"u{size}") >= bits
    result = shift(a.bits_as(f"{kind}{size}"), far.choose(bits - 1, b).bits_as(f"{kind}{size}")).bits_as(a.dtype)
    return result if kind == "i" else far.choose(0, result)


def _ordered(compare: Callable[[Node, Node], Node]) -> Callable[[Node, Node], Node]:
    return lambda a, b: compare(*(convert(each, np.dtype(np.int8)) if each.dtype == BOOL else each for each in (a, b)))


def _integer_power(a: Node, y: int) -> Node:
    if y < 0:
        return 1 / _integer_power(a, -y)
    if y < 2:
        return a if y else a.graph.constant(1, a.dtype)
    half = _integer_power(a * a, y // 2)
    return half * a if y % 2 else half


def _power(a: Node, b: Node) -> Node:
    if b.op == "constant" and b.value in (-1, 0, 1, 2, 3):
        return _integer_power(a, int(b.value))
    return a.call("pow", b.to(a.dtype))


def _log1p(a: Node) -> Node:
    """Through log, which has a vector form. The quotient undoes the rounding of 1 + a (Goldberg, 1991)."""
    if a.graph.lanes == 1:
        return a.call("log1p")
    whole = a + 1
    return (whole.equals(1) | a.equals(math.inf)).choose(a, whole.call("log") * (a / (whole - 1)))


def _select(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return which.choose(cases[-1], cases[0])
    return functools.reduce(lambda rest, i: (which >= i).choose(cases[i], rest), range(1, len(cases)), cases[0])


def _same_size(a: Node, new_dtype: np.dtype) -> Node:
    if new_dtype.itemsize != a.dtype.itemsize:
        raise Unsupported("it reads bits as a type of another size")
    return a.bits_as(new_dtype)


def _absolute(a: Node) -> Node:
    return abs(a) if a.dtype.kind == "f" else a if a.dtype.kind != "i" else (a < 0).choose(-a, a)


RULES: dict[str, Callable[..., Node]] = {
    **{name: functools.partial(lambda a, *rest, name: a.call(name, *rest), name=name) for name in LIBM},
    **{name: _ordered(getattr(operator, name)) for name in ("lt", "le", "gt", "ge")},
    "abs": _absolute,
    "add": add,
    "add_any": add,
    "and": operator.and_,
    "bitcast_convert_type": _same_size,
    "clamp": lambda low, a, high: minimum(maximum(a, low), high),
    "convert_element_type": lambda a, new_dtype: convert(a, np.dtype(new_dtype)),
    "div": functools.partial(_divided, remainder=False),
    "eq": Node.equals,
    "fmuladd": lambda a, b, c: add_product(c, a, b),
    "integer_pow": _integer_power,
    "is_finite": lambda a: abs(a) < math.inf,
    "log1p": _log1p,
    "logistic": lambda a: 1 / (1 + (-a).call("exp")),
    "le_to": lambda a, b: (a <= b) | b.differs(b),
    "lt_to": lambda a, b: (a < b) | (b.differs(b) & a.equals(a)),
    "eq_to": lambda a, b: a.equals(b) | (a.differs(a) & b.differs(b)),
    "max": maximum,
    "min": minimum,
    "mul": multiply,
    "ne": Node.differs,
    "neg": operator.neg,
    "not": operator.invert,
    "one_minus_square": lambda a: (1 + a) * (1 - a),
    "or": operator.or_,
    "polynomial": lambda a, *terms: functools.reduce(lambda total, term: total * a + term, reversed(terms)),
    "pow": _power,
    "rem": functools.partial(_divided, remainder=True),
    "round": lambda a, rounding_method: a.call("rint" if rounding_method else "round"),
    "rsqrt": lambda a: 1 / a.call("sqrt"),
    "select_n": _select,
    "shift_left": lambda a, b: _shifted(a, b, operator.lshift, "u"),
    "shift_right_arithmetic": lambda a, b: _shifted(a, b, operator.rshift, "i"),
    "shift_right_logical": lambda a, b: _shifted(a, b, operator.rshift, "u"),
    "sign": lambda a: (a > 0).choose(1, a if a.dtype.kind == "u" else (a < 0).choose(-1, a)),
    "square": lambda a: a * a,
    "sub": operator.sub,
    "xor": operator.xor,
}
SETTINGS = {
    "bitcast_convert_type": "new_dtype",
    "convert_element_type": "new_dtype",
    "integer_pow": "y",
    "round": "rounding_method",
}
"""The setting that a rule takes as its last argument."""
