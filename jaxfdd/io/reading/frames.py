"""The table in a data frame or a Parquet file."""

import itertools
from collections.abc import Sequence
from typing import IO, TYPE_CHECKING, Protocol

import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.io.reading.shape import LOOKED_AT
from jaxfdd.io.reading.tables import MOST_ROWS, TEXT, TOO_LARGE, Column, RawTable, Source, cell_text

if TYPE_CHECKING:
    import pandas


class DataFrame(Protocol):
    """A data frame of pandas, or a table that has `to_pandas`, as those of Polars and Arrow do."""

    @property
    def columns(self) -> object:
        """Their labels, or the columns themselves."""


def from_frame(source: str, frame: "pandas.DataFrame") -> Source:
    """A data frame's columns, after the levels of its index."""
    if len(frame) > MOST_ROWS:
        raise InputError(f"{source} has over {MOST_ROWS:,} rows. Split it.")
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    index = [
        _title(level.name) or {"M": "datetime", "m": "time", "f": "t"}.get(level.dtype.kind, "") for level in levels
    ]
    header = [*index, *map(_title, frame.columns)]

    def read(places: Sequence[int], rows: int | None = None) -> RawTable:
        columns = {i: levels[i][:rows] if i < len(levels) else frame.iloc[:rows, i - len(levels)] for i in places}
        cells = {i: _cells(column) for i, column in columns.items()}
        return RawTable(source, header, cells, np.arange(len(frame))[:rows], levels=len(levels))

    return Source(read(range(len(header)), LOOKED_AT), read)


def from_parquet(source: str, stream: IO[bytes]) -> Source:
    """A Parquet file's columns, of which only those that are asked for are unpacked."""
    import pyarrow
    import pyarrow.parquet

    # Metadata that pandas cannot follow fail in many ways.
    failures = (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError, IndexError, OverflowError)

    def unreadable(error: Exception) -> InputError:
        return InputError(f"{source} is not a readable Parquet file ({error}). Export it again.")

    try:
        file = pyarrow.parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
        first = list(itertools.islice(file.iter_batches(LOOKED_AT, use_threads=False), 1))
        top = pyarrow.Table.from_batches(first, file.schema_arrow).to_pandas()
        indexed = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        head = from_frame(source, top).head
    except failures as error:
        raise unreadable(error) from None
    if file.metadata.num_rows > MOST_ROWS:
        raise InputError(f"{source} has over {MOST_ROWS:,} rows. {TOO_LARGE}")
    names = [name for name in file.schema_arrow.names if name not in indexed]

    def read(places: Sequence[int]) -> RawTable:
        kept = [*range(head.levels), *(i for i in places if i >= head.levels)]
        try:
            part = file.read([names[i - head.levels] for i in kept[head.levels :]], use_pandas_metadata=True)
            table = from_frame(source, part.to_pandas()).read([kept.index(i) for i in places])
        except failures as error:
            raise unreadable(error) from None
        return head._replace(columns=dict(zip(places, table.columns.values(), strict=True)), lines=table.lines)

    return Source(head, read)


def _cells(column: "pandas.Series | pandas.Index") -> Column:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    texts = column.astype(str) if column.dtype.kind == "M" else map(cell_text, column)
    return np.where(np.asarray(column.isna()), "", np.array([str(text) for text in texts], dtype=TEXT))


def _title(label: object) -> str:
    if isinstance(label, tuple):  # A name over its unit, or the tag under "value" after a pivot.
        first, *rest = [str(part) for part in label if str(part) and "Unnamed:" not in str(part)] or [""]
        return rest[0] if rest and first.lower() == "value" else first + "".join(f" ({part})" for part in rest)
    return "" if label is None else str(label).strip()
