"""Applying faults to the entries of a vector: the inputs, an array of parameters, or what a function returns."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model.fault_kinds import FaultKind

# Up to this length a vector is taken apart, since a gather would slow a small plant's row on JAX.
LONGEST_TAKEN_APART = 16


class Hit(NamedTuple):
    """A fault on one entry."""

    number: int  # Of the fault's size, among the sizes.
    place: int  # Of the entry.
    kind: FaultKind


def disturbed(
    vector: Float[Array, " entries"], sizes: Float[Array, " sizes"], hits: Sequence[Hit]
) -> Float[Array, " entries"]:
    """`vector` under faults. Those on one entry act in their order, so a gain also scales a bias before it."""
    if not hits:
        return vector
    if len(vector) <= LONGEST_TAKEN_APART:
        entries = [vector[i] for i in range(len(vector))]
        for hit in hits:
            entries[hit.place] = hit.kind.apply(entries[hit.place], sizes[hit.number])
        return jnp.stack(entries)
    # An entry without a fault reads a size of zero from the end.
    padded = jnp.concatenate([sizes, jnp.zeros(1, sizes.dtype)])
    for kind, group in _simultaneous(hits):
        numbers = np.full(len(vector), len(sizes))
        numbers[[hit.place for hit in group]] = [hit.number for hit in group]
        vector = kind.apply(vector, padded[numbers])
    return vector


def _simultaneous(hits: Sequence[Hit]) -> list[tuple[FaultKind, list[Hit]]]:
    """Groups of one kind on distinct entries: those of every entry's first fault, then of its second, and so on."""
    earlier: Counter[int] = Counter()
    groups: dict[tuple[int, FaultKind], list[Hit]] = {}
    for hit in hits:
        groups.setdefault((earlier[hit.place], hit.kind), []).append(hit)
        earlier[hit.place] += 1
    in_turn = sorted(groups, key=lambda key: key[0])
    return [(kind, groups[turn, kind]) for turn, kind in in_turn]
