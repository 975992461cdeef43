"""Remembering a block's arrays between rows. Finding them anew takes a third of a live step."""

import operator
import weakref
from typing import Any, NamedTuple

import jax


class _Flat(NamedTuple):
    leaves: list[Any]
    structure: Any
    containers: list[Any]  # Its dicts and lists: the only parts of a module that can be changed in place.
    contents: list[Any]


_known: dict[int, _Flat] = {}


def flattened(module: Any) -> tuple[list[Any], Any]:
    """`jax.tree.flatten(module)`, remembered for as long as the module lives and holds the same things."""
    flat = _known.get(id(module))
    if flat is None:
        weakref.finalize(module, _known.pop, id(module), None)
    elif len(now := _contents(flat.containers)) == len(flat.contents) and all(map(operator.is_, now, flat.contents)):
        return flat.leaves, flat.structure
    containers = _containers(module)
    flat = _known[id(module)] = _Flat(*jax.tree.flatten(module), containers, _contents(containers))
    return flat.leaves, flat.structure


def _containers(tree: Any) -> list[Any]:
    def is_container(node: Any) -> bool:
        return isinstance(node, dict | list)

    outer = list(filter(is_container, jax.tree.leaves(tree, is_leaf=is_container)))
    return outer + (_containers(tuple(_contents(outer))) if outer else [])


def _contents(containers: list[Any]) -> list[Any]:
    return [item for own in containers for item in (own.values() if isinstance(own, dict) else own)]
