"""JSON lines and mappings give the rows that they were made from, however they are laid out."""

import datetime
import gzip
import itertools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from two_tanks import plant

from jaxfdd import InputError
from jaxfdd.io.live.bookmark import Bookmark
from jaxfdd.io.stream import Stream, read_rows

NAMES = ("upper", "lower", "pump")
# Time, upper, lower and pump. The numbers are ones that a decimal comma would misread.
ROWS = np.array([[k, 1.125 + k, 2.375 - k, 3 + k // 4] for k in range(12)])
ROWS[5, 1] = np.nan
START = datetime.datetime(2026, 3, 1, 12, tzinfo=datetime.UTC)


def wide(t, values):
    return [{"time": t, **values}]


def shuffled(t, values):
    items = [("time", t), *((name, value) for name, value in values.items() if value is not None), (f"note{t}", "x")]
    return [dict(items[int(t) % 5 :] + items[: int(t) % 5])]


def tagged(t, values, good="Good", bad="Bad"):
    others = [{"time": t, "tag": "door", "value": "shut"}]
    return others + [
        {"time": t, "tag": name, "value": value or 0, "quality": bad if value is None else good}
        for name, value in values.items()
    ]


def marked_only_when_bad(value):
    return {"Value": 0, "StatusCode": {"Code": 0x80320000, "Symbol": "Bad"}} if value is None else {"Value": value}


def stamp(t):
    return (START + datetime.timedelta(seconds=t)).isoformat().replace("+00:00", "Z")


FORMS = {
    "wide": wide,
    "keys come, go and move": shuffled,
    "one key to a line": lambda t, values: [{"time": t, name: value} for name, value in values.items()],
    "in an envelope": lambda t, values: [{"fields": values, "tags": {"host": "a"}, "timestamp": 1.8e12 + 1e3 * t}],
    "numbers as text": lambda t, values: wide(
        t, {name: f"{value or 0:.4f}" * bool(value) for name, value in values.items()}
    ),
    "a quality only when bad": lambda t, values: [
        {"Payload": {name: marked_only_when_bad(v) | {"SourceTimestamp": stamp(t)} for name, v in values.items()}}
    ],
    "qualities apart": lambda t, values: [
        {
            "info": {"ts": 1.8e9 + t},
            "values": {name: value or 0 for name, value in values.items()},
            "quality": {name: "Good" if values[name] else "Bad" for name in reversed(values)},
        }
    ],
    "tagged": tagged,
    "tagged tersely": lambda t, values: [
        {"ts": t, "values": [{"id": name, "v": v or 0, "q": bool(v)} for name, v in values.items()]}
    ],
    "tagged with classic codes": lambda t, values: tagged(t, values, 192, 0),
    "tagged with OPC UA's codes": lambda t, values: tagged(stamp(t), values, 0, 0x80000000),
    "tagged with truths": lambda t, values: tagged(t, values, True, False),
    "tagged under other keys": lambda t, values: [{"id": name, "v": v, "ts": t} for name, v in values.items()],
    "tagged in arrays": lambda t, values: [tagged(t, values)],
    "tagged in batches": lambda t, values: [
        {"timestamp": stamp(t), "metrics": [{"name": name, "value": value} for name, value in values.items()]}
    ],
}


def records(form, rows=ROWS):
    each = [(t, dict(zip(NAMES, [None if v != v else v for v in rest], strict=True))) for t, *rest in rows.tolist()]
    return [record for t, values in each for record in form(t, values)]


def lines(form, rows=ROWS):
    return [f"{json.dumps(record)}\n".encode() for record in records(form, rows)]


def table(rows):
    return np.array([[row.t, *row.y, *row.u] for row in rows])


def streamed(chunks, **options):
    return table(read_rows(chunks, plant, **options))


def taken(contents, **options):
    stream = Stream(plant, **options)
    return table([*(row for content in contents for row in stream.of_record(content)), *stream.finish()])


@pytest.fixture(autouse=True)
def no_warning_passes():
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield


@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_the_same_rows(form):
    np.testing.assert_array_equal(streamed(lines(FORMS[form])), ROWS)
    np.testing.assert_array_equal(taken(records(FORMS[form])), ROWS)


@pytest.mark.parametrize("clock", [stamp, lambda t: 1.8e9 + t, lambda t: round(1.8e12 + 1e3 * t), float])
def test_tags_may_have_their_own_stamps_and_overtake_each_other(clock):
    def apart(t, values):
        delays = {"pump": 0.0, "lower": 0.002, "upper": 0.001}
        return [{"time": clock(t + delay), "tag": name, "value": values[name]} for name, delay in delays.items()]

    rows = taken(records(apart))
    np.testing.assert_allclose(rows[::3, [0, 3]], ROWS[:, [0, 3]], atol=1e-5)
    np.testing.assert_allclose(rows[1::3, [0, 2]], ROWS[:, [0, 2]] + [0.002, 0], atol=1e-5)
    np.testing.assert_allclose(rows[2::3, [0, 1]], ROWS[:, [0, 1]] + [0.002, 0], atol=1e-5)


def test_tags_with_stamps_of_their_own_do_not_hide_a_wrong_unit():
    def apart(t, values):
        return [{"time": 1000 * t + k, "tag": name, "value": values[name]} for k, name in enumerate(NAMES[::-1])]

    with pytest.raises(InputError, match="--time-unit"):
        taken(records(apart))
    np.testing.assert_allclose(taken(records(apart), time_unit="ms")[::3, 0], ROWS[:, 0])


def test_a_row_is_given_without_waiting_for_the_next():
    chunks = iter(lines(tagged))
    assert len(list(itertools.islice(read_rows(chunks, plant), 3))) == 3
    assert len(list(chunks)) == 4 * (len(ROWS) - 3)


def test_the_values_of_numpy_and_pandas_are_read():
    for clock in (lambda t: pd.Timestamp(stamp(t)), lambda t: np.datetime64(stamp(t)[:-1], "ns"), np.float32):
        given = [{"time": clock(t), **dict(zip(NAMES, np.float32(rest), strict=True))} for t, *rest in ROWS]
        np.testing.assert_array_equal(taken(given), ROWS)


def test_topics_may_be_tags_and_bare_payloads_values():
    def messages(t, values):
        return [{"time": 1.8e9 + t, "tag": f"rig/{name}", "value": str(v).encode()} for name, v in values.items()]

    np.testing.assert_array_equal(taken(records(messages), columns={name: f"rig/{name}" for name in NAMES}), ROWS)


def test_the_options_of_text_apply():
    def two_rigs(t, values):
        own = {
            "raw": {"h": values["upper"] or -9999},
            "lower": values["lower"],
            "pump": f"{values['pump']}".replace(".", ","),
        }
        return [{"tick": 1000 * t, "rig": "A", **own}, {"tick": 1000 * t, "rig": "B", **own, "lower": 0}]

    options = {"columns": {"upper": "raw.h", "time": "tick"}, "missing": -9999, "time_unit": "ms", "decimal": ","}
    packed = gzip.compress(b"".join(lines(two_rigs)).decode().encode("utf-16"))
    np.testing.assert_array_equal(streamed([packed], where={"rig": "A"}, **options), ROWS)
    with pytest.raises(InputError, match="--where rig=A"):
        streamed([packed], **options)


@pytest.mark.parametrize("title", ["h", "data.h", "data.h.Value"])
def test_a_quality_goes_with_its_value_by_any_of_its_paths(title):
    def nested(t, values):
        return wide(t, {"data": {"h": marked_only_when_bad(values.pop("upper")), **values}})

    np.testing.assert_array_equal(taken(records(nested), columns={"upper": title}), ROWS)


def test_bad_lines_are_skipped_with_their_numbers():
    good = lines(wide)
    bad = [
        b'{"time": 3.5, "upp\n',
        b"[1, 2]\n",
        b'{"time": 3.6, "upper": "1.2.3"}\n',
        b'{"upper": 1}\n',
        b"[" * 9999 + b"\n",
    ]
    harmless = [b"\n", b'{"status": "\\ud800"}\n']
    with pytest.warns(UserWarning, match="The row is skipped") as told:
        rows = streamed([b"Connected to port 3\n", good[0][7:], *good[:4], *bad, *harmless, *good[4:]])
    np.testing.assert_array_equal(rows, ROWS)
    assert sorted(int(str(each.message).split()[3].strip(":,")) for each in told) == [1, 2, 7, 8, 9, 10, 11]
    with pytest.warns(UserWarning), pytest.raises(InputError, match="100 bad rows"):
        streamed(itertools.chain(good, itertools.repeat(b"{\n")))


def test_a_table_with_its_settings_in_json_is_still_a_table():
    text = '{"rig": "A"}\n{"rate": 1}\ntime,upper,lower,pump\n' + "".join(
        ",".join(map(str, row)) + "\n" for row in ROWS
    )
    np.testing.assert_array_equal(streamed([text.encode()]), ROWS)


def test_an_absent_input_is_unchanged_and_a_null_one_is_missing():
    given = records(wide)
    del given[6]["pump"]
    np.testing.assert_array_equal(taken(given), ROWS)
    given[7]["pump"] = None
    with pytest.warns(UserWarning, match="row 8: pump is missing"):
        taken(given)


def test_the_watch_begins_without_a_key_that_comes_late():
    rows = np.array([[k, 1, 2 if k >= 40 else np.nan, 3] for k in range(45)])
    given = [{key: value for key, value in record.items() if value is not None} for record in records(wide, rows)]
    with pytest.warns(UserWarning, match="no key for lower so far"):
        np.testing.assert_array_equal(taken(given), rows)


def test_a_key_that_never_comes_is_refused_with_a_cure():
    given = [{key.replace("lower", "LT2"): value for key, value in record.items()} for record in records(wide)]
    with pytest.warns(UserWarning, match="--column lower=KEY"), pytest.raises(InputError, match=r"it has: .*LT2"):
        taken(given)
    np.testing.assert_array_equal(taken(given, columns={"lower": "LT2"}), ROWS)


def test_rows_and_tagged_readings_do_not_mix():
    for first, second in itertools.permutations((wide, tagged)):
        with pytest.raises(InputError, match="in one of these ways"):
            taken(records(first, ROWS[:6]) + records(second, ROWS[6:]))


def test_readings_without_times_are_refused_with_a_cure():
    given = [{key: value for key, value in record.items() if key != "time"} for record in records(tagged)]
    with pytest.raises(InputError, match="needs a time"):
        taken(given)


def test_a_quality_is_heeded_among_keys_that_are_new_in_every_record():
    given = records(shuffled)
    given[5] |= {"upper": 7, "upper_quality": "Bad"}
    np.testing.assert_array_equal(taken(given), ROWS)


@pytest.mark.parametrize("clock", [lambda t: t + 0.25, lambda t: START + datetime.timedelta(seconds=t)])
def test_rows_that_came_as_text_are_known_when_they_come_again_as_records(clock):
    def written(t):
        return stamp(t) if isinstance(clock(t), datetime.datetime) else f"{clock(t):.3f}"

    text = "time,upper,lower,pump\n" + "".join(f"{written(t)},{a},{b},{c}\n" for t, a, b, c in ROWS[:8])
    bookmark = Bookmark()
    first = streamed([text.encode()], bookmark=bookmark)
    rest = taken(records(lambda t, values: wide(clock(t), values)), bookmark=bookmark)
    np.testing.assert_array_equal(np.vstack([first, rest]) - [first[0, 0], 0, 0, 0], ROWS)
