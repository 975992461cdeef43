"""How far a large fault is from what its signature says. "Large faults" in docs/theory.md.

A signature is the effect of a small fault, scaled up. That fails in two ways. The equations may be
curved in the fault: a quarter of the inertia acts as a linear -3 would. And the fault may change how
the plant answers the very deviation that it causes, as a softer spring does.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfdd.monitor.faults.kind import Context, Watched
from jaxfdd.numerics.arrays import AnyArray, Scalar
from jaxfdd.numerics.branches import each
from jaxfdd.numerics.functions import safe_sqrt
from jaxfdd.numerics.linalg import diagonal, eps_of

# The true size is looked for up to this multiple of the linear one, in so many halvings.
_REACH = 4.0
_HALVINGS = 8
# A fault that takes all of the plant's restoring force away would be amplified without end.
_MOST_ERROR = 0.9
_RESOLVED = 100  # In units of rounding error.


class Nonlinearity(NamedTuple):
    """Of a step of some size in a fault."""

    gain: Scalar  # What it does in one row, over what a linear fault of that size would.
    error: Scalar  # The share of what it does that no linear fault would do, at any size.

    @property
    def amplification(self) -> Scalar:
        """The most by which its linear size may exceed its true one."""
        return jnp.maximum(self.gain, 1) / (1 - self.error)


class OneRow(NamedTuple):
    """The model's equations over the row that the best hypothesis has just taken."""

    context: Context
    watched: Watched

    def response(
        self, steps: Float[Array, " faults"], deviation: Float[Array, " physical"]
    ) -> Float[Array, " signals"]:
        """The next states and the outputs, in standard deviations, with the faults and the states so far off."""
        watched = self.watched
        row = watched.row
        carrier = self.context.carrier
        before, prior = (
            carrier.shifted(estimate, steps, deviation) for estimate in (watched.before.estimate, watched.best.prior)
        )
        return self.scales * jnp.concatenate([carrier.moved(before, prior, row.gap), carrier.read(prior, row.u, row.t)])

    @property
    def scales(self) -> Float[Array, " signals"]:
        """One over the standard deviation of each, or zero for a state that is known exactly."""
        best = self.watched.best
        variances = jnp.concatenate(
            [diagonal(best.prior.belief.cov)[: self.context.causes.physical], best.nominal_variance]
        )
        return jnp.where(variances > 0, lax.rsqrt(jnp.where(variances > 0, variances, 1)), 0)

    def slope(self, fault: Bool[Array, " faults"]) -> Float[Array, " signals"]:
        """The derivative of `response` by one `fault`."""
        jacobians = self.watched.jacobians
        return self.scales * (jnp.concatenate([jacobians.on_states, jacobians.on_outputs]) @ fault.astype(float))

    def linear_size(self, fault: Bool[Array, " faults"], effect: Float[Array, " signals"]) -> Scalar:
        """The size at which a linear `fault` would have this `effect`. NaN if it does nothing in this row."""
        slope = self.slope(fault)
        return slope @ effect / (slope @ slope)

    def nonlinearity(
        self, fault: Bool[Array, " faults"], size: Scalar, deviation: Float[Array, " physical"]
    ) -> Nonlinearity:
        """Of a step of this `size`, which has left this `deviation` in the states."""
        has_step = np.array([0.0, 1, 0, 1])[:, None]
        has_deviation = np.array([0.0, 0, 1, 1])[:, None]
        steps = has_step * jnp.where(fault, size, 0)[None]
        neither, stepped, deviated, both = each(self.response, steps, has_deviation * deviation[None])
        effect = stepped - neither
        physical = len(deviation)
        restoring = (deviated - neither)[:physical] - self.scales[:physical] * deviation
        linear = self.linear_size(fault, effect)
        missed = both - deviated - linear * self.slope(fault)
        error = _length(missed) / jnp.maximum(_length(effect), _length(restoring))
        # Of a fault that the rows do not suggest at all, these are differences of rounding errors.
        is_resolved = _length(effect) > _RESOLVED * eps_of(effect) * _length(neither)
        return Nonlinearity(
            gain=jnp.where(is_resolved & jnp.isfinite(linear / size), linear / size, 1),
            error=jnp.where(is_resolved & ~jnp.isnan(error), jnp.minimum(error, _MOST_ERROR), 0),
        )

    def true_size(self, fault: Bool[Array, " faults"], linear: Scalar, limit: Scalar) -> tuple[Scalar, Scalar]:
        """The step, up to `limit`, that does as much in a row as a `linear` one, and its derivative by that one."""
        no_deviation = jnp.zeros(self.context.causes.physical)

        def share_done(size: Scalar, healthy: Float[Array, " signals"]) -> tuple[Scalar, Float[Array, " signals"]]:
            response = self.response(jnp.where(fault, size, 0), no_deviation)
            return self.linear_size(fault, response - healthy) / linear, response

        def halve(carry: tuple[Array, ...], is_first: AnyArray) -> tuple[tuple[Array, ...], None]:
            """Bisection, since Newton's first step may pass a pole. What the model cannot do is too far."""
            near, near_share, far, far_share, healthy = carry
            size = jnp.where(is_first, 0, (near + far) / 2)
            share, response = share_done(size, healthy)
            share = jnp.where(is_first, 0, share)
            falls_short = (share >= near_share) & (share < 1)
            return (
                jnp.where(falls_short, size, near),
                jnp.where(falls_short, share, near_share),
                jnp.where(falls_short, far, size),
                jnp.where(falls_short, far_share, share),
                jnp.where(is_first, response, healthy),
            ), None

        zero = jnp.zeros(())
        farthest = jnp.sign(linear) * jnp.minimum(_REACH * jnp.abs(linear), jnp.abs(limit))
        start: tuple[Array, ...] = (zero, zero, farthest, zero + np.nan, jnp.zeros_like(self.scales))
        near, near_share, far, far_share, _ = lax.scan(halve, start, np.arange(_HALVINGS + 1) == 0)[0]
        is_bracketed = far_share >= 1
        slope = (far - near) / jnp.where(is_bracketed, far_share - near_share, 1)
        size = jnp.where(is_bracketed, near + slope * (1 - near_share), near)
        derivative = jnp.where(is_bracketed, slope, near) / linear
        # A fault that does nothing in this very row cannot be sized on it.
        is_sized = (near != 0) & jnp.isfinite(derivative)
        return jnp.where(is_sized, size, linear), jnp.where(is_sized, derivative, 1)


def _length(vector: Float[Array, " entries"]) -> Scalar:
    return safe_sqrt(jnp.sum(vector**2))
