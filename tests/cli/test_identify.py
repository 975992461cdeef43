"""`jaxfdd identify`, and its file in the other commands."""

import pytest

import jaxfdd as fdd
from benchmarks.tuning.tennessee_eastman import SIGNALS
from jaxfdd.io.logs import write_log


@pytest.fixture
def logs(tmp_path):
    board, steps = fdd.plants.tclab(), {"Q1": lambda t: t // 130 % 2 * 60, "Q2": lambda t: t // 210 % 2 * 40}
    paths = [tmp_path / f"{day}.csv" for day in range(4)]
    for day, path in enumerate(paths):
        faults = [fdd.Step("sensor:T1", 5, onset=300)] * (day == 3)
        write_log(path, fdd.simulate(board, fdd.Scenario(duration=2000, inputs=steps, faults=faults), seed=day), board)
    return paths


@pytest.mark.slow
def test_every_command_takes_the_file(jaxfdd, logs, tmp_path):
    (healthy, *more, biased), plant = logs, tmp_path / "board.json"
    found = jaxfdd("identify", healthy, *more, "--outputs", "T1,T2", "--inputs", "Q1,Q2", "--out", plant, "--json").json
    assert found["order"] >= 4 and not found["warnings"]
    assert [event["fault"] for event in jaxfdd("diagnose", plant, biased, "--json").json["events"]] == ["sensor:T1"]
    for command in (
        ("check", plant),
        ("simulate", plant, "--out", tmp_path / "run.csv"),
        ("campaign", plant, "--runs", 24, "--log", healthy),
        ("tune", plant, healthy, "--fit", "R:scale", "--no-sensitivity", "--out", tmp_path / "tuned.json"),
        ("export", plant, "--filter-only", "--out", tmp_path / "c"),
    ):
        done = jaxfdd(*command)
        assert done.status == 0, done.err


def test_bad_arguments_are_refused_and_nothing_is_written(jaxfdd, logs, tmp_path):
    for arguments, cause in (
        (("--outputs", "T1,T9", "--out", tmp_path / "p.json"), "T9"),
        (("--outputs", "T1", "--out", tmp_path / "p.py"), "must end in .json"),
        (("--outputs", "T1", "--fault", "fouling", "--out", tmp_path / "p.json"), "NAME=LOG"),
        (("--outputs", "T1", "--order", 0, "--out", tmp_path / "p.json"), "order"),
    ):
        done = jaxfdd("identify", logs[0], *arguments)
        assert done.status == 2 and cause in done.err
    assert not list(tmp_path.glob("p.*"))


@pytest.mark.slow
@pytest.mark.slowest
def test_tennessee_eastman(recorded):
    folder = recorded / "tennessee-eastman"
    monitor = fdd.Monitor(fdd.identify(folder / "healthy.csv", SIGNALS).plant)
    healthy, *faulty = (
        fdd.diagnose(monitor, fdd.read_log(folder / f"{name}.csv", monitor.plant)).findings.alarm.mean()
        for name in ("healthy", "fault-04", "fault-19", "fault-21")
    )
    assert healthy == 0 and min(faulty) > 0.9


@pytest.mark.slow
def test_no_sensor_is_named_while_a_learnt_fault_is_nearly_as_likely(recorded):
    folder = recorded / "tennessee-eastman"
    plant = fdd.identify(folder / "healthy.csv", SIGNALS).plant
    log = fdd.read_log(folder / "fault-10.csv", plant)
    taught = fdd.learn_faults(plant, {"feed temperature": log[:240]})
    named = fdd.run(fdd.Monitor(taught), log.y[240:], t=log.t[240:], save=("named",)).named
    assert [name for name, rows in zip(taught.fault_names, named.T, strict=True) if rows.any()] == ["feed temperature"]
