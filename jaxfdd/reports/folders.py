"""What the commands store: a report, and its tables as CSV beside it."""

import csv
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxfdd.campaigns.results import Campaign
from jaxfdd.diagnosis.events import Event
from jaxfdd.diagnosis.results import Diagnosis, calendar_of
from jaxfdd.files import check_writable, replacing, spreadsheet_text, write_json
from jaxfdd.prognosis.results import Crossing
from jaxfdd.reports.page import save_report
from jaxfdd.tuning.results import Tuning

FORMAT_VERSION = 1

_EVENT_STAMPS = ("alarm_stamp", "onset_stamp", "end_stamp", "named_stamp")
_CROSSING_STAMPS = ("stamp_median", "stamp_early", "stamp_late")


def check_folder(folder: Path | None) -> None:
    """Refuse a folder that results cannot be stored in, before they are computed."""
    if folder is not None:
        check_writable(folder / "report.html")


def save_diagnosis(folder: Path, result: Diagnosis) -> None:
    """Write diagnosis.json, events.csv, forecasts.csv and report.html."""
    data = result.to_dict()
    write_json(folder / "diagnosis.json", {"format": "jaxfdd-diagnosis", "version": FORMAT_VERSION, **data})
    stamp, events, crossings = calendar_of(result).stamp, [], []
    for event in result.events:
        times = (event.alarm_time, event.onset_time, event.end_time, event.named_time)
        fault = None if event.fault is None else result.monitor.plant.fault(event.fault)
        dates = dict(zip(_EVENT_STAMPS, map(stamp, times), strict=True))
        events.append({**vars(event), **dates, "description": None if fault is None else fault.description})
    for crossing in result.forecasts:
        stamps = map(stamp, (crossing.time_median, *crossing.time_interval))
        crossings.append(vars(crossing) | dict(zip(_CROSSING_STAMPS, stamps, strict=True)))
    _write_csv(folder / "events.csv", [*_field_names(Event), *_EVENT_STAMPS, "description"], events)
    _write_csv(folder / "forecasts.csv", [*_field_names(Crossing), *_CROSSING_STAMPS], crossings)
    save_report(folder / "report.html", result)


def save_campaign_report(folder: Path, result: Campaign) -> None:
    """Write summary.csv, confusion.csv and report.html."""
    data = result.to_dict()
    for name, cases in (("summary", {"healthy": data["healthy"], **data["faults"]}), ("confusion", data["confusion"])):
        rows = [{"case": case, **row} for case, row in cases.items()]
        _write_csv(folder / f"{name}.csv", list(dict.fromkeys(["case", *(key for row in rows for key in row)])), rows)
    save_report(folder / "report.html", result)


def save_tuning_report(path: Path, result: Tuning) -> None:
    """Write the page at `path`, and the estimates beside it."""
    rows = [
        {"name": name, "estimate": value, "standard_error": result.standard_errors[name]}
        for name, value in result.estimates.items()
    ]
    if rows:  # A tuning that was only extended has none.
        _write_csv(path.with_name(f"{path.stem}-estimates.csv"), list(rows[0]), rows)
    save_report(path, result)


def _field_names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _write_csv(path: Path, header: Sequence[str], rows: Sequence[Mapping[str, object]]) -> None:
    def cell(value: object) -> object:
        if isinstance(value, dict):
            value = "; ".join(f"{name} {share}" for name, share in value.items())
        if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
            value = "; ".join(value)
        if isinstance(value, list | tuple):
            value = " to ".join("-" if end is None else str(end) for end in value)
        return spreadsheet_text(value) if isinstance(value, str) else value

    with replacing(path) as stream:
        csv.writer(stream).writerows([map(cell, header), *([cell(row.get(key)) for key in header] for row in rows)])
