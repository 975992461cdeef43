"""MATLAB's .mat files: vectors, the columns of matrices, and both within structs."""

import contextlib
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.io

from jaxfdd.errors import InputError
from jaxfdd.io.reading.formats import modelica
from jaxfdd.io.reading.formats.channel import Channel, times_among
from jaxfdd.io.reading.tables import MOST_BYTES

_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_ELEMENTS = {*range(1, 8), 9, *range(12, 19)}


@contextlib.contextmanager
def channels(stream: IO[bytes], source: str) -> Iterator[list[Channel]]:
    """Every series of numbers or text, by MATLAB's names: `run.level`, or `y[2]` for a matrix's second column."""
    if (version := scipy.io.matlab.matfile_version(stream)[0]) > 1:
        raise InputError(
            f"{source} is a .mat file of version 7.3, which cannot be read. Save it again in MATLAB with "
            "save('run.mat', '-v7'), or as CSV."
        )
    if version == 1:
        content = memoryview(stream.read())
        _check_elements(content[_HEADER:], "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">")
    with warnings.catch_warnings(action="ignore"):  # About MATLAB's objects, of which `Format.hint` tells.
        variables = scipy.io.loadmat(stream, variable_names=["Aclass"])
        if is_result := "Aclass" in variables:
            variables = scipy.io.loadmat(stream, chars_as_strings=False)
        else:
            variables = scipy.io.loadmat(stream, simplify_cells=True)
    yield modelica.channels(variables) if is_result else list(_in_struct("", variables, set()))


def _check_elements(content: memoryview, order: str) -> None:
    """Refuse an element of no known type, or with a wrong checksum. SciPy would crash the process on it."""
    while len(content) >= 8:
        kind, size = struct.unpack_from(f"{order}II", content)
        if kind >> 16:  # Up to four bytes are kept within the tag.
            kind, size = kind & 0xFFFF, 0
        if kind not in _ELEMENTS:
            raise ValueError(f"it has an element of the unknown type {kind}")
        if kind == _MATRIX:
            _check_elements(content[8 : 8 + size], order)
        if kind == _COMPRESSED:
            _check_elements(memoryview(zlib.decompressobj().decompress(content[8 : 8 + size], MOST_BYTES)), order)
        else:
            size += -size % 8
        content = content[8 + size :]


def _in_struct(path: str, fields: dict[str, Any], lengths: set[int]) -> Iterator[Channel]:
    """`lengths` are those of the times around it, which show whether a matrix has a signal in each row."""
    names = [name for name in fields if not name.startswith("__")]
    lengths = lengths | {np.size(fields[names[i]]) for i in times_among(names)}
    for name in names:
        # Simulink keeps each signal's values in a struct, beside its label.
        label = fields.get("label") if name == "values" else None
        yield from _in_variable(path, label if isinstance(label, str) and label else name, fields[name], lengths)


def _in_variable(group: str, name: str, content: Any, lengths: set[int]) -> Iterator[Channel]:
    path = f"{group}.{name}" if group else name
    if isinstance(content, np.ndarray) and content.dtype == object and content.ndim == 1:
        content = list(content)
    if isinstance(content, list) and content:
        if all(isinstance(each, dict) and all(map(np.isscalar, each.values())) for each in content):
            content = {field: np.array([each[field] for each in content]) for field in content[0]}  # A record per row.
        elif all(map(np.isscalar, content)):
            content = np.array(content)
    if isinstance(content, dict):
        yield from _in_struct(path, content, lengths)
    elif isinstance(content, list):
        for number, each in enumerate(content, 1):
            yield from _in_variable(group, f"{name}[{number}]", each, lengths)
    elif isinstance(content, np.ndarray) and content.dtype.kind in "biufcU" and content.size > 1:
        if content.ndim == 1:
            yield Channel(group, name, len(content), lambda: content)
        elif content.ndim == 2:
            rows, columns = ((size in lengths, size) for size in content.shape)
            for number, column in enumerate(content.T if rows >= columns else content, 1):
                yield from _in_variable(group, f"{name}[{number}]", column, lengths)
