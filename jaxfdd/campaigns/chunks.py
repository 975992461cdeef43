"""Scoring the runs of campaigns in chunks, on this machine's cores or devices.

Which runs share a tile depends only on the campaign. So chunks, workers and resuming cannot change a single bit,
even though a tile skips the work that none of its runs needs.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, UInt32

from jaxfdd.campaigns.scoring import Case, Score, score_run
from jaxfdd.campaigns.settings import Deal
from jaxfdd.running.tiles import Tiled, put, tile_width
from jaxfdd.running.workers import worker_count

# Several seconds of work on two cores: little to lose to a crash, and much compared with storing or sending it.
_ROWS_PER_CHUNK = 2_000_000

# Higher levels of optimisation take half as long again to compile this, and it runs no faster.
_scorer, _brief_scorer = Tiled(score_run, "a campaign", level=1), Tiled(score_run, "a campaign", level=1, brief=True)
# A campaign of up to this many rows in all takes far longer to compile than to run.
_BRIEF_ROWS = 1_000_000


class Design(NamedTuple):
    """The runs of one campaign."""

    cases: list[Case]
    runs: int
    deal: Deal

    def width(self) -> int:
        """How many runs share a tile."""
        return tile_width(self.cases[0].block, math.ceil(self.runs / len(self.cases)))

    def default_chunk(self) -> int:
        """A number of runs that fills whole tiles for every case and every core."""
        least = self.width() * math.lcm(len(self.cases), worker_count())
        return least * max(1, round(_ROWS_PER_CHUNK / (self.cases[0].rows * least)))


class Chunk(NamedTuple):
    """Consecutive runs of one of several designs."""

    design: int
    runs: range


Advance = Callable[[int], None]
"""Called with a number of runs whenever so many more are done."""


def score_chunks(designs: Sequence[Design], chunks: Sequence[Chunk], advance: Advance) -> Iterator[tuple[Chunk, Score]]:
    """The scores of each chunk, in order. The designs may differ only in their numbers, and share one program."""
    width, deal = designs[0].width(), designs[0].deal
    rotating = deal.cases - bool(deal.once)

    def tiles(runs: range) -> Iterator[tuple[UInt32[np.ndarray, " tile"], Bool[np.ndarray, " tile"]]]:
        """The numbers of the runs in each tile that holds some of `runs`, and which of them those are."""
        # A tile holds runs of one case, so that a block's rare work tends to be needed by all of them or none.
        for origin, end, cases in ((0, deal.once, 1), (deal.once, runs.stop, rotating)):
            first, last, stride = max(runs.start, origin), min(runs.stop, end), width * cases
            for start in range(first - (first - origin) % stride, last, stride) if first < last else ():
                for numbers in np.arange(start, start + stride, dtype=np.uint32).reshape(width, cases).T:
                    if (wanted := (numbers >= first) & (numbers < last)).any():
                        yield numbers, wanted

    scorer = _brief_scorer if designs[0].runs * designs[0].cases[0].rows <= _BRIEF_ROWS else _scorer
    results = scorer.each(
        (designs[chunk.design].cases[int(deal.case_of(numbers[0]))], numbers)
        for chunk in chunks
        for numbers, _ in tiles(chunk.runs)
    )
    for chunk in chunks:
        scores = None
        for numbers, wanted in tiles(chunk.runs):
            part = jax.tree.map(lambda leaf, wanted=wanted: leaf[wanted], next(results))
            scores = put(scores, len(chunk.runs), numbers[wanted] - chunk.runs.start, part)
            advance(int(wanted.sum()))
        assert scores is not None
        yield chunk, scores


def missing_chunks(design: int, done: Bool[np.ndarray, " runs"], size: int) -> list[Chunk]:
    """The runs that are not `done`, at most `size` at a time."""
    edges = np.flatnonzero(np.diff(~done, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [
        Chunk(design, range(first, min(first + size, stop)))
        for start, stop in edges
        for first in range(start, stop, size)
    ]
