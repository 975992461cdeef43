"""What healthy logs have shown of a plant's model error. `tune` measures it, and a monitor allows for it."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Vector
from jaxfdd.numerics.arrays import Scalar

TIME_SCALES = 12
"""Time scale k holds the changes that have lasted from 2^k to 2^(k+1) - 1 rows; the last one holds all longer ones."""
_PARTS = ("peaks", "undeclared", "noise", "heavy_tails", "smallest")
# Those that a tuning may lack.
_LATER_PARTS = ("min_sizes", "ranges")


class Levels(eqx.Module):
    """The shape of a plant's `alarm_level`, and the noise that it holds for.

    Attributes:
        peaks: by fault, the highest healthy score on each time scale. The highest of all gets the plant's
            `alarm_level`, and the others their share of it. A fault that is not listed gets the whole.
        undeclared: the highest healthy score of each cause that no declared fault stands for, such as "state:level".
        noise: by output, the highest noise level in those logs, which a monitor assumes at the start of a log.
        heavy_tails: whether large innovations were more common than in Gaussian noise.
        smallest: by fault, the least step that was found when added to those logs; None if none was.
        min_sizes: by fault, a steady error in those logs that was above its default `min_size`, and replaces that.
        ranges: by input, its lowest and its highest value in those logs.
    """

    peaks: dict[str, Float[Array, " time_scales"]]
    undeclared: dict[str, Scalar]
    noise: dict[str, Scalar]
    heavy_tails: bool = eqx.field(static=True)
    smallest: dict[str, Scalar | None]
    min_sizes: dict[str, Scalar]
    ranges: dict[str, Float[Array, " 2"]]

    def __init__(
        self,
        peaks: Mapping[str, Vector],
        undeclared: Mapping[str, ArrayLike],
        noise: Mapping[str, ArrayLike],
        heavy_tails: bool,
        smallest: Mapping[str, ArrayLike | None] | None = None,
        min_sizes: Mapping[str, ArrayLike] | None = None,
        ranges: Mapping[str, Vector] | None = None,
    ) -> None:
        def numbers(given: object, what: str, *, or_zero: bool = False) -> dict[str, Any]:
            return {
                name: None
                if value is None and what == "smallest"
                else checks.stored(checks.positive(value, f"The levels' {what} for {name}", or_zero=or_zero))
                for name, value in checks.by_name(given, f"The levels' {what}").items()
            }

        self.peaks = {name: _scores(name, row) for name, row in checks.by_name(peaks, "The levels' peaks").items()}
        self.undeclared = numbers(undeclared, "undeclared", or_zero=True)
        self.noise, self.smallest = numbers(noise, "noise"), numbers(smallest, "smallest")
        self.min_sizes = numbers(min_sizes, "min_sizes")
        self.ranges = {name: _range(name, pair) for name, pair in checks.by_name(ranges, "The levels' ranges").items()}
        if not isinstance(heavy_tails, bool):
            raise InputError(f"The levels' heavy_tails must be true or false, not {heavy_tails!r:.40}.")
        self.heavy_tails = heavy_tails

    def replace(self, **changes: Any) -> "Levels":
        """A checked copy with some attributes changed.

        Args:
            **changes: by the names of the attributes.

        Returns:
            The new levels.
        """
        return Levels(**{name: getattr(self, name) for name in (*_PARTS, *_LATER_PARTS)} | changes)

    def to_dict(self) -> dict[str, Any]:
        """The levels as plain data.

        Returns:
            A dict for JSON, which `Plant(levels=...)` takes back.
        """
        data = {
            "peaks": {name: np.asarray(row).tolist() for name, row in self.peaks.items()},
            "undeclared": {name: float(peak) for name, peak in self.undeclared.items()},
            "noise": {name: float(level) for name, level in self.noise.items()},
            "heavy_tails": self.heavy_tails,
            "smallest": {name: None if size is None else float(size) for name, size in self.smallest.items()},
            "min_sizes": {name: float(size) for name, size in self.min_sizes.items()},
            "ranges": {name: np.asarray(pair).tolist() for name, pair in self.ranges.items()},
        }
        return {name: part for name, part in data.items() if part or name not in _LATER_PARTS}


def as_levels(given: object) -> Levels | None:
    """`given` itself, or the levels that `Levels.to_dict` made it from."""
    if given is None or isinstance(given, Levels):
        return given
    if not isinstance(given, Mapping) or set(given) - set(_LATER_PARTS) != set(_PARTS):
        raise InputError(f"levels must be a tuned plant's, with {', '.join(_PARTS)}, not {given!r:.80}.")
    return Levels(**given)


def _range(name: str, pair: object) -> Float[Array, " 2"]:
    ends = checks.finite(pair, f"The range of {name}")
    if ends.shape != (2,) or (not checks.is_traced(ends) and ends[0] > ends[1]):
        raise InputError(f"The range of {name} must be its lowest and its highest value, not {pair!r:.80}.")
    return checks.stored(ends)


def _scores(name: str, row: object) -> Float[Array, " time_scales"]:
    scores = checks.finite(row, f"The peaks of {name}")
    if scores.shape != (TIME_SCALES,) or (not checks.is_traced(scores) and np.any(scores < 0)):
        raise InputError(f"The peaks of {name} must be {TIME_SCALES} numbers, none negative, not {row!r:.80}.")
    return checks.stored(scores)
