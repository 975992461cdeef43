"""Equations that only Python can evaluate, as a function that JAX calls back."""

import dataclasses
import hashlib
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model.core.equations import Params
from jaxfdd.numerics.arrays import Scalar

Evaluate = Callable[[np.ndarray, np.ndarray, dict[str, np.ndarray], float], Any]
"""A function of (x, u, p, t) in NumPy's float64."""

# Batches run on several threads, and a foreign model keeps its working numbers in itself.
_one_at_a_time = threading.RLock()


class Callback:
    """`evaluate`, which gives `results` numbers, as a function for a plant with these `params`.

    A trace does not show what a callback does. So a hash of its `source` is passed along as numbers, by which a
    stored campaign or watch tells it from another.
    """

    def __init__(self, evaluate: Evaluate, results: int, params: Mapping[str, Any], source: bytes) -> None:
        self._evaluate = evaluate
        self._results = results
        self._shapes = {name: np.shape(value) for name, value in params.items()}
        self._hash = np.frombuffer(hashlib.sha256(source).digest(), "<u2").astype(float)

    def __call__(
        self, x: Float[Array, " states"], u: Float[Array, " inputs"], p: Params, t: Scalar
    ) -> Float[Array, " results"]:
        # In one array, since each one that crosses over to Python costs as much as a small model does.
        parts = [t, x, u, *(p[name] for name in self._shapes), self._hash]
        packed = jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])
        result = jax.ShapeDtypeStruct((self._results,), packed.dtype)
        return jax.pure_callback(_OnRows(self, len(x), len(u)), result, packed, vmap_method="broadcast_all")

    def on_row(self, row: np.ndarray, states: int, inputs: int) -> np.ndarray:
        """The results for one packed row."""
        sizes = [1, states, inputs, *map(math.prod, self._shapes.values())]
        t, x, u, *values, _ = np.split(row, np.cumsum(sizes))
        p = {name: value.reshape(shape)[()] for (name, shape), value in zip(self._shapes.items(), values, strict=True)}
        try:
            results = self._evaluate(x, u, p, float(t[0]))
        except (ArithmeticError, ValueError):
            # Such as math.sqrt(-1). As on JAX, this one run fails with a status, and the others go on.
            results = np.full(self._results, np.nan)
        return np.reshape(results, self._results)


@dataclasses.dataclass(frozen=True)
class _OnRows:
    """A callback on any stack of packed rows. It compares by its parts, so a copy of the plant compiles nothing."""

    callback: Callback
    states: int
    inputs: int

    def __call__(self, packed: Array) -> np.ndarray:
        rows = np.array(packed, np.float64).reshape(-1, packed.shape[-1])
        with _one_at_a_time, np.errstate(all="ignore"):
            results = [self.callback.on_row(row, self.states, self.inputs) for row in rows]
        return np.array(results, packed.dtype).reshape(*packed.shape[:-1], -1)
