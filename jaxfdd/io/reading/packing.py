"""Unpacking compressed bytes as they come. Files and live streams share this."""

import bz2
import contextlib
import gzip
import io
import itertools
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

from jaxfdd.errors import InputError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

CHUNK = 1 << 18


def _open_zstandard(file: io.RawIOBase) -> io.BufferedIOBase:
    import pyarrow

    return pyarrow.CompressedInputStream(pyarrow.PythonFile(file, "r"), "zstd")


_OPENERS: dict[bytes, Callable[..., io.BufferedIOBase]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_OPENERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_OPENERS |= dict.fromkeys((b"\x28\xb5\x2f\xfd", b"P*M\x18"), _open_zstandard)  # The second is the parallel packer's.
_LONGEST_MARK = max(map(len, _OPENERS))
# zipfile refuses a password with a RuntimeError, and an unknown method with a subclass of it.
_DAMAGE = (EOFError, OSError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def peeked(chunks: Iterable[bytes], count: int = _LONGEST_MARK) -> tuple[bytes, Iterator[bytes]]:
    """At least `count` of the first bytes, if there are so many, and then all of them."""
    chunks, start = iter(chunks), b""
    while len(start) < count and (chunk := next(chunks, None)) is not None:
        start += chunk
    return start, itertools.chain([start], chunks)


def is_compressed(start: bytes) -> bool:
    """Whether the first bytes are those of gzip, bzip2, xz or Zstandard."""
    return start.startswith(tuple(_OPENERS))


def unpacked(chunks: Iterable[bytes], source: str) -> Iterator[bytes]:
    """The bytes themselves or, if they are compressed, what they hold."""
    start, chunks = peeked(chunks)
    if not is_compressed(start):
        yield from chunks
        return
    opener = next(opener for mark, opener in _OPENERS.items() if start.startswith(mark))
    with intact(source), opener(_AsFile(chunks)) as stream:
        yield from iter(lambda: stream.read1(CHUNK), b"")


@contextlib.contextmanager
def intact(source: str) -> Iterator[None]:
    """Turn a failure to unpack into an error for the user."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source} cannot be unpacked ({error}). If it was cut short, copy it again; otherwise unpack it first."
        ) from None


class _AsFile(io.RawIOBase):
    """Chunks as a file that gives what has arrived, without waiting for more."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        room = memoryview(buffer)
        count = min(len(room), len(self._rest))
        room[:count], self._rest = self._rest[:count], self._rest[count:]
        return count
