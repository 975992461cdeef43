import datetime
import io
import itertools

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


LONG = (
    "time,tag,value,quality\n0,upper,2.5,Good\n1,upper,9,Bad\n2,upper,-0.25,Good\n0,lower,3,\n1,lower,1234.5,\n"
    "2,lower,6,\n0,other,text 1,\n0,pump,on,\n1,pump,off,\n2,pump,1,\n"
)


def long(header, row):
    """The clean log with a row per value, of which upper's 9 is of bad quality."""
    values = {"upper": (2.5, 9, -0.25), "lower": (3, 1234.5, 6), "pump": (1, 0, 1)}
    cells = [(tag, t, value) for tag in values for t, value in enumerate(values[tag])]
    rows = [row.format(tag=tag, t=t, value=value, ok=value != 9, opc=192 * (value != 9)) for tag, t, value in cells]
    return "\n".join([header, *rows])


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
    "year first": stamped("26/01/31 23:59:59", "26/02/01 00:00:00", "26/02/01 00:00:01"),
    "French": stamped("31 janv. 2026 23:59:59", "1 févr. 2026 00:00:00", "1 févr. 2026 00:00:01").encode("cp1252"),
    "Java": stamped(*(f"Sun Mar 29 {time} 2026" for time in ("01:59:59 CET", "03:00:00 CEST", "03:00:01 CEST"))),
    "hours ahead of UTC": stamped(
        *(f"2026-03-29 {time}" for time in ("01:59:59 UTC+1", "03:00 UTC+2", "01:00:01 UTC"))
    ),
    "only digits": stamped(20260131235959, 20260201000000, 20260201000001),
    "unpadded": stamped("2026/1/5 9:5:59", "2026/1/5 9:6:0", "2026/1/5 9:6:1"),
    "date written once": stamped("31.01.2026,10:00:00", ",10:00:01", ",10:00:02", header="Datum,Uhr"),
    "milliseconds apart": stamped("10:00:00,5", "10:00:01,5", "10:00:02,5", header="Time,Millitm"),
    "MATLAB days": stamped(*(740_000.5 + k / 86400 for k in range(3))),
    "MATLAB durations": stamped(*(f"{k / 60} min" for k in range(3))),
    "pandas index": stamped(*(f"{k},0 days 00:00:0{k}" for k in range(3)), header=",time"),
    "NumPy": "# " + CLEAN.replace(",,", ",nan,").replace(",", " "),
    "dates between blanks": stamped(*(f"1/2/26 1:00:0{k} PM" for k in range(3))).replace(",,", ",-,").replace(",", " "),
    "LabVIEW": "LabVIEW Measurement\t\nTime\t10:00:00,1\nSamples\t1\t1\t1\n***End_of_Header***\n"
    + GERMAN.replace(";", "\t").replace("time", "X_Value").replace("lower", "lower\tComment"),
    "Arduino": "".join(
        f"10:00:00.123 -> {line}\r\n" for line in ["\0SD ok", *stamped(0, 1e3, 2e3, header="millis").split()]
    ),
    "title that names the signals": "Log of pump upper lower\n2026-01-31 10:00\n" + CLEAN,
    "line breaks in the header": CLEAN.replace("upper", '"upper\n(m)"').replace("time", '"time\n(s)"'),
    "units as suffixes": CLEAN.replace("pump,upper,lower", "pump_pct,upper_m,lower.PV"),
    "totals": CLEAN + "Total,2,2.25,1243.5\nMin,0,-0.25,3\n(3 rows)\nSaved 2026-01-31,by Ann\n",
    "minima above": CLEAN.replace("lower\n", "lower\nMin,0,-0.25,3\n"),
    "an unused temperature T": stamped("20,0", "21,1", "22,2", header="T,Zeit"),
    "unused running hours": "time,pump,hours,upper,lower\n0,1,7,2.5,3\n1,0,7,,1234.5\n2,1,8,-0.25,6",
    "a numeric time per signal": "time,pump,time.1,upper,time.2,lower\n0,1,0,2.5,0,3\n1,0,2,-0.25,1,1234.5\n2,1,,,2,6",
    "open thermocouple": CLEAN.replace(",,", ",OPEN,"),
    "a quality per signal": "t,pump,upper,upper Quality,lower\n0,1,2.5,192,3\n1,0,0,24,1234.5\n2,1,-0.25,192,6",
    "overlapping exports": CLEAN + CLEAN,
    "a time per signal": "pump Time;pump ValueY;upper Time;upper ValueY;lower Time;lower ValueY\n"
    "10:00:00;1;10:00:00;2,5;10:00:00;3\n10:00:01;0;10:00:02;-0,25;10:00:01;1234,5\n10:00:02;1;;;10:00:02;6\n",
    "long": LONG,
    "long, WinCC": long(
        "VarName;TimeString;VarValue;Validity;Time_ms", '"{tag}";"31.01.2026 10:00:0{t}";{value};{ok:d};4e10'
    ).encode("utf-16"),
    "long, InfluxDB": long(
        "#datatype,string,long,dateTime,double,string,string\n,result,table,_time,_value,_field,_measurement",
        ",,0,2026-01-31T10:00:0{t}Z,{value},{tag},rig",
    ).replace("Z,9,", "Z,,"),
    "long, Ignition": long("tagpath,intvalue,floatvalue,dataintegrity,t_stamp", "{tag},,{value},{opc},170000000{t}000"),
}
ONLY_IN_FILES = {
    "newest first",
    "repeated row",
    "overlapping exports",
    "a time per signal",
    "a numeric time per signal",
}
ONLY_IN_FILES |= {form for form in FORMS if form.startswith("long")}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("error")
def test_a_log_as_people_save_it_reads_like_a_clean_one(tmp_path, form):
    assert is_clean(read(tmp_path, FORMS[form]))


