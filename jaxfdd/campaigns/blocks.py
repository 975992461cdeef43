"""What a campaign needs to know of any block: what it reports, what it computes, and its threshold."""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfdd.errors import InputError, Status
from jaxfdd.model import checks
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.finding import Finding
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.numerics.arrays import Flag, Integer
from jaxfdd.numerics.digests import digest
from jaxfdd.numerics.precision import full_products
from jaxfdd.prognosis.forecaster import Forecaster
from jaxfdd.running.block import Block, at_precision

AnyBlock = TypeVar("AnyBlock", bound=Block)


class BlockTrace(NamedTuple):
    """What tracing one row of a block shows."""

    digest: str  # Of its operations. The block's own arrays are arguments, so their values are not in it.
    calls_python: bool
    fields: tuple[str, ...]  # Those of `_SCORED` that it reports.


class RowReport(NamedTuple):
    """What is scored of a block's output for one row. A block that gives no names has only the first two."""

    alarm: Flag
    status: Integer
    named: Bool[Array, " faults"] | None = None
    undecided: Flag | None = None
    size: Float[Array, " faults"] | None = None


# Each field's kind of number, and whether it has an entry per fault.
_SCORED = {
    "alarm": (np.bool_, False),
    "status": (np.integer, False),
    "named": (np.bool_, True),
    "undecided": (np.bool_, False),
    "size": (np.floating, True),
}


def as_block(plant: Plant | Block) -> Block:
    """A block as it is, or the default monitor of a plant."""
    if isinstance(plant, Plant):
        return Monitor(plant)
    if not isinstance(plant, Block) or not isinstance(getattr(plant, "plant", None), Plant):
        raise InputError(
            f"Expected a Plant, or a block that has one, such as ChiSquare(EKF(plant)), not {plant!r:.80}."
        )
    return plant


def is_stock_monitor(block: Block) -> bool:
    """Whether it is a monitor or a forecaster with no class of the user's in it, and so known by its settings."""
    monitor = block.monitor if isinstance(block, Forecaster) else block
    return isinstance(monitor, Monitor) and all(
        type(part).__module__.startswith("jaxfdd.") for part in (block, monitor, monitor.filter, monitor.filter.rule)
    )


def fault_names_of(block: Block) -> tuple[str, ...]:
    """The faults that the entries of the block's `named` stand for."""
    names = getattr(block, "fault_names", None)
    return block.plant.fault_names if names is None else checks.ordered_names(names, "fault_names")


def traced(block: Block) -> tuple[BlockTrace, object]:
    """Trace one row, without compiling it, and refuse an output that cannot be scored. Also gives its shapes."""
    name, plant = type(block).__name__, block.plant
    for path, leaf in jax.tree.leaves_with_path(block):
        if not eqx.is_array_like(leaf):
            raise InputError(
                f"{name}{jax.tree_util.keystr(path)} is not a number or an array. Declare it as eqx.field(static=True)."
            )

    @full_products()
    def first_row(block: Block, y: Array, u: Array, t: Array) -> tuple[object, object]:
        block = at_precision(block)
        return block.step(block.init(), y, u, t)

    row = (np.zeros(shape, jnp.result_type(float)) for shape in (len(plant.outputs), len(plant.inputs), ()))
    program, (_, output) = jax.make_jaxpr(first_row, return_shape=True)(block, *row)
    text, _, callbacks = digest(program)
    return BlockTrace(text, bool(callbacks), _scored_fields(block, output)), output


def _scored_fields(block: Block, output: object) -> tuple[str, ...]:
    name = type(block).__name__
    if isinstance(block, Forecaster):
        return tuple(_SCORED)
    fields = {field: value for field in _SCORED if (value := getattr(output, field, None)) is not None}
    if "alarm" not in fields:
        raise InputError(
            f"{name} reports no alarm, so there is nothing to score. Put a detector around a filter, as in "
            "ChiSquare(EKF(plant)), or give your block's NamedTuple a field `alarm`."
        )
    if "named" not in fields:
        fields = {field: fields[field] for field in ("alarm", "status") if field in fields}
    for field, value in fields.items():
        kind, per_fault = _SCORED[field]
        names = fault_names_of(block) if per_fault else ()
        if not hasattr(value, "dtype") or not np.issubdtype(value.dtype, kind):
            raise InputError(f"The `{field}` of {name} must be of {kind.__name__} type, not {value!r:.80}. Convert it.")
        if per_fault and value.shape != (len(names),):
            raise InputError(
                f"The `{field}` of {name} has the shape {list(value.shape)}, but needs an entry for each of its "
                f"{len(names)} faults. Give the block an attribute fault_names that says what they stand for."
            )
        if not per_fault and value.shape:
            raise InputError(
                f"The `{field}` of {name} must be one value for a row, not {list(value.shape)}. Reduce it."
            )
    return tuple(fields)


def row_report(output: object, *, with_names: bool) -> RowReport:
    """The scored fields of an output that `traced` has accepted, with defaults for those that it lacks."""
    if isinstance(output, Finding) and with_names:
        return RowReport(output.alarm, output.status, output.named, output.undecided, output.size)
    alarm, status, named, undecided, size = (getattr(output, field, None) for field in _SCORED)
    alarm, status = jnp.asarray(alarm), jnp.asarray(0 if status is None else status)
    # A code of the user's own is still a failure.
    status = jnp.where((status < 0) | (status > int(max(Status))), int(Status.MODEL), status).astype(jnp.int8)
    if not with_names:
        return RowReport(alarm, status)
    named = jnp.asarray(named)
    return RowReport(alarm, status, named, alarm & ~jnp.any(named) if undecided is None else undecided, size)


def threshold_of(block: Block) -> float | None:
    """The block's `threshold`, if that is one number among its leaves, so that another can take its place."""
    threshold = getattr(block, "threshold", None)
    if threshold is None or np.ndim(threshold) or not any(leaf is threshold for leaf in jax.tree.leaves(block)):
        return None
    return float(threshold)


def require_threshold(block: object, user: str) -> float:
    """The threshold of `block`. `user` names what needs it."""
    if not isinstance(block, Block) or (threshold := threshold_of(block)) is None:
        given = type(block).__name__ if isinstance(block, Block | Plant) else f"{block!r:.80}"
        raise InputError(
            f"{user} needs a block with a threshold, such as Monitor(plant), not {given}. In a block of your own, it "
            "is a field `threshold` that holds one number and is not static."
        )
    return threshold


def with_threshold(block: AnyBlock, threshold: ArrayLike) -> AnyBlock:
    """A copy of a block that has a threshold, with another. All copies share their compiled code."""
    return eqx.tree_at(lambda whole: whole.threshold, block, checks.stored(threshold))
