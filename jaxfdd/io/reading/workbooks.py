"""The table in an .xlsx workbook."""

import contextlib
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, TYPE_CHECKING, Any

from jaxfdd.errors import InputError
from jaxfdd.io.reading.matching import Matcher
from jaxfdd.io.reading.packing import CHUNK
from jaxfdd.io.reading.rows import RowReader
from jaxfdd.io.reading.shape import LOOKED_AT, find_in_cells
from jaxfdd.io.reading.tables import MOST_BYTES, UNCOMPUTED, CellRow, RawTable, Source, cell_text, listed

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

_FORMULA = re.compile(rb"<(\w{1,8}:)?f[ />]")
_TO_BE_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def from_workbook(source: str, stream: IO[bytes], matcher: Matcher, sheet: str | None) -> Source:
    """The log on the sheet that is named, or else on the only one that has a log."""
    with _readable(source):
        book = _SheetReader(source, stream)
        if sheet is not None and sheet not in book.sheets:
            raise InputError(f"{source} has no sheet {sheet!r}, only: {listed(book.sheets)}.")
        names = book.sheets if sheet is None else [sheet]
        tables = {name: find_in_cells(book.rows(name), matcher, source) for name in names}
        name = max(tables, key=lambda name: (tables[name].score, len(tables[name].head.lines), tables[name].after))
    found = tables[name]
    # Columns that are given by number are on any sheet that is wide enough.
    fitting = [
        name
        for name, each in tables.items()
        if each.score >= max(1, found.score) or (found.score < 1 and matcher.has_columns(each.head))
    ]
    if len(fitting) > 1:
        raise InputError(f"{source} has a log on each of the sheets {listed(fitting)}. Choose one with --sheet.")
    width = len(found.head.header)

    def read(places: Sequence[int]) -> RawTable:
        with _readable(source):
            rows = ((line, (row + [""] * width)[:width]) for line, row in book.rows(name) if line > found.after)
            return RowReader(found.accepted(), places, matcher).from_cells(rows)

    return Source(found.head, read)


class _SheetReader:
    """Cells as text. A library that writes formulas cannot compute them: it stores nothing for them, or a zero."""

    def __init__(self, source: str, stream: IO[bytes]) -> None:
        archive = zipfile.ZipFile(stream)
        if sum(entry.file_size for entry in archive.infolist()) > 2 * MOST_BYTES:
            raise InputError(f"{source} unpacks to over {2 * MOST_BYTES / 1e9:g} GB. Export it as CSV or Parquet.")
        self._values = _load(stream, values=True)
        # Formulas take a second reading, which most logs can be spared.
        self._formulas = _load(stream, values=False) if _mentions(archive, "worksheets/", _FORMULA) else None
        self._never_computed = _mentions(archive, "workbook", _TO_BE_COMPUTED)
        self.sheets: list[str] = [sheet.title for sheet in self._values.worksheets]

    def rows(self, name: str) -> Iterator[CellRow]:
        """The numbered rows of a sheet."""
        if self._formulas is None:
            for number, row in enumerate(_cells(self._values[name], values_only=True), 1):
                yield number, ["" if cell is None else cell_text(cell) for cell in row]
            return
        top = itertools.chain.from_iterable(itertools.islice(self._with_formulas(name), LOOKED_AT))
        zeros = self._never_computed and not any(cell.value for cell, is_formula in top if is_formula)

        def text(cell: "ReadOnlyCell", is_formula: bool) -> str:
            if cell.value is None:  # A formula whose value is the empty text has that type.
                return UNCOMPUTED if is_formula and cell.data_type == "n" else ""
            return UNCOMPUTED if is_formula and zeros and cell.value == 0 else cell_text(cell.value)

        for number, row in enumerate(self._with_formulas(name), 1):
            yield number, list(itertools.starmap(text, row))

    def _with_formulas(self, name: str) -> Iterator[list[tuple["ReadOnlyCell", bool]]]:
        assert self._formulas is not None
        for values, formulas in zip(_cells(self._values[name]), _cells(self._formulas[name]), strict=True):
            yield [(cell, twin.data_type == "f") for cell, twin in zip(values, formulas, strict=True)]


def _load(stream: IO[bytes], *, values: bool) -> "Workbook":
    import openpyxl

    return openpyxl.load_workbook(stream, read_only=True, data_only=values)


def _cells(sheet: "Worksheet", *, values_only: bool = False) -> Iterator[Sequence[Any]]:
    """Each row's cells, or only their values."""
    sheet.reset_dimensions()  # Some programs state them wrongly.
    return sheet.iter_rows(values_only=values_only)


def _mentions(archive: zipfile.ZipFile, part: str, pattern: re.Pattern[bytes]) -> bool:
    for name in (name for name in archive.namelist() if part in name):
        with archive.open(name) as stream:
            text = b""
            while chunk := stream.read(CHUNK):
                if pattern.search(text := text[-32:] + chunk):
                    return True
    return False


@contextlib.contextmanager
def _readable(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which do not matter here.
            yield
    except (InputError, Warning):
        raise
    except Exception as error:  # A damaged workbook can fail in any of the layers beneath.
        raise InputError(f"{source} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None
