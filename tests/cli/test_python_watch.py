"""`fdd.Watch` tells what the command does, and the manual's recipes feed it from real servers on this computer."""

import asyncio
import contextlib
import datetime
import io
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import two_tanks

import jaxfdd as fdd
from jaxfdd.cli import tell
from jaxfdd.io.watch import session, stall

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

LOOPBACK = "127.0.0.1"
PATIENCE = 120
START = datetime.datetime(2026, 3, 1, 12, tzinfo=datetime.UTC)
NAMES = ("pump", "upper", "lower")
# Upper is out from row 10 to 35, and lower has a bias from row 50.
ROWS = [
    {
        "time": str(START + datetime.timedelta(seconds=k)),
        "pump": 1.0,
        "upper": None if 10 <= k < 35 else upper,
        "lower": lower,
    }
    for k, (upper, lower) in enumerate(two_tanks.recording(lower=two_tanks.during(0.1, 50)).y[:70].round(4).tolist())
]


class Enough(Exception):
    pass


def as_csv(rows):
    return "time,pump,upper,lower\n" + "".join(",".join(map(str, row.values())) + "\n" for row in rows)


def readings(rows):
    """One to a tag. A bad one has a value that would raise an alarm."""
    return [
        {"time": row["time"], "tag": name, "value": row[name] or 99.0, "quality": "Good" if row[name] else "Bad"}
        for row in rows
        for name in NAMES
    ]


def fed(watch, rows):
    return [change for row in rows for change in watch.take(row)]


def kinds(changes):
    return [change["change"] for change in changes]


def without_text(changes):
    return [{key: value for key, value in change.items() if key != "text"} for change in changes]


@pytest.fixture(scope="module")
def monitor():
    # With the name that the command gives it, it shares the command's compiled code.
    return fdd.Monitor(two_tanks.plant.replace(name="two_tanks"))


@pytest.fixture(scope="module")
def expected(monitor):
    watch = fdd.Watch(monitor)
    changes = fed(watch, ROWS) + watch.close()
    assert kinds(changes) == ["silent", "back", "alarm", "named", "open"] and changes[-1]["fault"] == "sensor:lower"
    return changes


@pytest.fixture
def command(jaxfdd, monkeypatch):
    def call(text, *options):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        outcome = jaxfdd("diagnose", two_tanks.__file__, "-", *options)
        assert outcome.status == 0, outcome.err
        return [json.loads(line) if "--json" in options else line for line in outcome.out.splitlines()]

    return call


def test_the_command_tells_the_same_of_a_table_and_of_json_lines(command, expected):
    assert command(as_csv(ROWS), "--json") == without_text(expected)
    assert command("\n".join(map(json.dumps, readings(ROWS)))) == [change["text"] for change in expected]


def test_python_and_the_command_take_over_each_others_state(command, monitor, expected, tmp_path):
    state = tmp_path / "watch.json"
    rows = [{"rig": 7, **{key.replace("lower", "LT2"): value for key, value in row.items()}} for row in ROWS]
    options = {"state": state, "columns": {"lower": "LT2"}, "where": {"rig": 7}}
    with fdd.Watch(monitor, **options) as watch:
        first = fed(watch, rows[:32])
    flags = "--json", "--state", state, "--column", "lower=LT2", "--where", "rig=7"
    second = command("\n".join(map(json.dumps, rows[20:45])), *flags)
    with fdd.Watch(monitor, **options) as watch:
        third = fed(watch, rows) + watch.close()
    assert without_text(first) + second + without_text(third) == without_text(expected)
    assert fdd.Watch(two_tanks.plant, **options).events == watch.events != []


