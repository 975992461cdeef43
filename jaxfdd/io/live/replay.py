"""Passing over the rows that a restarted watch is sent again."""

import itertools
from collections.abc import Callable, Iterator

from jaxfdd.io.live.bookmark import Bookmark, Reading
from jaxfdd.io.reading.tables import warn

# A row this many gaps after the very first, or fewer, may as well be from a counter that has started again.
_FROM_THE_START = 10
_LATER_ROWS = 5  # So many on end that are later than the last one show that it will not come.


def unseen(rows: Iterator[Reading], seen: Bookmark, since: Callable[[Reading], float]) -> Iterator[Reading]:
    """`rows`, without those at their start that were `seen`. `since` gives the time since the last of those, or NaN."""
    if not seen.rows or (first := next(rows, None)) is None:
        return rows
    rows = itertools.chain([first], rows)
    if first.stamp is None:
        return _after_count(rows, seen)
    if first.digest in seen.opening or first.digest in seen.starts or seen.has_lately(first):
        return _after_last(rows, seen, since)
    # Nothing is remembered of the rows between the first and the last ones, but for their times.
    if seen.first_t + _FROM_THE_START * seen.gap < seen.t + since(first) < seen.older_t:
        warn(f"{first.time.place(0)}: rows from here are older than the saved state, and are taken to have been seen.")
        return unseen(itertools.dropwhile(lambda row: not seen.t + since(row) > seen.older_t, rows), seen, since)
    return rows


def _after_last(rows: Iterator[Reading], seen: Bookmark, since: Callable[[Reading], float]) -> Iterator[Reading]:
    later: list[Reading] = []
    for count, row in enumerate(rows):
        if row.text == seen.text:
            return rows
        # Before a clock was set back, rows that were seen may have later stamps than the last.
        later = [*later, row] if (seen.in_order or count > seen.rows) and since(row) > 0 else []
        if len(later) >= _LATER_ROWS:
            break
    return itertools.chain(later, rows)


def _after_count(rows: Iterator[Reading], seen: Bookmark) -> Iterator[Reading]:
    """Rows without times can be known only by how they begin."""
    opening = []
    for digest, row in zip(seen.opening, rows, strict=False):
        opening.append(row)
        if row.digest != digest:
            return itertools.chain(opening, rows)
    warn(f"{opening[0].time.source} begins as it did before, so its first {seen.rows:,} rows are passed over.")
    return itertools.islice(rows, seen.rows - len(opening), None)
