"""Results laid out for a terminal. Names from users are never read as markup."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxfdd.io.wording import Grid


def say(text: str = "") -> None:
    """Print a line of plain text."""
    Console(soft_wrap=True).print(Text(text))


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], *, numeric: bool = True) -> None:
    """Print a table whole: a narrow terminal may wrap it, but no figure is cut."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for i, label in enumerate(header):
        table.add_column(Text(label), justify="right" if i and numeric else "left")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    if title:
        say(f"\n{title}")
    Console(width=10_000).print(table)


def show(lines: Sequence[str], tables: Mapping[str, Grid] | None = None) -> None:
    """Print a verdict, its particulars beneath it, and some tables."""
    say("\n  ".join(lines))
    for caption, grid in (tables or {}).items():
        show_table(caption, *grid)
