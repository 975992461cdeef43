"""A model that fails in mid-log costs neither the events before it nor the watch."""

import csv
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import two_tanks

import jaxfdd as fdd
from jaxfdd.cli.loading import load

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("default::UserWarning")]

HEADER = "time,pump,upper,lower\n"


@pytest.fixture
def fragile(tmp_path):
    """The file of the two tanks, with equations that give NaN after a row at which the pump runs backwards."""
    source = Path(two_tanks.__file__).read_text()
    path = tmp_path / "fragile.py"
    path.write_text(source.replace("* u[0],", "* jnp.sqrt(u[0]) ** 2,"))
    return path


def rows(backwards, count=400):
    """A bias on lower from row 60 to 300."""
    y = two_tanks.recording(lower=two_tanks.during(0.1, 60, 300)).y[:count]
    return [f"{k},{-1 if k in backwards else 1},{upper:.4f},{lower:.4f}\n" for k, (upper, lower) in enumerate(y)]


@pytest.fixture
def watch(jaxfdd, monkeypatch, fragile):
    def call(lines, *options):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("".join([HEADER, *lines]).encode())))
        outcome = jaxfdd("diagnose", fragile, "-", "--json", *options)
        assert outcome.status == 0, outcome.err
        return [json.loads(line) for line in outcome.out.splitlines()], outcome.err

    return call


def test_the_error_carries_the_diagnosis_of_the_rows_before_it(jaxfdd, fragile):
    plant, _ = load(str(fragile))
    log = two_tanks.recording(lower=two_tanks.during(0.1, 60))
    log.u[99] = -1
    with pytest.raises(fdd.RunError, match="row 100") as caught:
        fdd.diagnose(plant, log)
    result = caught.value.diagnosis
    assert [event.fault for event in result.events] == ["sensor:lower"]
    assert result.events == fdd.diagnose(plant, log[:100]).events
    assert (len(result.log), result.error) == (100, str(caught.value))
    assert str(result).startswith("Incomplete")

    log.y[0, 0] = np.inf
    with pytest.raises(fdd.RunError, match="row 0") as caught:
        fdd.diagnose(plant, log)
    assert caught.value.diagnosis is None


def test_a_forecast_that_fails_leaves_the_events_of_the_whole_log(jaxfdd, fragile):
    plant, _ = load(str(fragile))
    plant = plant.replace(limits={"lower": (None, 3.0)})
    log = two_tanks.recording(lower=two_tanks.during(0.1, 60))[:100]
    with pytest.raises(fdd.RunError, match="every forecast path") as caught:
        fdd.diagnose(plant, log, horizon=10, scenario=fdd.Scenario(inputs={"pump": -1.0}))
    assert caught.value.diagnosis.events == fdd.diagnose(plant, log).events != []


def test_the_command_tells_and_writes_the_events_and_then_fails(jaxfdd, fragile, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("".join([HEADER, *rows({99})]))
    out = tmp_path / "out"
    outcome = jaxfdd("diagnose", fragile, log, "--out", out)
    assert outcome.status == 1 and "Error: The monitor broke down at row 100" in outcome.err
    assert "sensor:lower since" in outcome.out
    [event] = csv.DictReader((out / "events.csv").read_text().splitlines())
    assert event["fault"] == "sensor:lower"
    stored = json.loads((out / "diagnosis.json").read_text())
    assert stored["rows"] == 100 and "row 100" in stored["error"]
    assert "broke down at row 100" in (out / "report.html").read_text(encoding="utf-8")


def test_a_watch_says_so_and_follows_its_event_to_the_end(watch):
    lines, summary = watch(rows({99}))
    assert [line["change"] for line in lines] == ["alarm", "named", "failed", "resumed", "ended"]
    _, named, failed, resumed, ended = lines
    assert (failed["time"], failed["status"]) == (100, "MODEL")
    assert (resumed["time"], resumed["since"], resumed["failures"]) == (200, 100, 1)
    assert (ended["fault"], ended["alarm_time"]) == ("sensor:lower", named["alarm_time"])
    assert "Read 400 rows. The model failed at 1 row." in summary


@pytest.mark.parametrize("period", [1, 40])
def test_a_model_that_keeps_failing_is_told_once_and_its_event_stays_open(watch, period):
    lines, summary = watch(rows(range(99, 300, period), count=300))
    assert [line["change"] for line in lines] == ["alarm", "named", "failed", "open"]
    assert (lines[-1]["fault"], lines[-1]["alarm_time"]) == ("sensor:lower", lines[0]["alarm_time"])
    assert len(summary.splitlines()) <= 2


def test_a_fault_that_begins_during_an_outage_is_found(watch):
    lines, _ = watch(rows({19}, count=150))
    assert [line["change"] for line in lines] == ["failed", "alarm", "named", "resumed", "open"]
    assert lines[2]["fault"] == "sensor:lower" and 60 <= lines[2]["time"] < 70


@pytest.mark.parametrize("stop", [101, 150])
def test_an_outage_outlasts_a_restart(watch, tmp_path, stop):
    state = "--state", tmp_path / "state"
    first, _ = watch(rows({99})[:stop], *state)
    second, summary = watch(rows({99}), *state)
    assert [line for line in first if line["change"] != "open"] + second == watch(rows({99}))[0]
    assert "failing since t = 100" in summary and "failed at 1 row" in summary
