"""Exports whose table has to be found by its shape, and those that must not pass for what they are not."""

import bz2
import gzip
import io
import lzma
import re
import tracemalloc
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from two_tanks import plant

import jaxfdd as fdd
from jaxfdd.io.reading import rows as row_reading
from jaxfdd.io.stream import read_rows

pytestmark = pytest.mark.filterwarnings("error")

VALUES = [[k, k % 2, 2.5 + k / 8, 7.25 - k / 4] for k in range(8)]
HEADER = "time,pump,upper,lower\n"


def body(row="{t},{pump},{upper},{lower}", count=8):
    cells = (dict(zip(("t", "pump", "upper", "lower"), each, strict=True)) for each in VALUES[:count])
    return "".join(row.format(**each, stamp=f"2026-05-04T09:30:0{each['t']}Z") + "\n" for each in cells)


def tagged(row):
    return body(
        "\n".join(row.replace("TAG", name).replace("VALUE", f"{{{name}}}") for name in ("pump", "upper", "lower"))
    )


PLAIN = HEADER + body()


@pytest.fixture
def from_file(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        log = fdd.read_log(tmp_path / "log", plant, **options)
        return np.column_stack([log.t, log.u, log.y]).tolist()

    return read


def from_stream(content, **options):
    data = content.encode() if isinstance(content, str) else content
    chunks = (data[start : start + 7] for start in range(0, len(data), 7))
    return [[row.t, *row.u, *row.y] for row in read_rows(chunks, plant, **options)]


@pytest.fixture(params=["file", "stream"])
def read(request, from_file):
    """The same bytes both ways."""
    return from_file if request.param == "file" else from_stream


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


BY_NUMBER = {"columns": {"time": 1, "pump": 2, "upper": "3", "lower": 4}}
SHAPES = {
    "settings under the names": (
        "Channel,pump,upper,lower\nGain,1,10,10\nOffset (V),0,-2,3\nCoupling,DC,AC,AC\nTime (s),Volt,Volt,Volt\n"
        + body(),
        {},
    ),
    "numbered settings": (
        "Name,pump,upper,lower\n"
        + "".join(f"Factor {k},1,2,2\n" for k in range(90))
        + "Second,Volt,Volt,Volt\n"
        + body(),
        {},
    ),
    "settings named in the second cell": (
        "No,time,pump,upper,lower\n,Gain,1,2,2\n,Zero,0,1,1\n" + body("{t},{stamp},{pump},{upper},{lower}"),
        {},
    ),
    "numbered settings in a table of their own": (
        "Name,pump,upper,lower\n" + "".join(f"K{k},1,2,2\n" for k in range(4)) + PLAIN,
        {},
    ),
    "notes beside the times": ("note," + HEADER + "start" + body(",{t},{pump},{upper},{lower}"), {}),
    "a step with a name": ("step," + HEADER + body("1,{t},{pump},{upper},{lower}").replace("\n1,4,", "\nRest,4,"), {}),
    "a closing line with a stamp": (PLAIN + "Exported 2026-05-04 10:00:00,,,\n", {}),
    "settings between header and data": (HEADER + "Range,1,10,10\nZero,0,0.5,0.25\nDelay (ms),2,2,2\n" + body(), {}),
    "the start of each channel": (HEADER + ",".join(["04.05.26 09:30:00"] * 4) + "\n" + body(), {}),
    "a meter that is no device": ("meter," + HEADER + body("1.{pump}5,{t},{pump},{upper},{lower}"), {}),
    "a table of limits above": ("Limit,pump,upper,lower\nHigh,1,9,9\nLow,0,1,1\n\n" + PLAIN, {}),
    "a table of statistics below": (PLAIN + "\nStatistic,pump,upper,lower\nMean,0.5,2.9,6.4\nPeak,1,3.4,7.3\n", {}),
    "a sentence with the names": ("Recorded time pump upper lower\nRate 1 2 3 4\n" + PLAIN.replace(",", ";"), {}),
    "a list of channels above": ("No,Name,Unit\n1,pump,%\n2,upper,m\n3,lower,m\n\n" + PLAIN, {}),
    "settings beside the header": (
        "Points,8,,time,pump,upper,lower\n" + body("Gain {t},{upper},,{t},{pump},{upper},{lower}"),
        {},
    ),
    "blanks within titles": (
        "Rec No\tRun Time\tpump\tupper\tlower\tWall Clock\n" + body("1\t5\t{pump}\t{upper}\t{lower}\t{stamp}"),
        {},
    ),
    "units as suffixes": ("time_s,pump_mA,upper_A,lower_kPa\n" + body(), {}),
    "no header": (body(), BY_NUMBER),
    "no header, blanks": (
        "Run of the morning shift, rig two\n" + body("  {t:.3e}  {pump}  {upper}  {lower}"),
        BY_NUMBER,
    ),
    "no header, decimal commas": (body().replace(",", ";").replace(".", ","), BY_NUMBER),
    "no header, settings above": ("Rate,1\nGain,2\n" + body(), BY_NUMBER),
    "no header, stamps": (body("{lower},{stamp},{upper},{pump}"), {"columns": {"lower": 1, "upper": 3, "pump": 4}}),
    "no header, settings beside": (
        "Source,upper,"
        + body("{t},{pump},{upper},{lower}", 1)
        + "".join(body(",,{t},{pump},{upper},{lower}").splitlines(True)[1:]),
        {"columns": {"time": 3, "pump": 4, "upper": 5, "lower": 6}},
    ),
    "no header, dates between blanks": (
        body("{pump} 4.5.2026 1:00:0{t} PM {upper} {lower}"),
        {"columns": {"pump": 1, "upper": 5, "lower": 6}},
    ),
    "numbers under a header": ("a,b,b,b\n" + body(), BY_NUMBER),
    "one column by number": ("time,pump,x,lower\n" + body(), {"columns": {"upper": 3}}),
    "titles that are numbers": ("time,3,1,2\n" + body(), {"columns": {"pump": 3, "upper": 1, "lower": 2}}),
    "a time that is ignored": (HEADER + body("99,{pump},{upper},{lower}"), {"columns": {"time": None}}),
    "tags under their usual titles": ("entity_id,state,last_changed\n" + tagged("TAG,VALUE,{stamp}"), {}),
    "tags under any titles": ("when,what,how much\n" + tagged("{stamp},TAG,VALUE"), {}),
    "tags without a header": (tagged("{stamp};TAG;VALUE"), {}),
    "tags and a state": ("time,tag,value,state\n" + tagged("{t},TAG,VALUE,1"), {}),
    "tags that are numbers": (
        "time,tag,value\n" + body("{t},1,{pump}\n{t},2,{upper}\n{t},3,{lower}"),
        {"columns": {"pump": 1, "upper": 2, "lower": 3}},
    ),
    "a device for each tag": ("time,device,tag,value\n" + tagged("{t},box of TAG,TAG,VALUE"), {}),
    "one device": ("device,time,pump,upper,lower\n" + body("A,{t},{pump},{upper},{lower}"), {}),
    "a state that follows the pump": (
        "time,motor,id,pump,upper,lower\n" + body("{t},{pump},{t},{pump},{upper},{lower}"),
        {},
    ),
    "one of two devices": (
        "time,Device,pump,upper,lower\n" + body("{t},7,{pump},{upper},{lower}\n{t},8,0,0,0"),
        {"where": {"device": 7}},
    ),
    "gzip": (gzip.compress(PLAIN.encode("utf-16")), {}),
    "gzip in two parts": (gzip.compress(PLAIN[:50].encode()) + gzip.compress(PLAIN[50:].encode()), {}),
    "bzip2": (bz2.compress(PLAIN.encode()), {}),
    "xz": (lzma.compress(PLAIN.encode()), {}),
    "noise from a serial line": (b"\x01\x00\xfe\x03\x00\x00\x11\x00\x02\x05\n" + PLAIN.encode(), {}),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_table_is_found_by_its_shape(read, shape):
    content, options = SHAPES[shape]
    assert read(content, **options) == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + body(",{pump},{upper},{lower}"), "no time column"),
        ("Ts,pump,upper,lower\n1" + body(",{pump},{upper},{lower}"), "no time column"),
        (HEADER + body("N/A,{pump},{upper},{lower}"), "no time column"),
        ("pump,upper,lower\n" + body("{pump},{upper},{lower}") + "End of file\n", "no time column"),
        ("Channel,pump,upper,lower\n1st gain,1,10,10\nOffset,0,2,3\n" + body(), "no time column|settings between"),
        (
            "Trace,pump,upper,lower\nSize,8,8,8\nDate,2026/5/4,2026/5/4,2026/5/4\n" + body(",{pump},{upper},{lower}"),
            "no time column|settings between|line 2 begins with 'Size'",
        ),
        (
            "pump,upper,lower,\n"
            + body("{pump},{upper},{lower},").replace(",\n", ",Gain\n", 1).replace(",\n", ",Zero\n", 1),
            "no time column|may be settings",
        ),
        (HEADER + body().replace("\n4,", "\nRange,1,5,5\n4,"), "line 6 begins with 'Range'"),
        (HEADER + body().replace("\n4,", "\nstep,valve,inlet,outlet\n4,"), "line 6 looks like another header"),
        (
            "unit,time,pump,upper,lower\n" + body("B,{t},{pump},{upper},{lower}").replace("B", "A", 4),
            r"'unit' has 2 values \(A, B\).*--where unit=A",
        ),
    ],
)
def test_what_is_assumed_of_a_shape_is_warned_of(read, content, message):
    with pytest.warns(UserWarning, match=message) as told:
        assert read(content) == VALUES
    assert len(told) == len(message.split("|"))


