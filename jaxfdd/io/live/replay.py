"""Passing over the rows that a restarted watch is sent again."""

from collections.abc import Callable

from jaxfdd.io.live.bookmark import Bookmark, Reading
from jaxfdd.io.reading.tables import warn

# A row this many gaps after the very first, or fewer, may as well be from a counter that has started again.
_FROM_THE_START = 10
_LATER_ROWS = 5  # So many on end that are later than the last one show that it will not come.


class Replay:
    """Drops the rows at a stream's start that were `seen`. `since` gives the time since the last of those, or NaN."""

    def __init__(self, seen: Bookmark, since: Callable[[Reading], float]) -> None:
        self._seen = seen
        self._since = since
        self._held: list[Reading] = []  # Those that may be new.
        self._count = 0
        self._stage = self._first if seen.rows else self._new

    def unseen(self, row: Reading) -> list[Reading]:
        """Take the next row. Returns those that are now known to be new."""
        return self._stage(row)

    def finish(self) -> list[Reading]:
        """The new rows that were still in doubt."""
        if self._held and self._stage == self._like_opening:
            self._pass_over_by_count()
        return self._release()

    def _new(self, row: Reading) -> list[Reading]:
        return [row]

    def _release(self) -> list[Reading]:
        held, self._held = self._held, []
        self._stage = self._new
        return held

    def _first(self, row: Reading) -> list[Reading]:
        seen = self._seen
        if row.stamp is None:
            self._stage = self._like_opening
        elif row.is_among(seen.opening) or row.is_among(seen.starts) or seen.has_lately(row):
            self._stage = self._up_to_last
        # Nothing is remembered of the rows between the first and the last ones, but for their times.
        elif seen.first_t + _FROM_THE_START * seen.gap < seen.t + self._since(row) < seen.older_t:
            warn(
                f"{row.time.place(0)}: rows from here are older than the saved state, and are taken to have been seen."
            )
            self._stage = self._forgotten
        else:
            self._stage = self._new
        return self._stage(row)

    def _forgotten(self, row: Reading) -> list[Reading]:
        return self._first(row) if self._seen.t + self._since(row) > self._seen.older_t else []

    def _up_to_last(self, row: Reading) -> list[Reading]:
        seen = self._seen
        if seen.text in row.texts:
            self._held = []
            return self._release()
        # Before a clock was set back, rows that were seen may have later stamps than the last.
        is_later = (seen.in_order or self._count > seen.rows) and self._since(row) > 0
        self._held = [*self._held, row] if is_later else []
        self._count += 1
        return self._release() if len(self._held) >= _LATER_ROWS else []

    def _like_opening(self, row: Reading) -> list[Reading]:
        """Rows without times can be known only by how they begin."""
        self._held.append(row)
        if not row.is_among([self._seen.opening[self._count]]):
            return self._release()
        self._count += 1
        if self._count == len(self._seen.opening):
            self._pass_over_by_count()
        return []

    def _pass_over_by_count(self) -> None:
        source = self._held[0].time.source
        warn(f"{source} begins as it did before, so its first {self._seen.rows:,} rows are passed over.")
        self._held = []
        self._stage = self._counted

    def _counted(self, row: Reading) -> list[Reading]:
        self._count += 1
        return [*self._release(), row] if self._count > self._seen.rows else []
