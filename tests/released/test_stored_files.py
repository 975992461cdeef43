"""The files that release 0.2 stored still open. `cli/test_long_watch.py` has its watch."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import two_tanks
from released import calls

import jaxfdd as fdd

STORED = Path(__file__).parent / "0.2"


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def assert_whole(result, folder):
    frame = result.to_frame().astype({"case": str, "verdict": str})
    pd.testing.assert_frame_equal(frame, pd.read_parquet(folder / "runs").set_index("run"), check_index_type=False)
    assert result.to_dict()["monitor_generation"] == 2 and "made by an older" in str(result)


def featured(out, **changes):
    return calls.featured(out, STORED / "tuned.json", **changes)


@pytest.mark.parametrize(
    ("call", "changes", "message"),
    [
        (calls.plain, {"plant": two_tanks.plant.replace(R=2e-4)}, "other noise covariances"),
        (calls.plain, {"plant": two_tanks.plant.replace(measure=lambda x, u, p, t: 1.001 * x)}, "other equations"),
        (calls.detector, {"threshold": 11.0}, "the threshold 12, not 11"),
        (calls.recordings, {"seed": 1}, "other recordings"),
        (featured, {"ramp": 0.4}, "other priors"),
    ],
)
def test_a_finished_folder_opens_whole_by_its_own_call_and_by_no_other(tmp_path, call, changes, message):
    folder = shutil.copytree(STORED / call.__name__, tmp_path / "campaign")
    before = contents(folder)
    statistics = json.loads((folder / "campaign.json").read_text())
    for result in (call(folder), fdd.load_campaign(folder)):
        assert_whole(result, folder)
        assert statistics == result.to_dict() | {"format": "jaxfdd-campaign", "version": 3}
    with pytest.raises(fdd.InputError, match=message):
        call(folder, **changes)
    assert contents(folder) == before


def test_an_unfinished_folder_opens_but_is_never_added_to(tmp_path):
    folder = shutil.copytree(STORED / "plain", tmp_path / "campaign")
    (folder / "runs" / "000000004-000000007.parquet").unlink()
    before = contents(folder)
    with pytest.raises(fdd.InputError, match="4 of 8 runs, made by another version of the monitor"):
        calls.plain(folder)
    assert_whole(fdd.load_campaign(folder), folder)
    assert contents(folder) == before


def test_a_folder_does_not_answer_for_a_block_that_gives_other_runs(tmp_path):
    folder = shutil.copytree(STORED / "detector", tmp_path / "campaign")

    class ChiSquare(fdd.Detector):
        def statistic(self, memory, white, measured):
            return memory, 0 * white[0]

    block = ChiSquare(fdd.EKF(two_tanks.plant), 12.0)
    with pytest.raises(fdd.InputError, match="this one gives others"):
        fdd.campaign(block, calls.SHORT, runs=4, faults=[calls.BIAS], out=folder)


def test_a_tuning_opens_whole():
    values = json.loads((STORED / "tuned.json").read_text())["values"]
    plant = fdd.load_tuning(STORED / "tuned.json", two_tanks.plant)
    assert np.diag(plant.Q).tolist() == values["Q"] and np.diag(plant.R).tolist() == values["R"]
    assert (float(plant.alarm_level), plant.levels.to_dict()) == (values["alarm_level"], values["levels"])


def test_a_plant_opens_whole(tmp_path):
    fdd.save_plant(tmp_path / "plant.json", fdd.load_plant(STORED / "plant.json"))
    before, after = (json.loads((folder / "plant.json").read_text()) for folder in (STORED, tmp_path))
    assert after["plant"] == before["plant"]
