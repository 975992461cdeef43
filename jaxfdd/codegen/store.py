"""Compiled code on disk, under a name that stands for all that it depends on.

A later process finds it there without tracing, if every static part of the arguments is known by its value.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import json
import os
import sys
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfdd.codegen.machine import host
from jaxfdd.errors import InputError
from jaxfdd.files import replacing
from jaxfdd.numerics import frozen

FORMAT, VERSION = "jaxfdd-kernel", 1
_PACKAGE = __name__.partition(".")[0]
_CONTAINERS = {"tuple": tuple, "list": list, "dict": dict}
_JAX_SETTINGS = ("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable", "jax_random_seed_offset")
_default_folder: Path | None = None


class Opaque(Exception):
    """Something cannot be told from its like in another process, as a user's own class cannot."""


def use_by_default(place: Path) -> None:
    """Keep code in `place`, unless the environment variable JAXFDD_CACHE names another."""
    global _default_folder
    _default_folder = place


def folder() -> Path | None:
    """Where code is kept, if anywhere."""
    return Path(named) if (named := os.environ.get("JAXFDD_CACHE")) else _default_folder


def name_of(*parts: Any) -> str:
    """The name of the code that `parts` give on this machine, with these libraries and settings."""
    settings = [str(getattr(jax.config, name, None)) for name in _JAX_SETTINGS]
    return hashlib.sha256(_described((VERSION, _source(), _libraries(), settings, host(), parts)).encode()).hexdigest()


@functools.cache
def _libraries() -> list[str]:
    try:
        return [importlib.metadata.version(name) for name in ("jax", "diffrax", "equinox", "numpy", "scipy")]
    except importlib.metadata.PackageNotFoundError as error:
        raise Opaque("a library's version") from error


@functools.cache
def _source() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not files:
        raise Opaque("the package's source")
    return hashlib.sha256(b"\0".join(map(Path.read_bytes, files))).digest()


def _described(value: Any) -> str:
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes) or isinstance(value, np.dtype | np.generic):
        return repr(value)
    if kind is jax.tree_util.PyTreeDef:
        return _described((value.node_data(), value.children()))
    if isinstance(value, type | types.FunctionType):
        return _own_name(value)
    if isinstance(value, tuple | list):
        return f"{_own_name(kind)}({','.join(map(_described, value))})"
    if isinstance(value, enum.Enum):
        return f"{_own_name(kind)}.{value.name}"
    if isinstance(value, frozen.FrozenProgram) and (text := value.lasting_text()):
        return text
    if dataclasses.is_dataclass(value):
        return _described((kind, *(getattr(value, field.name) for field in dataclasses.fields(value))))
    # Equinox marks a field that is not set with an object of its own. A key's type is no NumPy type.
    if (kind.__module__.startswith("equinox") and repr(value) == "Missing") or kind.__name__ == "KeyTy":
        return repr(value)
    raise Opaque(kind.__name__)


def _own_name(code: Any) -> str:
    if code.__module__.partition(".")[0] not in (_PACKAGE, "builtins") or "<" in code.__qualname__:
        raise Opaque(code.__qualname__)
    return f"{code.__module__}:{code.__qualname__}"


def written_out(shapes: Any) -> Any:
    """A tree of shapes as JSON."""
    if shapes is None:
        return None
    if isinstance(shapes, jax.ShapeDtypeStruct):
        return {"shape": shapes.shape, "dtype": str(shapes.dtype)}
    if type(shapes) is dict and all(type(key) is str for key in shapes):
        return {"kind": "dict", "parts": [written_out(part) for part in shapes.values()], "keys": list(shapes)}
    if not isinstance(shapes, tuple | list):
        raise Opaque(type(shapes).__name__)
    return {"kind": _own_name(type(shapes)).removeprefix("builtins:"), "parts": list(map(written_out, shapes))}


def read_back(written: Any) -> Any:
    """The tree of shapes that was `written_out`."""
    if written is None:
        return None
    if "shape" in written:
        dtype = jax.random.key(0).dtype if written["dtype"].startswith("key") else np.dtype(written["dtype"])
        return jax.ShapeDtypeStruct(written["shape"], dtype)
    parts = list(map(read_back, written["parts"]))
    if written["kind"] in _CONTAINERS:
        return _CONTAINERS[written["kind"]](zip(written["keys"], parts, strict=True) if "keys" in written else parts)
    module, _, name = written["kind"].partition(":")
    return getattr(sys.modules[module], name)._make(parts)


def save(name: str, facts: dict[str, Any], code: bytes) -> None:
    """Keep `code`, if there is a folder and it can be written."""
    if (place := folder()) is not None:
        content = json.dumps({"format": FORMAT, "version": VERSION, **facts}).encode() + b"\n" + code
        with contextlib.suppress(OSError, InputError):
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
            with replacing(place / f"{name}.kernel", binary=True) as stream:
                stream.write(_checksum(name, content) + b"\n" + content)


def load(name: str) -> tuple[dict[str, Any], bytes] | None:
    """The facts and the code that were saved. A damaged entry counts as none, and so is soon written anew."""
    if (place := folder()) is None:
        return None
    try:
        checksum, _, content = (place / f"{name}.kernel").read_bytes().partition(b"\n")
    except OSError:
        return None
    facts, _, code = content.partition(b"\n")
    return (json.loads(facts), code) if checksum == _checksum(name, content) else None


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).hexdigest().encode()
