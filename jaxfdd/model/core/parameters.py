"""Parameters that are more than an array: a table, a network, or any other pytree."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import KeyPath, Partial
from jaxtyping import PyTree

from jaxfdd.errors import InputError
from jaxfdd.model import checks


@jax.tree_util.register_static
class _Text(str):
    """Text that JAX takes for part of a pytree's structure."""


@jax.tree_util.register_static
class _Count(int):
    """The same for a whole number or a flag."""


def checked_parameter(name: str, value: object) -> PyTree[Array]:
    """A parameter as a plant holds it. In a pytree, only arrays stay leaves, so that it can pass through `jit`."""
    what = f"The parameter {name!r}"
    if not is_structured(value):
        return checks.stored(checks.finite(value, what))

    def leaf(part: object) -> object:
        if isinstance(part, str | int):
            return _Text(part) if isinstance(part, str) else _Count(part)
        if callable(part):
            return Partial(part)
        if not hasattr(part, "dtype") and not isinstance(part, float):
            raise InputError(f"{what} holds {part!r:.60}, which is no array, number, text or function.")
        if eqx.is_array(part) and not eqx.is_inexact_array(part):
            return part if checks.is_traced(part) else jax.device_put(part)
        return checks.stored(checks.finite(part, what))

    return jax.tree.map(leaf, jax.tree.map(_whole, value, is_leaf=_is_numbers))


def is_structured(value: object) -> bool:
    """Whether `value` is a pytree that no single array stands for."""
    if isinstance(value, list | tuple):
        return not _is_numbers(value) and bool(value)
    return value is not None and (isinstance(value, Mapping) or not jax.tree_util.all_leaves([value]))


def entry_name(name: str, entry: tuple[int, ...]) -> str:
    """Such as "A[0,1]", or the bare name of a scalar."""
    return f"{name}[{','.join(map(str, entry))}]" if entry else name


def _is_numbers(node: Any) -> bool:
    """Whether `node` is a list or a plain tuple of numbers, or of arrays of one shape."""
    if type(node) not in (list, tuple) or not node or any(map(is_structured, node)):
        return False
    numeric = all(not callable(part) and not isinstance(part, str) for part in node)
    return numeric and len({np.shape(part) for part in node}) == 1


def _whole(node: object) -> object:
    """Within a pytree, a list of plain numbers is an array. Lists of arrays stay, since a module may index them."""
    plain = type(node) is list and not any(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(node))
    return np.asarray(node, float) if plain else node


def as_plain_data(value: PyTree[Array]) -> object:
    """A parameter for JSON: nested lists, or for a pytree those of each array, by its path."""
    if not is_structured(value):
        return np.asarray(value).tolist()
    return {_path(path): np.asarray(leaf).tolist() for path, leaf in jax.tree.leaves_with_path(value)}


def from_plain_data(name: str, stored: object, like: PyTree[Array]) -> PyTree:
    """The inverse. Only numbers are stored, so the structure is that of the plant's own parameter, `like`."""
    if not is_structured(like):
        return stored
    shapes = {_path(path): leaf.shape for path, leaf in jax.tree.leaves_with_path(like)}
    what = f"The parameter {name!r}"
    arrays = {path: checks.finite(value, what) for path, value in checks.by_name(stored, what).items()}
    if differing := [path for path in shapes | arrays if path not in arrays or shapes.get(path) != arrays[path].shape]:
        raise InputError(f"{what} is built differently, at {differing[0]}. Declare it as it was, or tune again.")
    return jax.tree.map_with_path(lambda path, leaf: arrays[_path(path)].astype(leaf.dtype), like)


def _path(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
