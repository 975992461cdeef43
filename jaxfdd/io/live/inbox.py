"""Messages for a live watch: a JSON file for each, in a folder beside its state.

The sender only adds files, and the watch only removes them, so neither needs a lock. The watch removes one after it has
saved its state with the `Answer` to it. So a kill at any moment neither loses a message nor lets it act twice.
"""

import contextlib
import json
import os
import time
import uuid
from collections.abc import Container, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxfdd.display import printable
from jaxfdd.errors import InputError
from jaxfdd.files import write_json
from jaxfdd.io.reading.tables import warn

FORMAT, VERSION = "jaxfdd-message", 1
REPAIRED, NORMAL = "repaired", "normal"
_MOST_BYTES = 1 << 20


class Message(NamedTuple):
    """That these `faults` are `REPAIRED` or `NORMAL`. Without any, it is about all."""

    says: str
    faults: tuple[str, ...]


class Answer(NamedTuple):
    """What a watch has done with the message in the file of this `name`."""

    name: str
    text: str
    refused: bool


class Inbox:
    """The messages for the watch that saves its state at `state`."""

    def __init__(self, state: Path) -> None:
        state = state.resolve()
        self.folder = state.with_name(f"{state.name}.inbox")
        self._warned: set[str] = set()

    def leave(self, message: Message) -> str:
        """Add a message, atomically. Returns its name, which sorts after those of earlier ones."""
        name = f"{time.time_ns():020}-{uuid.uuid4().hex[:8]}.json"
        write_json(self.folder / name, {"format": FORMAT, "version": VERSION, **message._asdict()})
        return name

    def names(self) -> list[str]:
        """Those of the messages that are there, oldest first."""
        try:
            # A watch asks at every row, and this takes a few microseconds.
            return sorted(name for name in os.listdir(self.folder) if name.endswith(".json"))  # noqa: PTH208
        except FileNotFoundError:
            return []
        except OSError as error:
            self._warn_once(f"Cannot read {self.folder}: {error.strerror}. The watch gets no messages until it can.")
            return []

    def waiting(self, answered: Container[str]) -> Iterator[tuple[str, Message]]:
        """The messages that have not been `answered`, with their names. One that cannot be used is left alone."""
        for name in self.names():
            if name in answered:
                continue
            try:
                message = _read(self.folder / name)
            except InputError as error:
                self._warn_once(f"{error} The watch goes on without it. Delete it, and tell the watch again.")
            else:
                yield name, message

    def remove(self, name: str) -> None:
        """If that fails, its answer keeps the message from acting again."""
        with contextlib.suppress(OSError):
            (self.folder / name).unlink()

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            warn(printable(text))


def _read(path: Path) -> Message:
    try:
        with path.open("rb") as stream:
            content = json.loads(stream.read(_MOST_BYTES))
    except OSError as error:
        raise InputError(f"Cannot read the message {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise InputError(f"The message {path} is damaged: it is not JSON.") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not a message from jaxfdd tell.")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"The message {path} has format version {version}, but this jaxfdd reads up to {VERSION}.")
    says = content.get("says")
    faults = content.get("faults")
    has_names = isinstance(faults, list) and all(isinstance(name, str) for name in faults)
    if version != VERSION or says not in (REPAIRED, NORMAL) or not has_names:
        raise InputError(f"The message {path} is damaged: it does not say what is repaired or normal.")
    return Message(content["says"], tuple(content["faults"]))
