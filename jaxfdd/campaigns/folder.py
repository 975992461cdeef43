"""A campaign's folder: its settings, and its runs in Parquet files that a later call can resume from.

settings.json   what the runs depend on, what their tables need, and the format's version
runs/           a file per chunk, each complete or absent; `pandas.read_parquet` opens the folder as one table
campaign.json   the statistics, once every run is done

Version 1 has no "setup", and holds the runs of the first generation of the monitor. It is read, but never added to.
Version 2 holds only those of a monitor. Version 3 says which block made them, with other columns if it gave no names.
Version 4 describes the settings by their paths. `earlier_formats.py` recognises those of the others.
"""

import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfdd.campaigns.chunks import Chunk, score_chunks
from jaxfdd.campaigns.earlier_formats import earlier_difference
from jaxfdd.campaigns.fingerprint import difference, fingerprint
from jaxfdd.campaigns.planning import Planned
from jaxfdd.campaigns.results import Campaign, frame_scores
from jaxfdd.campaigns.scoring import Score
from jaxfdd.campaigns.settings import GENERATION, Setup
from jaxfdd.errors import InputError
from jaxfdd.files import check_writable, replacing, write_json
from jaxfdd.running.block import Block

FORMAT, VERSION = "jaxfdd-campaign", 4
_RUNS_REPLAYED = 1024
_THRESHOLD_ROUNDING = 1e-5  # Another machine may derive it a little differently.
_CHUNK_NAME = re.compile(r"(\d+)-(\d+)\.parquet")
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError)


class Folder:
    """The folder at `path`, which holds runs of `setup`."""

    def __init__(self, path: Path, setup: Setup, version: int = VERSION) -> None:
        self.path, self.setup, self.version = path, setup, version

    def chunks(self) -> list[tuple[range, Path]]:
        """The runs in each file, by its name."""
        named = ((_CHUNK_NAME.fullmatch(file.name), file) for file in sorted((self.path / "runs").glob("*.parquet")))
        return [(range(int(match[1]), int(match[2]) + 1), file) for match, file in named if match]

    def stored(self) -> Iterator[tuple[range, Score]]:
        """The chunks that are done."""
        import pandas as pd

        for chunk, file in self.chunks():
            try:
                frame = pd.read_parquet(file)
                if not 0 < len(frame) == len(chunk) or frame["run"].tolist() != list(chunk):
                    raise ValueError("it holds other runs than its name says")
                if chunk.stop > self.setup.runs:
                    raise ValueError("it holds more runs than the campaign has")
                scores = frame_scores(frame, self.setup)
            except (OSError, ValueError, KeyError) as error:
                cure = "and its runs are done again" if self.setup.generation == GENERATION else "to open the rest"
                raise InputError(f"{file} is damaged ({error}). Delete it, {cure}.") from None
            yield chunk, scores

    def store(self, chunk: range, part: Campaign) -> None:
        """Keep the results of one chunk."""
        frame = part.to_frame().reset_index().astype({"case": str, "verdict": str})
        with replacing(self.path / "runs" / f"{chunk[0]:09}-{chunk[-1]:09}.parquet", binary=True) as stream:
            frame.to_parquet(stream, index=False)

    def finish(self, result: Campaign) -> None:
        """Write the statistics."""
        if self.setup.generation == GENERATION:
            write_json(self.path / "campaign.json", {"format": FORMAT, "version": self.version, **result.to_dict()})


def open_folder(path: str | os.PathLike[str], plan: Planned, block: Block, operation: Mapping[str, Any]) -> Folder:
    """The folder for `plan`, which was made of `block` and `operation`. One of other settings is refused untouched."""
    path = Path(path)
    file = path / "settings.json"
    setup = plan.setup
    counts = {"runs": setup.runs, "seed": setup.seed, "cases": setup.cases}
    if not file.exists():
        check_writable(file)
        if any((path / name).exists() for name in ("runs", "campaign.json")):
            raise InputError(f"{path} holds results but no settings.json. Choose another folder.")
        settings = fingerprint(block, setup.rows, {**counts, **operation})
        write_json(file, {"format": FORMAT, "version": VERSION, "setup": setup._asdict(), "settings": settings})
        return Folder(path, setup)

    settings, stored, version = _read(path)
    try:
        if version == VERSION:
            differs = difference(settings, fingerprint(block, setup.rows, {**counts, **operation}))
        else:
            differs = earlier_difference(settings, plan.design.cases, version, counts)
    except _DAMAGE:
        raise _damaged(file) from None
    # A monitor's settings do not show a threshold that `calibrate` has put in the place of the derived one.
    thresholds = stored.threshold or 0, setup.threshold or 0
    if (stored.generation == GENERATION or setup.block) and not math.isclose(*thresholds, rel_tol=_THRESHOLD_ROUNDING):
        differs = differs or "the threshold {:g}, not {:g}".format(*thresholds)
    if differs:
        raise InputError(
            f"{path} holds a campaign with {differs}. Repeat its settings to resume it, or choose another folder."
        )
    folder = Folder(path, setup._replace(generation=stored.generation, threshold=stored.threshold), version)
    if stored.generation == GENERATION:
        check_writable(file)
        for draft in (path / "runs").glob(".*.tmp"):  # Left by a kill.
            draft.unlink(missing_ok=True)
    elif (done := len({run for chunk, _ in folder.chunks() for run in chunk})) < setup.runs:
        maker = "the monitor" if setup.block is None else "jaxfdd"
        raise InputError(
            f"{path} holds {done:,} of {setup.runs:,} runs, made by another version of {maker}, and this one's "
            "runs are not mixed with them. Choose another folder; load_campaign opens the runs in this one."
        )
    elif version < VERSION and "block" in settings and not _gives_the_same_runs(plan, folder):
        raise InputError(
            f"{path} holds the runs of a {settings['block']['name']} of an earlier jaxfdd, and this one gives others. "
            "Choose another folder; load_campaign opens the runs in this one."
        )
    return folder


