"""What all pictures share: axes, colours, bands, legends, and names as plain text."""

import textwrap
from typing import Any

import numpy as np

from jaxfdd.display import printable
from jaxfdd.model.wording import with_unit

DATA, MODEL, ALARM, QUIET = "0.45", "#0072B2", "#D55E00", "0.92"
MOST_POINTS = 4000
_LEGEND_LETTERS = 100  # About as many as fit across a picture.


def label(name: str, unit: str | None = None, width: int = 30) -> str:
    """A user's name as plain text: matplotlib reads $…$ as a formula, and hides labels that start with _.

    It is wrapped at `width` letters, since a long one would leave no room for the picture.
    """
    text = textwrap.fill(printable(with_unit(name, unit)), width, max_lines=3, placeholder="…")
    return " " * name.startswith("_") + text.replace("$", r"\$")


def axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    """`ax`, or the axes of a new figure, labelled."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(8, 3), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def band(ax: Any, x: Any, middle: Any, low: Any, high: Any, name: str) -> None:
    """A line with a shaded band."""
    ax.plot(x, middle, color=MODEL, linewidth=1, label=name)
    ax.fill_between(x, low, high, color=MODEL, alpha=0.2, linewidth=0)


def legend(ax: Any) -> Any:
    """Put the legend above the axes, where it hides no data, and return the axes."""
    if names := ax.get_legend_handles_labels()[1]:
        columns = max(
            1,
            int(_LEGEND_LETTERS * ax.bbox.width / ax.figure.dpi / 6)
            // (8 + max(map(len, "\n".join(names).splitlines()))),
        )
        ax.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small", borderaxespad=0.1
        )
    return ax


def thinned(values: Any) -> np.ndarray:
    """The rows to draw: those with a value and, of a long log, only the extremes of each stretch."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) <= MOST_POINTS:
        return rows
    stretches = np.array_split(rows, MOST_POINTS // 2)
    return np.unique([own[pick(values[own])] for own in stretches for pick in (np.argmin, np.argmax)])
