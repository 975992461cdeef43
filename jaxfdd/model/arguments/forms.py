"""The forms in which users may give numbers. `checks` turns them into arrays."""

import datetime
from collections.abc import Mapping, Sequence

import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike

Vector = npt.ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike]
"""A number for each of some names: in their order, or by name as a dict or a series."""
Matrix = Vector | Sequence[Vector] | Mapping[str, Vector]
"""A matrix, in order or by name. A covariance may also be its diagonal, or one variance for all."""
PerName = ArrayLike | Mapping[str, ArrayLike]
"""One number for all, or a dict for some."""
Duration = ArrayLike | datetime.timedelta | np.timedelta64
"""A number in the plant's `time_unit`, or a duration of Python, NumPy or pandas."""
Range = Sequence[ArrayLike | None]
"""(low, high). None leaves a side open."""
