"""Getting columns of cells out of a text file, a workbook, a Parquet file or a data frame."""

import inspect
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfdd.errors import InputError
from jaxfdd.io.reading.text import HEADER_WITHIN, STARTS_AS_NUMBER, Judge, encoding_of, find_header, lines_of, rows_of

MOST_BYTES = 1_000_000_000
MOST_ROWS = 10_000_000
TEXT = np.dtypes.StringDType()  # A fifth of the memory of Python's strings.
ABSENT = "(no cell)"
"""What fills up a row that ends early."""

_CELLS_AT_ONCE = 100_000
_BYTES_AT_ONCE = 1 << 18
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/?[AV]\b|#)")  # But not a spreadsheet's #DIV/0! or #N/A.
_TOO_LARGE = "Split it, or stream it as text: jaxfdd diagnose PLANT -"


class Table(NamedTuple):
    """A header and the columns below it. A column holds text, or numbers if its source knows them as such."""

    source: str
    header: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray  # The line, or row, of each entry in the source.
    delimiter: str | None = None

    def rows(self, kept: Any) -> "Table":
        """Some of the rows."""
        return self._replace(columns=[column[kept] for column in self.columns], lines=self.lines[kept])

    def followed_by(self, *others: "Table") -> "Table":
        """These rows, and then those of `others`."""
        tables = (self, *others)
        columns = [np.concatenate(parts) for parts in zip(*(table.columns for table in tables), strict=True)]
        return self._replace(columns=columns, lines=np.concatenate([table.lines for table in tables]))

    def place(self, row: Any) -> str:
        """Where a row is, for a message."""
        return f"{self.source}, {'row' if self.delimiter is None else 'line'} {self.lines[row]}"


def is_text(column: np.ndarray) -> bool:
    """Whether a column still has to be parsed."""
    return column.dtype.kind == "T"


