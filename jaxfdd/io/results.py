"""Reports: one self-contained HTML page with the verdict first, and its tables as CSV beside it."""

import base64
import csv
import dataclasses
import functools
import io
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from jaxfdd.diagnosis.diagnose import Diagnosis
from jaxfdd.diagnosis.events import Event
from jaxfdd.files import check_writable, replacing, spreadsheet_text, write_json
from jaxfdd.io import plots, wording
from jaxfdd.studies.results import Campaign
from jaxfdd.studies.tuning import Tuning

FORMAT_VERSION = 1
_MOST_PICTURES_OF_A_KIND = 12

Picture = Callable[..., Any]
"""Draws into the `ax` that it is given."""


def check_folder(folder: Path | None) -> None:
    """Refuse a folder that results cannot be stored in, before they are computed."""
    if folder is not None:
        check_writable(folder / "report.html")


def save_diagnosis(folder: Path, result: Diagnosis) -> None:
    """Write diagnosis.json, events.csv, forecasts.csv and report.html."""
    plant, data = result.monitor.plant, result.to_dict()
    write_json(folder / "diagnosis.json", {"format": "jaxfdd-diagnosis", "version": FORMAT_VERSION, **data})
    _write_csv(folder / "events.csv", [field.name for field in dataclasses.fields(Event)], data["events"])
    _write_csv(
        folder / "forecasts.csv", ["output", "limit", "probability", "time_median", "time_interval"], data["forecasts"]
    )
    suspects = dict.fromkeys(name for event in result.events for name in list(event.candidates)[:1])
    kinds = (
        ("The size of {}", plots.fault_size, list(suspects)),
        ("The forecast of {}", plots.forecast, list(dict.fromkeys(crossing.output for crossing in result.forecasts))),
        ("{}, measured and predicted", plots.measurements, list(plant.outputs)),
    )
    pictures: dict[str, Picture] = {
        caption.format(name): functools.partial(draw, result, name)
        for caption, draw, names in kinds
        for name in names[:_MOST_PICTURES_OF_A_KIND]
    }
    pictures["The test for a change"] = functools.partial(plots.statistic, result)
    pictures["Prediction errors: about 95 % should lie in the band"] = functools.partial(plots.innovations, result)
    _write_page(folder / "report.html", f"Diagnosis of {plant.name}", wording.describe_diagnosis(result), {}, pictures)


def save_campaign_report(folder: Path, result: Campaign) -> None:
    """Write summary.csv, confusion.csv and report.html."""
    data = result.to_dict()
    for name, cases in (("summary", {"healthy": data["healthy"], **data["faults"]}), ("confusion", data["confusion"])):
        rows = [{"case": case, **row} for case, row in cases.items()]
        _write_csv(folder / f"{name}.csv", list(dict.fromkeys(["case", *(key for row in rows for key in row)])), rows)
    pictures: dict[str, Picture] = {}
    if data["faults"]:
        pictures["How soon each fault is named"] = functools.partial(plots.delays, result)
        pictures["Which name comes first"] = functools.partial(plots.confusion, result)
    lines, tables = wording.describe_campaign(data), wording.campaign_tables(data)
    # On a page, what the monitor achieved comes before how it was tried.
    _write_page(folder / "report.html", f"Campaign on {data['plant']}", lines[1:] + lines[:1], tables, pictures)


def save_tuning_report(path: Path, result: Tuning) -> None:
    """Write the page at `path`, and the estimates beside it."""
    rows = [
        {"name": name, "estimate": value, "standard_error": result.standard_errors[name]}
        for name, value in result.estimates.items()
    ]
    _write_csv(path.with_name(f"{path.stem}-estimates.csv"), list(rows[0]), rows)
    pictures: dict[str, Picture] = {"The progress of the search": functools.partial(plots.tuning, result)}
    _write_page(
        path, f"Tuning of {result.plant.name}", wording.describe_tuning(result), wording.tuning_tables(result), pictures
    )


def _write_csv(path: Path, header: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> None:
    def cell(value: Any) -> Any:
        if isinstance(value, dict):
            value = "; ".join(f"{name} {share:.4f}" for name, share in value.items())
        if isinstance(value, list | tuple):
            value = " to ".join(wording.number(end, 6) for end in value)
        return spreadsheet_text(value) if isinstance(value, str) else value

    with replacing(path) as stream:
        csv.writer(stream).writerows([map(cell, header), *([cell(row.get(key)) for key in header] for row in rows)])


def _write_page(
    path: Path, title: str, lines: Sequence[str], tables: Mapping[str, wording.Grid], pictures: Mapping[str, Picture]
) -> None:
    import jinja2
    from matplotlib.figure import Figure

    def image(draw: Picture) -> str:
        figure, data = Figure(figsize=(9, 3), layout="constrained"), io.BytesIO()
        draw(ax=figure.add_subplot())
        figure.savefig(data, format="png", dpi=150)
        return base64.b64encode(data.getvalue()).decode()

    template = jinja2.Template(resources.files(__package__).joinpath("report.html").read_text("utf-8"), autoescape=True)
    page = template.render(
        title=title, lines=lines, tables=tables, pictures={key: image(draw) for key, draw in pictures.items()}
    )
    with replacing(path) as stream:
        stream.write(page)
