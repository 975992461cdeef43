"""Several small filters, each on its own part of a plant and its own columns of one log."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Integer, Scalar
from jaxfdd.running.block import Block, row_step


class LocalState(NamedTuple):
    """What one local filter carries from row to row."""

    filter: PyTree[Array]
    inputs: Float[Array, " inputs"]  # The last ones that were not missing.


class LocalFiltersState(NamedTuple):
    """What all of them carry together."""

    parts: tuple[LocalState, ...]
    status: Integer


class LocalEstimates(NamedTuple):
    """The output of `LocalFilters` for one row.

    Attributes:
        parts: each filter's own output, by name. One that fails leaves the others running.
        status: zero, or the `Status` of the first failure in any of them.
    """

    parts: dict[str, PyTree[Array]]
    status: Int[Array, "*rows"]


class LocalFilters(Block[LocalEstimates]):
    """Runs each filter on the columns of the whole plant's log that its own plant names.

    A local plant's inputs may be inputs or measured outputs of the whole. Where such an output is missing, its last
    reading is held, and before the first reading the local plant's `u0`.

    Args:
        plant: the whole plant. Only its inputs, outputs and dt are used, not its equations.
        filters: a block for each part, by name: a filter such as `EKF(part)`, or a detector around one.

    Attributes:
        names: those of the local filters.
    """

    plant: Plant
    filters: tuple[Block, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, plant: Plant, filters: Mapping[str, Block]) -> None:
        if not isinstance(plant, Plant):
            raise InputError(f"LocalFilters needs the whole Plant first, for its log's columns, not {plant!r:.80}.")
        filters = checks.by_name(filters, "filters")
        if not filters:
            raise InputError("filters is empty. Give at least one, as in {'pump': EKF(pump)}.")
        for name, block in filters.items():
            if not isinstance(block, Block):
                raise InputError(f"The local filter {name!r} must be a block, such as EKF(part), not {block!r:.80}.")
            part = block.plant
            for column in part.outputs + part.inputs:
                position(column, plant.outputs + plant.inputs, f"column for the local filter {name!r}:")
            if (part.dt, part.time_unit) != (plant.dt, plant.time_unit):
                raise InputError(
                    f"The local filter {name!r} has dt = {part.dt:g} {part.time_unit}, but the whole plant has "
                    f"{plant.dt:g} {plant.time_unit}. They read the same rows, so make them equal."
                )
        self.plant, self.filters, self.names = plant, tuple(filters.values()), tuple(filters)

    def init(self) -> LocalFiltersState:
        def start(block: Block) -> LocalState:
            usual = np.full(len(block.plant.inputs), np.nan) if block.plant.u0 is None else block.plant.u0
            return LocalState(block.init(), jnp.asarray(usual, dtype=float))

        return LocalFiltersState(tuple(map(start, self.filters)), jnp.int8(0))

    @row_step
    def step(
        self, state: LocalFiltersState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[LocalFiltersState, LocalEstimates]:
        columns, (before, status) = _logged_columns(self.plant, y, u), state
        after, parts = [], {}
        for name, block, last in zip(self.names, self.filters, before, strict=True):
            inputs = _pick(columns, block.plant.inputs)
            # A missing input of the whole plant is an error, as it is for any filter.
            sensed = np.array([column in self.plant.outputs for column in block.plant.inputs], bool)
            inputs = jnp.where(sensed & jnp.isnan(inputs), last.inputs, inputs)
            inner, parts[name] = block.step(last.filter, _pick(columns, block.plant.outputs), inputs, t)
            after.append(LocalState(inner, inputs))
            status = jnp.where(status != 0, status, parts[name].status)
        return LocalFiltersState(tuple(after), status), LocalEstimates(parts, status)


class LocalRow:
    """One row of the log and of the local filters, by name. This is what a `Symptom`'s function is given."""

    def __init__(
        self,
        local: LocalFilters,
        y: Float[Array, " outputs"],
        u: Float[Array, " inputs"],
        parts: Mapping[str, PyTree[Array]],
    ) -> None:
        self._local, self._columns, self._parts = local, _logged_columns(local.plant, y, u), parts

    def logged(self, column: str) -> Scalar:
        """A value in the log.

        Args:
            column: an input or output of the whole plant.

        Returns:
            Its value in this row; NaN if it was not measured.
        """
        position(column, list(self._columns), "column")
        return self._columns[column]

    def output(self, filter: str) -> PyTree[Array]:
        """A local block's whole output.

        Args:
            filter: the block's name.

        Returns:
            Its row, such as a detector's with its `alarm`.
        """
        position(filter, self._local.names, "local filter")
        return self._parts[filter]

    def estimate(self, filter: str, state: str) -> Scalar:
        """A local filter's estimate.

        Args:
            filter: its name.
            state: one of its plant's states.

        Returns:
            The estimated value.
        """
        return self._field(filter, "mean")[position(state, self._plant(filter).states, f"state of {filter!r}:")]

    def innovation(self, filter: str, output: str) -> Scalar:
        """A local filter's prediction error.

        Args:
            filter: its name.
            output: one of its plant's outputs.

        Returns:
            The innovation, in standard deviations; NaN if it was not measured.
        """
        i = position(output, self._plant(filter).outputs, f"output of {filter!r}:")
        return self._field(filter, "innovation")[i] / jnp.sqrt(self._field(filter, "innovation_cov")[i, i])

    def _plant(self, filter: str) -> Plant:
        return self._local.filters[position(filter, self._local.names, "local filter")].plant

    def _field(self, filter: str, field: str) -> Array:
        output = self.output(filter)
        while not hasattr(output, field):
            if not hasattr(output, "estimate"):
                raise InputError(f"The local filter {filter!r} reports no {field}. Use row.output({filter!r}).")
            output = output.estimate
        return getattr(output, field)


def _logged_columns(plant: Plant, y: Float[Array, " outputs"], u: Float[Array, " inputs"]) -> dict[str, Scalar]:
    """One row's values by name."""
    return dict(zip(plant.outputs + plant.inputs, [*y, *u], strict=True))


def _pick(columns: Mapping[str, Scalar], names: Sequence[str]) -> Float[Array, " names"]:
    return jnp.stack([columns[name] for name in names]) if names else jnp.zeros(0)
