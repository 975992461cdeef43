"""The user's equations, checked once, and wrapped so that faults can act on them."""

import dataclasses
import functools
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfdd.errors import InputError

Params = Mapping[str, Array]
Function = Callable[[Array, Array, Any, Array], Any]
"""The signature of `derivative`, `transition` and `measure`: (x, u, p, t)."""
Role = Literal["derivative", "transition", "measure", "constraint"]


class Site(NamedTuple):
    """Where a fault acts: an index into the outputs, inputs or states, or a parameter's name."""

    category: str
    target: Any
    gain: bool


@dataclasses.dataclass(frozen=True)
class Layout:
    """The order of a state vector: `physical` states, a level per fault site, then their slopes if drifting.

    Levels and slopes are *carried*: they move linearly and by themselves, so filters need not push them
    through the model.
    """

    physical: int
    dt: float
    sites: tuple[Site, ...] = ()
    drifting: bool = False

    def carry(self, carried: Array, elapsed: Array | float) -> Array:
        """The carried states (along the first axis) after `elapsed` time."""
        if not self.drifting:
            return carried
        levels, slopes = carried[: len(self.sites)], carried[len(self.sites) :]
        return jnp.concatenate([levels + elapsed * slopes, slopes])


@dataclasses.dataclass(frozen=True)
class Equations:
    """A user's function with faults applied, callable as (x, u, p, t) on the whole state.

    Equal wrappers compare equal, so augmenting the same plant again compiles nothing.
    """

    function: Function
    role: Role
    layout: Layout

    def physical(self, x: Array, carried: Array, u: Array, p: Params, t: Array) -> Array:
        """The function's own values, at physical states `x` and under the faults in `carried`."""
        p = dict(p)
        for i, site in enumerate(self.layout.sites):
            if site.category == "parameter":
                p[site.target] = _disturb(p[site.target], carried[i], site)
        values = self.function(x, self._disturb_vector(u, carried, "actuator"), p, t)
        values = jnp.atleast_1d(jnp.asarray(values, dtype=x.dtype))
        return self._disturb_vector(
            values, carried, {"measure": "sensor", "constraint": "constraint"}.get(self.role, "state")
        )

    def __call__(self, x: Array, u: Array, p: Params, t: Array) -> Array:
        x, layout = jnp.asarray(x, dtype=float), self.layout
        carried = x[layout.physical :]
        values = self.physical(x[: layout.physical], carried, jnp.asarray(u, dtype=float), p, t)
        if self.role in ("measure", "constraint"):
            return values
        if self.role == "transition":
            return jnp.concatenate([values, layout.carry(carried, layout.dt)])
        slopes = carried[len(layout.sites) :]
        return jnp.concatenate([values, slopes, jnp.zeros(len(layout.sites), x.dtype)])

    def _disturb_vector(self, vector: Array, carried: Array, category: str) -> Array:
        hits = [(i, site) for i, site in enumerate(self.layout.sites) if site.category == category]
        if not hits:
            return vector
        entries = [vector[i] for i in range(len(vector))]
        for i, site in hits:
            entries[site.target] = _disturb(entries[site.target], carried[i], site)
        return jnp.stack(entries)


def _disturb(value: Array, level: Array, site: Site) -> Array:
    return value * (1 + level) if site.gain else value + level


def check_function(
    function: Function, role: Role, results: Sequence[str], states: int, inputs: int, params: Params
) -> None:
    """Refuse a function that cannot be traced or that does not return one value for each of `results`."""
    try:
        hash(function)
        if not callable(function):
            raise TypeError
    except TypeError:
        raise InputError(f"{role} must be a plain function of (x, u, p, t), not {function!r:.80}.") from None
    shapes = tuple((name, jnp.shape(value)) for name, value in params.items())
    shape = _traced_shape(function, role, states, inputs, shapes)
    if shape != (len(results),) and not (shape == () and len(results) == 1):
        raise InputError(
            f"{role} must return {len(results)} value(s), for {', '.join(results)}, as a flat array, "
            f"but returns shape {shape}."
        )


@functools.lru_cache(maxsize=256)
def _traced_shape(
    function: Function, role: Role, states: int, inputs: int, params: tuple[tuple[str, tuple[int, ...]], ...]
) -> tuple[int, ...]:
    def blank(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

    arguments = (blank(states), blank(inputs), {name: blank(*shape) for name, shape in params}, blank())
    # Left to itself, JAX reads x[3] of three states as x[2].
    checking = jax.config.jax_check_static_indices  # type: ignore[attr-defined]
    jax.config.update("jax_check_static_indices", True)
    try:
        return jax.eval_shape(lambda *given: jnp.asarray(function(*given), dtype=float), *arguments).shape
    except Exception as error:
        counts = f"x has {states} entries, u has {inputs}, and p has {[name for name, _ in params]}."
        raise InputError(f"{role}(x, u, p, t) {_explain(error, function, counts)}") from error
    finally:
        jax.config.update("jax_check_static_indices", checking)


def _explain(error: Exception, function: Function, counts: str) -> str:
    source = getattr(getattr(function, "__code__", None), "co_filename", None)
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source]
    place = f" at {source}, line {lines[-1]}" if lines else ""
    if isinstance(error, jax.errors.JAXTypeError):
        return (
            f"cannot be traced by JAX{place}. Use jax.numpy instead of numpy or math, "
            "and jnp.where instead of `if`, min or max."
        )
    summary = str(error).splitlines()[0] if str(error) else ""
    return f"failed{place} with {type(error).__name__}: {summary}. {counts}"