def warn(message: str) -> None:
    """Say what was assumed about a log, pointing at the code that asked for it to be read."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxfdd.io."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def read_table(source: Any, judge: Judge, encoding: str | None, sheet: str | None) -> Table:
    """The table in a file or data frame. The kind of a file is told by its content."""
    frame = source.to_pandas() if hasattr(source, "to_pandas") else source
    if hasattr(frame, "columns") and hasattr(frame, "iloc"):
        return _from_frame("The data frame", frame)
    try:
        path = Path(source)
        with path.open("rb") as stream:
            size = path.stat().st_size if path.is_file() else None  # That of a pipe is not known.
            data = b"" if size and size > MOST_BYTES else stream.read(size or MOST_BYTES + 1)
    except TypeError:
        raise InputError(f"A log is read from a path or a data frame, not {source!r:.80}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from None
    if max(size or 0, len(data)) > MOST_BYTES:
        raise InputError(f"{path} is over {MOST_BYTES / 1e9:g} GB. {_TOO_LARGE}")
    if data.startswith(b"PAR1") and b"\0" in data:
        return _from_parquet(str(path), data)
    if data.startswith(b"PK\3\4"):
        return _from_workbook(str(path), data, judge, sheet)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is an old .xls workbook or is compressed. Save it as .xlsx or CSV, or unpack it.")
    if not data.strip():
        raise InputError(f"{path} is empty. A log has a header line, and then a row for each time.")
    if (data.count(b"\n") or data.count(b"\r")) > MOST_ROWS + HEADER_WITHIN:
        raise InputError(f"{path} has over {MOST_ROWS:,} rows. {_TOO_LARGE}")
    if not (encoding or encoding_of(data)) and data[:4096].rstrip(b"\0").count(0) > 3:
        raise InputError(f"{path} is not text, an .xlsx workbook or Parquet. Export it as one of these.")
    chunks = (data[start : start + _BYTES_AT_ONCE] for start in range(0, len(data), _BYTES_AT_ONCE))
    header, lines = find_header(lines_of(chunks, encoding, str(path)), judge)
    rows = rows_of(lines, header, str(path)) if judge(header.titles) >= 1 else ()
    return from_rows(str(path), header.titles, rows, header.delimiter)


def from_rows(source: str, header: list[str], rows: Iterable[tuple[int, list[str]]], delimiter: str | None) -> Table:
    """A table from numbered rows of text, without blank rows, comments and repeats of the header."""
    width, titles = len(header), set(filter(None, header))

    def regular() -> Iterator[tuple[int, list[str]]]:
        for line, row in rows:
            if not "".join(row).strip() or _COMMENT.match(row[0]):
                continue
            if (row[0] or row[-1]).strip() in titles and titles <= set(cells := [cell.strip() for cell in row]):
                if any(title and title != cell for title, cell in zip(header, cells, strict=False)):
                    raise InputError(f"{source}, line {line}: the columns change their order. Split the log there.")
                continue
            if len(row) > width and "".join(row[width:]).strip():
                if not any(map(STARTS_AS_NUMBER.match, row)):
                    continue
                raise InputError(
                    f"{source}, line {line}: {len(row)} cells under {width} headers. With decimal commas, separate "
                    "the columns by semicolons; otherwise give every column a header, or mend or delete the line."
                )
            yield line, row if len(row) == width else (row + [ABSENT] * width)[:width]

    def table(part: Sequence[tuple[int, list[str]]]) -> Table:
        cells = np.strings.strip(np.array([row for _, row in part], dtype=TEXT).reshape(len(part), width))
        return Table(source, header, list(cells.T), np.array([line for line, _ in part], int), delimiter)

    kept = regular()
    parts = iter(lambda: list(itertools.islice(kept, _CELLS_AT_ONCE // max(width, 1) + 1)), [])
    return table([]).followed_by(*map(table, parts))


def _from_workbook(source: str, data: bytes, judge: Judge, sheet: str | None) -> Table:
    import openpyxl

    def numbered(worksheet: Any) -> Iterator[tuple[int, list[str]]]:
        for number, row in enumerate(worksheet.iter_rows(values_only=True), 1):
            yield number, ["" if cell is None else _cell_text(cell) for cell in row]

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 2 * MOST_BYTES:
            raise InputError(f"{source} unpacks to over {2 * MOST_BYTES / 1e9:g} GB. Export it as CSV or Parquet.")
        with warnings.catch_warnings(action="ignore"):  # About styles, which do not matter here.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"{source} has no sheet {sheet!r}, only: {listed(book.sheetnames)}.")
        headers = {}
        for worksheet in book.worksheets if sheet is None else [book[sheet]]:
            worksheet.reset_dimensions()
            top = itertools.islice(numbered(worksheet), HEADER_WITHIN)
            headers[worksheet.title] = max(top, key=lambda row: (judge(row[1]), any(row[1])), default=(0, []))
        name = max(headers, key=lambda name: (judge(headers[name][1]), any(headers[name][1])))
        number, header = headers[name]
        if len(fitting := [name for name, (_, row) in headers.items() if judge(row) >= max(1, judge(header))]) > 1:
            raise InputError(f"{source} has a log on each of the sheets {listed(fitting)}. Choose one with --sheet.")
        width = len(header)
        rows = ((line, (row + [""] * width)[:width]) for line, row in numbered(book[name]) if line > number)
        return from_rows(source, header, rows if judge(header) >= 1 else (), None)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail in any of the layers beneath.
        raise InputError(f"{source} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None


def listed(titles: Iterable[str]) -> str:
    """Text from a log for a message: not too long, and with nothing that a terminal would act on."""
    text = ", ".join(filter(None, titles)) or "nothing"
    return "".join(letter if letter.isprintable() else " " for letter in text[:300]) + " ..." * (len(text) > 300)


def _cell_text(cell: Any) -> str:
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell).strip()
    # The exponent marks a number as the source's own, whatever convention its text cells follow.
    return f"{text}e0" if isinstance(cell, float) and "." in text and "e" not in text else text


def _from_parquet(source: str, data: bytes) -> Table:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        if file.metadata.num_rows > MOST_ROWS:
            raise InputError(f"{source} has over {MOST_ROWS:,} rows. {_TOO_LARGE}")
        return _from_frame(source, file.read(use_pandas_metadata=True).to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a readable Parquet file ({error}). Export it again.") from None


def _from_frame(source: str, frame: Any) -> Table:
    if len(frame) > MOST_ROWS:
        raise InputError(f"{source} has over {MOST_ROWS:,} rows. Split it.")

    def cells(column: Any) -> np.ndarray:
        if column.dtype.kind in "biuf":
            return column.to_numpy(dtype=float, na_value=np.nan)
        texts = column.astype(str) if column.dtype.kind == "M" else map(_cell_text, column)
        return np.where(np.asarray(column.isna()), "", np.array([str(text) for text in texts], dtype=TEXT))

    def title(label: Any) -> str:
        if isinstance(label, tuple):  # A name over its unit, or the tag under "value" after a pivot.
            first, *rest = [str(part) for part in label if str(part) and "Unnamed:" not in str(part)] or [""]
            return rest[0] if rest and first.lower() == "value" else first + "".join(f" ({part})" for part in rest)
        return "" if label is None else str(label).strip()

    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    header = [
        title(level.name) or {"M": "datetime", "m": "time", "f": "t"}.get(level.dtype.kind, "") for level in levels
    ]
    columns = [*levels, *(frame.iloc[:, i] for i in range(frame.shape[1]))]
    return Table(source, [*header, *map(title, frame.columns)], list(map(cells, columns)), np.arange(len(frame)))
