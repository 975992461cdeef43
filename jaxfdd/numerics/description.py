"""The description of a pytree, by which two things are told to be the same in another process.

One walk goes through every field, static or not, so that none can be missed. It is written out in two ways:

exact_text   for compiled code. Every bit counts, and it holds for one source of the package.
describe     for stored files. It outlasts rounding, an upgrade of JAX, and code that moves to another module.

A traced function is known by its digest, from `digests.py`.
"""

import dataclasses
import enum
import hashlib
import inspect
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from jaxfdd.numerics.digests import array_text, own_numbers
from jaxfdd.numerics.frozen import FrozenProgram, frozen_parts

_PACKAGE = __name__.partition(".")[0]
_MOST_NUMBERS_SHOWN = 4

Entries = dict[str, Any]
"""Plain data for each path in a pytree, such as "plant.faults[0].size"."""
Call = tuple[Callable[..., PyTree], tuple[PyTree, ...]]
"""A function whose code is frozen, and its arguments at some points, which are on their first axis."""


class Opaque(Exception):
    """Something cannot be told from its like in another process, as a user's own class cannot."""


class Description(NamedTuple):
    """What is known of a pytree."""

    entries: Entries
    unseen: set[str]  # The paths of code that the entries only name, such as a user's own class.


@dataclasses.dataclass(frozen=True)
class Sampled:
    """Functions that are to be known by their values too, since another JAX traces them differently."""

    calls: Sequence[Call]


@dataclasses.dataclass(frozen=True)
class Arguments:
    """An object of some `kind`, as the `values` that would make it."""

    kind: type
    values: dict[str, Any]


def arguments_of(node: object, kind: type, **stand_ins: Any) -> Arguments:
    """Each argument of `kind`, from the attribute of that name unless it has a stand-in. So none can be missed."""
    attributes = {name: getattr(node, name) for name in _signature(kind) if name not in stand_ins}
    return Arguments(kind, attributes | stand_ins)


def _signature(kind: Any) -> dict[str, Any]:
    """The default of each argument of a class."""
    _, *arguments = inspect.signature(kind.__init__).parameters.values()
    return {argument.name: argument.default for argument in arguments}


def _parts(node: Any) -> list[tuple[Any, Any]] | None:
    """The key and the value of each part of `node`, or None if it has no parts."""
    if isinstance(node, type):
        return None
    if isinstance(node, PyTreeDef):
        return [("node", node.node_data()), ("children", node.children())]
    if isinstance(node, Arguments):
        return list(node.values.items())
    if dataclasses.is_dataclass(node):
        return [(field.name, getattr(node, field.name, None)) for field in dataclasses.fields(node)]
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return list(zip(node._fields, node, strict=True))
    if isinstance(node, tuple | list):
        return list(enumerate(node))
    if hasattr(node, "items") and hasattr(node, "keys"):  # A frame's labels count as a dict's do.
        return list(node.items())
    return None


def is_own(code: Any) -> bool:
    """Whether a class or a function is the package's or Python's, so that its name stands for its code."""
    return code.__module__.partition(".")[0] in (_PACKAGE, "builtins") and "<" not in code.__qualname__


def exact_text(node: Any) -> str:
    """A text that stands for `node` and for nothing else. Raises `Opaque` if there is none."""
    kind = type(node)
    if node is None or kind in (bool, int, float, str, bytes) or isinstance(node, np.dtype | np.generic):
        return repr(node)
    if isinstance(node, type | types.FunctionType):
        if not is_own(node):
            raise Opaque(node.__qualname__)
        return f"{node.__module__}:{node.__qualname__}"
    if isinstance(node, enum.Enum):
        return f"{exact_text(kind)}.{node.name}"
    if kind is np.ndarray and not node.dtype.hasobject:
        return array_text(node)
    if isinstance(node, FrozenProgram) and not node.trace.code and node.trace.precision == jnp.result_type(float):
        return f"{node.trace.text} {node.signature} {node.scales}"
    # Equinox marks a field that is not set with an object of its own. A key's type is no NumPy type.
    if (kind.__module__.startswith("equinox") and repr(node) == "Missing") or kind.__name__ == "KeyTy":
        return repr(node)
    if (parts := _parts(node)) is None:
        raise Opaque(kind.__name__)
    name = "" if kind is PyTreeDef else exact_text(kind)
    return f"{name}({','.join(f'{exact_text(key)}={exact_text(part)}' for key, part in parts)})"


def describe(tree: PyTree, view: Callable[[Any], Any] = lambda node: node) -> Description:
    """The lasting description of `tree`. Each node is taken as `view` gives it.

    None, an empty container and the default of one of the package's arguments get no entry. So a later release can
    add an argument, and still know the files of this one.
    """
    unseen: set[str] = set()

    def entries(node: Any, path: str) -> Entries:
        node = view(node)
        if node is None:
            return {}
        if isinstance(node, Description):
            unseen.update(path + "." + inner for inner in node.unseen)
            return {f"{path}.{inner}".removesuffix("."): entry for inner, entry in node.entries.items()}
        if (entry := _entry(node)) is not None:
            return {path: entry}
        code = _code(node)
        parts = _parts(node)
        if not is_own(code) or (parts is None and code is not node):
            unseen.add(path)
        if parts is None:
            # It may still be a pytree of a kind that only JAX can open, as a partial function is.
            arrays = [leaf for leaf in jax.tree.leaves(node) if leaf is not node]
            return {path: code.__name__} | entries(arrays, f"{path}.leaves")
        found = {}
        defaults = {}
        if dataclasses.is_dataclass(node):
            found[path] = code.__name__
            defaults = _defaults(code)
        for key, part in parts:
            place = _joined(path, key)
            given = entries(part, place)
            if given != entries(defaults.get(key), place):
                found |= given or {place: "None"}
        return found

    return Description(entries(tree, ""), unseen)


