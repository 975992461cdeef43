"""`jaxfdd tell`, and the watch that takes its messages."""

import io
import json
import shutil
import sys
from pathlib import Path

import pytest
import two_tanks
from two_tanks import during, recording

from jaxfdd.cli import tell
from jaxfdd.io.live.inbox import Inbox
from jaxfdd.io.live.state_file import StateFile
from jaxfdd.io.watch import session

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

HEADER = "time,pump,upper,lower\n"
RELEASED = Path(__file__).parents[1] / "released" / "0.2" / "watch.json"


class Killed(BaseException):
    pass


def text(stop, **faults):
    y = recording(**faults).y[:stop]
    return (HEADER + "".join(f"{k},1,{upper:.4f},{lower:.4f}\n" for k, (upper, lower) in enumerate(y))).encode()


def changes(lines):
    return [(line["change"], line["time"]) for line in lines]


@pytest.fixture
def state(tmp_path, monkeypatch):
    monkeypatch.setattr(tell, "PATIENCE", 0.0)
    return tmp_path / "watch.json"


@pytest.fixture
def watch(jaxfdd, monkeypatch, state):
    def call(stream, *options, plant=two_tanks.__file__):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stream) if isinstance(stream, bytes) else stream))
        outcome = jaxfdd("diagnose", plant, "-", "--json", "--state", state, *options)
        assert outcome.status == 0, outcome.err
        return [json.loads(line) for line in outcome.out.splitlines()]

    return call


def test_mistakes_are_refused_and_leave_no_message(jaxfdd, state):
    def refusal(*arguments):
        outcome = jaxfdd("tell", state, *arguments)
        assert outcome.status == 2 and not Inbox(state).names()
        return outcome.err

    assert "There is no file" in refusal("--repaired")
    state.write_text(HEADER)
    assert "is not the state of a watch" in refusal("--repaired")
    state.write_bytes(RELEASED.read_bytes()[:500])
    assert "is damaged" in refusal("--normal")
    assert "Give one of" in refusal()
    assert "Give one of" in refusal("--repaired", "--normal")


def test_a_watch_that_waits_for_rows_answers_at_once(jaxfdd, watch, state, monkeypatch):
    monkeypatch.setattr(session, "SAVE_EVERY", 0.02)
    monkeypatch.setattr(tell, "PATIENCE", 60.0)
    watch(text(90, lower=during(0.1, 60)))
    assert "Did you mean 'sensor:lower'?" in jaxfdd("tell", state, "--repaired", "sensor:lowr").err
    printed = []
    monkeypatch.setattr(tell, "print", printed.append, raising=False)

    class Pausing(io.BytesIO):
        def read1(self):
            if not (data := super().read1()) and not printed:
                with pytest.raises(tell.InputError, match="sensor:upper has no open event"):
                    tell.tell(state, ["sensor:upper"], normal=True)
                tell.tell(state, ["sensor:lower"], repaired=True)
            return data

    refused, repaired, ended = watch(Pausing(text(100, lower=during(0.1, 60))))
    assert (refused["change"], refused["says"], refused["faults"]) == ("refused", "normal", ["sensor:upper"])
    assert repaired == {"change": "repaired", "time": 99, "stamp": None, "faults": ["sensor:lower"]}
    assert (ended["change"], ended["fault"], ended["end_time"]) == ("ended", "sensor:lower", 99)
    assert printed == ["The watch goes on with sensor:lower at zero. Ended: sensor:lower. Open: nothing."]
    assert watch(text(200, lower=during(0.1, 60, 100))) == []


def test_a_message_outlasts_a_kill_before_the_state_is_saved(jaxfdd, watch, state, monkeypatch, capsys):
    watch(text(90, lower=during(0.1, 60)))
    assert "has not answered yet" in jaxfdd("tell", state, "--repaired").out

    def killed(_, progress):
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(StateFile, "save", killed)
        watch(b"")
    capsys.readouterr()
    assert changes(watch(text(200, lower=during(0.1, 60, 90)))) == [("repaired", 89), ("ended", 89)]
    assert not Inbox(state).names()


@pytest.mark.slow
def test_a_message_that_a_kill_has_left_behind_does_not_act_again(jaxfdd, watch, state, monkeypatch):
    watch(text(90, lower=during(0.1, 60)))
    jaxfdd("tell", state, "--repaired")
    with monkeypatch.context() as patch:
        patch.setattr(Inbox, "remove", lambda *_: None)
        told = watch(text(150, lower=during(0.1, 60)))
    assert [change for change, _ in changes(told)] == ["repaired", "ended", "alarm", "named", "open"]
    assert Inbox(state).names()
    assert changes(watch(text(160, lower=during(0.1, 60)))) == [("open", 159)]
    assert not Inbox(state).names()


@pytest.mark.slow
def test_the_watch_of_release_0_2_can_be_told(jaxfdd, watch, state):
    shutil.copy(RELEASED, state)
    for arguments in (["--repaired", "sensor:lowr"], ["--normal"], ["--repaired", "sensor:lower"]):
        assert jaxfdd("tell", state, *arguments).status == 0
    unknown, unsure, *rest = watch(text(200, lower=during(0.1, 60, 90)))
    assert "Unknown fault" in unknown["cause"] and "not sure of sensor:lower" in unsure["cause"]
    assert changes(rest) == [("repaired", 89), ("ended", 89)]


@pytest.mark.slow
def test_a_new_normal_holds_in_forecasts_and_after_restarts_and_failures(jaxfdd, watch, state, tmp_path):
    source = Path(two_tanks.__file__).read_text()
    # Only the stronger pump takes the lower tank, from 2.0, past this limit. One that runs backwards gives NaN.
    source = source.replace("dt=1.0,", "dt=1.0, limits={'lower': (None, 2.37)},")
    plant = tmp_path / "limited.py"
    plant.write_text(source.replace("* u[0],", "* jnp.sqrt(u[0]) ** 2,"))

    def up_to(stop):
        rows = text(stop, pump=during(0.2, 60) + during(-0.1, 400), upper=during(0.1, 100, 180))
        return watch(rows.replace(b"\n250,1,", b"\n250,-1,"), "--horizon", 40, plant=plant)

    up_to(130)
    jaxfdd("tell", state, "--normal", "actuator:pump")
    normal, ended, other = up_to(130)
    assert normal["baseline"] == {"actuator:pump": pytest.approx(0.2, abs=0.01)}
    assert [(line["change"], line["fault"]) for line in (ended, other)] == [
        ("ended", "actuator:pump"),
        ("open", "sensor:upper"),
    ]
    assert [line["change"] for line in up_to(400)] == ["warning", "ended", "failed", "resumed"]

    further = up_to(500)[-1]
    assert (further["fault"], further["size"]) == ("actuator:pump", pytest.approx(-0.1, abs=0.01))
    assert further["alarm_time"] > 400
    jaxfdd("tell", state, "--normal")
    normal, _ = up_to(600)
    assert normal["baseline"] == {"actuator:pump": pytest.approx(0.1, abs=0.01)}
