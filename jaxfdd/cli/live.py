"""`jaxfdd diagnose PLANT -`: rows from standard input, events to standard output as they happen."""

import dataclasses
import io
import json
import sys
from typing import Any, cast

import numpy as np

from jaxfdd.diagnosis.events import Event
from jaxfdd.diagnosis.forecast import as_crossings
from jaxfdd.diagnosis.forecaster import Forecaster
from jaxfdd.diagnosis.live import Watch
from jaxfdd.diagnosis.wording import describe_crossing, describe_event
from jaxfdd.display import counted, printable
from jaxfdd.errors import InputError
from jaxfdd.io.stream import LiveRow, read_rows
from jaxfdd.monitor.monitor import Monitor


def watch_standard_input(block: Monitor | Forecaster, reading: dict[str, Any], as_json: bool) -> None:
    """Print a line whenever an event changes or a warning begins, and the open events at the end."""
    if sys.stdin is None:
        raise InputError("Standard input is closed. Pipe a log into the command, or name a file in place of -.")
    plant, watch, warning = block.plant, Watch(block), False
    last: LiveRow | None = None
    missing = np.zeros(len(plant.outputs), int)

    def tell(change: str, row: LiveRow, fields: Any, text: str) -> None:
        line = {"change": change, "time": row.t, "stamp": row.stamp, **dataclasses.asdict(fields)}
        when = f"t = {row.t:.10g}" if row.stamp is None else f"{printable(row.stamp)}, t = {row.t:.10g}"
        print(json.dumps(line) if as_json else f"[{when}] {change}: {text}", flush=True)

    def tell_event(change: str, row: LiveRow, event: Event) -> None:
        withdrawal = printable(f"{event.fault} no longer explains the rows.")
        tell(change, row, event, withdrawal if change == "withdrawn" else describe_event(event, plant))

    def take(row: LiveRow) -> None:
        nonlocal warning
        for change, event in watch.take(row.y, row.u, row.t):
            tell_event(change, row, event)
        if (outlook := watch.outlook) is not None:
            if outlook.warning and not warning:
                crossings = as_crossings(plant, outlook.probability, outlook.crossing_time)
                likeliest = crossings[int(np.argmax(np.nan_to_num(outlook.probability)))]
                tell("warning", row, likeliest, describe_crossing(likeliest, plant))
            warning = bool(outlook.warning)

    def sum_up() -> None:
        if last is not None:
            for event in watch.events():
                if event.end_time is None:
                    tell_event("open", last, event)
        gaps = ", ".join(f"{count:,} of {name}" for name, count in zip(plant.outputs, missing, strict=True) if count)
        print(f"Read {counted(watch.rows, 'row')}." + f" Missing values: {gaps}." * bool(gaps), file=sys.stderr)

    try:
        # read1 returns what has arrived, without waiting for more.
        for row in read_rows(iter(cast(io.BufferedReader, sys.stdin.buffer).read1, b""), plant, **reading):
            take(row)
            last, missing = row, missing + np.isnan(row.y)
    except KeyboardInterrupt:  # The usual end of a watch.
        sum_up()
        raise
    sum_up()
