import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from two_tanks import during, plant, recording

import jaxfdd as fdd
from jaxfdd.files import replacing
from jaxfdd.io.logs import write_log
from jaxfdd.io.stream import read_rows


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


CLEAN = "time,pump,upper,lower\n0,1,2.5,3\n1,0,,1234.5\n2,1,-0.25,6\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def stamped(*stamps, header="time"):
    rows = [row.partition(",")[2] for row in CLEAN.splitlines()]
    return "\n".join(f"{stamp},{row}" for stamp, row in zip((header, *stamps), rows, strict=True))


def is_clean(log):
    np.testing.assert_allclose(log.t, [0, 1, 2], atol=1e-9)
    np.testing.assert_array_equal(log.y, [[2.5, 3], [np.nan, 1234.5], [-0.25, 6]])
    return log.u.tolist() == [[1], [0], [1]]


FORMS = {
    "clean": CLEAN,
    "shuffled, with other columns": "lower,note,upper,t,pump\n3,a,2.5,0,1\n1234.5,b,NaN,1,0\n6,c,-0.25,2,1",
    "UTF-8 mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("upper", "Upper (°C)").encode("cp1252"),
    "semicolons": GERMAN,
    "semicolons, announced": "sep=;\n" + GERMAN.replace("1234,5", "1.234,5"),
    "quoted decimal commas": CLEAN.replace("2.5", '"2,5"').replace("1234.5", '"1234,5"').replace("-0.25", '"−0,25"'),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "blanks": CLEAN.replace(",,", ",nan,").replace(",", "   "),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "titles and units": "Plant export, 2026\n\n" + CLEAN.replace("lower\n", "lower\ns,%,m³,m3\n") + "End of data\n",
    "blank rows and trailing commas": CLEAN.replace("\n", ",,\n,,,,,\n"),
    "repeated header": CLEAN.replace("\n2,", "\ntime,pump,upper,lower\n2,"),
    "headers": CLEAN.replace("time,pump,upper,lower", "# Time (s), PUMP [%],Upper / m, lower "),
    "switches": "t,pump,upper,lower\n0,True,2.5,3\n1,off,Bad,1234.5\n2,ON,-0.25,6",
    "historian": CLEAN.replace(",,", ",I/O Timeout,"),
    "spreadsheet error": CLEAN.replace(",,", ",#DIV/0!,"),
    "newest first": "\n".join(CLEAN.splitlines()[:1] + CLEAN.splitlines()[:0:-1]),
    "repeated row": CLEAN + "2,1,-0.25,6\n",
    "milliseconds": stamped(0, 1000, 2000, header="time_ms"),
    **{f"Unix 1e{p}": stamped(*((1_700_000_000 + k) * 10**p for k in range(3))) for p in (0, 3, 6, 9)},
    "spreadsheet days": stamped(*(46000.5 + k / 86400 for k in range(3))),
    "ISO": stamped("2026-01-31T23:59:59", "2026-02-01T00:00:00", "2026-02-01 00:00:01.000"),
    "zones": stamped("2026-03-29T01:59:59+01:00", "2026-03-29T03:00:00+02:00", "2026-03-29T01:00:01Z"),
    "zone names": stamped("2026-10-25 02:59:59 CEST", "2026-10-25 02:00:00 CET", "2026-10-25 02:00:01 CET"),
    "day first": stamped("01/02/2026 23:59:59", "02/02/2026 00:00:00", "02/02/2026 00:00:01"),
    "month first": stamped("1/2/26 11:59:59 PM", "1/3/26 12:00:00 AM", "1/3/26 12:00:01 AM"),
    "month names": stamped("05-Jan-2026 10:00:00", "05-Jan-2026 10:00:01", "05-Jan-2026 10:00:02"),
    "date and time": stamped("31.01.2026,23:59:59", "01.02.2026,00:00:00", "01.02.2026,00:00:01", header="Date,Time"),
    "clock": stamped("23:59:59", "00:00:00", "0:00:01", header="when"),
    "minutes and seconds": stamped("59:59.5", "00:00.5", "00:01.5"),
    "long": "time,tag,value,quality\n0,upper,2.5,Good\n1,upper,9,Bad\n2,upper,-0.25,Good\n0,lower,3,\n1,lower,1234.5,\n"
    "2,lower,6,\n0,other,text 1,\n0,PUMP,on,\n1,PUMP,off,\n2,PUMP,1,".replace("PUMP", "pump"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_log_as_people_save_it_reads_like_a_clean_one(tmp_path, form):
    assert is_clean(read(tmp_path, FORMS[form]))


def test_workbooks_parquet_and_frames(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    dated = frame.drop(columns="time").set_index(pd.date_range("2026-01-01", periods=3, freq="s", tz="Asia/Tokyo"))
    assert is_clean(fdd.read_log(frame, plant)) and is_clean(fdd.read_log(dated, plant))
    assert is_clean(read(tmp_path, dated.astype({"pump": bool}).to_parquet()))
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in (
        ["Export"],
        [],
        list(frame.columns),
        *frame.astype(object).where(frame.notna(), None).to_numpy().tolist(),
    ):
        sheet.append(
            [datetime.datetime(2026, 1, 1, 0, 0, row[0]), *row[1:]] if row and isinstance(row[0], int) else row
        )
    book.save(tmp_path / "log.xlsx")
    log = fdd.read_log(tmp_path / "log.xlsx", plant)
    assert is_clean(log) and log.stamp(1) == "2026-01-01 00:00:01"


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        (stamped(0, 1000, 2000), "--time-unit", {"time_unit": "ms"}),
        (
            stamped("2026-10-25 02:59:59", "2026-10-25 02:00:00", "2026-10-25 02:00:01"),
            "--timezone",
            {"timezone": "Europe/Berlin"},
        ),
        (
            stamped("2026-03-29 01:59:59", "2026-03-29 03:00:00", "2026-03-29 03:00:01"),
            "--timezone",
            {"timezone": "Europe/Berlin"},
        ),
        (CLEAN.replace("time,pump", "s,P"), "--column pump=HEADER", {"columns": {"time": "s", "pump": "P"}}),
        (
            CLEAN.replace("upper", "верх").encode("cp1251"),
            "--column upper",
            {"columns": {"upper": "верх"}, "encoding": "cp1251"},
        ),
        (CLEAN.replace(",,", ",E-17 fail,"), "--missing", {"missing": ["E-17 fail"]}),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path, content, message, option):
    with pytest.raises(fdd.InputError, match=message):
        read(tmp_path, content)
    assert is_clean(read(tmp_path, content, **option))


def test_a_separator_that_could_be_either_is_not_guessed(tmp_path):
    content = "t\tpump\tupper\tlower\n0\t1\t1,234\t3\n"
    with pytest.raises(fdd.InputError, match="--decimal"):
        read(tmp_path, content)
    assert [read(tmp_path, content, decimal=sign).y[0, 0] for sign in ",."] == [1.234, 1234]


def test_each_tag_keeps_its_own_rate(tmp_path):
    log = read(tmp_path, "time,tag,value\n0,pump,4\n0,upper,1\n1,upper,2\n1.5,lower,7\n2,upper,3\n")
    assert log.t.tolist() == [0, 1, 1.5, 2] and log.u.tolist() == [[4]] * 4
    np.testing.assert_array_equal(log.y.T, [[1, 2, np.nan, 3], [np.nan, np.nan, 7, np.nan]])


@pytest.mark.parametrize(
    ("content", "message", "part", "expected"),
    [
        ("t,pump,upper,lower\n0,,2,3\n1,4,2,3\n2,Bad,2,3\n", "pump is missing in 2 row", "u", [[4]] * 3),
        ("pump,upper,lower\n1,2,3\n1,2,3\n", "no time column", "t", [0, 1]),
        ("t,pump,upper,lower\n0,1,2,3\n2,1,2,3\n1,1,2,3\n3,1,2,3\n", "out of order", "t", [0, 1, 2, 3]),
        ("t,pump,upper,lower\n0,1,2,3\n0,1,2,3\n2,1,2,3\n2,1,2,3\n", "spread evenly", "t", [0, 1, 2, 3]),
        ("t,pump,upper,lower\n0,1,2,-9999\n", "--missing -9999", "y", [[2, -9999]]),
    ],
)
def test_what_is_assumed_is_warned_of(tmp_path, content, message, part, expected):
    with pytest.warns(UserWarning, match=message):
        assert getattr(read(tmp_path, content), part).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "header line"),
        ("t,pump,upper,lower\n", "no row of data"),
        (CLEAN.replace("2.5", "2.5.1"), "line 2, column 'upper'"),
        (CLEAN.replace("2.5", "2,5"), "line 2: 5 cells"),
        (CLEAN.replace("2.5", "250 mm"), "scale is not clear"),
        (CLEAN + "Total,2,2.25,1243.5\n", "line 5 has no time"),
        ("t,pump,upper,lower\n" + "".join(f"{k % 30},1,2,3\n" for k in range(50)), "line 32: the time goes backwards"),
        ("t,pump,upper,lower,lower\n0,1,2,3,4\n", "several columns for lower"),
        (bytes(range(256)) * 4, "is not text"),
        (b"PK\3\4 and no more", "not a readable .xlsx"),
    ],
)
def test_what_cannot_be_read_is_refused_by_line(tmp_path, content, message):
    with pytest.raises(fdd.InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("form", ["semicolons", "titles and units", "zones", "day first", "milliseconds", "Unix 1e3"])
def test_a_stream_reads_like_a_file(form):
    t, y, u, _ = zip(*read_rows(FORMS[form].encode().splitlines(keepends=True), plant), strict=True)
    assert is_clean(fdd.Log(t=t, y=y, u=u))


def test_a_stream_outlasts_a_garbled_line():
    with pytest.warns(UserWarning, match="line 3.*skipped"):
        rows = list(read_rows(CLEAN.replace("\n1,", "\n0.5,1,2.5.2,3\n1,").encode().splitlines(), plant))
    assert [row.t for row in rows] == [0, 1, 2]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"), replacing(path) as stream:
        stream.write("half")
        raise OSError("disk full")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result.txt", "old")]
