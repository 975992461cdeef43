"""Writing files so that a crash or a full disk never leaves half of one."""

import contextlib
import json
import os
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jaxfdd.errors import InputError

# The seconds between attempts to replace a file that is open. They add up to about one.
_PAUSES = (0.001, 0.004, 0.015, 0.06, 0.25, 0.7) if sys.platform == "win32" else ()


def check_writable(path: Path) -> None:
    """Refuse a file that plainly cannot be written, before any long work is done for it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    existing = next(folder for folder in path.absolute().parents if folder.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write {path}: {existing} is not a folder that you may write in.")


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], *, binary: bool = False) -> Iterator[IO[Any]]:
    """A file that takes the place of `path` once it is complete. Missing folders are made."""
    path = Path(path)
    check_writable(path)
    kind: str = "b" if binary else "t"
    text: dict[str, Any] = {} if binary else {"encoding": "utf-8", "newline": ""}
    if path.exists() and not path.is_file():  # A pipe or a device, such as /dev/stdout, must not be replaced.
        with path.open("w" + kind, **text) as stream:
            yield stream
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("x" + kind, **text) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        _put_in_place(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _put_in_place(draft: Path, path: Path) -> None:
    """Windows replaces no file while it is read, as it is for a moment by `jaxfdd tell` or a virus scanner."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(pause)
    draft.replace(path)


def to_json(data: object) -> str:
    """Strict JSON: a number that is not finite is a bug here, not something for the reader to trip over."""
    return json.dumps(data, indent=2, allow_nan=False)


def write_json(path: str | os.PathLike[str], data: object) -> None:
    """Write `data` as JSON, atomically."""
    with replacing(path) as stream:
        stream.write(to_json(data) + "\n")


def spreadsheet_text(text: str) -> str:
    """`text` for a CSV cell, marked so that no spreadsheet takes it for a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
