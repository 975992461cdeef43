"""Printing a program as LLVM's IR: its functions, loops and branches."""

import re
from collections.abc import Iterator

from jaxfdd.codegen import llvm_maths
from jaxfdd.codegen.graph import Node, Region, allocations
from jaxfdd.codegen.llvm_values import Values
from jaxfdd.codegen.schedule import Program, layout, swaps

_ALIGNMENT = 64
# LLVM's time grows faster than the size of a function, so a branch of more nodes than this becomes one of its own.
_LARGEST_INLINE = 3000
_COPY = """define internal void @copy(ptr %to, ptr %from, i64 %bytes) {
%same = icmp eq ptr %to, %from
br i1 %same, label %done, label %move
move:
call void @llvm.memcpy.p0.p0.i64(ptr %to, ptr %from, i64 %bytes, i1 false)
br label %done
done:
ret void
}"""


class LLVMPrinter(Values):
    """The function `kernel(addresses, scratch, stopped, first run, last run, rows)`, in `text`.

    It needs `scratch_bytes` of scratch memory, aligned to 64, and the functions of the C library in `calls`.
    """

    def __init__(self, program: Program, mask_bytes: int, triple: str) -> None:
        super().__init__(program, mask_bytes)
        self._block, self._numbered = "entry", {node.number: node for node in program.nodes}
        self._attributes = _attributes(triple)
        sizes = {
            node: -(-self._bytes(node, node.value.size) // _ALIGNMENT) * _ALIGNMENT
            for node in program.nodes
            if node.op == "scratch"
        }
        self._swaps = swaps(program)
        moving = sorted(
            {array for copy, own in self._swaps.items() for array in (copy.args[0], *own)},
            key=lambda array: array.number,
        )
        self._offsets, size = layout(program, sizes, moving)
        self._slots = {array: size + 8 * place for place, array in enumerate(moving)}
        self.scratch_bytes = size + 8 * len(moving)
        for array in moving:
            self._lines.append(
                f"store ptr {self._scratch(self._offsets[array])}, ptr {self._scratch(self._slots[array])}"
            )
        self._region(program.graph.root)
        arguments = "ptr noalias %addresses, ptr noalias %scratch, ptr %stopped, i64 %first, i64 %last, i64 %rows"
        head = f"define void @kernel({arguments}) {self._attributes} {{\nentry:"
        declared, before, after = llvm_maths.flushing(triple)
        self.text = "\n".join([*self._globals.values(), declared, head, before, *self._lines, after, "ret void\n}"])

    def _label(self, name: str) -> None:
        self._lines.append(f"{name}:")
        self._block = name

    def _region(self, region: Region) -> None:
        for node in region.order:
            if (statement := getattr(self, f"_{node.op}_statement", None)) is not None:
                statement(node)
            elif node.op != "same" or node.args[0] in self._slots:
                instruction = self._instruction(node, node in self._varying)
                self._lines.append(f"%v{node.number} = {instruction}")

    def _copy_statement(self, node: Node) -> None:
        target, source, size = node.args
        home = self._emit(self._source(target)) if target in self._slots else self._name(target)
        if node in self._swaps:
            for array in self._swaps[node]:
                own = self._emit(self._source(array))
                taken = self._emit(f"icmp eq ptr {own}, {self._name(source)}")
                own = self._emit(f"select i1 {taken}, ptr {home}, ptr {own}")
                self._lines.append(f"store ptr {own}, ptr {self._scratch(self._slots[array])}")
            self._lines.append(f"store ptr {self._name(source)}, ptr {self._scratch(self._slots[target])}")
            return
        self._globals["copy"] = _COPY
        self._globals["memcpy"] = "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)"
        self._lines.append(
            f"call void @copy(ptr {home}, ptr {self._name(source)}, i64 {self._bytes(target, int(size.value))})"
        )

    def _phi_type(self, phi: Node) -> str:
        return "ptr" if allocations(phi) else self._type(phi.dtype, phi in self._varying)

    def _handed(self, phis: list[Node], side: int) -> list[str]:
        """What each of `phis` gets from the present block."""
        return [f"[{name}, %{self._block}]" for name in self._given(phis, side)]

    def _given(self, phis: list[Node], side: int) -> list[str]:
        return [self._name(phi.args[side], phi in self._varying and not allocations(phi)) for phi in phis]

    def _phis(self, phis: list[Node], *sides: list[str]) -> str:
        kinds = map(self._phi_type, phis)
        return "\n".join(
            f"%v{phi.number} = phi {kind} {a}, {b}" for phi, kind, a, b in zip(phis, kinds, *sides, strict=True)
        )

    def _inside(self, region: Region, phis: list[Node], side: int) -> list[str]:
        self._spread.append({})
        self._region(region)
        handed = self._handed(phis, side)
        self._spread.pop()
        return handed

    def _called(self, region: Region, phis: list[Node], side: int) -> list[str]:
        """`_inside`, as a function. Its parameters have the names that the region knows them by."""
        outside = self._lines, self._spread, self._block
        self._lines, self._spread, self._block = [], [{}], "entry"
        self._region(region)
        kind, result = f"{{{', '.join(map(self._phi_type, phis))}}}", "poison"
        for place, (phi, given) in enumerate(zip(phis, self._given(phis, side), strict=True)):
            result = self._emit(f"insertvalue {kind} {result}, {self._phi_type(phi)} {given}, {place}")
        body, (self._lines, self._spread, self._block) = "\n".join([*self._lines, f"ret {kind} {result}"]), outside
        free = sorted(set(re.findall(r"%v\d+(?:\.\d+)?", body)) - set(re.findall(r"^(%v[\d.]+) =", body, re.MULTILINE)))
        nodes = [self._numbered[int(name[2:].partition(".")[0])] for name in free]
        kinds = ("ptr" if node.op in ("external", "offset", "table") else self._phi_type(node) for node in nodes)
        parameters = ["ptr %scratch", "ptr %stopped", *map(" ".join, zip(kinds, free, strict=True))]
        call = f"@part{self._count}({', '.join(parameters)})"
        self._globals[call] = f"define internal fastcc {kind} {call} {self._attributes} {{\nentry:\n{body}\n}}"
        results = self._emit(f"call fastcc {kind} {call}")
        return [f"[{self._emit(f'extractvalue {kind} {results}, {i}')}, %{self._block}]" for i in range(len(phis))]

    def _loop_statement(self, node: Node) -> None:
        [region], name = node.value, f"loop{node.number}"
        first = self._handed(region.carried, 0)
        self._lines.append(f"br label %{name}")
        self._label(name)
        top = len(self._lines)
        self._lines.append("")
        self._lines[top] = self._phis(region.carried, first, self._inside(region, region.carried, 1))
        self._lines.append(f"br label %{name}")
        self._label(f"{name}.end")

    def _exit_statement(self, node: Node) -> None:
        assert node.region.owner is not None
        name = f"loop{node.region.owner.number}"
        self._lines.append(f"br {self._operand(node.args[0])}, label %{name}.body, label %{name}.end")
        self._label(f"{name}.body")

    def _branch_statement(self, node: Node) -> None:
        name, phis, sides = f"branch{node.number}", self._program.merged[node], []
        self._lines.append(f"br {self._operand(node.args[0])}, label %{name}.0, label %{name}.1")
        for side, region in enumerate(node.value):
            self._label(f"{name}.{side}")
            large = sum(1 for _ in _within(region)) > _LARGEST_INLINE
            sides.append((self._called if large else self._inside)(region, phis, side))
            self._lines.append(f"br label %{name}.end")
        self._label(f"{name}.end")
        self._lines.append(self._phis(phis, *sides))


def _attributes(triple: str) -> str:
    """Those of a function. A large frame must touch each page of the stack in turn, or it could jump past the guard."""
    # Windows has a routine for that, which LLVM calls by itself. There it takes "inline-asm" for a routine's name.
    return "nounwind noinline" if "windows" in triple else 'nounwind noinline "probe-stack"="inline-asm"'


def _within(region: Region) -> Iterator[Node]:
    for node in region.order:
        yield node
        for inner in node.value if node.op in ("loop", "branch") else ():
            yield from _within(inner)
