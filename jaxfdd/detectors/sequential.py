"""Sequential probability ratio tests on each channel of a filter's innovations.

A channel's innovation is divided by its own standard deviation, not whitened, so that an alarm points to one output.
Every test starts again after its alarm. The rates of all the tests then add up, however the channels are correlated,
and the alarms stop when the fault does.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxfdd.detectors import sequential_thresholds as thresholds
from jaxfdd.detectors.base import Detection, Detector
from jaxfdd.detectors.false_alarms import at_most_one, quiet_rows
from jaxfdd.errors import InputError, position
from jaxfdd.filters.base import Estimate
from jaxfdd.filters.wrapping import require_block
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Duration
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.running.block import Block

Direction = Literal["both", "up", "down"]

_SIGNS = {"both": (1, -1), "up": (1,), "down": (-1,)}
_DEFAULT_BETA = 0.1  # A test that misses a shift is followed by another, so misses may be common.


class SequentialDetection(NamedTuple):
    """A sequential test's output for one row.

    Attributes:
        alarm: whether any test passed its threshold at this row. A failed run keeps it set.
        statistic: the largest of `ratios`; NaN once the run has failed.
        ratios: each test's log-likelihood ratio, by output and side. Of two sides, up comes first.
        direction: for each channel, 1 or -1 if it alarmed at this row for a shift up or down, otherwise 0.
        accepted: whether each test ended at this row in favour of a healthy plant.
        dof: how many channels were measured.
        estimate: the filter's own output.
        status: the filter's: zero, or the `Status` of the first failure.
    """

    alarm: Bool[Array, "*rows"]
    statistic: Float[Array, "*rows"]
    ratios: Float[Array, "*rows tested sides"]
    direction: Int[Array, "*rows tested"]
    accepted: Bool[Array, "*rows tested sides"]
    dof: Int[Array, "*rows"]
    estimate: Estimate
    status: Int[Array, "*rows"]


class SequentialTest(Detector[SequentialDetection]):
    """Sums log-likelihood ratios, and starts again from zero below `lower` or above `threshold`.

    Attributes:
        lower: A, the ratio below which a test accepts a healthy plant. It is zero with feedback.
        outputs: those that are tested, in the order of a row's `ratios`.
    """

    shift: Scalar
    lower: Scalar
    outputs: tuple[str, ...] = eqx.field(static=True)
    _signs: tuple[int, ...] = eqx.field(static=True)

    def _watch(self, filter: Block, shift: ArrayLike, direction: str, outputs: str | Iterable[str] | None) -> None:
        self.filter, known = require_block(filter, "A detector"), filter.plant.outputs
        position(direction, list(_SIGNS), "direction")
        self.shift, self._signs = checks.stored(checks.positive(shift, "shift")), _SIGNS[direction]
        self.outputs = known if outputs is None else checks.names(outputs, "outputs")
        for name in self.outputs:
            position(name, known, "output")
        if not self.outputs:
            raise InputError("outputs must name at least one output. Leave it out to test them all.")

    def _for_time(self, false_alarm_time: Duration | None, rule: Callable[[float, float], float]) -> float:
        if checks.is_traced(self.shift):
            raise InputError("A threshold can be worked out only for a plain shift. Under jit or grad give threshold=.")
        return rule(float(self.shift), quiet_rows(false_alarm_time, self.plant))

    def _exact(self, false_alarm_time: Duration | None, lower: float) -> float:
        tests = len(self.outputs) * len(self._signs)
        return self._for_time(
            false_alarm_time, lambda shift, rows: thresholds.exact_threshold(shift, tests * rows, lower)
        )

    def standardise(
        self, innovation: Float[Array, " outputs"], cov: Float[Array, "outputs outputs"]
    ) -> Float[Array, " outputs"]:
        return innovation / jnp.sqrt(diagonal(cov))

    def initial_memory(self) -> Float[Array, "tested sides"]:
        return jnp.zeros((len(self.outputs), len(self._signs)))

    def statistic(
        self, memory: Float[Array, "tested sides"], white: Float[Array, " outputs"], measured: Bool[Array, " outputs"]
    ) -> tuple[Float[Array, "tested sides"], Scalar]:
        places = [self.plant.outputs.index(name) for name in self.outputs]
        normal, seen = (jnp.stack([values[i] for i in places])[:, None] for values in (white, measured))
        signed = normal * np.array([self._signs], normal.dtype)
        ended = (memory < self.lower) | (memory > self.threshold)
        ratios = jnp.where(ended, 0, memory) + jnp.where(seen, self.shift * (signed - self.shift / 2), 0)
        return ratios, jnp.maximum(jnp.max(ratios), self.lower)

    def report(self, detection: Detection, memory: Float[Array, "tested sides"]) -> SequentialDetection:
        ratios = jnp.where(detection.status != 0, np.nan, jnp.maximum(memory, self.lower))
        signs = np.array([self._signs], np.int8)
        direction = jnp.sum(jnp.where(ratios > self.threshold, signs, np.int8(0)), axis=1, dtype=jnp.int8)
        accepted = (memory < self.lower) & (detection.status == 0)
        return SequentialDetection(ratios=ratios, direction=direction, accepted=accepted, **detection._asdict())


class SPRT(SequentialTest):
    """Wald's (1947) test of each channel: is the mean of ν / √S zero, or a?

        λ ← λ + a (ν / √S - a / 2)        alarm if λ > B, accept a healthy plant if λ < A; then start again

    A channel that is not measured keeps its λ. A shift that begins while λ is negative is found late, which
    `FeedbackSPRT` avoids.

    Args:
        filter: any filter block, such as `EKF(plant)`.
        shift: a, in standard deviations of the innovation.
        direction: "up", "down" or "both", which runs a second test on -ν.
        outputs: the outputs to test; by default all.
        false_alarm_time: the mean time between false alarms of all these tests together, on a plant that matches
            its model; by default 10⁷ rows. B is then exact, and A = ln `beta`.
        alpha: in its place, the chance that one test ends in a false alarm: A = ln(β / (1 - α)), B = ln((1 - β) / α).
        beta: the chance that one test misses a shift of a.
        threshold: B itself, in place of `false_alarm_time` or `alpha`.
    """

    def __init__(
        self,
        filter: Block,
        *,
        shift: ArrayLike = 1.0,
        direction: Direction = "both",
        outputs: str | Iterable[str] | None = None,
        false_alarm_time: Duration | None = None,
        alpha: float | None = None,
        beta: float = _DEFAULT_BETA,
        threshold: ArrayLike | None = None,
    ) -> None:
        self._watch(filter, shift, direction, outputs)
        at_most_one(false_alarm_time=false_alarm_time, alpha=alpha, threshold=threshold)
        lower = math.log(checks.probability(beta, "beta"))
        if alpha is not None:
            lower, threshold = _wald(alpha, beta)
        elif threshold is None:
            threshold = self._exact(false_alarm_time, lower)
        self.lower, self.threshold = checks.stored(lower), checks.stored(checks.positive(threshold, "threshold"))


class FeedbackSPRT(SequentialTest):
    """The SPRT with feedback (Chien and Adams, 1976), which is Page's CUSUM: evidence for health is not saved up.

        λ ← max(0, λ + a (ν / √S - a / 2))        alarm if λ > threshold; then start again

    Args:
        filter: any filter block, such as `EKF(plant)`.
        shift: a, in standard deviations of the innovation.
        direction: "up", "down" or "both", which runs a second test on -ν.
        outputs: the outputs to test; by default all.
        false_alarm_time: the mean time between false alarms of all the tests together, on a plant that matches its
            model; by default 10⁷ rows.
        rule: "paper" turns that time into a threshold by eq. 38 of Fathi, Korbicz and Ramirez. That is meant for
            a single one-sided test, and makes its false alarms 1.8 to 10 times too rare for a from 0.5 to 2.
        alpha: in place of `false_alarm_time`, take the threshold that matches an `SPRT` with this `alpha` (eq. 39).
        beta: that test's `beta`; by default 0.1.
        threshold: the log-likelihood ratio itself, in place of `false_alarm_time` or `alpha`.
    """

    def __init__(
        self,
        filter: Block,
        *,
        shift: ArrayLike = 1.0,
        direction: Direction = "both",
        outputs: str | Iterable[str] | None = None,
        false_alarm_time: Duration | None = None,
        rule: Literal["exact", "paper"] = "exact",
        alpha: float | None = None,
        beta: float | None = None,
        threshold: ArrayLike | None = None,
    ) -> None:
        self._watch(filter, shift, direction, outputs)
        at_most_one(false_alarm_time=false_alarm_time, alpha=alpha, threshold=threshold)
        position(rule, ("exact", "paper"), "rule")
        if rule == "paper" and (alpha is not None or threshold is not None):
            warnings.warn(
                'rule="paper" only turns a false_alarm_time into a threshold, so it is not used here. Leave it out.',
                stacklevel=2,
            )
        if alpha is not None:
            threshold = thresholds.matching_threshold(*_wald(alpha, _DEFAULT_BETA if beta is None else beta))
        elif beta is not None:
            raise InputError("With feedback, beta only serves to match a threshold to alpha. Give both, or neither.")
        elif threshold is None and rule == "paper":
            threshold = self._for_time(false_alarm_time, thresholds.paper_threshold)
        elif threshold is None:
            threshold = self._exact(false_alarm_time, 0.0)
        self.lower, self.threshold = checks.stored(0), checks.stored(checks.positive(threshold, "threshold"))


def _wald(alpha: float, beta: float) -> tuple[float, float]:
    alpha, beta = float(checks.probability(alpha, "alpha")), float(checks.probability(beta, "beta"))
    if alpha + beta >= 1:
        raise InputError(f"alpha + beta must be below 1, not {alpha + beta:g}: a coin would do as well. Lower them.")
    return thresholds.wald_thresholds(alpha, beta)