def test_workbooks_parquet_and_frames(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    dated = frame.drop(columns="time").set_index(pd.date_range("2026-01-01", periods=3, freq="s", tz="Asia/Tokyo"))
    assert is_clean(fdd.read_log(frame, plant)) and is_clean(fdd.read_log(dated, plant))
    assert is_clean(read(tmp_path, dated.astype({"pump": bool}).to_parquet()))
    tags = dated.rename_axis("time").melt(var_name="tag", ignore_index=False).set_index("tag", append=True)
    for other in (frame.convert_dtypes(), frame.astype("category"), frame.astype(object), tags):
        assert is_clean(fdd.read_log(other, plant)) and is_clean(read(tmp_path, other.to_parquet()))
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
    book.copy_worksheet(sheet).cell(4, 3, "1,250")
    book["data Copy"].cell(6, 3, "-0,25")
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(fdd.InputError, match=r"data, data Copy\. Choose one with --sheet"):
        fdd.read_log(tmp_path / "log.xlsx", plant)
    assert fdd.read_log(tmp_path / "log.xlsx", plant, sheet="data Copy").y[[0, 2]].tolist() == [[1.25, 3], [-0.25, 6]]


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
        (stamped(*(7e8 + 1e6 * k for k in range(3))), "--time-unit", {"time_unit": "us"}),
        (CLEAN.replace(",,", ",E-17 fail,"), "--missing", {"missing": ["E-17 fail"]}),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path, content, message, option):
    with pytest.raises(fdd.InputError, match=message):
        read(tmp_path, content)
    log = read(tmp_path, content, **option)
    assert is_clean(fdd.Log(t=log.t - log.t[0], y=log.y, u=log.u))


