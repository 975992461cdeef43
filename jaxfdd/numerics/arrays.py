"""Names for the commonest array types. Other shapes are written out where they occur, in jaxtyping's notation.

Axes are called `rows`, `runs`, `states`, `outputs`, `inputs` and `faults`. A field of a block's output starts with
`*rows`, which is no axis for one `step`, one for `run` and two for `run_batch`. A shape that would parse as Python
has a space before it, or linters would take its names for variables.
"""

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

AnyArray = Array | np.ndarray
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Integer = Int[Array, ""]
