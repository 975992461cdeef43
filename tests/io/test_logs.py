import numpy as np
import pytest
from two_tanks import during, plant, recording

import jaxfdd as fdd
from jaxfdd.io.files import replacing
from jaxfdd.io.logs import write_log


def read(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return fdd.read_log(path, plant, **options)


def test_a_written_log_reads_back_exactly(tmp_path):
    log = recording(lower=during(np.nan, 5, 9))
    write_log(tmp_path / "new" / "log.csv", log, plant)
    again = fdd.read_log(tmp_path / "new" / "log.csv", plant)
    for part in "tyu":
        np.testing.assert_array_equal(getattr(again, part), getattr(log, part))


@pytest.mark.parametrize(
    "content",
    [
        "time,pump,upper,lower\n0,1,2,3\n1.5,4,,6\n",
        "lower,note,upper,t,pump\n3,a,2,0,1\n6,b,NaN,1.5,4",
        "\ufeffTime (s), PUMP, Upper, Lower,\r\r\n0,1,2,3,\r\r\n\r\r\n1.5,4,,6,\r\r\n",
        "timestamp,pump,upper,lower\n1700000000,1,2,3\n1700000001.5,4,,6\n",
    ],
)
def test_columns_are_matched_by_name(tmp_path, content):
    log = read(tmp_path, content)
    assert log.t.tolist() == [0, 1.5] and log.u.tolist() == [[1], [4]]
    np.testing.assert_array_equal(log.y, [[2, 3], [np.nan, 6]])


def test_columns_can_be_renamed(tmp_path):
    log = read(tmp_path, "s,P,upper,lower\n7,1,2,3\n", columns={"time": "s", "pump": "P"})
    assert (log.t.tolist(), log.u.tolist()) == ([7], [[1]])


def test_a_missing_input_is_held_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="pump is missing in 2 row"):
        assert read(tmp_path, "t,pump,upper,lower\n0,,2,3\n1,4,2,3\n2,,2,3\n").u.tolist() == [[4]] * 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "header line"),
        ("t,pump,upper\n0,1,2\n", "--column lower=HEADER"),
        ("t,pump,upper,lower\n0,1,2,3\n1,1,two,3\n", "line 3, column 'upper'"),
        ("t,pump,upper,lower\n1,1,2,3\n0,1,2,3\n2,1,2,3\n", "line 3.*backwards"),
        ("t,pump,upper,lower\n0,1,2,5,3\n", "line 2: 5 cells"),
        ("t,pump,upper,lower,lower\n0,1,2,3,4\n", "2 columns called 'lower'"),
    ],
)
def test_what_cannot_be_read_is_refused_by_line(tmp_path, content, message):
    with pytest.raises(fdd.InputError, match=message):
        read(tmp_path, content)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"), replacing(path) as stream:
        stream.write("half")
        raise OSError("disk full")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result.txt", "old")]