def test_each_tag_passes_midnight_and_the_repeated_hour_by_itself(tmp_path):
    def times(*stamps, **options):
        rows = "".join(f"{stamp},{tag},1\n" for tag in ("pump", "upper", "lower") for stamp in stamps)
        return (read(tmp_path, "time,tag,value\n" + rows, **options).t / 3600).tolist()

    assert times("06:00:00", "13:00:00", "20:00:00") == [0, 7, 14]
    assert times("20:00:00", "23:00:00", "03:00:00") == [0, 3, 7]
    night = [f"2026-10-25 {time}" for time in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")]
    assert times(*night, timezone="Europe/Berlin") == [0, 0.5, 1, 1.5, 2, 2.5]
    with pytest.raises(fdd.InputError, match="--timezone"):
        times(*night)


def test_dates_are_converted_to_the_plants_unit_and_kept(tmp_path):
    (tmp_path / "log.csv").write_text(stamped(*(1_700_000_000 + 90 * k for k in range(3))))
    log = fdd.read_log(tmp_path / "log.csv", plant.replace(time_unit="min"))
    assert log.t.tolist() == [0, 1.5, 3] and log[1:].stamp(1.5) == "2023-11-14 22:14:50 UTC"


@pytest.mark.parametrize("header", ["t,pump,upper [cm],lower", "t,pump,upper,lower\ns,%,cm,m"])
def test_another_unit_than_the_plants_is_warned_of(tmp_path, header):
    (tmp_path / "log.csv").write_text(f"{header}\n0,1,2,3\n")
    with pytest.warns(UserWarning, match="gives upper in cm, but the plant has it in m"):
        fdd.read_log(tmp_path / "log.csv", plant.replace(units={"upper": "m", "lower": "m"}))


@pytest.mark.parametrize(
    ("title", "unit", "differs"),
    [
        ("upper (mA)", "A", True),
        ("upper [1/min]", "rad/s", True),
        ("upper_rpm", "rad/s", True),
        ("upper_degF", "°C", True),
        ("upper (deg)", "rad", True),
        ("upper_degC", "°C", False),
        ("upper.PV", "m", False),
        ("upper (m³/h)", "m3/h", False),
    ],
)
def test_units_are_compared_within_their_kind(tmp_path, recwarn, title, unit, differs):
    (tmp_path / "log.csv").write_text(f"t,pump,{title},lower\n0,1,2,3\n", encoding="utf-8")
    fdd.read_log(tmp_path / "log.csv", plant.replace(units={"upper": unit}))
    assert any("not converted" in str(warning.message) for warning in recwarn) == differs


def test_what_is_past_the_limits_is_refused(tmp_path):
    with (tmp_path / "sparse.csv").open("wb") as stream:
        stream.truncate(20 * 10**9 + 1)
    with pytest.raises(fdd.InputError, match="over 20 GB"):
        fdd.read_log(tmp_path / "sparse.csv", plant)
    with pytest.raises(fdd.InputError, match="over 10,000,000 rows"):
        read(tmp_path, CLEAN + "\n" * 10_001_000)
    with pytest.raises(fdd.InputError, match="line 1 has over 1,000,000 characters"):
        list(read_rows(itertools.repeat(b"1," * 10_000), plant))


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"encoding": "hex"}, "cannot be read as hex"),
        ({"timezone": "Europe"}, "no time zone 'Europe'"),
        ({"time_unit": "weeks"}, "Unknown time unit"),
        ({"decimal": ";"}, "decimal must be"),
        ({"columns": {"time": "when"}}, "no column 'when'"),
        ({"columns": {"time": "pump"}}, "cannot be the time too"),
    ],
)
def test_a_wrong_option_is_refused(tmp_path, option, message):
    with pytest.raises(fdd.InputError, match=message):
        read(tmp_path, CLEAN, **option)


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
        ("t,pump,upper,lower\n0,40,2,3\n1,off,2,3\n2,on,2,3\n", "it reads on", "u", [[40], [0], [0]]),
        ("t,pump,upper,lower\n0,1,2,3\n1,1,2", "last row is cut short", "t", [0]),
        ("t,Rig/pump,Rig.upper,[default]lower\n0,1,2,3\n", "is taken for", "y", [[2, 3]]),
        (stamped("1.7E+12", "1.7E+12", "1.7E+12"), "3 rows share a stamp", "t", [0, 1, 2]),
        (stamped("10:00", "10:01", "10:02"), "read as minutes and seconds", "t", [0, 1, 2]),
        (stamped(0, 0.05, 0.1), "taken to be in s", "t", [0, 0.05, 0.1]),
        (
            "t,pump,upper,lower\n" + "".join(f"{k},1,2,3\n" for k in (*range(956, 960), *range(1000, 1004))),
            "hhmmss",
            "t",
            list(range(8)),
        ),
        (LONG.replace("1,pump,off", "1,pump,Bad"), "pump is missing in 1 row", "u", [[1]] * 3),
        (LONG.replace("0,pump,on,\n1,pump,off,\n", ""), "pump is missing in 2 row", "u", [[1]] * 3),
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
        (CLEAN + ",2,2.25,1243.5\n", "line 5 has no time"),
        (CLEAN.replace("lower", "lower,note").replace(",3\n", ',3,"oops\n'), "line 2: a quote is not closed"),
        (CLEAN + "time,pump,lower,upper\n3,1,2,3\n", "line 5: the columns change their order"),
        (CLEAN.replace(",", " "), "line 3 has fewer cells"),
        (CLEAN.replace(",1,", ",Auto,").replace(",0,", ",Manual,"), r"input pump \(it reads Auto, Manual"),
        (stamped("2026-01-31 10:00:00", "2026-01-31 10:00:01Z", "2026-01-31 10:00:02"), "line 3: only some stamps"),
        (stamped("30/01/2026 10:00", "31/01/2026 10:00", "32/01/2026 10:00"), "line 4: cannot read '32/01"),
        (stamped("01/02/2026 10:00", "01/02/2026 10:01", "05/03/2026 10:00"), "--day-first or --month-first"),
        (LONG + "".join(f"{k % 3},upper,{k},\n" for k in range(9)), "upper has different values for one time"),
        ("\x1b[2J,b\n1,2\n", r"it has:  \[2J, b"),
        (
            "t,pump,upper,lower\n" + "".join(f"{k % 30},1,2,{k}\n" for k in range(50)),
            "line 32: the time goes backwards",
        ),
        ("t,pump,upper,lower,lower\n0,1,2,3,4\n", "several columns for lower"),
        (bytes(range(256)) * 4, "is not text"),
        (b"PK\3\4 and no more", "not a readable .xlsx"),
    ],
)
def test_what_cannot_be_read_is_refused_by_line(tmp_path, content, message):
    with pytest.raises(fdd.InputError, match=message):
        read(tmp_path, content)


