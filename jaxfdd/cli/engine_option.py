"""The option that chooses between generated code and JAX."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxfdd.codegen import engines

_OPTION = Annotated[
    str | None, typer.Option(metavar="|".join(engines.NAMES), help="Choose what runs the work, and tell what did.")
]


def chooses_engine(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command --engine."""

    @functools.wraps(command)
    def with_option(engine: str | None = None, **arguments: Any) -> None:
        with engines.engine(engine) as ran:
            command(**arguments)
        for work in ran if engine else ():
            print(f"Engine for {work}.", file=sys.stderr)

    added = inspect.Parameter("engine", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_OPTION)
    with_option.__signature__ = inspect.Signature([*inspect.signature(command).parameters.values(), added])  # type: ignore[attr-defined]
    return with_option
