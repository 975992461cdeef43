"""The options of every command that reads a log."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxfdd.errors import InputError
from jaxfdd.io.reading.headers import TIME_UNITS

# By their names in `read_log`.
_OPTIONS = {
    "columns": Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="NAME=HEADER",
            help="The column or channel of a signal, or of the time: its name, its number from 1, or none. Repeatable.",
        ),
    ],
    "where": Annotated[
        list[str] | None, typer.Option(metavar="HEADER=VALUE", help="Read only these rows: one device's. Repeatable.")
    ],
    "decimal": Annotated[str | None, typer.Option(metavar=".|,", help="The decimal sign, where the log leaves doubt.")],
    "missing": Annotated[list[str] | None, typer.Option(metavar="VALUE", help="A value that marks a gap. Repeatable.")],
    "time_unit": Annotated[
        str | None, typer.Option(metavar="|".join(TIME_UNITS), help="What a numeric time column counts in.")
    ],
    "timezone": Annotated[str | None, typer.Option(metavar="ZONE", help="The zone of stamps across a clock change.")],
    "day_first": Annotated[bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2026.")],
    "encoding": Annotated[str | None, typer.Option(metavar="NAME", help="The log's code page, such as cp1251.")],
    "sheet": Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Which sheet of a workbook, file of a .zip, or group of channels."),
    ],
}


def reads_logs(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these options. Its argument `reading` gets those that were set, as `read_log` takes them."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        reading = {name: value for name in _OPTIONS if (value := arguments.pop(name)) is not None}
        reading["columns"] = dict(_pairs(reading.get("columns", []), "--column needs NAME=HEADER, as in h1='Level 1'"))
        wanted = _pairs(reading.get("where", []), "--where needs HEADER=VALUE, as in device=A")
        reading["where"] = {header: [value for own, value in wanted if own == header] for header, _ in wanted}
        command(reading=reading, **arguments)

    # Typer makes a command's options from its signature.
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "reading"]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _OPTIONS.items()
    ]
    with_options.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    return with_options


def _pairs(settings: list[str], usage: str) -> list[tuple[str, str]]:
    pairs = [setting.partition("=") for setting in settings]
    for name, sign, header in pairs:
        if not (name and sign and header):
            raise InputError(f"{usage}, not {name + sign + header!r}.")
    return [(name.strip(), header) for name, _, header in pairs]