def two_devices(title, first, second, late=0.0):
    rows = (
        f"{k + late * i},{name},1,{2 + i + k / 100},3\n" for k in range(20) for i, name in enumerate((first, second))
    )
    return f"time,{title},pump,upper,lower\n" + "".join(rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (body(), r"no header line.*--column time=NUMBER --column upper=NUMBER"),
        ("Source,upper,0,1\nProbe,lower,1,2\nUse,pump,2,3\n,,3,4\n", "no header line"),
        (two_devices("device", "north", "south"), r"'device' has 2 values \(north, south\).*--where device=north"),
        (two_devices("Node ID", 11, 12), "--where 'Node ID=11'"),
        (two_devices("serial", "A1", "B2", late=0.5), "--where serial=A1"),
        (two_devices("id", 1, 2), "--where id=1"),
        (two_devices("from", "10.0.0.7", "10.0.0.8"), "--where from=10.0.0.7"),
        ("Channel,pump,upper,lower\nGain,1,10,10\nOffset,0,2,3\n", r"names of their own \(Gain, Offset\)"),
        ("when,what,mean,max\n" + tagged("{stamp},TAG,VALUE,9"), "--column value=HEADER"),
        (two_devices("wer", "Anna", "Ben"), "--where wer=Anna"),
        (
            "time,host,tag,value\n" + tagged("{t},a,TAG,VALUE\n{t}.5,b,TAG,9"),
            "--where host=a",
        ),
        (HEADER + body("{t},{pump},,{lower}"), "no reading of the output upper: its cells under 'upper' are all empty"),
        (HEADER + body("{t},{pump},{upper},Comm Fail"), "no reading of the output lower: it reads only Comm Fail"),
        (
            "time,pump,upper,upper quality,lower\n" + body("{t},{pump},{upper},Bad,{lower}"),
            r"'upper quality' marks every value as bad \(Bad\)",
        ),
        ("time,tag,value\n" + body("{t},pump,1\n{t},upper,2\n{t},lower,unknown"), "lower: it reads only unknown"),
        ("time,tag,value\n" + body("{t},pump,1\n{t},upper,2\n{t},other,3"), "no tag for lower; it has: other, pump"),
        (HEADER + body("{t}e-320,1,2,3"), "--time-unit"),
        ("time,mode,level\n" + body("{t},auto,{upper}"), "no column for upper, lower, pump; it has: time, mode, level"),
        ("time,pump,upper_A,upper_B,lower\n" + body("{t},1,2,3,4"), "several columns for upper: upper_A, upper_B"),
        (b"RIG1" + np.arange(300, dtype="<u2").tobytes() + "upper lower".encode("utf-16-le"), "is not text"),
        (np.random.default_rng(0).bytes(3000), "is not text"),
        (b"time,pump,upper,lower\n" + np.linspace(0, 1, 200).astype("<f4").tobytes(), "is not text"),
        (gzip.compress(PLAIN.encode())[:-12], "cannot be unpacked.*cut short"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "bytes",
)
def test_what_would_be_misread_is_refused_with_its_cause(read, content, message):
    with pytest.raises(fdd.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"upper": 0}}, "counted from 1"),
        ({"columns": {"upper": 5}}, "no column for 5"),
        ({"columns": {"pump": None}}, "Only the time and outputs"),
        ({"columns": ["upper"]}, "columns must be like"),
        ({"where": {"device": "A"}}, "no column 'device' for --where"),
        ({"where": {"pump": 5}}, "--where"),
        ({"where": "device=A"}, "where must be like"),
        ({"missing": [row[2] for row in VALUES]}, "upper: every value is infinite or declared missing"),
    ],
)
def test_an_option_that_does_not_fit_is_refused(read, options, message):
    with pytest.raises(fdd.InputError, match=message):
        read(PLAIN, **options)


