"""`jaxfdd diagnose PLANT -`: rows from standard input, events to standard output as they happen."""

import dataclasses
import json
import sys
from typing import Any

import numpy as np

from jaxfdd.diagnosis.events import Event
from jaxfdd.diagnosis.forecast import as_crossings
from jaxfdd.diagnosis.forecaster import Forecaster
from jaxfdd.diagnosis.live import Watch
from jaxfdd.diagnosis.monitor import Monitor
from jaxfdd.diagnosis.wording import describe_crossing, describe_event
from jaxfdd.io.stream import LiveRow, read_rows


def watch_standard_input(block: Monitor | Forecaster, reading: dict[str, Any], as_json: bool) -> None:
    """Print a line whenever an event begins, is named or ends, or a warning begins; and the open events at the end."""

    def tell(change: str, row: LiveRow, fields: Any, text: str) -> None:
        line = {"change": change, "time": row.t, "stamp": row.stamp, **dataclasses.asdict(fields)}
        print(json.dumps(line) if as_json else f"[{row.stamp or f'{row.t:.10g}'}] {change}: {text}", flush=True)

    def tell_event(change: str, row: LiveRow, event: Event) -> None:
        tell(change, row, event, describe_event(event, block.plant))

    watch, warning = Watch(block), False
    for row in read_rows(sys.stdin.buffer, block.plant, **reading):
        for event in watch.take(row.y, row.u, row.t):
            tell_event("ended" if event.end_time is not None else "named" if event.fault else "alarm", row, event)
        if (outlook := watch.outlook) is not None:
            if outlook.warning and not warning:
                crossings = as_crossings(block.plant, outlook.probability, outlook.crossing_time)
                likeliest = crossings[int(np.argmax(np.nan_to_num(outlook.probability)))]
                tell("warning", row, likeliest, describe_crossing(likeliest, block.plant))
            warning = bool(outlook.warning)
    for event in watch.events():
        if event.end_time is None:
            tell_event("open", row, event)
    print(f"Read {watch.rows:,} rows.", file=sys.stderr)
