"""Scoring a campaign's runs in chunks: on this machine's cores or devices, or on a Dask cluster."""

import functools
import math
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxfdd.diagnosis.monitor import Monitor
from jaxfdd.running.tiles import Tiled, tile_width, worker_count
from jaxfdd.studies.scoring import Case, Score, score_run

# About ten seconds of work on two cores: little to lose to a crash, and much compared with storing or sending it.
_ROWS_PER_CHUNK = 2_000_000

_scorer = Tiled(score_run)


def width_for(cases: Sequence[Case], runs: int) -> int:
    """The width of a tile. It depends on the whole campaign, so that all chunks share one compiled program."""
    state = jax.eval_shape(Monitor.init, cases[0].monitor)
    return tile_width(state, min(runs, math.ceil(runs / len(cases)) * worker_count()))


def default_chunk(cases: Sequence[Case], runs: int) -> int:
    """A number of runs that fills whole tiles for every case and every core."""
    least = width_for(cases, runs) * math.lcm(len(cases), worker_count())
    return least * max(1, round(_ROWS_PER_CHUNK / (cases[0].rows * least)))


def score_chunks(
    cases: Sequence[Case], chunks: Sequence[range], width: int, advance: Any
) -> Iterator[tuple[range, Score]]:
    """The scores of each chunk, in order. `advance(n)` is called whenever n more runs are done."""

    def tiles(chunk: range) -> list[range]:
        # A tile holds runs of one case, so that the monitor's rare work tends to be needed by all of them or none.
        stride = width * len(cases)
        groups = [chunk[start : start + stride] for start in range(0, len(chunk), stride)]
        return [group[first :: len(cases)] for group in groups for first in range(min(len(cases), len(group)))]

    def job(tile: range) -> tuple[Case, np.ndarray]:
        return cases[tile[0] % len(cases)], np.array(tile, np.uint32)[np.minimum(np.arange(width), len(tile) - 1)]

    results = _scorer.each(job(tile) for chunk in chunks for tile in tiles(chunk))
    for chunk in chunks:
        scores = None
        for tile in tiles(chunk):
            scores = put(scores, len(chunk), np.array(tile) - chunk.start, next(results))
            advance(len(tile))
        yield chunk, scores  # type: ignore[misc]


def put(scores: Score | None, runs: int, places: np.ndarray, part: Score) -> Score:
    """`scores`, or new ones for so many `runs`, with the first runs of `part` written at `places`."""
    if scores is None:
        scores = jax.tree.map(lambda leaf: np.empty((runs, *leaf.shape[1:]), leaf.dtype), part)
    for whole, leaf in zip(jax.tree.leaves(scores), jax.tree.leaves(part), strict=True):
        whole[places] = leaf[: len(places)]
    return scores  # type: ignore[return-value]


def score_on_cluster(
    client: Any, cases: Sequence[Case], chunks: Sequence[range], runs: int, advance: Any
) -> Iterator[tuple[range, Score]]:
    """The scores of each chunk, as a Dask cluster finishes them. It runs a lost worker's chunks again."""
    from distributed import as_completed

    arguments = _packed(cases), bool(jax.config.jax_enable_x64), runs  # type: ignore[attr-defined]
    waiting, finishing = iter(chunks), as_completed(loop=client.loop)
    try:
        while True:
            # A few chunks per worker are in flight, so that workers may join while the campaign runs.
            while finishing.count() < 3 * max(1, len(client.nthreads())) and (chunk := next(waiting, None)):
                finishing.add(client.submit(_score_on_worker, *arguments, chunk, pure=False))
            if finishing.is_empty():
                return
            chunk, scores = next(finishing).result()
            advance(len(chunk))
            yield chunk, scores
    finally:
        client.cancel(list(finishing.futures))


def _packed(cases: Sequence[Case]) -> bytes:
    """The cases for the wire. The user's own modules travel as code, since workers need not have their files."""
    import cloudpickle

    installed = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    own = [
        module
        for name, module in list(sys.modules.items())
        if (path := getattr(module, "__file__", None))
        and name == getattr(module, "__name__", None)
        and not str(path).startswith(installed)
        and name.partition(".")[0] != "jaxfdd"
        and name not in cloudpickle.list_registry_pickle_by_value()
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(list(cases))
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> list[Case]:
    """Cached, because a function that is unpacked anew would be compiled anew."""
    import cloudpickle

    return cloudpickle.loads(packed)


def _score_on_worker(packed: bytes, x64: bool, runs: int, chunk: range) -> tuple[range, Score]:
    with jax.enable_x64(x64):
        cases = _unpacked(packed)
        [result] = score_chunks(cases, [chunk], width_for(cases, runs), lambda _: None)
        return result