def test_a_word_that_recurs_in_place_of_a_time_is_no_setting(from_file):
    with pytest.warns(UserWarning, match="line 2 begins with 'unsynced'"):
        assert from_file(HEADER + "unsynced,1,2,3\n" * 3 + body()) == VALUES


def test_one_tag_cannot_be_two_signals(read):
    with pytest.raises(fdd.InputError, match="one tag for several signals"):
        read("time,tag,value\n" + tagged("{t},TAG,VALUE"), columns={"upper": "pump"})


def test_an_output_can_be_declared_not_measured(read):
    rows = read("time,pump,lower\n" + body("{t},{pump},{lower}"), columns={"upper": "none"})
    np.testing.assert_array_equal(rows, np.array(VALUES) * [1, 1, np.nan, 1])


def test_devices_are_merged_on_request(read):
    assert len(read(two_devices("device", "a", "b", late=0.5), where={"device": ["a", "b"]})) == 40


@pytest.mark.parametrize("late", [0, 0.5])
def test_devices_that_only_a_number_tells_apart_are_not_merged_in_silence(from_file, late):
    with pytest.warns(UserWarning, match="--where") as told:
        from_file(two_devices("k", 1, 2, late))
    assert "--where k=1" in str(told[0].message)


def test_devices_with_dotted_addresses_are_not_merged_in_silence(read):
    with pytest.warns(UserWarning, match="--where node=1.1"):
        read("node," + HEADER + body("1.1,{t},{pump},{upper},{lower}\n1.2,{t}.5,1,20,30"))


