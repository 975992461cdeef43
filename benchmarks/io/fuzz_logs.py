"""Feed the log reader damaged logs. Only a result or an InputError may come out, from a file and from a stream.

    python -m benchmarks.io.fuzz_logs [--minutes 10] [--seed 0]

Hypothesis writes a log in one of its forms, damages it, and draws the options. A failure is shrunk and printed.
"""

import argparse
import collections
import contextlib
import io
import itertools
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import hypothesis
import numpy as np
from hypothesis import strategies as st

import jaxfdd as fdd
from benchmarks.io import log_forms
from jaxfdd.io.stream import read_rows

PIECES = (
    *',;\t| "\'\n\r#.:-+e%()/\\=\0', "", "\r\n", ",,", "0", "1", "-1", "1e308", "-1e308", "1e999", "1e-320", "9" * 30,
    "9" * 5000, "nan", "inf", "NaT", "Bad", "on", "#N/A", "(formula)", "(no cell)", "0x1F", "1_0", "²", "٣", "１",
    "1,234", "12:34", "99:99:99", "23:59:60", "1 day, 0:00:01", "0001-01-01 00:00:00", "9999-12-31T23:59:59+14:00",
    "2026-10-25 02:30:00", "2026-03-29 02:30:00", "01/02/03", "20260131235959", "1700000000", "46000.5", "Z",
    "time", "Date", "ms", "min", "T", "tag", "value", "quality", "unit", "device", "upper", "lower", "pump", "Total",
    "31.02.2026", "PM", "Mar", "upper quality", "upper time", "\ufeff", "\x1b[2J", "10:00:00.123 -> ",
)  # fmt: skip
TITLES = st.sampled_from(["time", "upper", "tag", "value", "device", "", "none", None, 0, 1, 2, 3, 4, 99])
OPTIONS = {
    "columns": st.dictionaries(st.sampled_from(["time", "pump", "upper", "lower", "tag", "value"]), TITLES),
    "where": st.dictionaries(TITLES, st.sampled_from(["A", 1, ["A", "B"], []]), max_size=1),
    "decimal": st.sampled_from(".,"),
    "missing": st.lists(st.sampled_from(PIECES), max_size=2),
    "time_unit": st.sampled_from(["ns", "ms", "s", "min", "d"]),
    "timezone": st.sampled_from(["UTC", "Europe/Berlin", "Australia/Lord_Howe"]),
    "day_first": st.booleans(),
    "encoding": st.sampled_from(["utf-8", "utf-16", "cp1251", "utf-7", "shift_jis", "idna"]),
}


def damage(draw, items, pieces):
    """A list of bytes, cells or rows with a few of them replaced, repeated, moved or lost."""
    items = list(items)
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(items)))
        stop = start + draw(st.sampled_from([0, 1, 1, 2, 9, len(items)]))
        part, kind = items[start:stop], draw(st.integers(0, 4))
        items[start:stop] = draw(pieces) if kind < 2 else ([], part * 2, part[::-1])[kind - 2]
    return items


@st.composite
def damaged_logs(draw):
    """The bytes of a log, and options to read it with."""
    form, piece = draw(log_forms.forms()), st.one_of(st.sampled_from(PIECES), st.text(max_size=4))
    rows = [list(row) for row in form.rows]
    for _ in range(draw(st.integers(0, 3))):
        row = draw(st.sampled_from(rows))
        place, cell = draw(st.integers(0, len(row))), draw(piece)
        for each in draw(st.sampled_from([[row], [row], rows[rows.index(row) :]])):
            each[place : place + 1] = [cell]
    data = form.saved(damage(draw, rows, st.lists(st.lists(piece, max_size=6), max_size=2)))
    noise = st.one_of(piece.map(str.encode), st.binary(max_size=6))
    if form.kind == "xlsx" and draw(st.booleans()):  # Within the archive, past its checksums.
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        name = draw(st.sampled_from(sorted(parts)))
        data = log_forms.zipped(parts | {name: bytes(damage(draw, parts[name], noise))})
    elif draw(st.booleans()):
        data = bytes(damage(draw, data, noise))
    data = form.packed(data)
    data = bytes(damage(draw, data, noise)) if draw(st.integers(0, 5)) == 5 else data
    chosen = draw(st.lists(st.sampled_from(sorted(OPTIONS)), max_size=2)) if draw(st.booleans()) else []
    return data, form.options | {name: draw(OPTIONS[name]) for name in chosen}


def check(data, options, path):
    """Read `data` both ways, and say which gave a result. A result must be fit for a filter."""
    path.write_bytes(data)
    results = []
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", UserWarning)
        with contextlib.suppress(fdd.InputError):
            log = fdd.read_log(path, log_forms.PLANT, **options)
            require_sound(log.t, log.y, log.u)
            results.append("file")
        with contextlib.suppress(fdd.InputError):
            t, y, u, *_ = zip(*read_rows(io.BytesIO(data), log_forms.PLANT, **options), strict=True)
            require_sound(np.array(t), np.array(y), np.array(u))
            results.append("stream")
    return results


def require_sound(t, y, u):
    assert len(t) and np.isfinite(t).all() and (t[1:] >= t[:-1]).all(), t
    assert np.isfinite(u).all() and not np.isinf(y).any() and not np.isnan(y).all(), (y, u)


def fuzz(seed, examples, path):
    """Try so many logs. Returns how many were tried, and how many were read as a file and as a stream."""
    counts = collections.Counter()

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=examples, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
    )
    @hypothesis.given(damaged_logs())
    def attempt(case):
        counts.update(["tried", *check(*case, path)])

    attempt()
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options, counts = parser.parse_args(), collections.Counter()
    end = time.monotonic() + 60 * options.minutes
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(options.seed)):
            counts += fuzz(seed, 500, Path(folder) / "log")
    print(f"No failure in {counts['tried']:,} logs. Read: {counts['file']:,} files, {counts['stream']:,} streams.")


if __name__ == "__main__":
    main()
