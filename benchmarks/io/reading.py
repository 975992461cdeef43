"""Time and memory to read a log with many unused columns, beside another checkout of jaxfdd if one is given.

    python -m benchmarks.io.reading [--rows 1000000] [--unused 200] [--forms csv gz parquet] [--against FOLDER]

Each reading runs in a process of its own. Its peak memory includes Python and JAX.
"""

import argparse
import gzip
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path

import numpy as np

OUTPUTS = ("level", "temp", "flow")
FORMS = ("csv", "quoted", "blanks", "gz", "parquet")


def write_text(path, rows, unused, form):
    """A row a second: a stamp, an input, three outputs, and the unused columns."""
    random, sign = np.random.default_rng(0), " " if form == "blanks" else ","
    cell = '"{}"' if form == "quoted" else "{}"
    tails = [sign.join(cell.format(f"{x:.1f}") for x in random.uniform(0, 9, unused)) for _ in range(1009)]
    stamps = np.datetime_as_string(np.datetime64("2026-01-01T00:00:00") + np.arange(rows))
    with path.open("w") as stream:
        stream.write(sign.join(["time", "pump", *OUTPUTS, *(f"c{i}" for i in range(unused))]) + "\n")
        for k, (stamp, y) in enumerate(zip(stamps, random.normal(size=(rows, 3)), strict=True)):
            cells = (stamp if form == "blanks" else stamp.replace("T", " "), "0.03", *(f"{x:.4f}" for x in y))
            stream.write(sign.join([*map(cell.format, cells), *([tails[k % len(tails)]] if unused else [])]) + "\n")


def write(path, rows, unused, form):
    text = path.with_suffix(".txt") if form in ("gz", "parquet") else path
    write_text(text, rows, unused, form)
    if form == "gz":
        with text.open("rb") as source, gzip.open(path, "wb", compresslevel=1) as target:
            shutil.copyfileobj(source, target)
    elif form == "parquet":
        import pyarrow.csv
        import pyarrow.parquet

        pyarrow.parquet.write_table(pyarrow.csv.read_csv(text), path)


def read(path):
    import jaxfdd as fdd

    plant = fdd.Plant(
        states=OUTPUTS,
        inputs=("pump",),
        outputs=OUTPUTS,
        transition=lambda x, u, p, t: x,
        measure=lambda x, u, p, t: x,
        dt=1.0,
        x0=np.zeros(3),
        P0=1.0,
        Q=1.0,
        R=1.0,
    )
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        log = fdd.read_log(path, plant)
    except fdd.InputError as error:
        return {"refused": str(error).replace(path, "It")}
    return {
        "wall": time.perf_counter() - wall,
        "cpu": time.process_time() - cpu,
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024),
        "digest": zlib.crc32(np.column_stack([log.t, log.y, log.u]).tobytes()),
    }


def apart(checkout, *arguments):
    """Call a function of this file in a new process, whose peak memory starts from that of this small one."""
    command = [sys.executable, __file__, "--call", json.dumps(arguments)]
    settings = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.run(command, env=settings, stdout=subprocess.PIPE, check=True).stdout)


def described(result):
    return (
        result.get("refused") or f"{result['wall']:.1f} s, {result['cpu']:.1f} s of CPU, {result['peak'] / 1e9:.2f} GB"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--unused", type=int, default=200)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=["csv"])
    parser.add_argument("--against", type=Path, help="a folder that holds another version's jaxfdd package")
    parser.add_argument("--call", type=json.loads, help=argparse.SUPPRESS)
    options, here = parser.parse_args(), Path(__file__).resolve().parents[2]
    if options.call:
        name, path, *rest = options.call
        print(json.dumps(read(path) if name == "read" else write(Path(path), *rest)))
        return
    for form in options.forms:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"log.{form}"
            apart(here, "write", str(path), options.rows, options.unused, form)
            own = apart(here, "read", str(path))
            print(f"{form}, {path.stat().st_size / 1e6:.0f} MB: {described(own)}", flush=True)
            if options.against:
                other = apart(options.against.resolve(), "read", str(path))
                print(f"  {options.against}: {described(other)}")
                if "wall" in own and "wall" in other:
                    assert own["digest"] == other["digest"], "the two versions read different numbers"
                    print(f"  {other['wall'] / own['wall']:.1f} times as fast, {other['cpu'] / own['cpu']:.1f} by CPU")


if __name__ == "__main__":
    main()
