"""`jaxfdd check`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfdd.cli import options
from jaxfdd.cli.loading import load
from jaxfdd.cli.log_options import reads_logs
from jaxfdd.diagnosability.check import check as check_plant
from jaxfdd.files import to_json
from jaxfdd.io.logs import read_log
from jaxfdd.monitor.monitor import Monitor


@reads_logs
def check(
    reading: dict[str, Any],
    name: options.PlantName,
    time: Annotated[
        list[float] | None, typer.Option(metavar="T", help="A time after the onset to give sizes at. Repeatable.")
    ] = None,
    log: Annotated[Path | None, typer.Option(metavar="FILE", help="Take the operating point from this log.")] = None,
    false_alarm_time: options.FalseAlarmTime = None,
    tuned: options.Tuned = None,
    json: options.Json = False,
    float32: options.Float32 = False,
) -> None:
    """Say which faults can be seen, told apart and sized, before there are any data."""
    plant, scenario = load(name, float32=float32, tuned=tuned)
    watched = plant if false_alarm_time is None else Monitor(plant, false_alarm_time=false_alarm_time)
    recording = None if log is None else read_log(log, plant, **reading)
    result = check_plant(watched, scenario if log is None else None, times=time or None, log=recording)
    print(to_json(result.to_dict()) if json else result)
