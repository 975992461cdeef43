"""The header of a stream of records, whose keys may come and go."""

import re

from jaxfdd.io.reading.cells import has_clock
from jaxfdd.io.reading.headers import ROLES, bare, called, folded
from jaxfdd.io.reading.matching import Matcher
from jaxfdd.io.reading.records import NumberedRecord, OneLayout, Record, head_of
from jaxfdd.io.reading.tables import RawTable, Unusable, listed, warn

_TELLING_RECORDS = 2  # As for text: it takes two to tell a time from a setting.
_WAITED_PER_SIGNAL = 10  # In records, before the watch begins without some key.
_MOST_IGNORED = 10_000  # Of the keys that are remembered. A stream may bring new ones without end.
_OF_ANY_READING = re.compile(r"(data)?(qualit|status|valid|good|integrity|unit|uom)[^\W\d]*")


class Keys:
    """Holds back the first records until they show a table. Keys keep their places in its `head` as others join."""

    def __init__(self, source: str, matcher: Matcher) -> None:
        self._source = source
        self._matcher = matcher
        self._time_key = matcher.given.get(matcher.clock, matcher.clock)
        self._titles: dict[str, None] = {}
        self._samples: list[NumberedRecord] = []  # The first records, and those that brought a key.
        self._telling = 0
        self._ignored: set[str] = set()
        self._layout = OneLayout(source, matcher)
        self.head: RawTable | None = None

    def take(self, number: int, record: Record) -> list[NumberedRecord]:
        """The records that can now be read under `head`."""
        self._layout.check(number, record)
        if self.head is not None:
            self._admit(number, record)
            return [(number, record)]
        self._samples.append((number, record))
        self._titles |= dict.fromkeys(record)
        self._telling += self._is_telling(record)
        is_whole = self._telling >= _TELLING_RECORDS and not self._lacking()
        if is_whole or len(self._samples) >= _WAITED_PER_SIGNAL * len(self._matcher.signals):
            return self.release()
        return []

    def release(self) -> list[NumberedRecord]:
        """The records that are held back, without waiting for more."""
        if self.head is not None or not self._samples:
            return []
        titles = list(self._titles)
        is_stamped = any(has_clock(cell[:100]) for cell in self._samples[-1][1].values())
        if not (is_stamped or self._matcher.is_timed(titles)) and self._matcher.is_long([*titles, self._time_key]):
            raise Unusable(f"{self._source} has one tag to a record, so each needs a time. Add {self._time_key!r}.")
        if lacking := self._lacking():
            warn(
                f"{self._source} has had no key for {listed(lacking)} so far, only: {listed(self._titles)}. If it "
                f"is one of these, say --column {lacking[0]}=KEY, or in Python columns={{{lacking[0]!r}: KEY}}."
            )
        self._make_head()
        return list(self._samples)

    def require_all(self) -> None:
        """Refuse a stream that has not brought every signal's key."""
        if self._lacking():
            self._matcher.columns(head_of(self._source, self._titles, self._samples))

    def _is_telling(self, record: Record) -> bool:
        """Whether a record is a row of data, and not a greeting or one that has lost its time."""
        matcher = self._matcher
        filled = [title for title, cell in record.items() if cell]
        if matcher.is_timed(list(self._titles)) and not matcher.is_timed(filled):
            return False
        return bool(matcher.score(filled) or matcher.share(list(record.values())))

    def _lacking(self) -> list[str]:
        """The signals that have no key, if others have one. If none has, their names may be tags."""
        titles = list(self._titles)
        found = self._matcher.among(titles)
        if not any(found.values()) or self._matcher.is_long(titles):
            return []
        return [name for name, places in found.items() if not places]

    def _admit(self, number: int, record: Record) -> None:
        """Match the keys anew if some have joined that may matter. The time stays under the key that it has had."""
        new = [title for title in record if title not in self._titles and title not in self._ignored]
        if not new:
            return
        if len(self._ignored) > _MOST_IGNORED:
            self._ignored.clear()
        self._ignored.update(new)
        # A signal's first key may come together with its quality.
        titles = [*self._titles, *new]
        signals = [folded(bare(titles[i])) for i in self._matcher.places(titles)]
        if joining := [title for title in new if self._may_matter(title, signals)]:
            self._titles |= dict.fromkeys(joining)
            self._samples.append((number, {title: record[title] for title in joining}))
            self._make_head()

    def _may_matter(self, title: str, signals: list[str]) -> bool:
        matcher = self._matcher
        if matcher.is_timed([title]):
            return False
        if folded(bare(title)) in signals or title in matcher.given.values() or called([title], ROLES["value"]):
            return True
        # It may be a quality: of the whole record, or under a signal's title with a word before or after it.
        word = folded(bare(title))
        rests = [word, *map(word.removeprefix, signals), *map(word.removesuffix, signals)]
        return any(map(_OF_ANY_READING.fullmatch, rests))

    def _make_head(self) -> None:
        """A signal that has had no key yet gets an empty column, so that the others are watched meanwhile."""
        awaited = [self._matcher.given.get(name, name) for name in self._lacking()]
        self.head = head_of(self._source, [*self._titles, *awaited], self._samples)
