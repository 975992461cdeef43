"""What the papers' scripts share: figures with the range that they should fall in, their table and the command."""

import argparse
from typing import NamedTuple

import jax
import numpy as np


class Figure(NamedTuple):
    """One number, and the range in which an implementation of its study should find it."""

    item: str
    published: str
    obtained: float
    low: float = -np.inf
    high: float = np.inf

    @property
    def passed(self):
        """None if there is no range."""
        return None if np.isinf([self.low, self.high]).all() else bool(self.low <= self.obtained <= self.high)

    @property
    def cells(self):
        sides = [f"{sign} {side:.8g}" for sign, side in (("≥", self.low), ("≤", self.high)) if np.isfinite(side)]
        return self.item, self.published, f"{self.obtained:.7g}", ", ".join(sides)


def table(rows, header=("Item", "Published", "Obtained", "Range")):
    """A Markdown table of rows that have `cells` and `passed`."""
    verdicts = {None: "", True: "pass", False: "FAIL"}
    lines = [[*header, ""], ["---"] * (len(header) + 1), *([*row.cells, verdicts[row.passed]] for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def compare(description, sections, seeds, table=table):
    """The command: print the table of each section, a function of the number of seeds. Returns how many rows failed."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds, help=f"noisy runs per case; the ranges assume {seeds}")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections), help="the sections to run")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be 1 or more")
    jax.config.update("jax_enable_x64", True)
    failed = 0
    for name in arguments.only:
        rows = list(sections[name](arguments.seeds))
        print(f"## {name}\n\n{table(rows)}\n", flush=True)
        failed += sum(row.passed is False for row in rows)
    print(f"{failed} figure(s) out of range.")
    return failed
