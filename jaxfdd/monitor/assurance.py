"""The least step that would have raised an alarm by now. Equation 23 of docs/theory.md.

It is what a verdict of "no fault" is worth, so it errs on the large side.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfdd.monitor.glr import Sums
from jaxfdd.numerics.arrays import Scalar

_NINE_IN_TEN = 1.28  # The 90 % quantile of a standard normal.


def least_found_step(
    sums: Sums, level: Float[Array, "slots faults"] | Scalar, knee: Scalar | None
) -> Float[Array, " faults"]:
    """In typical sizes, and beyond the dead zone. `level` is the score that each slot must pass."""
    deviation = lax.rsqrt(sums.information)
    passing = jnp.sqrt(2 * level) * deviation
    if knee is not None:
        # Beyond the knee a row's score grows only in proportion to the step. That costs most if few rows show it.
        strongest = jnp.sqrt(jnp.max(sums.information / (sums.age + 1), axis=0, keepdims=True))
        passing = jnp.fmax(passing, 2 * level * strongest / (knee * sums.information))
    # The step may be against whatever noise and model error the log has of its own.
    own_error = jnp.fmax(_NINE_IN_TEN * deviation, jnp.abs(sums.correlation) / sums.information)
    return jnp.min(passing + own_error, axis=0)
