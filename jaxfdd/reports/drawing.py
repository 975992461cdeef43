"""What all pictures share: axes, colours, bands, legends, and names as plain text."""

import textwrap
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxfdd.display import printable
from jaxfdd.errors import InputError
from jaxfdd.model.wording import with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Result = TypeVar("Result")

DATA, MODEL, ALARM, QUIET = "0.45", "#0072B2", "#D55E00", "0.92"
MOST_POINTS = 4000
_LETTERS_PER_INCH, _LETTERS_PER_KEY = 17, 6  # Of a legend.


def checked(result: object, kind: type[Result]) -> Result:
    """`result`, if it is what a picture needs."""
    if not isinstance(result, kind):
        raise InputError(f"This picture needs a {kind.__name__} as its first argument, not {type(result).__name__}.")
    return result


def label(name: str, unit: str | None = None, width: int = 30) -> str:
    """A user's name as plain text: matplotlib reads $…$ as a formula, and hides labels that start with _.

    It is wrapped at `width` letters, since a long one would leave no room for the picture.
    """
    text = textwrap.fill(printable(with_unit(name, unit)), width, max_lines=3, placeholder="…")
    return " " * name.startswith("_") + text.replace("$", r"\$")


def axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    """`ax`, or the axes of a new figure, labelled."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(8, 3), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def band(ax: "Axes", x: ArrayLike, middle: ArrayLike, low: ArrayLike, high: ArrayLike, name: str) -> None:
    """A line with a shaded band."""
    ax.plot(x, middle, color=MODEL, linewidth=1, label=name)
    ax.fill_between(x, low, high, color=MODEL, alpha=0.2, linewidth=0)


def legend(ax: "Axes") -> "Axes":
    """Put the legend above the axes, where it hides no data, and return the axes."""
    if names := ax.get_legend_handles_labels()[1]:
        widths = [_LETTERS_PER_KEY + max(map(len, name.splitlines() or [""])) for name in names]
        room = _LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
        fitting = (n for n in range(len(names), 1, -1) if sum(map(max, np.array_split(widths, n))) <= room)
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=next(fitting, 1),
            frameon=False,
            fontsize="small",
            borderaxespad=0.1,
            columnspacing=1.2,
            handlelength=1.6,
            handletextpad=0.5,
        )
    return ax


def thinned(values: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " drawn"]:
    """The rows to draw: those with a value and, of a long log, only the extremes of each stretch."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) <= MOST_POINTS:
        return rows
    stretches = np.array_split(rows, MOST_POINTS // 2)
    return np.unique([own[pick(values[own])] for own in stretches for pick in (np.argmin, np.argmax)])
