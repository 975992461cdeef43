"""`jaxfdd diagnose`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxfdd.cli import options
from jaxfdd.cli.live import watch_standard_input
from jaxfdd.cli.loading import load
from jaxfdd.diagnosis.diagnose import diagnose as diagnose_log
from jaxfdd.diagnosis.forecaster import Forecaster
from jaxfdd.diagnosis.monitor import Monitor
from jaxfdd.errors import InputError
from jaxfdd.files import to_json
from jaxfdd.io.logs import read_log
from jaxfdd.io.results import check_folder, save_diagnosis


def diagnose(
    context: typer.Context,
    name: options.PlantName,
    log: Annotated[
        Path, typer.Argument(metavar="LOG", help="A CSV, TSV, xlsx or Parquet file, or - to watch standard input.")
    ],
    column: options.Columns = None,
    decimal: options.Decimal = None,
    missing: options.Missing = None,
    time_unit: options.TimeUnit = None,
    timezone: options.Timezone = None,
    day_first: options.DayFirst = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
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
    plan = scenario if planned else None
    if str(log) == "-":
        if out is not None or sheet is not None:
            raise InputError("--out and --sheet need a file. To keep live events, redirect the output.")
        block = monitor if horizon is None else Forecaster(monitor, horizon, scenario=plan)
        watch_standard_input(block, options.reading(context), json)
        return
    rows = read_log(log, plant, **options.reading(context))
    result = diagnose_log(monitor, rows, horizon=horizon, scenario=plan)
    print(to_json(result.to_dict()) if json else result)
    if out is not None:
        save_diagnosis(out, result)
