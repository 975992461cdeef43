"""`jaxfdd export`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxfdd.cli import options
from jaxfdd.cli.loading import load
from jaxfdd.display import printable
from jaxfdd.errors import InputError
from jaxfdd.io.export import export as export_block
from jaxfdd.monitor.monitor import Monitor


def export(
    name: options.PlantName,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write the C files in.")],
    filter_only: Annotated[bool, typer.Option("--filter-only", help="Write the filter, without the monitor.")] = False,
    filter_name: options.FilterName = "ekf",
    false_alarm_time: options.FalseAlarmTime = None,
    regular: Annotated[
        bool, typer.Option("--regular", help="Rows are always dt apart, which takes less memory.")
    ] = False,
    prefix: Annotated[str, typer.Option(metavar="NAME", help="The start of the C names.")] = "fdd",
    tuned: options.Tuned = None,
    float32: options.Float32 = False,
) -> None:
    """Write the monitor, or a filter, as C99 with fixed memory."""
    if filter_only and false_alarm_time is not None:
        raise InputError("A filter raises no alarms. Leave out --filter-only or --false-alarm-time.")
    plant, kind = load(name, tuned=tuned, float32=float32)[0], options.parse_filter(filter_name)
    block = kind(plant) if filter_only else Monitor(plant, false_alarm_time=false_alarm_time, filter=kind)
    export_block(block, out, prefix=prefix, regular=regular)
    build = shlex.join(
        ["cc", "-std=c99", str(out.absolute() / f"{prefix}.c"), str(out.absolute() / "example.c"), "-lm"]
    )
    print(
        printable(f"Wrote {prefix}.h, {prefix}.c and example.c to {out}. To build the example: {build}"),
        file=sys.stderr,
    )
