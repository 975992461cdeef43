"""A live watch that runs for months: silent sensors, clocks that are set, kills and upgrades."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import two_tanks

from jaxfdd.cli import live
from jaxfdd.io.live import state_file
from jaxfdd.io.watch import session, stall

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("default::UserWarning")]

HEADER = "time,pump,upper,lower\n"


def rows():
    """A bias on lower from row 60 to 200, upper out from 100 to 150, and a clock that is set back by 90 s at 120."""
    y = two_tanks.recording(lower=two_tanks.during(0.1, 60, 200)).y[:260]
    times = [1000 + k - 90 * (k >= 120) for k in range(len(y))]
    return [
        f"2026-04-07 10:{t // 60:02}:{t % 60:02},1,{'Bad' if 100 <= k < 150 else f'{upper:.4f}'},{lower:.4f}\n"
        for k, (t, (upper, lower)) in enumerate(zip(times, y, strict=True))
    ]


@pytest.fixture
def watch(jaxfdd, monkeypatch):
    def call(lines, *options, plant=two_tanks.__file__):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("".join([HEADER, *lines]).encode())))
        return jaxfdd("diagnose", plant, "-", *options)

    return call


def told(outcome):
    assert outcome.status == 0, outcome.err
    return [json.loads(line) for line in outcome.out.splitlines()]


def test_a_silent_sensor_and_a_set_clock_are_told_in_text_and_json(watch):
    lines = told(watch(rows(), "--json"))
    assert [line for line in lines if "fault" not in line] == [
        {"change": "silent", "time": 119, "stamp": "2026-04-07 10:18:39", "output": "upper", "since": 99},
        {"change": "clock", "time": 120, "stamp": "2026-04-07 10:17:10", "jump": -90},
        {"change": "back", "time": 150, "stamp": "2026-04-07 10:17:40", "output": "upper", "since": 99},
    ]
    assert (lines[-1]["change"], lines[-1]["fault"]) == ("ended", "sensor:lower")
    text = watch(rows())
    assert "t = 119] silent: upper has had no reading since 2026-04-07 10:18:19" in text.out
    assert "t = 120] clock: The clock was set back by about 90 s" in text.out
    assert "t = 150] back: upper has readings again" in text.out
    assert (
        "ended: sensor:lower since 2026-04-07 10:17:40, size" in text.out and "over by 2026-04-07 10:18:3" in text.out
    )
    assert text.err == "Read 260 rows. Missing values: 50 of upper.\n"


def test_rows_that_stop_coming_are_a_silence_too(jaxfdd, monkeypatch):
    monkeypatch.setattr(session, "SAVE_EVERY", 0.02)
    monkeypatch.setattr(stall, "LEAST_STALL", 0.5)
    monkeypatch.setattr(stall, "_STALLED_ROWS", 0)
    noticed, tell = threading.Event(), live._print_json
    monkeypatch.setattr(live, "_print_json", lambda change: (tell(change), noticed.set()))

    class Pausing(io.BytesIO):
        def read1(self):
            if not (data := super().read1()) and not self.getvalue().endswith(last := rows()[10].encode()):
                assert noticed.wait(60)
                self.write(data := last)
            return data

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Pausing("".join([HEADER, *rows()[:10]]).encode())))
    lines = told(jaxfdd("diagnose", two_tanks.__file__, "-", "--json"))
    expected = [(change, t, name) for change, t in (("silent", 9), ("back", 10)) for name in ("upper", "lower")]
    assert [(line["change"], line["time"], line["output"]) for line in lines] == expected


@pytest.mark.parametrize(("stop", "start"), [(30, 30), (61, 61), (110, 0), (130, 130), (130, 90), (202, 0)])
def test_a_watch_in_two_parts_tells_what_one_would(watch, tmp_path, stop, start):
    options = "--json", "--state", tmp_path / "new" / "state"
    first, second = told(watch(rows()[:stop], *options)), watch(rows()[start:], *options)
    assert [line for line in first if line["change"] != "open"] + told(second) == told(watch(rows(), "--json"))
    assert f"after {stop} rows" in second.err and "Read 260 rows. Missing values: 50 of upper." in second.err


def test_after_a_kill_the_watch_goes_on_with_the_same_events(tmp_path):
    command = [sys.executable, "-m", "jaxfdd", "diagnose", two_tanks.__file__, "-", "--json"]
    state, settings = tmp_path / "state", {"text": True, "env": os.environ | {"XDG_CACHE_HOME": str(tmp_path)}}

    def killed(lines, saved):
        """What is told of `lines` by a watch that is killed once it has saved so many rows."""
        with subprocess.Popen([*command, "--state", state], stdin=-1, stdout=-1, **settings) as process:
            process.stdin.write("".join([HEADER, *lines]))
            process.stdin.flush()
            deadline = time.monotonic() + 300
            while not state.exists() or json.loads(state.read_text())["rows"] < saved:
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.005)
            process.send_signal(signal.SIGKILL)
            assert process.wait() == -signal.SIGKILL
            return process.stdout.read().splitlines()

    def finished(lines, *options):
        text = "".join([HEADER, *lines])
        return subprocess.run([*command, *options], input=text, stdout=-1, check=True, **settings).stdout.splitlines()

    whole = finished(rows())
    waiting = killed(rows()[:90], 90)
    assert [event["fault"] for event in json.loads(state.read_text())["events"]] == ["sensor:lower"]
    busy = killed(rows()[90:199], 121)
    rest = finished(rows(), "--state", state)
    # The one line that may come twice is that which was printed, but not yet saved, at a kill.
    assert list(dict.fromkeys(waiting + busy + rest)) == whole and len(waiting + busy + rest) <= len(whole) + 1
    assert json.loads(rest[-1])["change"] == "ended" and not list(tmp_path.glob(".state.*"))


@pytest.fixture
def saved(watch, tmp_path):
    """A state with an open event."""
    assert told(watch(rows()[:90], "--json", "--state", tmp_path / "state"))[-1]["change"] == "open"
    return tmp_path / "state"


def test_a_state_never_answers_for_another_plant_or_other_settings(watch, saved):
    before, source = saved.read_bytes(), Path(two_tanks.__file__).read_text()
    other = saved.parent / "two_tanks.py"
    for old, new, message in (("0.9 * x[0]", "0.8 * x[0]", "other equations"), ("R=1e-4", "R=2e-4", "other noise")):
        other.write_text(source.replace(old, new))
        refusal = watch(rows(), "--state", saved, plant=other)
        assert refusal.status == 2 and message in refusal.err
    for options, message in (
        (("--false-alarm-time", 1e4), "monitor settings"),
        (("--column", "upper=lower"), "--column"),
    ):
        refusal = watch(rows(), "--state", saved, *options)
        assert refusal.status == 2 and message in refusal.err
    assert saved.read_bytes() == before


def test_a_damaged_state_is_refused_and_kept(watch, saved):
    good = saved.read_text()
    for text, message in (
        (good[: len(good) // 2], "is damaged"),
        ("", "is damaged"),
        (good.replace('"rows": 90', '"rows": 80'), "checksum does not match"),
        (good.replace('"version": 2', '"version": 3'), "Upgrade jaxfdd"),
        (HEADER, "is not the state of a watch"),
    ):
        saved.write_text(text)
        refusal = watch(rows(), "--state", saved)
        assert (refusal.status, refusal.out, saved.read_text()) == (2, "", text) and message in refusal.err


def as_of_another_release(path):
    """Take one of the monitor's arrays out of a state, as if it had been added since."""
    content = json.loads(path.read_text())
    header = {key: content.pop(key) for key in ("format", "version", "checksum")}
    content["state"].popitem()
    path.write_text(json.dumps(header | {"checksum": state_file._checksum(content)} | content))
    return content["events"][0]


