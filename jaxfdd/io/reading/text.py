"""From bytes to lines, and from lines to a header and rows of cells. Files and live streams share this."""

import codecs
import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxfdd.errors import InputError

HEADER_WITHIN = 200
LONGEST_LINE = 1_000_000

Judge = Callable[[Sequence[str]], float]
"""How much a row looks like the header: 1 if it has every signal, and a little more if it has a time too."""

Lines = Iterator[tuple[int, str]]
"""Lines of text with their numbers."""

STARTS_AS_NUMBER = re.compile(r"\s*(?!1/[^\d])[+\-−]?[.,]?\d")

_DELIMITERS = (",", ";", "\t", "|", " ")  # The blank stands for any run of white space.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_LINE_END = re.compile(r"\r{0,3}\n|\r")
_SERIAL_MONITOR = re.compile(r"\d\d:\d\d:\d\d\.\d{3} -> ")  # What Arduino's editor puts before each line.


class Header(NamedTuple):
    """The line that names the columns."""

    titles: list[str]
    delimiter: str


def lines_of(chunks: Iterable[bytes], encoding: str | None, source: str) -> Lines:
    """The lines in a run of bytes, each as soon as it is complete.

    Text is decoded by its byte-order mark, else as UTF-16 or UTF-8 if it is that, else as Windows-1252. Numbers read
    the same in every legacy code page, so a wrong guess can only make a header fail to match.
    """
    chunks, start = iter(chunks), b""
    while len(start) < 4 and (chunk := next(chunks, None)) is not None:
        start += chunk
    name = encoding or encoding_of(start)
    number, rest = 0, ""
    try:
        "".encode(name or "utf-8")  # Refuses a codec that is not for text.
        decoder = codecs.getincrementaldecoder(name or "utf-8")("strict" if name else "surrogateescape")
        for chunk in itertools.chain([start], chunks):
            text = rest + decoder.decode(chunk)
            text = text if text.isascii() else text.translate(_WINDOWS_1252).replace("\ufeff", "")
            # Loggers leave zeros and Ctrl-Z behind. A last CR may be half of a line end.
            whole = text.replace("\0", "").replace("\x1a", "").rstrip("\r")
            *lines, rest = _LINE_END.split(whole) if "\r" in whole else whole.split("\n")
            rest += "\r" * (len(text) - len(text.rstrip("\r")))
            yield from enumerate(lines, number + 1)
            number += len(lines)
            if len(rest) > LONGEST_LINE:
                raise InputError(f"{source}, line {number + 1} has over {LONGEST_LINE:,} characters. Is it a table?")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{source} cannot be read as {name} ({error}). Set --encoding.") from None
    yield number + 1, rest.rstrip("\r")


def encoding_of(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes show one."""
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    start = start[:400]
    if marked is None and len(start) / 4 < start.count(0) <= len(start) / 2 + 1:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return marked


def split(line: str, delimiter: str) -> list[str] | None:
    """The cells of a line, or None if it ends inside a quoted one."""
    if " -> " in line and (prefix := _SERIAL_MONITOR.match(line)):
        line = line[prefix.end() :]
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return None
    return None if cells[-1].endswith("\n") else cells


def find_header(lines: Lines, judge: Judge, *, live: bool = False) -> tuple[Header, Lines]:
    """The likeliest header among the first lines, and the lines after it.

    A title may name the signals too, so the search goes on until data follow. A `live` one also gives up early.
    """
    best, rank, after = Header([], ","), (-1.0, False, 0), []
    unclosed, numeric = "", 0
    for number, line in itertools.islice(lines, HEADER_WITHIN):
        after.append((number, line))
        numeric = numeric + 1 if _is_data(line, best) else 0
        if numeric and (rank[0] > 1 or (live and (rank[0] >= 1 or numeric >= 10))):
            break
        # A spreadsheet's header may have line breaks within its cells.
        texts = [line, f"{unclosed} {line}"] if unclosed else [line]
        unclosed = texts[-1] if texts[-1].count('"') % 2 else ""
        for text, delimiter in itertools.product(texts, _DELIMITERS):
            titles = _titles(text[:100_000], delimiter)
            named = sum(bool(title) and not STARTS_AS_NUMBER.match(title) for title in titles)
            score = judge(titles)
            # Of lines that lack a signal, the widest is shown as the header.
            if (found := (score, delimiter != " " and len(titles) > 1, named * (score < 1))) > rank:
                best, rank, after = Header(titles, delimiter), found, []
    return best, itertools.chain(after, lines)


def _titles(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # Neither a comment sign nor a unit is a column.
        line = re.sub(r"\s+(?=[(\[])", "", re.sub(r"^\s*[#%]+", "", line))
    return [title.strip() for title in split(line, delimiter) or []]


def _is_data(line: str, header: Header) -> bool:
    cells = split(line, header.delimiter) or []
    numeric = sum(bool(STARTS_AS_NUMBER.match(cell)) for cell in cells)
    return numeric >= max(1, min(2, len(header.titles))) and len(cells) >= len(header.titles) - 1


def rows_of(lines: Lines, header: Header, source: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row with the number of its line. A quoted cell may go on over several lines."""
    delimiter, width = header.delimiter, len(header.titles)
    for number, line in lines:
        cells = split(line, delimiter)
        while cells is None:
            # A stray quote would otherwise swallow rows of data, up to the next one.
            more = next(lines, (0, None))[1]
            if more is None or _is_data(more, header) or len(line) > 100_000:
                raise InputError(f"{source}, line {number}: a quote is not closed. Mend or delete the line.")
            line += " " + more
            cells = split(line, delimiter)
        yield number, _rejoined(cells, width) if delimiter == " " else cells


def _rejoined(cells: list[str], width: int) -> list[str]:
    """Cells that blanks separate, with the parts of a date and time put together if there are too many."""
    for part in (r"[AaPp][Mm]$", r"\d+:\d\d"):
        for i in range(1, len(cells)) if len(cells) > width else ():
            if re.match(part, cells[i]):
                cells = [*cells[: i - 1], f"{cells[i - 1]} {cells[i]}", *cells[i + 1 :]]
                break
    return cells
