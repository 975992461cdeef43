"""Printing a program for a single run as the body of a function in C99."""

import collections
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfdd.codegen.graph import Node, Region, allocations
from jaxfdd.codegen.schedule import Program, layout

_OPERATORS = {
    "add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^", "shl": "<<",
    "shr": ">>", "lt": "<", "le": "<=", "eq": "==", "ne": "!=",
}  # fmt: skip
# These wrap round in JAX. In C only unsigned numbers do.
_WRAPPING = ("add", "sub", "mul", "shl")
_NUMBERS_A_LINE = 6


def type_name(dtype: np.dtype) -> str:
    """C's name of a type."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "bool" if dtype.kind == "b" else f"{dtype.name}_t"


def literal(number: Any) -> str:
    """A number of NumPy's, exactly."""
    dtype = number.dtype
    if dtype.kind == "b":
        return str(bool(number)).lower()
    if dtype.kind != "f":
        name = dtype.name.upper()
        if dtype.kind == "i" and number == np.iinfo(dtype).min:
            return f"{name}_MIN"
        text = (
            f"{name}_C({abs(int(number))})" if dtype.itemsize == 8 else f"{abs(int(number))}{'u' * (dtype.kind == 'u')}"
        )
    elif not math.isfinite(number):
        text = f"({type_name(dtype)}){'NAN' if math.isnan(number) else 'INFINITY'}"
    else:
        text = np.format_float_scientific(abs(number), trim="0").replace("e+00", "") + "f" * (dtype.itemsize == 4)
    return f"(-{text})" if np.signbit(number) else text


def quoted(text: str) -> str:
    """A string literal. All that could end it, or mean something else to a compiler, is given by its number."""
    plain = (32, *range(40, 42), *range(43, 47), *range(48, 59), *range(65, 91), 95, *range(97, 123))
    return (
        '"' + "".join(chr(byte) if byte in plain else f"\\{byte:03o}" for byte in text.encode(errors="replace")) + '"'
    )


class CPrinter:
    """The statements of a program, in `text`, with the arrays that it reads and writes at the `addresses` given.

    It needs `room[dtype]` numbers of each type, in the array that `work` gives when it is formatted with that name.
    """

    def __init__(self, program: Program, addresses: Sequence[str], work: str) -> None:
        self._program, self._addresses, self._work = program, addresses, work
        sizes: dict[Any, dict[Node, int]] = collections.defaultdict(dict)
        for node in program.nodes:
            if node.op == "scratch":
                sizes[node.dtype][node] = node.value.size
        self._offsets: dict[Node, int] = {}
        self.room: dict[Any, int] = {}
        for dtype, own in sizes.items():
            offsets, self.room[dtype] = layout(program, own)
            self._offsets |= offsets
        self._lines: list[str] = []
        self._depth = 0
        self._inside(program.graph.root)
        self.text = "\n".join(self._lines)

    def _emit(self, line: str) -> None:
        self._lines.append("  " * self._depth + line)

    def _name(self, node: Node) -> str:
        while node.op == "same":
            node = node.args[0]
        if node.op == "scratch":
            return f"({self._work.format(node.dtype.name)} + {self._offsets[node]})"
        if node.op == "external":
            return self._addresses[node.value]
        return literal(node.value) if node.op == "constant" else f"v{node.number}"

    def _declared(self, node: Node) -> str:
        return f"{type_name(node.dtype)} {'*' * bool(allocations(node))}{self._name(node)}"

    def _inside(self, region: Region, last: Sequence[str] = ()) -> None:
        self._depth += 1
        for node in region.order:
            if (statement := getattr(self, f"_{node.op}_statement", None)) is not None:
                statement(node)
            elif node.op not in ("same", "scratch", "external"):
                self._emit(f"const {self._declared(node)} = {self._expression(node)};")
        for line in last:
            self._emit(line)
        self._depth -= 1

    def _expression(self, node: Node) -> str:
        op, names, kind = node.op, list(map(self._name, node.args)), type_name(node.dtype)
        whole, unsigned = node.dtype.kind in "iu", f"(uint{max(32, 8 * node.dtype.itemsize)}_t)"
        if op in _OPERATORS:
            text = f" {_OPERATORS[op]} ".join((unsigned if whole and op in _WRAPPING else "") + name for name in names)
            return f"({kind})({text})" if whole else text
        if op in ("call", "abs"):
            return f"{node.value or 'fabs'}{'f' * (kind == 'float')}({', '.join(names)})"
        forms = {
            "select": "{} ? {} : {}",
            "fma": "{} * {} + {}",
            "load": "{}[{}]",
            "neg": f"({kind})(0u - {unsigned}{{}})" if whole else "-{}",
            "not": f"({kind})~{{}}" if whole else "!{}",
            "convert": f"({kind}){{}}",
            "bitcast": f"((union {{{{ {type_name(node.args[0].dtype)} from; {kind} to; }}}}){{{{ {{}} }}}}).to",
        }
        return forms[op].format(*names)

    def _table_statement(self, node: Node) -> None:
        numbers = list(map(literal, node.value))
        self._emit(f"static const {self._declared(node)}[] = {{")
        for first in range(0, len(numbers), _NUMBERS_A_LINE):
            self._emit(f"  {', '.join(numbers[first : first + _NUMBERS_A_LINE])},")
        self._emit("};")

    def _store_statement(self, node: Node) -> None:
        self._emit("{}[{}] = {};".format(*map(self._name, node.args)))

    def _copy_statement(self, node: Node) -> None:
        target, source, size = map(self._name, node.args)
        self._emit(f"for (int32_t i = 0; i < {size}; i++) {target}[i] = {source}[i];")

    def _loop_statement(self, node: Node) -> None:
        [region] = node.value
        for each in region.carried:
            self._emit(f"{self._declared(each)} = {self._name(each.args[0])};")
        # One may be the next value of another, so all are read before any is set.
        read = [f"const {self._declared(each)}_next = {self._name(each.args[1])};" for each in region.carried]
        self._emit("for (;;) {")
        self._inside(region, [*read, *(f"{self._name(each)} = {self._name(each)}_next;" for each in region.carried)])
        self._emit("}")

    def _exit_statement(self, node: Node) -> None:
        self._emit(f"if (!{self._name(node.args[0])}) break;")

    def _branch_statement(self, node: Node) -> None:
        results = self._program.merged[node]
        for each in results:
            self._emit(f"{self._declared(each)};")
        for side, opening in enumerate((f"if ({self._name(node.args[0])}) {{", "} else {")):
            self._emit(opening)
            self._inside(node.value[side], [f"{self._name(each)} = {self._name(each.args[side])};" for each in results])
        self._emit("}")
