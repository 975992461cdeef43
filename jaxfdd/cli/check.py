"""`jaxfdd check`."""

from typing import Annotated

import typer

from jaxfdd.cli import options
from jaxfdd.cli.loading import load
from jaxfdd.diagnosis.identifiability import check as check_plant
from jaxfdd.files import to_json
from jaxfdd.monitor.monitor import Monitor


def check(
    name: options.PlantName,
    time: Annotated[
        list[float] | None, typer.Option(metavar="T", help="A time after the onset to give sizes at. Repeatable.")
    ] = None,
    false_alarm_time: options.FalseAlarmTime = None,
    tuned: options.Tuned = None,
    json: options.Json = False,
    float32: options.Float32 = False,
) -> None:
    """Say which faults can be seen, told apart and sized, before there are any data."""
    plant, scenario = load(name, float32=float32, tuned=tuned)
    watched = plant if false_alarm_time is None else Monitor(plant, false_alarm_time=false_alarm_time)
    result = check_plant(watched, scenario, times=time or None)
    print(to_json(result.to_dict()) if json else result)