def test_maintenance_is_told_by_a_call_or_by_the_command(monitor, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(session, "SAVE_EVERY", 0.02)
    monkeypatch.setattr(tell, "PATIENCE", PATIENCE)
    with fdd.Watch(monitor, state=tmp_path / "watch.json") as watch:
        fed(watch, ROWS)
        with pytest.raises(fdd.InputError, match="sensor:upper has no open event"):
            watch.normal("sensor:upper")
        assert [event.fault for event in watch.events] == ["sensor:lower"]
        tell.tell(tmp_path / "watch.json", ["sensor:upper"], repaired=True)
        assert "Open: sensor:lower" in capsys.readouterr().out
        by_command, by_call, ended = watch.repaired("sensor:lower")
        assert (by_command["faults"], by_call["faults"]) == (["sensor:upper"], ["sensor:lower"])
        assert (ended["change"], ended["end_time"], watch.events) == ("ended", 69, [])


def test_silence_is_heard_while_no_rows_come(monitor, expected, monkeypatch):
    monkeypatch.setattr(session, "SAVE_EVERY", 0.02)
    monkeypatch.setattr(stall, "_STALLED_ROWS", 0)
    heard = threading.Event()
    with fdd.Watch(monitor, on_change=lambda change: heard.set()) as watch:
        assert not fed(watch, ROWS[:5])
        with monkeypatch.context() as patch:
            patch.setattr(stall, "LEAST_STALL", 0.05)
            assert heard.wait(PATIENCE)
        assert kinds(watch.take(ROWS[5])) == ["silent", "silent", "back", "back"]


def test_tags_may_come_from_several_threads(monitor, expected):
    heard = []
    with fdd.Watch(monitor, on_change=heard.append) as watch, ThreadPoolExecutor(3) as threads:
        for row in ROWS:
            list(threads.map(watch.take, readings([row])))
    assert heard == expected


def test_a_change_whose_listener_fails_is_told_again_after_a_restart(monitor, expected, tmp_path):
    def feeding_back(change):
        if change["change"] == "named":
            watch.repaired()

    watch = fdd.Watch(monitor, state=tmp_path / "watch.json", on_change=feeding_back)
    with pytest.raises(fdd.InputError, match="on_change cannot"):
        fed(watch, ROWS)
    for call in (lambda: watch.take(ROWS[-1]), watch.close):
        with pytest.raises(fdd.RunError, match="has stopped"):
            call()
    with pytest.raises(fdd.InputError, match="is closed"):
        watch.take(ROWS[-1])
    again = fdd.Watch(monitor, state=tmp_path / "watch.json")
    assert without_text(fed(again, ROWS) + again.close()) == without_text(expected[3:])


def test_mistakes_are_refused(monitor):
    for settings, message in (({"columns": ["a"]}, "dict"), ({"state": 3}, "path"), ({"on_change": 3}, "function")):
        with pytest.raises(fdd.InputError, match=message):
            fdd.Watch(monitor, **settings)
    with pytest.raises(fdd.InputError, match="needs a Plant"):
        fdd.Watch("tclab")
    with pytest.raises(fdd.InputError, match="limits"):
        fdd.Watch(monitor, horizon=10)
    with fdd.Watch(monitor) as watch:
        with pytest.raises(fdd.InputError, match="takes a dict"):
            watch.take([1.0, 2.0])
        with pytest.raises(fdd.InputError, match="name by itself"):
            watch.repaired(["sensor:lower"])
    with pytest.raises(fdd.InputError, match="no column for upper"), fdd.Watch(monitor) as watch:
        fed(watch, [{"time": k, "a": 1, "b": 2} for k in range(3)])


def recipe(name):
    """A function from the manual. Its block is marked `py`, so that the test of the other examples does not run it."""
    page = (Path(__file__).parents[2] / "docs" / "live.md").read_text(encoding="utf-8")
    [code] = [block for block in re.findall(r"(?ms)^```py\n(.*?)^```$", page) if f"def {name}(" in block]
    exec(code, names := {})
    return names[name]


def until_named(heard):
    def listen(change):
        heard.append(change)
        if change["change"] == "named":
            raise Enough

    return listen


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def mosquitto(folder):
    """The port of a new broker, and a function that waits until it has logged some words."""
    program = shutil.which("mosquitto", path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    if program is None:
        pytest.skip("mosquitto is not installed")
    port = free_port()
    settings = folder / "mosquitto.conf"
    settings.write_text(f"listener {port} {LOOPBACK}\nallow_anonymous true\nlog_dest stderr\nlog_type all\n")
    log = folder / "mosquitto.log"

    def await_log(words):
        deadline = time.monotonic() + PATIENCE
        while words not in log.read_text():
            assert broker.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.02)

    with log.open("w") as stream, subprocess.Popen([program, "-c", settings], stderr=stream) as broker:
        try:
            await_log(" running")
            yield port, await_log
        finally:
            broker.terminate()


def test_the_recipe_for_mqtt(monitor, expected, tmp_path, monkeypatch):
    publish = pytest.importorskip("paho.mqtt.publish")
    monkeypatch.chdir(tmp_path)
    watch_mqtt = recipe("watch_mqtt")
    clients = []
    heard = []
    new_client = watch_mqtt.__globals__["Client"]
    watch_mqtt.__globals__["Client"] = lambda version: clients.append(new_client(version)) or clients[0]
    with mosquitto(tmp_path) as (port, await_log), ThreadPoolExecutor(1) as thread:
        watching = thread.submit(watch_mqtt, monitor, LOOPBACK, port, "rig/#", until_named(heard))
        try:
            await_log("SUBACK")
            messages = [(f"rig/{each['tag']}", json.dumps(each), 1) for each in readings(ROWS)]
            publish.multiple(messages, hostname=LOOPBACK, port=port)
            assert isinstance(watching.exception(PATIENCE), Enough)
        finally:
            for client in clients:  # Or a failed test would never end.
                client.disconnect()
    assert heard[:4] == expected[:4]


def test_the_recipe_for_opc_ua(monitor, expected, tmp_path, monkeypatch):
    asyncua = pytest.importorskip("asyncua")
    monkeypatch.chdir(tmp_path)
    ua = asyncua.ua
    url = f"opc.tcp://{LOOPBACK}:{free_port()}"
    heard = []

    def replaying(name):
        """Each row is read twice, as from a server that is polled faster than it samples."""
        rows = (row for row in ROWS for _ in range(2))

        def read(*_):
            row = next(rows)
            status = ua.StatusCodes.Good if row[name] else ua.StatusCodes.BadSensorFailure
            stamp = datetime.datetime.fromisoformat(row["time"])
            return ua.DataValue(ua.Variant(row[name] or 99.0), ua.StatusCode(status), SourceTimestamp=stamp)

        return read

    async def serve_and_watch():
        server = asyncua.Server()
        await server.init()
        server.set_endpoint(url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        node_ids = {name: f"ns=1;s=rig.{name}" for name in NAMES}
        for name, node_id in node_ids.items():
            node = await server.nodes.objects.add_variable(node_id, f"1:{name}", 0.0)
            server.set_attribute_value_callback(node.nodeid, replaying(name))
        async with server, asyncio.timeout(PATIENCE):
            await recipe("watch_opc_ua")(monitor, url, node_ids, 0, until_named(heard))

    with pytest.raises(Enough):
        asyncio.run(serve_and_watch())
    assert heard[:4] == expected[:4]
