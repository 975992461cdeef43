"""Checks on a user's subclass of a public base, for mistakes that JAX would hide or describe in its own terms."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxfdd.errors import InputError


def overrides(module: eqx.Module, base: type, method: str) -> bool:
    """Whether `module` has another `method` than `base` has."""
    return inspect.getattr_static(type(module), method) is not inspect.getattr_static(base, method)


def require_numeric_fields(module: eqx.Module) -> None:
    """Refuse text or a function in a field that is not static, since compiled code takes those fields as arrays."""
    for name, leaves in _own_leaves(module):
        if any(isinstance(leaf, str) or callable(leaf) for leaf in leaves):
            raise InputError(
                f"{type(module).__name__}.{name} is not made of numbers. "
                f"Declare it as {name}: ... = equinox.field(static=True)."
            )


def field_sized_by(module: eqx.Module, length: int) -> str | None:
    """The first field, of those that are no module, which holds floats along an axis of this `length`."""
    for name, leaves in _own_leaves(module):
        if any(eqx.is_inexact_array(leaf) and length in leaf.shape for leaf in leaves):
            return name
    return None


def _own_leaves(module: eqx.Module) -> Iterator[tuple[str, list[Any]]]:
    """The name and the leaves of each field that is neither static nor a module."""
    for field in dataclasses.fields(module):
        value = getattr(module, field.name, None)
        if not (field.metadata.get("static") or isinstance(value, eqx.Module)):
            yield field.name, jax.tree.leaves(value)


def require_same_form(before: PyTree[Array], after: PyTree[Array], module: eqx.Module, hook: str, what: str) -> None:
    """Refuse a `hook` that changes the shapes of what it carries, or turns whole numbers in it into fractions."""
    method, (old, new) = f"{type(module).__name__}.{hook}", (jax.tree.map(jnp.shape, each) for each in (before, after))
    if old != new:
        raise InputError(f"{method} must keep the {what}'s shapes {old}, but gave {new}.")
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    if any(is_float(last) and not is_float(first) for first, last in pairs):
        raise InputError(f"{method} gave floats where the {what} began with whole numbers. Begin with 0.0, not 0.")


def is_float(leaf: Array) -> bool:
    """Whether a leaf holds floating-point numbers, and not counts, flags or a random key."""
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)
