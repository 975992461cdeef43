"""Noise that enters the equations through parameters or inputs, handled with augmented sigma points."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.errors import InputError, position
from jaxfdd.filters.factored import FactoredBelief, carried
from jaxfdd.filters.gaussian import AnyBelief, Correction, ExtraNoise, GaussianFilter, Prediction
from jaxfdd.filters.moments import Unscented
from jaxfdd.filters.wrapping import require_gaussian
from jaxfdd.model import checks
from jaxfdd.model.core.structure import layout_of, site_of
from jaxfdd.model.faults import ActuatorFault, Fault, ParameterFault
from jaxfdd.model.plant import Plant
from jaxfdd.model.variants.augment import append_faults
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.running.clock import Gap


class NonAdditive(GaussianFilter):
    """A filter for white noise on named parameters or inputs, which the equations may use in any way.

        x[k+1] = transition(x, u + w, p + w, t) + N(0, Q)        y = measure(x, u + v, p + v, t) + N(0, R)

    Each prediction applies the filter's moment rule to (x, w), and each correction to (x, v). A `UKF` or a `CKF`
    thus draws augmented sigma points (Julier and Uhlmann, 2004), and an `EKF` adds G W Gᵀ with G = ∂f/∂w. A `UKF`
    keeps its spread α² (n + κ), so noise that turns out to be additive gives exactly the ordinary filter.

    Args:
        filter: an `EKF`, a `UKF` or a `CKF`. Its plant's Q and R still add their noise.
        process: variances, by the name of a scalar parameter or an input, of w: drawn anew every dt and held over
            it. As with Q, a shorter step gets its share of the variance that w adds to the state.
        measurement: the same for v, drawn anew for every row and independent of w.
    """

    process: dict[str, Scalar]
    measurement: dict[str, Scalar]

    def __init__(
        self,
        filter: GaussianFilter,
        *,
        process: Mapping[str, ArrayLike] | None = None,
        measurement: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        if not isinstance(filter, GaussianFilter) or isinstance(filter, NonAdditive):
            raise InputError(f"NonAdditive needs an EKF, a UKF or a CKF, not {type(filter).__name__}.")
        super().__init__(filter.plant, require_gaussian(filter, "NonAdditive", takes_factors=True).rule)
        self.process = _variances(filter.plant, process, "process")
        self.measurement = _variances(filter.plant, measurement, "measurement")
        if not self.process and not self.measurement:
            raise InputError("Name the noise, as in process={'gain': 0.01}, or use the filter as it is.")
        if self.process and filter.plant.algebraic:
            raise InputError(
                "process noise cannot act on algebraic states. Put it in Q, or make it a state of its own."
            )

    def predict(self, belief: AnyBelief, gap: Gap, extra_noise: ExtraNoise = 0.0) -> Prediction[AnyBelief]:
        if not self.process:
            return super().predict(belief, gap, extra_noise)
        size = len(belief.mean)
        wide, variances = self._widened(self.process)
        # A gap of a little over dt is driven by the mean of its draws.
        variances = variances / jnp.maximum(gap.spans, 1)
        extra = jnp.pad(extra_noise * jnp.ones((size, size)), (0, len(variances)))
        joint = wide.predict(belief.extended(variances), gap, extra)
        # Held over a short gap, w adds a variance that goes as the gap squared. A wider w would mend that too,
        # but would probe the equations at values that the noise never takes.
        shortfall = 1 / jnp.where((gap.spans > 0) & (gap.spans < 1), gap.spans, 1) - 1
        effect = joint.belief.cov[:size, size:] / jnp.sqrt(jnp.where(variances > 0, variances, 1))[None, :]
        noise = shortfall * (effect @ effect.T)
        jacobian, cross = joint.jacobian[: layout_of(self.plant).physical, :size], joint.cross[:size, :size]
        marginal = joint.belief.leading(size)
        if not isinstance(marginal, FactoredBelief):
            return Prediction(marginal._replace(cov=marginal.cov + noise), jacobian, cross)
        lower, variances = joint.belief.factors
        factors, link = carried(lower[:size], variances, noise)
        assert joint.link is not None
        return Prediction(marginal._replace(factors=factors), jacobian, cross, link=joint.link.leading(size).then(link))

    def correct(
        self, prior: AnyBelief, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar
    ) -> Correction[AnyBelief]:
        if not self.measurement:
            return super().correct(prior, y, u, t)
        size = len(prior.mean)
        wide, variances = self._widened(self.measurement)
        joint = wide.correct(prior.extended(variances), y, u, t)
        link = joint.link
        if link is not None:  # Its slopes are triangular, so the noise's sources do not come in.
            link = link._replace(slopes=link.slopes[:, :size]).leading(size)
        return joint._replace(
            belief=joint.belief.leading(size),
            white_gain=joint.white_gain[:size],
            jacobian=joint.jacobian[:, :size],
            link=link,
        )

    def _widened(self, noise: dict[str, Scalar]) -> tuple[GaussianFilter, Float[Array, " noises"]]:
        """The filter on the plant with `noise` appended to its state, and the variances in that order."""
        rule, variances = self.rule, jnp.stack(list(noise.values()))
        if isinstance(rule, Unscented):
            rule = dataclasses.replace(rule, kappa=rule.kappa - len(noise))
        plant = append_faults(self.plant, [_carrier(self.plant, name) for name in noise], prior=variances)
        return GaussianFilter(plant, rule), variances


def _carrier(plant: Plant, name: str) -> Fault:
    """Noise reaches the equations by the same route as a fault."""
    return (ParameterFault if name in plant.params else ActuatorFault)(name, 1.0, name=f"noise on {name}")


def _variances(plant: Plant, given: object, what: str) -> dict[str, Scalar]:
    variances = {}
    for name, variance in sorted(checks.by_name(given, what).items()):
        position(name, [*plant.params, *plant.inputs], f"parameter or input in {what}:")
        if name in plant.params and name in plant.inputs:
            raise InputError(f"{name!r} is both a parameter and an input. Rename one, to say which is noisy.")
        site_of(plant, _carrier(plant, name))
        variances[name] = checks.stored(checks.positive(variance, f"The variance of {name} in {what}", or_zero=True))
    return variances
