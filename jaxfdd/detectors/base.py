"""Detectors: tests on a filter's innovations that say whether something is wrong, but not what."""

import abc
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree
from typing_extensions import TypeVar

from jaxfdd.errors import InputError
from jaxfdd.filters.base import Estimate
from jaxfdd.filters.subclasses import require_numeric_fields, require_same_form
from jaxfdd.filters.wrapping import Wrapper, require_block, require_fields
from jaxfdd.model import checks
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.linalg import inverse_cholesky
from jaxfdd.running.block import Block, row_step


class DetectorState(NamedTuple):
    """What a detector carries from row to row."""

    filter: PyTree[Array]
    memory: PyTree[Array]


class Detection(NamedTuple):
    """A detector's output for one row.

    Attributes:
        alarm: whether `statistic` is above the threshold. A failed run keeps it set.
        statistic: the detector's measure of evidence; NaN once the run has failed.
        dof: how many channels were measured.
        estimate: the filter's own output.
        status: the filter's: zero, or the `Status` of the first failure.
    """

    alarm: Bool[Array, "*rows"]
    statistic: Float[Array, "*rows"]
    dof: Int[Array, "*rows"]
    estimate: Estimate
    status: Int[Array, "*rows"]


Report = TypeVar("Report", covariant=True, default=Detection)
"""What a detector's `report` returns."""


class Detector(Wrapper[Report]):
    """The base of tests on a filter's innovations. Subclass it with `statistic`, and `initial_memory` if it has one.

    The base runs the filter, whitens its innovations, sees to missing values and failure, and raises the alarm. It
    needs no list of faults and has no dead zone. `calibrate` can set its threshold. Settings are fields, as in a
    `Filter`.

    Args:
        filter: any filter, such as `EKF(plant)`.
        threshold: the value that the statistic must pass for an alarm.

    Attributes:
        filter: as given.
        threshold: as an array.
    """

    threshold: Scalar

    def __init__(self, filter: Block, threshold: ArrayLike) -> None:
        self.filter = require_block(filter, "A detector")
        self.threshold = checks.stored(checks.scalar(threshold, "threshold"))

    def __check_init__(self) -> None:
        require_numeric_fields(self)

    def initial_memory(self) -> PyTree[Array]:
        """What `statistic` remembers before the first row.

        Returns:
            Any pytree of arrays. By default an empty one.
        """
        return ()

    @abc.abstractmethod
    def statistic(
        self, memory: PyTree[Array], white: Float[Array, " outputs"], measured: Bool[Array, " outputs"]
    ) -> tuple[PyTree[Array], Scalar]:
        """Take one row's evidence.

        Args:
            memory: what the last row left.
            white: the standardised innovations: unit normal on a healthy plant, and 0 where not `measured`.
            measured: which outputs have a reading.

        Returns:
            The next memory, and the statistic.
        """

    def standardise(
        self, innovation: Float[Array, " outputs"], cov: Float[Array, "outputs outputs"]
    ) -> Float[Array, " outputs"]:
        """The innovation as the unit normals that `statistic` takes.

        Args:
            innovation: the filter's, with 0 where nothing was measured.
            cov: its covariance, with a row of the identity for each such channel.

        Returns:
            By default L⁻¹ ν, with L the Cholesky factor of `cov`, so that they are independent.
        """
        return inverse_cholesky(cov)[0] @ innovation

    def report(self, detection: Detection, memory: PyTree[Array]) -> Report:
        """The row's output.

        Args:
            detection: the alarm, the statistic and the filter's estimate.
            memory: what `statistic` has just returned.

        Returns:
            By default `detection`. Otherwise a `NamedTuple` that has its fields and more, such as `named`.
        """
        return cast(Report, detection)  # Which is what `Report` stands for, unless a subclass says otherwise.

    def init(self) -> DetectorState:
        return DetectorState(self.filter.init(), self.initial_memory())

    @row_step
    def step(
        self, state: DetectorState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[DetectorState, Report]:
        inner, estimate = self.filter.step(state.filter, y, u, t)
        require_fields(estimate, ("innovation", "innovation_cov", "status"), self.filter, "A detector")
        failed = estimate.status != 0
        # A filter may set a reading aside, and then has no innovation for it.
        measured = ~jnp.isnan(jnp.where(failed, y, estimate.innovation))
        cov = jnp.where(measured[:, None] & measured[None, :], estimate.innovation_cov, np.eye(len(y)))
        white = self.standardise(jnp.where(measured, estimate.innovation, 0), cov)
        memory, statistic = self.statistic(state.memory, white, measured)
        require_same_form(state.memory, memory, self, "statistic", "memory")
        if jnp.ndim(statistic):
            raise InputError(f"{type(self).__name__}.statistic must give one number, not {list(statistic.shape)}.")
        statistic = jnp.where(failed, np.nan, statistic)
        alarm, dof = ~(statistic <= self.threshold), jnp.sum(measured, dtype=jnp.int32)
        detection = Detection(alarm, statistic, dof, estimate, estimate.status)
        return DetectorState(inner, memory), self.report(detection, memory)
