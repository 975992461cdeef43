"""Telling a binary format by its first bytes, and opening it through its library."""

import contextlib
import importlib
import io
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from jaxfdd.errors import InputError
from jaxfdd.io.reading.formats.channel import Channel
from jaxfdd.io.reading.tables import listed


class Format(NamedTuple):
    """A kind of file. `module` is its file in this package, and the name of the extra that brings its `library`."""

    name: str
    module: str
    library: str
    mark: bytes  # A pattern for the first bytes.
    hint: str = ""  # For a user who misses a signal.


# Version 4, which simulators still write, has no mark. It begins with a type, a shape, a flag and a name.
_MAT_4 = rb"([\0-\x34]\0\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0\0[\2-\x40])[A-Za-z]\w*\0"
_FORMATS = (
    Format("an MDF file", "mdf", "asammdf", rb"(MDF     |UnFinMF )[\d \0]"),
    Format("a TDMS file", "tdms", "nptdms", rb"TDS[mh].\0\0\0"),
    Format("a ULog file", "ulog", "pyulog", rb"ULog\x01\x12\x35"),
    Format(
        "a .mat file",
        "mat",
        "scipy",
        rb".{124}(\0[\1\2]IM|[\1\2]\0MI)|" + _MAT_4,
        " Only MATLAB can read its objects, such as tables and time series: save their columns as plain arrays.",
    ),
)


def format_of(start: bytes) -> Format | None:
    """The format of a file that begins so, if it is one of these."""
    return next((each for each in _FORMATS if re.match(each.mark, start, re.DOTALL)), None)


@contextlib.contextmanager
def channels_in(stream: IO[bytes], kind: Format, source: str) -> Iterator[list[Channel]]:
    """The channels of a file. Whatever goes wrong while they are read becomes an error for the user."""
    try:
        importlib.import_module(kind.library)
    except ImportError as error:
        raise InputError(
            f"{source} is {kind.name}, and reading it needs {kind.library} ({error}). Install it with: "
            f"pip install 'jaxfdd[{kind.module}]'"
        ) from None
    module = importlib.import_module(f"{__package__}.{kind.module}")
    stream.seek(0)
    try:
        # Some libraries print their complaints, which would spoil JSON on standard output.
        with contextlib.redirect_stdout(io.StringIO()), module.channels(stream, source) as channels:
            yield channels
    except (InputError, Warning):
        raise
    except Exception as error:  # A damaged file can fail in any of the layers beneath.
        raise InputError(
            f"{source} begins as {kind.name}, but is damaged or cut short ({listed([str(error) or repr(error)])}). "
            "Copy or export it again."
        ) from None
