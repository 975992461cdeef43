"""A random table in a random one of the forms that logs come in, as a Hypothesis strategy."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd
from hypothesis import strategies as st
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

import jaxfdd as fdd

SIGNALS = ("pump", "upper", "lower")
PLANT = fdd.Plant(
    states=SIGNALS[1:],
    inputs=SIGNALS[:1],
    outputs=SIGNALS[1:],
    transition=lambda x, u, p, t: x,
    measure=lambda x, u, p, t: x,
    dt=1.0,
    x0=(0.0, 0.0),
    P0=1.0,
    Q=1.0,
    R=1.0,
)
START = datetime.datetime(2026, 1, 31, 23, 59, 57)


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return data.getvalue()


def dated(*patterns):
    return lambda t: [(START + datetime.timedelta(seconds=t)).strftime(pattern) for pattern in patterns]


CLOCKS = (
    (["time"], lambda t: [t]),
    (["t (ms)"], lambda t: [1000 * t]),
    (["epoch"], lambda t: [1_780_000_000 + t]),
    (["timestamp"], lambda t: [1_780_000_000_000 + 1000 * t]),
    (["when"], dated("%Y-%m-%d %H:%M:%S")),
    (["timestamp"], dated("%Y-%m-%dT%H:%M:%S.000+02:00")),
    (["Zeit"], dated("%d.%m.%Y %H:%M:%S")),
    (["DateTime"], dated("%m/%d/%Y %I:%M:%S %p")),
    (["Time"], dated("%H:%M:%S")),
    (["Date", "Time"], dated("%d-%b-%Y", "%H:%M:%S")),
    (["Time", "Millitm"], lambda t: [*dated("%Y/%m/%d %H:%M:%S")(t), 50]),
)
TITLES = ("{}", "{} (m)", "{} [V]", "{}_degC", "{}.PV", "{}/mA")
EXTRAS = {"count": lambda k: k, "device": lambda k: "A", "mode": lambda k: "auto", "spare": lambda k: k / 7}
PREAMBLES = (
    [],
    [["Exported by the logger"], []],
    [["Rate", 1], ["Signals", *SIGNALS], ["Gain", 1, 10, 0.5], []],
    [["Source", "upper"], ["Start", "2026-01-31 23:59:57"]],
)
PACKINGS = {
    "none": bytes,
    "gzip": lambda data: gzip.compress(data, mtime=0),
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip": lambda data: zipped({"notes.txt": "Rig 2", "log": data}),
}


class Form(NamedTuple):
    """A table of `expected` times, inputs and outputs as `rows` of cells, and how those are saved and read."""

    expected: np.ndarray
    rows: list[list]
    kind: str
    saved: Callable[[list[list]], bytes]
    packing: str
    options: dict

    def packed(self, data):
        return PACKINGS[self.packing](data)

    @property
    def streams(self):
        return self.kind == "text" and self.packing != "zip"


@st.composite
def tables(draw):
    """Times with gaps, an input, and outputs of which some are missing."""
    count = draw(st.integers(4, 12))
    steps = [0, 1, 1, 1, *draw(st.lists(st.sampled_from([1, 1, 1, 2, 30]), min_size=count - 4, max_size=count - 4))]
    steps[4:] = [step if i % 2 else 1 for i, step in enumerate(steps[4:])]
    number = st.one_of(st.floats(-900, 900), st.integers(0, 99).map(float)).filter(lambda value: value != -127)
    values = np.array(draw(st.lists(st.tuples(number, number, number), min_size=count, max_size=count)))
    for row in draw(st.sets(st.integers(1, count - 1), max_size=2)):
        values[row, draw(st.integers(1, 2))] = np.nan
    return np.column_stack([np.cumsum(steps), values])


@st.composite
def forms(draw):
    table, kind = draw(tables()), draw(st.sampled_from(["text", "text", "text", "text", "xlsx", "parquet"]))
    layout = draw(st.sampled_from(["wide", "long"] + ["no header"] * (kind != "parquet")))
    clock, stamp = draw(st.sampled_from(CLOCKS[:1] + CLOCKS[2:-1] if layout == "no header" else CLOCKS))
    extras = draw(st.lists(st.sampled_from(sorted(EXTRAS)), unique=True, max_size=2))
    spelled = draw(st.sampled_from(TITLES)).format if layout == "wide" else str
    spelling = draw(st.sampled_from([str, str.upper]))
    header = ["tag", "value"] if layout == "long" else [spelled(spelling(name)) for name in SIGNALS]
    order, at = draw(st.permutations(range(len(header) + len(extras)))), draw(st.integers(0, 2))

    def arranged(times, cells):
        cells = [cells[i] for i in order]
        return [*cells[:at], *times, *cells[at:]]

    header, rows, options = arranged(clock, header + extras), [], {}
    for k, (t, *values) in enumerate(table.tolist()):
        for cells in map(list, zip(SIGNALS, values, strict=True)) if layout == "long" else [values]:
            rows.append(arranged(stamp(int(t)), cells + [EXTRAS[name](k) for name in extras]))
    if layout == "no header":
        places = {name: header.index(name) + 1 for name in map(spelling, SIGNALS)} | {
            "time": header.index(clock[-1]) + 1
        }
        options["columns"] = {name.lower(): place for name, place in places.items()}
    elif kind == "parquet":
        rows.insert(0, header)
    else:
        rows = [*draw(st.sampled_from(PREAMBLES)), header, *rows]
    saved = {"xlsx": as_workbook, "parquet": as_parquet}.get(kind)
    if saved is None:
        saved, point = draw(text_styles())
        options["decimal"] = point if any(round(value, 3) == value != round(value, 2) for value in table.flat) else None
    return Form(table, rows, kind, saved, draw(st.sampled_from(["none"] * 4 + sorted(PACKINGS))), options)


@st.composite
def text_styles(draw):
    delimiter, point = draw(st.sampled_from(",;\t| ")), draw(st.sampled_from(".,"))
    gap = draw(st.sampled_from(["NaN", "Bad", "#N/A"] + [""] * (delimiter != " ")))
    quoting, end = (
        draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        draw(st.sampled_from(["\n", "\r\n", "\r"])),
    )
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]))

    def text(cell):
        return cell if not isinstance(cell, float) else gap if np.isnan(cell) else repr(cell).replace(".", point)

    def saved(rows):
        writer = csv.writer(out := io.StringIO(), delimiter=delimiter, quoting=quoting, lineterminator=end)
        writer.writerows(map(text, row) for row in rows)
        return out.getvalue().encode(encoding, errors="replace")

    return saved, point


def as_workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([ILLEGAL_CHARACTERS_RE.sub("", cell) if isinstance(cell, str) else cell for cell in row])
    book.save(data := io.BytesIO())
    with zipfile.ZipFile(data) as archive:  # Without the time at which it was saved, so that it can be repeated.
        parts = {name: archive.read(name) for name in archive.namelist()}
    return zipped(parts | {"docProps/core.xml": b"<coreProperties/>"})


def as_parquet(rows):
    columns = {
        str(title): [row[i] if i < len(row) else None for row in rows[1:]] for i, title in enumerate([*rows, []][0])
    }
    mixed = {title: list(map(str, cells)) for title, cells in columns.items() if str in map(type, cells)}
    return pd.DataFrame(columns | mixed).to_parquet()
