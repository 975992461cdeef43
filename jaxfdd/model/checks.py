"""Turning what users type into checked arrays and names.

Values under `jit` or `grad` cannot be inspected, so for those only shapes are checked.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.errors import InputError, position
from jaxfdd.model.arguments.labels import in_order, matrix_in_order
from jaxfdd.model.arguments.times import in_unit, time_kind
from jaxfdd.numerics import programs
from jaxfdd.numerics.arrays import AnyArray, Scalar

Interval = tuple[Scalar | None, Scalar | None]
"""A checked (low, high). None is an open side."""
# A correlation may be wrong by this much, as it is after a trip through float32,
_CORRELATION_ROUNDING = 1e-6
# and an eigenvalue below this is zero even in float64.
_LEAST_EIGENVALUE = 1e-14


def is_traced(value: object) -> bool:
    """Whether any part of `value` is a placeholder of `jit`, `vmap` or `grad`."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def under_transformation(*arguments: object) -> bool:
    """Whether a computation on `arguments` would be traced, as it is inside `jit` even for concrete ones."""
    return is_traced(arguments) or programs.is_tracing()


def floats(value: object, what: str) -> Any:
    """`value` as a float64 NumPy array, or as a JAX array if it is traced. What is masked or missing becomes NaN."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    if time_kind(value):
        raise InputError(f"{what} must be plain numbers, with any time in the plant's time_unit, not {value!r:.80}.")
    try:
        if value is None or np.iscomplexobj(plain := _unmasked(value)):
            raise TypeError
        return np.asarray(plain, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be real numbers in a regular array, not {value!r:.80}.") from None


def _unmasked(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, list | tuple):
        return value if set(map(type, value)) <= {float, int} else list(map(_unmasked, value))
    if hasattr(value, "iloc"):
        if value.ndim == 1:
            if time_kind(value):
                raise TypeError
            return value.to_numpy(complex if value.dtype.kind == "c" else float, na_value=np.nan)
        return np.array([_unmasked(column) for _, column in value.items()]).reshape(value.shape[::-1]).T
    return np.nan if type(value).__name__ == "NAType" else value


def stored(values: object) -> Float[Array, "..."]:
    """A JAX array at the current precision. Concrete values stay concrete, even inside `jit`."""
    if is_traced(values):
        return jnp.asarray(values, dtype=float)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(values, dtype=jnp.result_type(float)))


def finite(value: object, what: str) -> Float[AnyArray, "..."]:
    """Like `floats`, refusing NaN and infinity."""
    array = floats(value, what)
    if not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, but is {value!r:.80}.")
    return array


def scalar(value: object, what: str) -> Any:
    """One finite number."""
    array = finite(value, what)
    if array.ndim:
        raise InputError(f"{what} must be one number, but has shape {array.shape}.")
    return array


def positive(value: object, what: str, *, or_zero: bool = False) -> Float[AnyArray, ""]:
    """One finite number above zero, or from zero up."""
    array = scalar(value, what)
    if not is_traced(array) and (array < 0 or (array == 0 and not or_zero)):
        raise InputError(f"{what} must be {'zero or more' if or_zero else 'positive'}, not {float(array):g}.")
    return array


def duration(value: object, unit: str, what: str, *, or_zero: bool = False) -> Float[AnyArray, ""]:
    """Like `positive`, for a time in `unit`, which may also be given as a duration."""
    return positive(in_unit(value, unit, what), what, or_zero=or_zero)


def within(value: object, low: float, high: float, what: str) -> Float[AnyArray, ""]:
    """One finite number from `low` to `high`, both included."""
    array = scalar(value, what)
    if not is_traced(array) and not low <= array <= high:
        allowed = f"{low:g} or more" if high == np.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{what} must be {allowed}, not {float(array):g}.")
    return array


def probability(value: object, what: str) -> Float[AnyArray, ""]:
    """One number above zero and below one."""
    array = scalar(value, what)
    if not is_traced(array) and not 0 < array < 1:
        raise InputError(f"{what} is a probability and must lie between 0 and 1, not {float(array):g}.")
    return array


def whole(value: object, what: str, least: int) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{what} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def names(given: str | Iterable[str], what: str) -> tuple[str, ...]:
    """Distinct, non-empty names. A lone string is one name."""
    result: tuple[Any, ...] = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    seen = set()
    for name in result:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{what} must be names, such as ('level', 'flow'), but include {name!r}.")
        if name in seen:
            raise InputError(f"{name!r} appears twice among the {what}. Give each its own name.")
        seen.add(name)
    return result


def ordered_names(given: str | Iterable[str], what: str) -> tuple[str, ...]:
    """Like `names`, where their order gives meaning to an array."""
    if isinstance(given, set | frozenset):
        raise InputError(f"{what} must be in order, which a set is not. Write ('a', 'b'), not {{'a', 'b'}}.")
    return names(given, what)


def entries(value: object, labels: Sequence[str], what: str) -> Float[Array, "..."]:
    """A vector in the order of `labels`, for the equations. Unlike `vector`, it may hold NaN or be shorter."""
    if isinstance(value, jax.Array):
        return value
    named = in_order(value, labels, what)
    return jnp.asarray(floats(value if named is None else named, what))


def vector(value: object, labels: Sequence[str], what: str) -> Float[Array, " labels"]:
    """One finite number per label."""
    named = in_order(value, labels, what)
    array = finite(value if named is None else named, what)
    if array.shape != (len(labels),) and not (array.ndim == 0 and len(labels) == 1):
        raise InputError(
            f"{what} needs {len(labels)} values, for {', '.join(labels) or 'nothing'}, but has shape {array.shape}."
        )
    return stored(array.reshape(len(labels)))


def matrix(value: object, rows: Sequence[str], columns: Sequence[str], what: str) -> Float[AnyArray, "..."]:
    """Like `floats`, with whatever `value` names put in the order of `rows` and `columns`."""
    return floats(matrix_in_order(value, rows, columns, what), what)


def square(variances: Any, size: int) -> Any:
    """A scalar, a diagonal or a matrix of variances, as a matrix."""
    return variances if np.ndim(variances) == 2 else np.eye(size) * (variances * np.ones(size))[None, :]


def covariance(
    value: object, labels: Sequence[str], what: str, *, definite: bool = False
) -> Float[Array, "labels labels"]:
    """A covariance matrix from a scalar, a diagonal or a matrix of variances."""
    if callable(value) or getattr(value, "ndim", 0) == 3:
        raise InputError(
            f"{what} is the same in every row. For noise that varies, make its standard deviation an input. Name "
            "that in accuracy= for a sensor, or use NonAdditive for the process."
        )
    array, size = finite(matrix_in_order(value, labels, labels, what), what), len(labels)
    if array.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"{what} must be one variance, {size} variances (for {', '.join(labels)}) or a "
            f"{size}×{size} matrix, but has shape {array.shape}."
        )
    matrix = square(array, size)
    if not is_traced(matrix):
        _check_covariance(matrix, labels, what, definite)
    return stored((matrix + matrix.T) / 2)


def _check_covariance(
    matrix: Float[np.ndarray, "labels labels"], labels: Sequence[str], what: str, definite: bool
) -> None:
    limits = jnp.finfo(jnp.result_type(float))
    for label, variance in zip(labels, np.diag(matrix), strict=True):
        if variance < 0 or (definite and variance == 0):
            raise InputError(
                f"{what} gives {label!r} a variance of {variance:g}. Give it a positive one: "
                "the square of the standard deviation, however small."
            )
        if variance and not float(limits.tiny) < variance < float(limits.max):
            raise InputError(
                f"{limits.dtype} cannot hold the variance {variance:g} that {what} gives {label!r}. "
                "Change its units, or switch on float64: jax.config.update('jax_enable_x64', True)."
            )
    # The eigenvalues of a large matrix take long, and those of a diagonal one have just been checked.
    if np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix)):
        return
    # Judged as a correlation matrix, so that units do not matter.
    scale = np.sqrt(np.diag(matrix))
    unit = np.where(scale > 0, scale, 1)
    correlation = matrix / np.outer(unit, unit)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=_CORRELATION_ROUNDING):
        raise InputError(f"{what} is not symmetric. A covariance matrix equals its transpose.")
    smallest = np.linalg.eigvalsh(correlation).min()
    if smallest < -_CORRELATION_ROUNDING or matrix[scale == 0].any() or (definite and smallest < _LEAST_EIGENVALUE):
        kind = "positive definite" if definite else "positive semi-definite"
        raise InputError(f"{what} is not {kind}: its correlations are too strong for its variances.")


def by_name(given: object, what: str) -> dict[str, Any]:
    """A dict with names for keys. None is an empty one."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dict from names to values, not {given!r:.80}.")
    names(list(given), f"The keys of {what}")
    return dict(given)


def per_name(given: object, labels: Sequence[str], what: str) -> dict[str, Any]:
    """A setting that is None, one value for all `labels`, or a dict for some of them, as a dict."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(labels, given)
    for label in given:
        position(label, labels, what)
    return dict(given)


def is_open(side: object, unbounded: float) -> bool:
    """Whether one side of an interval is None or the infinity `unbounded`."""
    return side is None or (not is_traced(side) and bool(np.all(np.asarray(side) == unbounded)))


def intervals(given: object, labels: Sequence[str], what: str, kind: str) -> dict[str, Interval]:
    """A (low, high) pair for some of `labels`. None or infinity leaves a side open."""
    result = {}
    for label, pair in by_name(given, what).items():
        position(label, labels, f"{kind} in {what}:")
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{what}[{label!r}] must be (low, high), with None for an open side.")
        low, high = (
            None if is_open(side, unbounded) else scalar(side, f"{what}[{label!r}]")
            for side, unbounded in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if low is not None and high is not None and not is_traced(pair) and low >= high:
            raise InputError(f"{what}[{label!r}] must have low < high, but is ({low:g}, {high:g}).")
        result[label] = (None if low is None else stored(low), None if high is None else stored(high))
    return result