def _code(node: Any) -> Any:
    if isinstance(node, Arguments):
        return node.kind
    return node if isinstance(node, type | types.FunctionType) else type(node)


def _defaults(kind: type) -> dict[str, Any]:
    """Those of a user's class do not count, since nothing else would show that they have changed."""
    if not is_own(kind):
        return {}
    return {name: default for name, default in _signature(kind).items() if isinstance(default, int | float | str)}


def _joined(path: str, key: Any) -> str:
    if isinstance(key, str) and key.isidentifier():
        return f"{path}.{key}".removeprefix(".")
    return f"{path}[{_entry(key)}]"


def _entry(node: Any) -> Any:
    """Plain data for a text, some numbers or some functions. None for anything else."""
    if isinstance(node, Sampled):
        return sampled(node.calls)
    if isinstance(node, enum.Enum):
        return node.name
    if isinstance(node, str):
        return node
    if isinstance(node, jax.Array) and jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key):
        node = jax.random.key_data(node)
    if _is_numeric(node) and np.asarray(node).dtype.kind in "biuf":
        return _numbers(np.asarray(node))
    if type(node) in (tuple, list) and node and all(isinstance(each, str) for each in node):
        return list(node)
    return None


def _is_numeric(node: Any) -> bool:
    if type(node) in (tuple, list):
        return bool(node) and all(isinstance(each, int | float | np.generic) for each in node)
    return isinstance(node, int | float | np.generic | np.ndarray | jax.Array)


def significant_digits() -> int:
    """How many digits of a number count. Not all do, because another machine may round a derived one differently."""
    return 6 if jnp.result_type(float) == np.float32 else 10


def _numbers(array: np.ndarray) -> str:
    digits = significant_digits()
    if array.ndim <= 1 and array.size <= _MOST_NUMBERS_SHOWN:
        form = f".{digits}g" if array.dtype.kind == "f" else "d"
        text = ", ".join(format(value, form) for value in array.ravel().tolist())
        return f"[{text}]" if array.ndim else text
    # Rounded in binary, since a recording has too many numbers to print.
    mantissa, exponent = np.frexp(array.astype(float))
    bits = round(digits * np.log2(10))
    rounded = np.ldexp(np.round(np.ldexp(mantissa, bits)), exponent - bits)
    # Neither the sign of a zero nor the bits of a NaN may matter.
    canonical = np.where(np.isnan(rounded), np.nan, rounded + 0.0).astype("<f8")
    return f"#{list(array.shape)}{hashlib.sha256(canonical.tobytes()).hexdigest()}"


def is_digest(entry: Any) -> bool:
    """Whether an entry stands for more than it shows, and so means nothing to a reader."""
    return isinstance(entry, dict) or str(entry).startswith("#")


def sampled(calls: Sequence[Call]) -> dict[str, Any]:
    """What functions trace to, the numbers that are written in them, and their values."""
    results = jax.tree.leaves([_values(function, arguments) for function, arguments in calls])
    values = np.concatenate([np.asarray(leaf, float).ravel() for leaf in results])
    entry = {"jax": jax.__version__, "traced": None, "values": np.nan_to_num(values, posinf=0, neginf=0).tolist()}
    traces = [part.trace for part in frozen_parts([function for function, _ in calls])]
    if all(trace.text for trace in traces):
        entry["traced"] = hashed(" ".join(trace.text for trace in traces))
        entry["constants"] = _constants([each for trace in traces for each in own_numbers(trace.program)])
    return entry


@jax.jit
def _values(function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> PyTree:
    return jax.vmap(lambda *given: function(*given))(*arguments)


def _constants(written: list[Float[np.ndarray, "..."]]) -> str:
    # Zeros and ones are left to JAX, which adds and drops them from version to version.
    numbers = np.unique(np.concatenate([[0, 1], *(np.abs(each).ravel() for each in written)]))
    return hashed(" ".join(f"{number:.10g}" for number in numbers[np.isfinite(numbers)]))


def first_difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """The first path at which two descriptions' entries differ, or None."""
    for path in {**new, **old}:
        before = old.get(path)
        now = new.get(path)
        if isinstance(before, dict) and isinstance(now, dict) and "values" in now:
            if not _same_functions(before, now):
                return path
        elif before != now:
            return path
    return None


def _same_functions(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Another JAX traces the same code differently, and a callback shows only in values."""
    if old["jax"] == new["jax"] and old["traced"] and new["traced"] and old["traced"] != new["traced"]:
        return False
    if "constants" in old and "constants" in new and old["constants"] != new["constants"]:
        return False
    tolerance = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5
    return len(old["values"]) == len(new["values"]) and np.allclose(old["values"], new["values"], tolerance, 0)


def hashed(text: str) -> str:
    """A digest that is the same in every process."""
    return hashlib.sha256(text.encode()).hexdigest()
