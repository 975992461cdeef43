"""Getting rows of cells out of a text file, a workbook, a Parquet file or a data frame."""

import codecs
import csv
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfdd.errors import InputError

MOST_BYTES = 1_000_000_000
MOST_ROWS = 10_000_000
HEADER_WITHIN = 200
DELIMITERS = (",", ";", "\t", "|", " ")

Judge = Callable[[Sequence[str]], float]
"""How much a row looks like the header: 1 if it has every column that is needed."""

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"))
_LINE_END = re.compile(r"\r*\n|\r")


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

    def place(self, row: Any) -> str:
        """Where a row is, for a message."""
        return f"{self.source}, {'row' if self.delimiter is None else 'line'} {self.lines[row]}"


def read_table(source: Any, judge: Judge, encoding: str | None, sheet: str | None) -> Table:
    """The table in a file or data frame. The kind of a file is told by its content."""
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return _from_frame("The data frame", source)
    try:
        path = Path(source)
        if path.is_file() and path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is over {MOST_BYTES / 1e9:g} GB. Split it, or stream it: jaxfdd diagnose PLANT -")
        with path.open("rb") as stream:
            data = stream.read(MOST_BYTES + 1 if not path.is_file() else -1)
    except TypeError:
        raise InputError(f"A log is read from a path or a pandas data frame, not {source!r:.80}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from None
    if len(data) > MOST_BYTES:
        raise InputError(f"{path} gives over {MOST_BYTES / 1e9:g} GB. Stream it instead: jaxfdd diagnose PLANT -")
    if data.startswith(b"PAR1") and b"\0" in data:
        return _from_parquet(str(path), data)
    if data.startswith(b"PK\3\4"):
        return _from_workbook(str(path), data, judge, sheet)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is an old .xls workbook or is compressed. Save it as .xlsx or CSV, or unpack it.")
    return _from_text(str(path), decode(data, encoding, str(path)), judge)


def decode(data: bytes, encoding: str | None, source: str) -> str:
    """Text by its byte-order mark, else as UTF-16 or UTF-8 if it is that, else as Windows-1252.

    Numbers read the same in every legacy code page, so a wrong guess can only make a header fail to match.
    """
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        marked = "utf-16"
    start = data[:400]
    if marked is None and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or marked or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding or (marked and marked != "utf-8-sig"):
            raise InputError(f"{source} cannot be read as {encoding or marked} ({error}). Set --encoding.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # Loggers leave these at the end.
    if "\0" in text:
        raise InputError(f"{source} is not text, an .xlsx workbook or Parquet. Export it as one of these.")
    return text


def split_lines(lines: Iterable[str], delimiter: str) -> Any:
    """A CSV reader. A blank as the delimiter stands for any run of white space."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def judge_line(line: str, judge: Judge) -> tuple[float, str, list[str]]:
    """The best score of a line as the header, with the delimiter and cells that give it."""
    readings: list[tuple[str, list[str]]] = [
        (delimiter, next(split_lines([line[:100_000]], delimiter), [])) for delimiter in DELIMITERS
    ]
    delimiter, cells = max(readings, key=lambda each: (judge(each[1]), each[0] != " " and len(each[1])))
    # Among lines that name no signal, the widest is reported as the header.
    return judge(cells) - 1e-3 / max(1, len(cells)) * (judge(cells) < 1), delimiter, cells


def _from_text(source: str, text: str, judge: Judge) -> Table:
    lines = _LINE_END.split(text)
    if len(lines) > MOST_ROWS:
        raise InputError(f"{source} has over {MOST_ROWS:,} lines. Split it, or stream it: jaxfdd diagnose PLANT -")
    judged = [judge_line(line, judge) for line in lines[:HEADER_WITHIN]]
    first = max(range(len(judged)), key=lambda i: judged[i][0])
    _, delimiter, header = judged[first]
    reader = split_lines(lines[first + 1 :], delimiter)
    try:
        return from_rows(source, header, ((first + 1 + reader.line_num, row) for row in reader), delimiter, judge)
    except csv.Error as error:
        raise InputError(
            f"{source}, line {first + 1 + reader.line_num}: {error}. Look for an unclosed quote."
        ) from None


def from_rows(
    source: str, header: Sequence[str], rows: Iterator[tuple[int, list[str]]], delimiter: str | None, judge: Judge
) -> Table:
    """A table from numbered rows of text, without blank rows, comments and repeats of the header."""
    width, lines, kept = len(header), [], []
    named = max((i + 1 for i, title in enumerate(header) if title.strip()), default=0)
    for line, row in rows if judge(header) >= 1 else ():
        if not "".join(row).strip() or row == header or (row[0].startswith("#") and len(row) < max(named, 2)):
            continue
        if len(row) != width:
            if "".join(row[width:]).strip():
                raise InputError(
                    f"{source}, line {line}: {len(row)} cells under {width} headers. With decimal commas, separate "
                    "the columns by semicolons; otherwise mend or delete the line."
                )
            row = (row + [""] * width)[:width]
        lines.append(line)
        kept.append(row)
    cells = np.array(kept, dtype=object).reshape(len(kept), width)
    return Table(source, [title.strip() for title in header], list(cells.T), np.array(lines, int), delimiter)


def _from_workbook(source: str, data: bytes, judge: Judge, sheet: str | None) -> Table:
    import openpyxl

    def numbered(worksheet: Any) -> Iterator[tuple[int, list[str]]]:
        for number, row in enumerate(worksheet.iter_rows(values_only=True), 1):
            yield number, ["" if cell is None else _cell_text(cell) for cell in row]

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 2 * MOST_BYTES:
            raise InputError(f"{source} unpacks to over {2 * MOST_BYTES / 1e9:g} GB. Export it as CSV or Parquet.")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"{source} has no sheet {sheet!r}, only: {', '.join(book.sheetnames)}.")
        headers = {}
        for worksheet in book.worksheets if sheet is None else [book[sheet]]:
            worksheet.reset_dimensions()
            top = itertools.islice(numbered(worksheet), HEADER_WITHIN)
            headers[worksheet.title] = max(top, key=lambda row: judge(row[1]), default=(0, []))
        if len(fitting := [name for name, (_, row) in headers.items() if judge(row) >= 1]) > 1:
            raise InputError(f"{source} has a log on each of the sheets {', '.join(fitting)}. Choose one with --sheet.")
        name = max(headers, key=lambda name: judge(headers[name][1]))
        number, header = headers[name]
        rows = ((line, row[: len(header)]) for line, row in numbered(book[name]) if line > number)
        return from_rows(source, header, rows, None, judge)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail in any of the layers beneath.
        raise InputError(f"{source} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None


def _cell_text(cell: Any) -> str:
    # The exponent marks a number as the workbook's own, whatever convention its text cells follow.
    return f"{cell!r}e0" if isinstance(cell, float) and "e" not in repr(cell) else str(cell)


def _from_parquet(source: str, data: bytes) -> Table:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        if file.metadata.num_rows > MOST_ROWS:
            raise InputError(f"{source} has over {MOST_ROWS:,} rows. Split it.")
        return _from_frame(source, file.read(use_pandas_metadata=True).to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a readable Parquet file ({error}). Export it again.") from None


def _from_frame(source: str, frame: Any) -> Table:
    if len(frame) > MOST_ROWS:
        raise InputError(f"{source} has over {MOST_ROWS:,} rows. Split it.")
    if frame.index.name is not None or frame.index.dtype.kind in "mMf":
        frame = frame.rename_axis(frame.index.name or "time").reset_index(allow_duplicates=True)

    def cells(column: Any) -> np.ndarray:
        if column.dtype.kind in "biuf":
            return column.to_numpy(dtype=float, na_value=np.nan)
        return np.where(column.isna(), "", np.array([_cell_text(cell) for cell in column], dtype=object))

    columns = [cells(frame.iloc[:, i]) for i in range(frame.shape[1])]
    return Table(source, [str(title).strip() for title in frame.columns], columns, np.arange(len(frame)))
