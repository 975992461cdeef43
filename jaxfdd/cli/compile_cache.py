"""The caches of compiled code on disk, which let a command start sooner the second time."""

import contextlib
import os
import re
from pathlib import Path

import jax

from jaxfdd.codegen import store

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def keep_compiled_code() -> None:
    """Use the user's cache folder, unless another is set or it cannot be written."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = _own_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        store.use_by_default(folder)
        if _folder_in_use() is None and os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def heal(warning: str) -> bool:
    """If `warning` tells of a damaged entry in that folder, remove it, so that JAX writes it anew. Whether it did."""
    if found := _UNREADABLE.match(warning):
        with contextlib.suppress(OSError, RuntimeError):
            if _folder_in_use() == str(_own_folder()):
                # The warning names only the function, so its sound entries go too.
                entries = list(_own_folder().glob(f"{found[1]}-*-cache"))
                for entry in entries:
                    entry.unlink(missing_ok=True)
                return bool(entries)
    return False


def _own_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxfdd"


def _folder_in_use() -> str | None:
    return getattr(jax.config, "jax_compilation_cache_dir", None)
