"""A saved stream of JSON lines is a log too."""

import json

import numpy as np
import pytest
from two_tanks import plant

import jaxfdd as fdd

ROWS = np.array([[k, 1.125 + k, 2.375 - k, 3] for k in range(12)])
NAMES = ("upper", "lower", "pump")


def saved(path, records, before="", after=""):
    path.write_text(before + "".join(json.dumps(record) + "\n" for record in records) + after)
    return path


def read(path):
    log = fdd.read_log(path, plant)
    return np.column_stack([log.t, log.y, log.u])


@pytest.mark.parametrize("layout", ["tagged", "keyed"])
def test_a_reading_to_a_line_with_a_quality_that_comes_late(layout, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxfdd.io.reading.json_lines._RECORDS_AT_ONCE", 4)
    records = []
    for t, *values in ROWS.tolist():
        for name, value in zip(NAMES, values, strict=True):
            reading = {"value": value} | ({"quality": "Bad"} if (t, name) == (9, "lower") else {})
            records.append({"time": t, "tag": name, **reading} if layout == "tagged" else {"time": t, name: reading})
    expected = ROWS.copy()
    expected[9, 2] = np.nan
    np.testing.assert_array_equal(read(saved(tmp_path / "log", records)), expected)


def test_only_the_ends_of_a_capture_may_be_cut(tmp_path):
    records = [dict(zip(("time", *NAMES), row, strict=True)) for row in ROWS.tolist()]
    with pytest.warns(UserWarning, match="left out") as told:
        np.testing.assert_array_equal(read(saved(tmp_path / "log", records, '": 3}\n', '{"time": 12, "up')), ROWS)
    assert len(told) == 2
    with pytest.raises(fdd.InputError, match=r"row 13: it is not JSON.*delete the line"):
        read(saved(tmp_path / "log", records, after='{"time": 12, "up\n{"time": 13}'))