def test_seconds_with_a_pause_are_not_taken_for_a_clock(read):
    times = [*range(12), *range(100, 112)]
    assert [row[0] for row in read(HEADER + "".join(f"{t},1,2,3\n" for t in times))] == times


def test_devices_that_nothing_tells_apart_are_not_merged_in_silence(from_file):
    with pytest.warns(UserWarning, match="20 rows have other values for the time of the row before"):
        from_file(two_devices("note", "", ""))


def test_a_device_that_begins_far_down_the_file_is_noticed(from_file):
    rows = [f"{k},{name},1,{k % 7 + len(name)},3\n" for name in ("old", "newer") for k in range(400)]
    with pytest.raises(fdd.InputError, match="--where wer=old"):
        from_file("time,wer,pump,upper,lower\n" + "".join(rows))


def test_the_log_in_an_archive_is_found(from_file):
    assert from_file(zipped(**{"run/log.csv": PLAIN, "__MACOSX/run/._log.csv": "\0\5", "README": "Rig 2"})) == VALUES
    assert from_file(zipped(inner=pd.read_csv(io.StringIO(PLAIN)).to_parquet())) == VALUES
    two = zipped(monday=HEADER + body(count=3), tuesday=gzip.compress(PLAIN.encode()))
    with pytest.raises(fdd.InputError, match=r"several logs: monday, tuesday\. Choose one with --sheet"):
        from_file(two)
    assert from_file(two, sheet="tuesday") == VALUES
    with pytest.raises(fdd.InputError, match="archive within an archive"):
        from_file(zipped(inner=two))
    with pytest.raises(fdd.InputError, match="cannot be unpacked"):
        from_file(zipped(log=PLAIN).replace(b"log", b"gol", 1))


def test_a_frames_columns_are_taken_by_label_before_number():
    unnamed, expected = pd.DataFrame(VALUES), np.array(VALUES)[:, 2:].tolist()
    assert fdd.read_log(unnamed, plant, columns={"time": 0, "pump": 1, "upper": 2, "lower": 3}).y.tolist() == expected
    assert fdd.read_log(unnamed.set_axis(list("abcd"), axis=1), plant, **BY_NUMBER).y.tolist() == expected


