"""Spreading runs over tiles, and tiles over cores or devices.

On a CPU, a tile of a few dozen runs stays in cache through all its rows, and compiled code releases the GIL,
so one thread per core keeps every core busy. An accelerator gets one wide tile at a time instead.
"""

import collections
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxfdd.model import checks
from jaxfdd.running.lanes import map_lanes

_CPU_TILE_BYTES = 256_000
_CPU_WIDTHS = (8, 64)
_ACCELERATOR_TILE_BYTES = 256_000_000
_WIDEST_ACCELERATOR_TILE = 65_536


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def worker_count() -> int:
    """How many tiles run at once: one per device, or one per usable core if the only device is the CPU."""
    if jax.local_device_count() > 1 or not _on_cpu():
        return jax.local_device_count()
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def tile_width(state: Any, runs: int) -> int:
    """How many runs share a tile, given the `state` that one run carries. A power of two, to limit compiling."""
    size = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(state)) or 1
    if _on_cpu():
        fitting = np.clip(_CPU_TILE_BYTES // size, *_CPU_WIDTHS)
    else:
        fitting = np.clip(_ACCELERATOR_TILE_BYTES // size, 1, _WIDEST_ACCELERATOR_TILE)
    return min(2 ** math.floor(math.log2(fitting)), 2 ** math.ceil(math.log2(math.ceil(runs / worker_count()))))


@functools.cache
def compiler_options(level: int | None = None) -> dict[str, Any]:
    """Options for an outermost `jit`. At a lower `level` of optimisation, code compiles sooner and runs slower."""
    if not _on_cpu():
        return {}
    # By default XLA hands small sums to a vector library, whose calls cost more than the sums.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    if level is not None and not jax.config.read("jax_disable_most_optimizations"):
        options["xla_backend_optimization_level"] = level
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # An XLA without that library.
        return {}
    return options


class Tiled:
    """`function(shared, run)`, to be compiled for a tile of runs at a time."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        def on_tile(shared: Any, tile: Any) -> Any:
            return map_lanes(function, shared, tile) if _on_cpu() else jax.vmap(function, (None, 0))(shared, tile)

        def on_one(shared: Any, run: Any) -> Any:
            # Even a single run gains from a lane: its matrix products are fused, not sent to a library.
            return jax.tree.map(lambda leaf: leaf[0], on_tile(shared, jax.tree.map(lambda leaf: leaf[None], run)))

        # JAX accepts compiler options only on an outermost `jit`. The last three are for brief work, where the
        # time to compile counts for more than the time to run.
        self.nested = jax.jit(on_tile)
        self.outermost = jax.jit(on_tile, compiler_options=compiler_options())
        self.quickly = jax.jit(on_tile, compiler_options=compiler_options(1))
        self.alone = jax.jit(on_one, compiler_options=compiler_options(1))
        self.alone_briefly = jax.jit(on_one, compiler_options=compiler_options(0))

    def each(self, jobs: Iterable[tuple[Any, Any]]) -> Iterator[Any]:
        """The results of (shared, tile) jobs of equal shapes as NumPy arrays, in order, a few in flight at once."""
        devices, workers = jax.local_devices(), worker_count()
        # Compiling here, not in the workers, keeps the caller's JAX settings, which are per thread.
        x64, programs = jax.config.jax_enable_x64, {}  # type: ignore[attr-defined]
        last_shared: dict[Any, tuple[Any, Any]] = {}

        def work(program: Any, shared: Any, tile: Any) -> Any:
            with jax.enable_x64(x64):
                return jax.tree.map(np.asarray, program(shared, tile))

        pool = ThreadPoolExecutor(workers)
        flying: collections.deque[Future[Any]] = collections.deque()
        try:
            for number, (shared, tile) in enumerate(jobs):
                device = devices[number % len(devices)]
                if device not in last_shared or last_shared[device][0] is not shared:
                    last_shared[device] = shared, jax.device_put(shared, device)
                placed = last_shared[device][1]
                if device not in programs:
                    programs[device] = self.outermost.lower(placed, tile).compile()
                flying.append(pool.submit(work, programs[device], placed, tile))
                if len(flying) > 4 * workers:
                    yield flying.popleft().result()
            while flying:
                yield flying.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def gather_tiles(tiled: Tiled, shared: Any, batched: Any, width: int) -> Any:
    """The function's results for every run along the first axis of `batched`, stacked."""
    runs = len(jax.tree.leaves(batched)[0])
    starts = range(0, runs, width)
    # The last tile is filled up with copies of the last run.
    if checks.under_transformation(shared, batched):
        picks = np.minimum(np.arange(len(starts) * width), runs - 1).reshape(-1, width)
        results = lax.map(lambda tile: tiled.nested(shared, tile), jax.tree.map(lambda x: x[picks], batched))
        return jax.tree.map(lambda leaf: leaf.reshape(picks.size, *leaf.shape[2:])[:runs], results)
    batched = jax.tree.map(np.asarray, batched)

    def tile(start: int) -> Any:
        picks = (
            slice(start, start + width) if start + width <= runs else np.arange(start, start + width).clip(max=runs - 1)
        )
        return jax.tree.map(lambda leaf: leaf[picks], batched)

    whole = None
    for start, result in zip(starts, tiled.each((shared, tile(start)) for start in starts), strict=True):
        if whole is None:
            whole = jax.tree.map(lambda leaf: np.empty((runs, *leaf.shape[1:]), leaf.dtype), result)
        for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(result), strict=True):
            target[start : start + width] = part[: runs - start]
    return jax.device_put(whole)
