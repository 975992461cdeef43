"""Passing on what a library only logs, such as that a file is cut short or that a channel is left unscaled."""

import contextlib
import logging
from collections.abc import Iterator

from jaxfdd.io.reading.tables import listed, warn


@contextlib.contextmanager
def complaints_to(handler: logging.Handler, source: str) -> Iterator[list[str]]:
    """What `handler` would print meanwhile. It becomes one warning, unless the reading fails anyway."""
    complaints: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    handler.addFilter(note)
    try:
        yield complaints
    finally:
        handler.removeFilter(note)
    if complaints:
        warn(f"{source} may be damaged, or not read in full: {listed(dict.fromkeys(complaints))}.")
