"""Telling where a table has lost an input from where it merely has no news of it."""

import numpy as np
from jaxtyping import Bool, Float

from jaxfdd.io.reading.tables import warn
from jaxfdd.model.logs.unknown_inputs import held, is_logged_on_change
from jaxfdd.model.plant import Plant

LOST = 1e300
"""Stands for a value that the table disowns. Unlike NaN, it keeps its place while rows are sorted and merged."""


def completed(
    plant: Plant, u: Float[np.ndarray, "rows inputs"], t: Float[np.ndarray, " rows"], source: str, *, is_wide: bool
) -> tuple[Float[np.ndarray, "rows inputs"], Bool[np.ndarray, "rows inputs"]]:
    """`u` with a value in every row, and where each input is missing: from a lost value up to the next."""
    u = np.array(u)
    for name, column in zip(plant.inputs, u.T, strict=True):
        blank = np.isnan(column)
        followed_by_blank = int(np.sum(~blank[:-1] & blank[1:]))
        if is_wide and not is_logged_on_change(int(np.sum(~blank[:-1])) - followed_by_blank, followed_by_blank):
            column[blank] = LOST
        elif is_wide:
            warn(f"{source}: {name} is blank after most of its values, so a blank is taken to mean no change.")
        first = int(np.argmax(~blank))
        if t[first] - t[0] > plant.dt:
            column[:first] = LOST
    missing = held(u) == LOST
    return held(np.where(missing, np.nan, u)), missing
