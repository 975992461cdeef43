"""Showing on standard error how far a long piece of work has come."""

import contextlib
from collections.abc import Callable, Iterator

from jaxfdd.display import printable

Say = Callable[[str], None]
"""Shows what is being done."""


@contextlib.contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """A function to call with a number of runs whenever so many more are done."""
    if not shown:
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Compiling", total=total)
        yield lambda done: bar.update(task, advance=done, description="Running")


@contextlib.contextmanager
def status_line(shown: bool) -> Iterator[Say]:
    """A function that says what is being done. A terminal shows only the latest line; a file gets them all."""
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.text import Text

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield lambda text: console.print(Text(printable(text)), soft_wrap=True)
        return
    with console.status("") as status:
        yield lambda text: status.update(Text(printable(text)))