def test_open_events_outlast_a_monitor_with_another_state(watch, saved):
    event = as_of_another_release(saved)
    first = watch(rows()[90:91], "--json", "--state", saved)
    assert "open events are kept" in first.err and told(first)[-1]["alarm_time"] == event["alarm_time"]
    last = told(watch(rows()[91:], "--json", "--state", saved))[-1]
    assert (last["change"], last["fault"], last["alarm_time"]) == ("ended", "sensor:lower", event["alarm_time"])


def test_the_state_of_release_0_2_keeps_its_event_and_is_saved_in_the_new_format(watch, tmp_path):
    state = Path(shutil.copy(Path(__file__).parents[1] / "released" / "0.2" / "watch.json", tmp_path))
    before = state.read_bytes()
    y = two_tanks.recording(lower=two_tanks.during(0.1, 60, 200)).y[:260]
    lines = [f"{k},1,{upper:.4f},{lower:.4f}\n" for k, (upper, lower) in enumerate(y)]

    refusal = watch(lines, "--state", state, "--false-alarm-time", 1e4)
    assert refusal.status == 2 and "other monitor settings" in refusal.err and state.read_bytes() == before

    first = watch(lines[:150], "--json", "--state", state)
    assert "after 90 rows" in first.err and "open events are kept" in first.err
    assert json.loads(state.read_text())["version"] == state_file.VERSION
    second = watch(lines, "--json", "--state", state)
    last = told(second)[-1]
    assert (last["change"], last["fault"], last["alarm_time"]) == ("ended", "sensor:lower", 61)
    assert "begin anew" not in second.err and "Read 260 rows" in second.err


def test_an_event_that_the_new_monitor_does_not_find_is_withdrawn(watch, saved, monkeypatch):
    monkeypatch.setattr("jaxfdd.diagnosis.live._ROWS_TO_CONFIRM", 20)
    as_of_another_release(saved)
    healthy = [f"2026-04-07 11:00:{k:02},1,{a:.4f},{b:.4f}\n" for k, (a, b) in enumerate(two_tanks.recording().y[:30])]
    [line] = told(watch(healthy, "--json", "--state", saved))
    assert (line["change"], line["fault"], line["stamp"]) == ("withdrawn", "sensor:lower", "2026-04-07 11:00:19")


def test_a_full_disk_does_not_stop_the_watch(watch, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    outcome = watch(rows(), "--json", "--state", tmp_path / "state")
    assert told(outcome)[-1]["change"] == "ended" and outcome.err.count("The state cannot be saved") == 1


def test_a_state_needs_a_stream(jaxfdd, tmp_path):
    refusal = jaxfdd("diagnose", two_tanks.__file__, tmp_path / "log.csv", "--state", tmp_path / "state")
    assert refusal.status == 2 and "Give - for the log" in refusal.err


def test_one_device_of_a_file_without_a_header_is_diagnosed(jaxfdd, tmp_path):
    (tmp_path / "log").write_text("".join(f"{name},{row}" for row in rows()[:90] for name in "AB"))
    columns = [f"--column={setting}" for setting in ("time=none", "pump=3", "upper=4", "lower=5")]
    result = jaxfdd("diagnose", two_tanks.__file__, tmp_path / "log", *columns, "--where", "1=B", "--json").json
    assert (result["rows"], result["events"][0]["fault"], result["warnings"]) == (90, "sensor:lower", [])
