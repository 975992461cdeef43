"""A routine as two functions that need nothing else: all its shared numbers are built in."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxfdd.codegen.calls import Arrays, form_of
from jaxfdd.codegen.graph import Graph, Node
from jaxfdd.codegen.lowering import lowered, number_type
from jaxfdd.codegen.routines import Blank, Routine, blanks_of, read, traced, write
from jaxfdd.codegen.schedule import Program, scheduled
from jaxfdd.codegen.simplify import simplified
from jaxfdd.codegen.tensors import Tensor


class Standalone(NamedTuple):
    """`start` sets the state, and `step` moves it on in place.

    Their addresses are those of the leaves of the state, of the row and of the output, in that order.
    """

    start: Program
    step: Program
    state: tuple[Blank, ...]
    output: PyTree


def standalone(routine: Routine, shared: PyTree, row: Any) -> Standalone:
    """The programs of a `routine` whose result is its state, for rows like `row`."""
    numbers, given = Arrays(shared), Arrays(row)
    parts = traced(routine, form_of(numbers, Arrays(None), given))
    groups = blanks_of(parts.result), given.blanks, blanks_of(parts.output)

    def begun() -> tuple[Graph, list[Tensor], list[list[Node]]]:
        graph, places = Graph(simplified, index=np.int32, stoppable=False), iter(range(sum(map(len, groups))))
        memories = [
            [graph.fresh("external", number_type(each.dtype), value=next(places)) for each in own] for own in groups
        ]
        return graph, [Tensor.known(graph, each) for each in numbers.numbers], memories

    with np.errstate(all="ignore"):
        first, known, (state, _, _) = begun()
        write(state, lowered(first, parts.start, known))
        graph, known, (state, inputs, outputs) = begun()
        results = lowered(graph, parts.step, [*known, *map(read, state + inputs, groups[0] + groups[1])])
        write(outputs, results[len(state) :])
        # All of the old state must have been read before any of the new is written.
        write(state, [Tensor.in_memory(each.in_scratch(), (each.size,)) for each in results[: len(state)]])
    return Standalone(scheduled(first), scheduled(graph), groups[0], parts.output)