def _gives_the_same_runs(plan: Planned, folder: Folder) -> bool:
    """Version 3 knew a block by a trace of the package's code as it then was. So its first runs are done again."""
    runs = range(min(plan.setup.runs, _RUNS_REPLAYED))
    if plan.setup.faults != folder.setup.faults:
        return False
    [(_, scores)] = score_chunks([plan.design], [Chunk(0, runs)], lambda count: None)
    now = plan.result(scores, runs).to_frame()
    stored = load_campaign(folder.path).to_frame().iloc[: len(runs)]
    numbers = now.select_dtypes("number").columns
    same_verdicts = now["verdict"].tolist() == stored["verdict"].tolist()
    return same_verdicts and np.allclose(now[numbers], stored[numbers], equal_nan=True)


def load_campaign(path: str | os.PathLike[str]) -> Campaign:
    """The runs in a folder that `campaign(out=)` or `jaxfdd campaign --out` wrote, finished or not.

    No plant is needed, so the result has no `monitor` and cannot `replay` a run.

    Args:
        path: the folder, of this version of jaxfdd or an earlier one.

    Returns:
        The campaign of the runs that are there.

    Raises:
        InputError: if the folder is damaged, holds no run, or is from a later version.
    """
    if not isinstance(path, str | os.PathLike) or not (Path(path) / "settings.json").is_file():
        raise InputError(f"{path!s:.200} is not a campaign's folder: it has no settings.json.")
    folder = Folder(Path(path), _read(Path(path))[1])
    if not (stored := list(folder.stored())):
        raise InputError(f"{path} holds no run yet. Run its campaign again to fill it.")
    runs, places = np.unique(np.concatenate([chunk for chunk, _ in stored]), return_index=True)
    scores = jax.tree.map(lambda *parts: np.concatenate(parts)[places], *(part for _, part in stored))
    return Campaign(folder.setup, scores, runs)


def _read(path: Path) -> tuple[dict[str, Any], Setup, int]:
    """The settings in a folder, what its tables need, and its version."""
    file = path / "settings.json"
    try:
        stored = json.loads(file.read_bytes())
        if stored["format"] != FORMAT or stored["version"] < 1:
            raise ValueError
        if stored["version"] <= VERSION:
            setup = _first_setup(path, stored["settings"]) if stored["version"] == 1 else Setup(**stored["setup"])
            return stored["settings"], setup.checked(), stored["version"]
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    except _DAMAGE:
        raise _damaged(file) from None
    raise InputError(f"{path} has format version {stored['version']}; this jaxfdd reads up to {VERSION}. Upgrade it.")


def _damaged(file: Path) -> InputError:
    return InputError(f"{file} is damaged, or is not a campaign's. Choose another folder.")


def _first_setup(path: Path, settings: dict[str, Any]) -> Setup:
    """Version 1 kept the names of the faults and limits only in its columns, and did not keep the unit of time."""
    import pyarrow.parquet

    columns: list[str] = []
    for file in sorted((path / "runs").glob("*.parquet")):
        try:
            columns = columns or pyarrow.parquet.read_schema(file).names
        except (OSError, ValueError):
            continue  # It is reported when its runs are read.
    try:
        threshold = float(json.loads((path / "campaign.json").read_bytes())["threshold"])
    except (OSError, *_DAMAGE):
        threshold = None
    faults, limits = (
        [name.removeprefix(prefix) for name in columns if name.startswith(prefix)]
        for prefix in ("size_error:", "warning_time:")
    )
    return Setup(
        **{key: settings[key] for key in ("plant", "cases", "runs", "rows", "dt", "seed")},
        faults=faults,
        limits=limits,
        healthy_once=0,
        logs=[],
        time_unit="time units",
        threshold=threshold,
        horizon=settings["forecasts"] and (settings["forecasts"][0] - 1) * settings["dt"],
        generation=1,
    )
