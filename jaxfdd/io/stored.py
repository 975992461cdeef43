"""Opening a JSON file that carries its format and version."""

import json
import os
from pathlib import Path
from typing import Any

from jaxfdd.errors import InputError

JsonObject = dict[str, Any]
"""What a stored file holds, or a part of it. Its values have yet to be checked."""


def read_stored(path: str | os.PathLike[str], format: str, newest: int, what: str, command: str) -> JsonObject:
    """The file's contents, if it has that `format` and is no newer than this code. `command` makes `what` it holds."""
    try:
        stored = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Make it again with `{command}`.") from None
    if not isinstance(stored, dict) or stored.get("format") != format:
        raise InputError(f"{path} is not {what}. Make one with `{command}`.")
    if isinstance(version := stored.get("version"), int) and version > newest:
        raise InputError(f"{path} has format version {version}, but this jaxfdd reads up to {newest}. Upgrade jaxfdd.")
    return stored
