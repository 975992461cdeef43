"""Which tool a system is from. A tool is imported only once one of its models is given."""

import importlib
import os
from collections.abc import Callable, Mapping
from typing import Any

from jaxfdd.errors import InputError
from jaxfdd.model.imported.declaration import Model

Reader = Callable[[Any, dict[str, Any]], Model]
"""From a system and the settings of `from_system`, which it may put into a plainer form."""


def reader_for(system: Any) -> Reader | None:
    """The reader of a nonlinear system, or None for what can only be a linear one."""
    if isinstance(system, str | os.PathLike) and str(system).lower().endswith(".fmu"):
        return _reader("fmus", "fmpy", "fmu")
    if hasattr(system, "updfcn") and not hasattr(system, "A"):
        return _reader("control_systems", "control", "control")
    parts = list(system.values()) + list(system) if isinstance(system, Mapping) else system
    parts = parts if isinstance(parts, list | tuple) else [parts]
    if any(_is_from("casadi", part) and type(part).__name__ != "DM" for part in parts):
        return _reader("casadi_functions", "casadi", "casadi")
    if any(_is_from("sympy", part) and not _is_sympy_numbers(part) for part in parts):
        return _reader("sympy_equations", "sympy", "sympy")
    return None


def _is_from(tool: str, thing: object) -> bool:
    return any(str(kind.__module__).partition(".")[0] == tool for kind in type(thing).__mro__)


def _is_sympy_numbers(thing: Any) -> bool:
    """Whether it is a number, a matrix of numbers, or a state-space system of such matrices."""
    return not getattr(thing, "free_symbols", True)


def _reader(module: str, tool: str, extra: str) -> Reader:
    try:
        importlib.import_module(tool)
    except ImportError as error:
        raise InputError(
            f'This system needs {tool} ({error}). Install it with: pip install "jaxfdd[{extra}]"'
        ) from None
    return importlib.import_module(f"{__package__}.{module}").read