def streamed(content, **options):
    """Read a byte at a time, so that every character and line end is split."""
    data = content.encode() if isinstance(content, str) else content
    t, y, u, *_ = zip(*read_rows((bytes([byte]) for byte in data), plant, **options), strict=True)
    return fdd.Log(t=t, y=y, u=u)


@pytest.mark.parametrize("form", [form for form in FORMS if form not in ONLY_IN_FILES])
@pytest.mark.filterwarnings("error")
def test_a_stream_reads_like_a_file(form):
    assert is_clean(streamed(FORMS[form]))


@pytest.mark.parametrize(
    "bad", ["9000,1,2,3", "-1,1,2,3", "0.5,1,2", '0.5,1,"2', "0.5,1,2,3,4", ",1,2,3", "x5 7,1,2,3", "1e308,1,2,3"]
)
def test_a_bad_row_costs_a_stream_only_that_row(bad):
    with pytest.warns(UserWarning, match="line 4.*skipped"):
        assert is_clean(streamed(CLEAN.replace("\n2,", f"\n{bad.replace('0.5', '1.5')}\n2,")))


def test_a_stream_believes_a_long_gap_once_the_next_row_agrees():
    assert streamed(CLEAN + "500,1,2,3\n501,1,2,3\n900,1,2,3\n").t.tolist() == [0, 1, 2, 500, 501, 900]


def test_a_stream_with_stamps_coarser_than_its_rows_is_refused():
    with pytest.warns(UserWarning, match="stamp repeats"), pytest.raises(fdd.InputError, match="no time column"):
        streamed("t,pump,upper,lower" + "".join(f"\n{k // 2 * 2},1,{k},3" for k in range(30)))


def test_a_stream_outlasts_a_burst_of_rows_under_one_stamp():
    times = [*range(20), *[30] * 10, 31]
    with pytest.warns(UserWarning, match="line 23: the stamp repeats") as told:
        log = streamed("t,pump,upper,lower" + "".join(f"\n{t},1,{k},3" for k, t in enumerate(times)))
    assert log.t.tolist() == times and len(told) == 1


@pytest.mark.filterwarnings("error")
def test_a_stream_drops_copies_and_takes_outputs_in_rows_of_their_own():
    log = streamed("t,pump,upper,lower" + "".join(f"\n{k},1,2,\n{k},1,,3\n{k},1,,3" for k in range(15)))
    assert log.t.tolist() == [k // 2 for k in range(30)]


def test_a_stream_gives_each_row_before_asking_for_the_next():
    lines = iter(CLEAN.encode().splitlines(True))
    rows = read_rows(lines, plant)
    assert [next(rows).t, next(rows).t] == [0, 1] and list(lines) == [b"2,1,-0.25,6\n"]


def test_a_stream_that_has_stopped_making_sense_is_not_watched_in_silence():
    falling = stamped(500, 501, 502) + "".join(f"\n{400 - k},1,2,3" for k in range(200))
    with pytest.warns(UserWarning), pytest.raises(fdd.InputError, match=r"goes backwards.*the watch has stopped"):
        streamed(falling)


def test_a_stream_outlasts_a_change_of_the_clocks():
    autumn = stamped("2026-10-25 02:59:59", "2026-10-25 02:00:00", "2026-10-25 02:00:01")
    assert is_clean(streamed(autumn, timezone="Europe/Berlin"))
    with pytest.warns(UserWarning, match="That hour is not counted"):
        assert is_clean(streamed(autumn))


def test_a_stream_outlasts_a_garbled_line():
    with pytest.warns(UserWarning, match="line 3.*skipped"):
        rows = list(read_rows(CLEAN.replace("\n1,", "\n0.5,1,2.5.2,3\n1,").encode().splitlines(True), plant))
    assert [row.t for row in rows] == [0, 1, 2]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"), replacing(path) as stream:
        stream.write("half")
        raise OSError("disk full")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result.txt", "old")]
