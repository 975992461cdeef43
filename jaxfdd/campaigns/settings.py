"""What the tables of a campaign need to know of its settings. It is plain data, so a folder can hold it."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from jaxtyping import Int

GENERATION = 3
"""Counts the monitors whose runs must never be mixed. Raise it with any change that alters a run's result."""


class Deal(NamedTuple):
    """Which case each run belongs to: the cases take turns. The first may instead be run only so often, and first."""

    cases: int
    once: int = 0

    def turns(self) -> list[tuple[int, int]]:
        """For each case, the number of its first run and the step to its next."""
        rotating = self.cases - bool(self.once)
        return [(0, 1)] * bool(self.once) + [(self.once + i, rotating) for i in range(rotating)]

    def case_of(self, runs: npt.ArrayLike) -> Int[np.ndarray, "*runs"]:
        """The number of each run's case."""
        runs, skipped = np.asarray(runs, np.int64), int(self.once > 0)
        return np.where(runs < self.once, 0, skipped + (runs - self.once) % max(1, self.cases - skipped))


class Setup(NamedTuple):
    """A campaign's names and scales."""

    plant: str
    faults: list[str]  # Those that the block can name. With none, isolation is not scored.
    limits: list[str]  # Such as "level:high", if warnings of them are scored.
    cases: list[str]
    healthy_once: int  # See `Deal`.
    runs: int
    rows: int  # Of each run, or of the longest log.
    logs: list[tuple[float, float]]  # The first and last time of each recording; none in a simulated campaign.
    dt: float
    time_unit: str
    seed: int
    threshold: float | None
    horizon: float | None
    generation: int = GENERATION
    block: str | None = None  # The name of its class, unless it is a monitor.

    @property
    def deal(self) -> Deal:
        """Which case each run belongs to."""
        return Deal(len(self.cases), self.healthy_once)

    def log_of(self, runs: Int[np.ndarray, " runs"]) -> Int[np.ndarray, " runs"]:
        """The number of the recording that each run took."""
        first, step = np.array(self.deal.turns())[self.deal.case_of(runs)].T
        return (runs - first) // step % len(self.logs)

    def checked(self) -> "Setup":
        """This setup, as read from a file. Raises `TypeError` or `ValueError` if it is damaged."""
        texts = [self.plant, self.time_unit, *self.faults, *self.limits, *self.cases, self.block or ""]
        counts = [self.healthy_once, self.runs, self.rows, self.seed, self.generation]
        numbers = [self.dt, *(end - start for start, end in self.logs)]
        numbers += [abs(self.threshold or 0), self.horizon or 0]
        if not all(isinstance(each, list) for each in (self.faults, self.limits, self.cases, self.logs)):
            raise TypeError
        if self.horizon is not None and not self.limits:
            raise ValueError
        if not all(isinstance(text, str) for text in texts) or not all(type(n) is int and n >= 0 for n in counts):
            raise TypeError
        if not self.cases or self.healthy_once > len(self.logs) or not all(0 <= n < np.inf for n in numbers):
            raise ValueError
        return self
