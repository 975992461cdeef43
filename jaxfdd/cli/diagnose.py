"""`jaxfdd diagnose`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxfdd.cli import options
from jaxfdd.cli.loading import load
from jaxfdd.diagnosis.diagnose import diagnose as diagnose_log
from jaxfdd.diagnosis.monitor import Monitor
from jaxfdd.io.files import to_json
from jaxfdd.io.logs import read_log
from jaxfdd.io.results import check_folder, save_diagnosis
from jaxfdd.io.terminal import show_diagnosis


def diagnose(
    name: options.PlantName,
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A CSV file with a column per input and output.")],
    column: options.Columns = None,
    horizon: options.Horizon = None,
    planned: Annotated[
        bool, typer.Option("--planned", help="Forecast under the scenario's inputs and controller, not held inputs.")
    ] = False,
    false_alarm_time: options.FalseAlarmTime = None,
    filter_name: options.FilterName = "ekf",
    out: options.OutFolder = None,
    json: options.Json = False,
    tuned: options.Tuned = None,
    float32: options.Float32 = False,
) -> None:
    """Find the faults in a log: whether, since when, which and how large."""
    check_folder(out)
    plant, scenario = load(name, tuned=tuned, float32=float32)
    monitor = Monitor(plant, false_alarm_time=false_alarm_time, filter=options.parse_filter(filter_name))
    rows = read_log(log, plant, columns=options.parse_columns(column))
    result = diagnose_log(monitor, rows, horizon=horizon, scenario=scenario if planned else None)
    print(to_json(result.to_dict())) if json else show_diagnosis(result)
    if out is not None:
        save_diagnosis(out, result)
