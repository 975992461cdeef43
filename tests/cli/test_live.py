"""`jaxfdd diagnose` on a stream, and on a log that is not clean."""

import io
import json
import signal
import subprocess
import sys

import numpy as np
import pytest
import two_tanks

from jaxfdd.cli import live as watching

pytestmark = pytest.mark.slow


def lines():
    """A dated German log with a bias from row 100, a missing output in row 7 and a missing input in row 8."""
    y = two_tanks.recording(lower=two_tanks.during(0.1, 100)).y[:160]
    rows = [[f"31.01.2026 10:{k // 60:02}:{k % 60:02}", "1", *map(str, np.round(y[k], 4))] for k in range(len(y))]
    rows[7][2] = rows[8][1] = "Bad"
    return ["Zeit;Pump;Upper;Lower\r\n"] + [f"{row[0]};{';'.join(row[1:]).replace('.', ',')}\r\n" for row in rows]


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_file_and_a_stream_tell_the_same_in_the_logs_own_time(jaxfdd, tmp_path, monkeypatch):
    (tmp_path / "log.csv").write_text("".join(lines()), newline="")
    text = jaxfdd("diagnose", two_tanks.__file__, tmp_path / "log.csv", "--out", tmp_path / "out")
    assert "31.01.2026 10:01:40" in text.out and "1 of upper" in text.out and "pump is missing in 1 row" in text.err
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "31.01.2026 10:01:40" in page and "pump is missing in 1 row" in page
    whole = jaxfdd("diagnose", two_tanks.__file__, tmp_path / "log.csv", "--json").json
    assert whole["missing"] == {"upper": 1, "lower": 0} and "pump is missing" in whole["warnings"][0]

    garbled = [*lines()[:50], "31.01.2026 10:0\r\n", *lines()[50:]]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("".join(garbled).encode("utf-16"))))
    live = jaxfdd("diagnose", two_tanks.__file__, "-", "--json")
    *_, named, still_open = map(json.loads, live.out.splitlines())
    assert (live.status, named["change"], named["fault"], still_open["change"]) == (0, "named", "sensor:lower", "open")
    assert named["time"] == whole["events"][0]["named_time"]
    assert named["stamp"] == f"31.01.2026 10:01:{named['time'] - 60:02.0f}"
    assert "line 51" in live.err and "Read 160 rows. Missing values: 1 of upper." in live.err


@pytest.mark.parametrize("ending", ["Ctrl-C", "closed pipe"])
def test_events_come_while_the_stream_is_open_and_it_ends_cleanly(ending):
    # A shell ignores Ctrl-C in its background jobs, and they hand that on.
    start = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); import jaxfdd.cli.main as m; m.main()"
    )
    command = [sys.executable, "-c", start, "diagnose", two_tanks.__file__, "-", "--json"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as watch:
        watch.stdin.write("".join(lines()))
        watch.stdin.flush()
        while json.loads(watch.stdout.readline())["change"] != "named":
            pass
        if ending == "Ctrl-C":
            watch.send_signal(signal.SIGINT)
            assert json.loads(watch.stdout.read())["change"] == "open" and watch.wait() == 130
        else:
            watch.stdout.close()
            watch.stdin.close()
            assert watch.wait() == 1
        errors = watch.stderr.read()
    assert "Traceback" not in errors and "Error" not in errors


@pytest.mark.filterwarnings("default::UserWarning")
def test_an_event_that_ctrl_c_follows_at_once_is_still_open(jaxfdd, monkeypatch):
    def tell_and_interrupt(change):
        tell(change)
        if change["change"] == "named":
            signal.raise_signal(signal.SIGINT)

    tell, usual = watching._print_json, signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(watching, "_print_json", tell_and_interrupt)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("".join(lines()).encode())))
    try:
        result = jaxfdd("diagnose", two_tanks.__file__, "-", "--json")
    finally:
        signal.signal(signal.SIGINT, usual)
    named, still_open = map(json.loads, result.out.splitlines()[-2:])
    assert (named["change"], still_open["change"], result.status) == ("named", "open", 130)
    assert still_open["fault"] == named["fault"]
