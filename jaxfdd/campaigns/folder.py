"""A campaign's folder: its settings, and its runs in Parquet files that a later call can resume from.

settings.json   what the runs depend on, and the format's version
runs/           a file per chunk, each complete or absent; `pandas.read_parquet` opens the folder as one table
campaign.json   the statistics, once every run is done
"""

import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxfdd.campaigns.chunks import Design
from jaxfdd.campaigns.fingerprint import difference, fingerprint
from jaxfdd.campaigns.results import Campaign, frame_scores
from jaxfdd.campaigns.scoring import Score, blank_score
from jaxfdd.errors import InputError
from jaxfdd.files import check_writable, replacing, write_json

FORMAT, VERSION = "jaxfdd-campaign", 1
_CHUNK_NAME = re.compile(r"(\d+)-(\d+)\.parquet")


class Folder:
    """Opens `path` for a campaign with these settings. A folder of other settings is refused, and left alone."""

    def __init__(self, path: str | os.PathLike[str], names: Sequence[str], design: Design, seed: int) -> None:
        cases, runs = design
        self.path, self.shapes = Path(path), jax.eval_shape(blank_score, cases[0])
        self.plant = cases[0].monitor.plant
        self.header = {"format": FORMAT, "version": VERSION}
        settings = {"runs": runs, "seed": seed, "cases": list(names), **fingerprint(cases)}
        file = self.path / "settings.json"
        check_writable(file)
        if file.exists():
            self._check(file, settings)
        elif any((self.path / name).exists() for name in ("runs", "campaign.json")):
            raise InputError(f"{self.path} holds results but no settings.json. Choose another folder.")
        else:
            write_json(file, {**self.header, "settings": settings})

    def _check(self, file: Path, settings: dict[str, Any]) -> None:
        try:
            stored = json.loads(file.read_bytes())
            kind, version = stored["format"], stored["version"]
            differs = difference(stored["settings"], settings) if version == VERSION else None
        except (ValueError, KeyError, TypeError, AttributeError):
            kind = None
        if kind != FORMAT:
            raise InputError(f"{file} is damaged, or is not a campaign's. Choose another folder.")
        if version != VERSION:
            raise InputError(f"{self.path} has format version {version}; this jaxfdd reads {VERSION}. Upgrade it.")
        if differs:
            raise InputError(
                f"{self.path} holds a campaign with {differs}. Repeat its settings to resume it, "
                "or choose another folder."
            )

    def stored(self) -> Iterator[tuple[range, Score]]:
        """The chunks that are done."""
        import pandas as pd

        for draft in (self.path / "runs").glob(".*.tmp"):  # Left by a kill.
            draft.unlink(missing_ok=True)
        for file in sorted((self.path / "runs").glob("*.parquet")):
            if match := _CHUNK_NAME.fullmatch(file.name):
                chunk = range(int(match[1]), int(match[2]) + 1)
                try:
                    frame = pd.read_parquet(file)
                    if frame["run"].tolist() != list(chunk):
                        raise ValueError("it holds other runs than its name says")
                    scores = frame_scores(frame, self.plant, self.shapes)
                except (OSError, ValueError, KeyError) as error:
                    raise InputError(f"{file} is damaged ({error}). Delete it, and its runs are done again.") from None
                yield chunk, scores

    def store(self, chunk: range, part: Campaign) -> None:
        """Keep the results of one chunk."""
        frame = part.to_frame().reset_index().astype({"case": str, "verdict": str})
        with replacing(self.path / "runs" / f"{chunk[0]:09}-{chunk[-1]:09}.parquet", binary=True) as stream:
            frame.to_parquet(stream, index=False)

    def finish(self, result: Campaign) -> None:
        """Write the statistics."""
        write_json(self.path / "campaign.json", {**self.header, **result.to_dict()})
