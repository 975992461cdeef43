"""Data that carry their own names: dicts, series, data frames and structured arrays. pandas is never imported."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfdd.errors import InputError


class NamedColumns(np.ndarray):
    """A NumPy array that remembers the names of its columns, as do its rows and its copies.

    A `Log` holds a frame in one, since it knows no plant whose order it could put the columns in.
    """

    column_names: Sequence[str] | None = None

    @classmethod
    def of(cls, array: np.ndarray, names: Sequence[str] | None) -> "NamedColumns":
        """`array`, with a name for each place on its last axis."""
        named = array.view(cls)
        named.column_names = names
        return named

    def __getitem__(self, index: Any) -> Any:
        plain, names = np.asarray(self), self.column_names
        if isinstance(index, str) and names is not None:
            return plain[..., names.index(index)]
        whole_rows = self.ndim == 2 and not isinstance(index, tuple) and np.ndim(index) < 2
        return self.of(plain[index], names) if whole_rows else plain[index]

    def copy(self, order: Any = "C") -> "NamedColumns":
        return self.of(np.array(self, order=order), self.column_names)

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed entry by entry is still of the same columns."""
        plain = np.asarray(array)
        if return_scalar:
            return plain[()]
        entrywise = context is not None and context[0].signature is None and plain.shape == self.shape
        return self.of(plain, self.column_names) if entrywise else plain


def is_series(value: Any) -> bool:
    """Whether `value` is a pandas series."""
    return hasattr(value, "iloc") and value.ndim == 1


def labels_of(value: Any) -> list[Any] | None:
    """The keys of a dict, the index of a series, or the columns of a table. None for anything else."""
    if isinstance(value, Mapping):
        return list(value)
    if is_series(value):
        return list(value.index)
    if isinstance(value, np.ndarray | np.void) and not isinstance(value, NamedColumns):
        return None if value.dtype.names is None else list(value.dtype.names)
    columns = getattr(value, "column_names", getattr(value, "columns", None))
    return None if columns is None else list(columns)


def places(labels: Sequence[Hashable], names: Sequence[str], what: str, *, ordered: bool = True) -> list[int] | None:
    """Where each of `names` is among `labels`. None if they are `ordered`, and nothing speaks against that order."""
    labels = list(labels)
    if twice := [name for name in names if labels.count(name) > 1]:
        raise InputError(f"{what} has {twice[0]!r} twice. Keep one.")
    if not (lacking := [name for name in names if name not in labels]):
        return [labels.index(name) for name in names]
    if ordered and not any(isinstance(label, str) for label in labels):
        return None
    given, wanted = (", ".join(map(str, part)) for part in (labels, names))
    agreeing = len(labels) == len(names) and all(a == b or a not in names for a, b in zip(labels, names, strict=True))
    if not (ordered and agreeing):
        raise InputError(f"{what} lacks {', '.join(lacking)}. It has {given:.300}, and needs all of {wanted}.")
    warnings.warn(f"{what} has {given}, which are taken in that order as {wanted}. Rename them to match.", stacklevel=2)
    return None


def in_order(value: Any, names: Sequence[str], what: str) -> list[Any] | None:
    """The entry, or the column, for each of `names`. None if `value` is to be read by position."""
    if (labels := labels_of(value)) is None:
        return None
    found = places(labels, names, what, ordered=not isinstance(value, Mapping))
    return None if found is None else [value[name] for name in names]


def matrix_in_order(value: Any, rows: Sequence[str], columns: Sequence[str], what: str) -> Any:
    """`value` with its rows and columns in these orders, as far as it names them. A vector goes by `columns`."""
    if (entries := in_order(value, columns, what)) is None:
        if (
            hasattr(value, "iloc")
            and value.ndim == 2
            and set(rows) & set(value.index)
            and not set(columns) & set(value)
        ):
            return list(zip(*matrix_in_order(value.T, columns, rows, what), strict=True))
        return value
    if not all(np.ndim(entry) or labels_of(entry) for entry in entries):
        return entries
    named = [in_order(entry, rows, f"A column of {what}") for entry in entries]
    # Rows without names of their own are in the order of the columns' names, as in any square table.
    own = places(labels_of(value) or (), rows, what) if list(rows) == list(columns) else None
    for i, (entry, ready) in enumerate(zip(entries, named, strict=True)):
        plain = list(entry)
        entries[i] = ready or ([plain[place] for place in own] if own and len(plain) > max(own) else plain)
    return [list(row) for row in zip(*entries, strict=False)] if len(set(map(len, entries))) == 1 else entries