def workbook(cells, stored=None):
    """The plain log with other `cells`, whose formulas have the value that is `stored`, as XML."""
    book = openpyxl.Workbook()
    for row in (HEADER.strip().split(","), *VALUES):
        book.active.append(row)
    for name, content in cells.items():
        book.active[name] = content
    book.save(data := io.BytesIO())
    with zipfile.ZipFile(data) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    if stored is not None:
        sheet = "xl/worksheets/sheet1.xml"
        parts[sheet] = re.sub(r"><f>(.*?)</f><v ?(/>|></v>)", stored, parts[sheet])
    return zipped(**parts)


@pytest.mark.parametrize(
    ("cells", "stored", "place"),
    [
        ({"C4": "=2+0.75"}, None, "row 4, column 'upper'"),
        ({"A9": "=A8+1"}, None, "row 9, column 'time'"),
        ({f"A{row}": f"=A{row - 1}+5" for row in range(3, 10)}, None, "row 3, column 'time'"),
        ({f"A{row}": "=ROW()*5" for row in range(2, 10)}, None, "row 2, column 'time'"),
        ({f"{column}9": "=1" for column in "ABCD"}, None, "row 9, column 'time'"),
        ({f"D{row}": f"=C{row}*2" for row in range(2, 10)}, r"><f>\1</f><v>0</v>", "row 2, column 'lower'"),
    ],
)
def test_a_formula_that_was_never_computed_is_refused(from_file, cells, stored, place):
    with pytest.raises(fdd.InputError, match=f"{place}: the workbook holds a formula but not its value"):
        from_file(workbook(cells, stored))


def test_formulas_that_are_computed_or_not_needed_are_no_obstacle(from_file):
    assert from_file(workbook({"C4": "=2+0.75"}, r"><f>\1</f><v>2.75</v>")) == VALUES
    assert from_file(workbook({"E1": "twice", "E2": "=C2*2", "A10": "Total", "C10": "=SUM(C2:C9)"})) == VALUES
    assert np.isnan(from_file(workbook({"C4": '=IF(1,"",2)'}, r' t="str"><f>\1</f><v></v>'))[2][2])


LINES = [
    "",
    "# a remark",
    HEADER[:-1] + ",note",
    "20.5,1,2",
    '20.5,1,"2",3,"a,\nb"',
    "20.5,1,2,3,4,5",
    '20.5,1,2,3,"a',
    ",,,,",
]


@pytest.mark.parametrize("line", LINES)
@pytest.mark.parametrize("delimiter", ", ")
def test_arrow_cuts_lines_as_python_does(from_file, monkeypatch, line, delimiter):
    rows = [f"{k},1,{k / 4},3,x" for k in range(60)]
    content = "\n".join([HEADER[:-1] + ",note", *rows[:21], line, *rows[21:]]).replace(",", delimiter)

    def outcome():
        with warnings.catch_warnings(record=True, action="always") as told:
            try:
                return str(from_file(content)), [str(each.message) for each in told]
            except fdd.InputError as error:
                return str(error)

    expected = outcome()
    monkeypatch.setattr(row_reading, "WORTH_ARROW", 0)
    monkeypatch.setattr(row_reading, "_LINES_AT_ONCE", 7)
    assert outcome() == expected


@pytest.mark.parametrize("zone", ["", "Z", "+05:30"])
def test_a_long_column_of_stamps_reads_like_a_short_one(from_file, zone):
    stamps = np.datetime_as_string(np.datetime64("2026-12-31T23:30:00.250") + 1250 * np.arange(5000).astype("m8[ms]"))
    rows = from_file(HEADER + "".join(f"{stamp}{zone},1,2,3\n" for stamp in stamps))
    assert [row[0] for row in rows] == (1.25 * np.arange(5000)).tolist()


@pytest.mark.slow
def test_unused_columns_are_not_kept(from_file):
    def peak(rows):
        titles = "".join(f",c{i}" for i in range(200))
        content = (HEADER[:-1] + titles + "".join(f"\n{k},1,2,3" + ",7.5,ok" * 100 for k in range(rows))).encode()
        tracemalloc.start()
        try:
            assert len(from_file(content)) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Each cell that is kept takes 16 bytes, so these would take 3,200 a row.
    assert (peak(20_000) - peak(10_000)) / 10_000 < 600
