"""What the monitor assumes before it has seen a log."""

import dataclasses

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.numerics.arrays import Scalar


class Priors(eqx.Module):
    """The monitor's assumptions, for `Monitor(priors=)`. Odds are against a step in one declared fault.

    Args:
        ramp: the odds of a ramp, for a fault that declares no `rate`.
        oversize: the odds of a fault of about five times its typical size; their square is the odds of 25 times. They
            keep a large fault from being blamed on another.
        several: the odds of several faults that start in the same row.
        undeclared: the odds of a step in a state's equation, or in an output, that no declared fault stands for.
        disturbance: the odds of a spell of noise on the outputs.
        again: the factor on all odds while the last change is still being explained. An explanation that needs a
            change every few rows is none.
        same_fault: the factor on the odds of a fault that is present, so that a repair is not taken for a second
            fault that cancels the first.
        temperature: what log odds are divided by before they are read as probabilities. It allows for the
            approximations in the mixture.
        caution: where a change had to pass a level of κ times the threshold, the temperature is multiplied by κ to
            this power. Zero trusts the model fully once a change is accepted.
        noise_memory: the number of rows over which each output's noise level is averaged.
        knee: on a plant whose tuning found heavy tails, the size of an innovation, in standard deviations, beyond
            which it counts in proportion to its size and not to its square (Huber, 1964).
        least_noise: on such a plant, the share of the model's variance to which the noise level may fall in a calm
            spell. On others it never falls below the model's.
        lasting: a change has lasted once it has gone on for this share of the time that it took to find.
        lasting_margin: by how many standard deviations a change must exceed its `min_size` once it has lasted.

    Examples:
        For a plant whose faults often come as ramps:

        >>> monitor = fdd.Monitor(fdd.plants.three_tank(), priors=fdd.Priors(ramp=0.3), threshold=20)
        >>> float(monitor.priors.ramp)
        0.3
    """

    ramp: Scalar
    oversize: Scalar
    several: Scalar
    undeclared: Scalar
    disturbance: Scalar
    again: Scalar
    same_fault: Scalar
    temperature: Scalar
    caution: Scalar
    noise_memory: Scalar
    knee: Scalar
    least_noise: Scalar
    lasting: Scalar
    lasting_margin: Scalar

    def __init__(
        self,
        *,
        ramp: ArrayLike = 0.03,
        oversize: ArrayLike = 0.05,
        several: ArrayLike = 0.05,
        undeclared: ArrayLike = 1e-05,
        disturbance: ArrayLike = 0.007,
        again: ArrayLike = 0.0025,
        same_fault: ArrayLike = 400.0,
        temperature: ArrayLike = 1.3,
        caution: ArrayLike = 0.5,
        noise_memory: ArrayLike = 30.0,
        knee: ArrayLike = 2.0,
        least_noise: ArrayLike = 0.25,
        lasting: ArrayLike = 0.25,
        lasting_margin: ArrayLike = 0.5,
    ) -> None:
        given = locals()
        for name in (field.name for field in dataclasses.fields(self)):
            value = checks.positive(
                given[name], f"The prior {name}", or_zero=name in ("caution", "lasting", "lasting_margin")
            )
            setattr(self, name, checks.stored(value))
        if not checks.is_traced(noise_memory) and (rows := np.asarray(noise_memory)) < 1:
            raise InputError(f"noise_memory is a number of rows, so at least 1, not {rows:g}.")
