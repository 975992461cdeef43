"""Folders and a tuning that the first release stored. Never make them anew."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from two_tanks import plant, scenario

import jaxfdd as fdd

HERE = Path(__file__).parent


def copied(name, tmp_path):
    return shutil.copytree(HERE / name, tmp_path / "campaign")


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def assert_whole(result, folder):
    rows, frame = pd.read_parquet(folder / "runs").set_index("run"), result.to_frame()
    pd.testing.assert_frame_equal(
        frame.astype({"case": str, "verdict": str}), rows, check_index_type=False, check_dtype=False
    )
    assert result.to_dict()["monitor_generation"] == 1 and "an older monitor" in str(result)


def test_a_finished_folder_opens_whole_by_its_own_call_or_without_it(tmp_path):
    folder = copied("campaign-format-1-finished", tmp_path)
    tuned, before = fdd.load_tuning(folder / "tuned.json", plant), contents(folder)
    statistics = json.loads((folder / "campaign.json").read_text())

    def repeated(false_alarm_time):
        monitor = fdd.Monitor(tuned, false_alarm_time=false_alarm_time)
        return fdd.campaign(fdd.Forecaster(monitor, 20), scenario, runs=12, out=folder)

    tuned = tuned.replace(limits={"lower": (1.9, 2.2)})
    for result in (repeated(1e5), fdd.load_campaign(folder)):
        assert_whole(result, folder)
        assert statistics | {"monitor_generation": 1, "logs": 0} == result.to_dict() | {
            "format": "jaxfdd-campaign",
            "version": 1,
        }
    with pytest.raises(fdd.InputError, match="other monitor settings"):
        repeated(1.1e5)
    assert contents(folder) == before


def test_an_unfinished_folder_opens_but_is_never_added_to(tmp_path):
    folder = copied("campaign-format-1", tmp_path)
    cases = [
        fdd.Step("sensor:upper", 0.08),
        fdd.Step("sensor:lower", fdd.Uniform(0.05, 0.1, either_sign=True), onset=fdd.Uniform(100, 400)),
        fdd.Step("actuator:pump", 0.15),
    ]
    before = contents(folder)
    with pytest.raises(fdd.InputError, match="100 of 130 runs, made by another version of the monitor"):
        fdd.campaign(plant, scenario, runs=130, faults=cases, seed=3, out=folder)
    assert_whole(fdd.load_campaign(folder), folder)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("settings.json", None, "no settings.json"),
        ("settings.json", "{", "damaged"),
        ("settings.json", '{"format": "jaxfdd-campaign", "version": 2, "settings": {}, "setup": {}}', "damaged"),
        ("settings.json", '{"format": "jaxfdd-campaign", "version": 5}', "version 5"),
        ("runs/000000000-000000099.parquet", "PAR1", "parquet is damaged"),
        ("runs/000000000-000000099.parquet", None, "no run yet"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused_by_name(tmp_path, file, content, message):
    folder = copied("campaign-format-1", tmp_path)
    (folder / file).unlink()
    if content is not None:
        (folder / file).write_text(content)
    with pytest.raises(fdd.InputError, match=message):
        fdd.load_campaign(folder)
