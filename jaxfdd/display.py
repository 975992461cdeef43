"""Laying results out for people: as plain text for a terminal, and as HTML for Jupyter and for reports."""

import html
import math
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_PLAIN = (1e-5, 1e12)  # Rounded numbers in this range have no exponent.
_LONG_CELL = 18  # A cell of more letters, such as a date with its time, may be wrapped on a page.


class Table(NamedTuple):
    """A small table. Its first column holds names, and the others figures. `note` says how to read them."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""


class Account(NamedTuple):
    """A result in plain words: the verdict, its particulars, reasons to distrust it, and some tables."""

    verdict: str
    particulars: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Sequence[Table] = ()

    def text(self) -> str:
        """For a terminal. Tables are laid out whole: a narrow window may wrap them, but no figure is cut."""
        below = [*self.particulars, *(f"Note: {warning}" for warning in self.warnings)]
        words = "\n  ".join(map(printable, [self.verdict, *below]))
        return "\n\n".join([words, *map(_table_text, self.tables)])

    def html(self) -> str:
        """A fragment with no style of its own, so that it takes that of the notebook or the page."""
        items = [_tag("li", line) for line in self.particulars]
        items += [f'<li class="warning">Note: {_escaped(warning)}</li>' for warning in self.warnings]
        parts = [f'<p class="verdict">{_tag("strong", self.verdict)}</p>', f"<ul>{''.join(items)}</ul>"]
        # Without these classes, Jupyter would set whatever stands between two dollar signs as a formula.
        return "\n".join(
            ['<div class="tex2jax_ignore mathjax_ignore">', *parts, *map(_table_html, self.tables), "</div>"]
        )


class Displayed:
    """A result that shows as its `Account`. A dataclass needs `repr=False` to inherit this."""

    def _account(self) -> Account:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._account().text()

    def _repr_html_(self) -> str:
        return self._account().html()


def number(value: float | None, digits: int = 3) -> str:
    """A number to a few significant digits, or a dash. Those below a million have no exponent."""
    if value is None:
        return "-"
    text = f"{value:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text


def rounded(value: float, step: float) -> str:
    """`value` down to the decimal place of the first digit of `step`. Without a step it has six digits."""
    if not (0 < step < math.inf and math.isfinite(value)):
        return number(value, 6)
    place = int(f"{step:.6e}".partition("e")[2])
    value = round(float(value), -place) + 0.0  # Adding zero turns -0 into 0.
    if value and not _PLAIN[0] <= max(abs(value), step) < _PLAIN[1]:
        return f"{value:.{min(int(f'{value:.15e}'.partition('e')[2]) - place, 15)}e}"
    return f"{value:.{min(max(-place, 0), 15)}f}" if value or step >= _PLAIN[0] else "0"


def last_digit(uncertainty: float) -> float:
    """The step to round to, so that an uncertainty keeps one digit, or two if it begins with a 1 or a 2."""
    return uncertainty / 3


def plus_minus(value: float, uncertainty: float) -> str:
    """Such as "0.0241 ± 0.0005": both end at the place that the uncertainty supports."""
    return " ± ".join(rounded(part, last_digit(uncertainty)) for part in (value, uncertainty))


def percent(probability: float) -> str:
    """A probability in whole percent, which is never rounded to a certainty."""
    share = round(100 * probability)
    return "under 1 %" if share < 1 else "over 99 %" if share > 99 else f"{share} %"


def counted(count: int, noun: str) -> str:
    """Such as "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    """`text` with its control characters spelt out, so that a user's name cannot steer a terminal."""
    return "".join(repr(letter)[1:-1] if unicodedata.category(letter) == "Cc" else letter for letter in text)


def _table_text(table: Table) -> str:
    from rich.cells import cell_len

    header, *rows = ([printable(str(cell)) for cell in row] for row in (table.header, *table.rows))
    widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
        return "  ".join(["", cells[0] + gaps[0], *map(str.__add__, gaps[1:], cells[1:])]).rstrip()

    heading = printable(f"{table.title}. {table.note}").rstrip()
    return "\n".join([heading, *map(line, [header, ["-" * width for width in widths], *rows])])


def _table_html(table: Table) -> str:
    rows = "\n".join(f"<tr>{''.join(map(_cell_html, row))}</tr>" for row in table.rows)
    header = "".join(_tag("th", cell) for cell in table.header)
    return (
        f'<p class="caption">{_tag("strong", table.title)} {_tag("small", table.note)}</p>\n'
        f'<div class="table"><table><thead><tr>{header}</tr></thead><tbody>\n{rows}\n</tbody></table></div>'
    )


def _cell_html(cell: object) -> str:
    return f'<td class="long">{_escaped(cell)}</td>' if len(str(cell)) > _LONG_CELL else _tag("td", cell)


def _tag(name: str, content: object) -> str:
    return f"<{name}>{_escaped(content)}</{name}>"


def _escaped(content: object) -> str:
    return html.escape(printable(str(content)))
