"""Storing results in a folder."""

from pathlib import Path

from jaxfdd.diagnosis.diagnose import Diagnosis
from jaxfdd.io.files import check_writable, replacing, spreadsheet_text, write_json
from jaxfdd.studies.results import Campaign

FORMAT_VERSION = 1


def check_folder(folder: Path | None) -> None:
    """Refuse a folder that results cannot be stored in, before they are computed."""
    if folder is not None:
        check_writable(folder / "results.json")


def save_diagnosis(folder: Path, result: Diagnosis) -> None:
    """Write diagnosis.json."""
    write_json(folder / "diagnosis.json", {"format": "jaxfdd-diagnosis", "version": FORMAT_VERSION, **result.to_dict()})


def save_campaign(folder: Path, result: Campaign) -> None:
    """Write runs.csv, with a row per run, and then campaign.json, whose version covers both."""
    frame = result.to_frame()
    for column in ("case", "verdict"):
        frame[column] = frame[column].cat.rename_categories(spreadsheet_text)
    with replacing(folder / "runs.csv") as stream:
        frame.to_csv(stream, lineterminator="\n")
    write_json(folder / "campaign.json", {"format": "jaxfdd-campaign", "version": FORMAT_VERSION, **result.to_dict()})
