"""Telling where a table has lost an input from where it merely has no news of it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfdd.io.reading.tables import warn
from jaxfdd.model.logs.unknown_inputs import held
from jaxfdd.model.plant import Plant

LOST = 1e300
"""Stands for a value that the table disowns. Unlike NaN, it keeps its place while rows are sorted and merged."""
ON_CHANGE = "is blank after most of its values, so a blank is taken to mean no change."


class Blanks(NamedTuple):
    """What has come after an input's values. If that is mostly a blank, the input is only logged when it changes."""

    values: int = 0
    blanks: int = 0
    is_blank: bool = True  # In the last row.

    def after(self, is_blank: bool) -> "Blanks":
        """With one more row."""
        if self.is_blank:
            return self._replace(is_blank=is_blank)
        return Blanks(self.values + (not is_blank), self.blanks + is_blank, is_blank)

    @property
    def mean_no_change(self) -> bool:
        """Whether blanks are the habit."""
        return self.blanks > self.values

    @property
    def is_missing(self) -> bool:
        """Whether the input is unknown in the last row."""
        return self.is_blank and not self.mean_no_change


def completed(
    plant: Plant, u: Float[np.ndarray, "rows inputs"], t: Float[np.ndarray, " rows"], source: str, *, is_wide: bool
) -> tuple[Float[np.ndarray, "rows inputs"], Bool[np.ndarray, "rows inputs"]]:
    """`u` with a value in every row, and where each input is missing: from a lost value up to the next."""
    u = np.array(u)
    for name, column in zip(plant.inputs, u.T, strict=True):
        blank = np.isnan(column)
        after_values = blank[1:][~blank[:-1]]
        if is_wide and not Blanks(int(np.sum(~after_values)), int(np.sum(after_values))).mean_no_change:
            column[blank] = LOST
        elif is_wide:
            warn(f"{source}: {name} {ON_CHANGE}")
        first = int(np.argmax(~blank))
        if t[first] - t[0] > plant.dt:
            column[:first] = LOST
    missing = held(u) == LOST
    return held(np.where(missing, np.nan, u)), missing
