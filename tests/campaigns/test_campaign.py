import errno
import json
import os
import shutil
import signal
import site
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from two_tanks import plant, scenario

import jaxfdd as fdd
from jaxfdd.campaigns import cluster, metrics
from jaxfdd.campaigns.blocks import with_threshold
from jaxfdd.campaigns.planning import plan_block, plan_runs

# Every campaign here injects these three faults in this order, so that they share one compiled program.
CASES = [
    fdd.Step("sensor:upper", 0.08),
    fdd.Step("sensor:lower", fdd.Uniform(0.05, 0.1, either_sign=True), onset=fdd.Uniform(100, 400)),
    fdd.Step("actuator:pump", 0.15),
]


@pytest.fixture(scope="module")
def result():
    return fdd.campaign(plant, scenario, runs=130, faults=CASES, seed=3)


def test_runs_are_dealt_evenly_and_plain_faults_are_named(result):
    summary = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (summary["runs"], summary["failed"]) == (130, 0)
    assert (summary["healthy"]["runs"], summary["healthy"]["false_alarms"]) == (33, 0)
    assert [case["runs"] for case in summary["faults"].values()] == [33, 32, 32]
    for name, case in summary["faults"].items():
        assert case["detected"] == case["right_at_end"] == case["runs"]
        # A first name is given at 99 % confidence, so a few may be wrong and be corrected later.
        assert case["isolated"] == summary["confusion"][name][name] >= stats.binom.ppf(0.05, case["runs"], 0.99)
        assert 0 <= case["delay_median"] <= case["naming_delay_median"] <= case["naming_delay_p95"] < 15
        assert case["size_rmse"] < 0.004


@pytest.mark.parametrize("run", [1, 6, 127])
def test_a_replayed_run_gives_what_the_campaign_kept(result, run):
    kept, log = result.to_frame().loc[run], result.replay(run)
    findings = fdd.diagnose(result.monitor, log).findings
    fault, truth = plant.fault_names.index(kept["case"]), log.faults[kept["case"]]
    assert log.t[np.argmax(truth != 0)] == np.ceil(kept["onset"])
    assert log.t[np.argmax(findings.alarm)] == kept["alarm_time"]
    assert log.t[np.argmax(findings.named[:, fault])] == kept["named_time"]
    assert findings.size[-1, fault] - truth[-1] == pytest.approx(kept[f"size_error:{kept['case']}"], abs=1e-9)


def test_rounding_decides_no_tie(result):
    # A sudden fault in one sensor is explained exactly alike by several onsets.
    logs = [result.replay(run) for run in (5, 9, 33, 127)]
    ys, us = (np.repeat([getattr(log, name) for log in logs], 8, axis=0) for name in "yu")
    ys *= 1 + 1e-15 * np.random.default_rng(0).integers(-2, 3, ys.shape)
    sizes = np.asarray(fdd.run_batch(result.monitor, ys, us, save=["size"]).size).reshape(4, 8, -1)
    assert np.ptp(sizes, axis=1).max() < 1e-10


def test_a_run_depends_only_on_the_seed_and_its_index(result):
    more = fdd.campaign(plant, scenario, runs=203, faults=CASES, seed=3).to_frame()
    assert more.iloc[:130].equals(result.to_frame())
    other = fdd.campaign(plant, scenario, runs=130, faults=CASES, seed=4).to_frame()
    assert not np.any(other["onset"][2::4] == more["onset"][2:130:4])


def test_missed_faults_count_against_the_delay():
    tiny = [fdd.Step(case.fault, 1e-4) for case in CASES]
    result = fdd.campaign(plant, scenario, runs=128, faults=tiny)
    case = result.to_dict()["faults"]["sensor:upper"]
    assert (case["detected"], case["delay_median"], case["size_rmse"]) == (0, None, None)
    assert result.confusion()["missed"].tolist() == [32] * 3


def test_failed_runs_are_never_counted_as_quiet():
    summary = fdd.campaign(plant, scenario.replace(params={"gain": 1.7e308}), runs=128, faults=CASES).to_dict()
    assert summary["failed"] == 128 == sum(summary["failures"].values())
    assert summary["healthy"]["false_alarm_rate"] is None


@pytest.mark.slow
def test_the_mean_time_between_false_alarms_is_the_one_asked_for():
    strict = plant.replace(faults=[type(fault)(fault.target, fault.size, min_size=0) for fault in plant.faults])
    result = fdd.campaign(fdd.Monitor(strict, false_alarm_time=1000), scenario, runs=256, faults=())
    assert 1000 / 1.5 < result.to_dict()["healthy"]["false_alarm_time"] < 1000 * 1.5


def test_tables_have_a_row_per_case(result):
    assert result.summary().index.tolist() == ["healthy", *plant.fault_names]
    assert "actuator:pump" in repr(result)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"runs": 2}, "from 4, one for each case"),
        ({"runs": 1.5}, "whole number"),
        ({"faults": (), "healthy": False}, "nothing to run"),
        ({"faults": [fdd.Step("sensor:uper")]}, "Did you mean 'upper'"),
        ({"faults": [fdd.Step("sensor:upper", onset=5000)]}, "after the run ends"),
        ({"faults": [fdd.Step("sensor:upper")] * 2}, "twice"),
    ],
)
def test_bad_campaigns_are_refused(arguments, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.campaign(plant, scenario, **arguments)


@pytest.mark.parametrize(("count", "total"), [(0, 10), (3, 10), (10, 10), (970, 1000)])
def test_intervals_are_the_exact_binomial_ones(count, total):
    assert metrics.rate(count, total)[1] == pytest.approx(list(stats.binomtest(count, total).proportion_ci()))


def test_the_interval_of_a_mean_time_is_the_chi_square_one():
    expected = [2 * 500 / stats.chi2.ppf(0.975, 2 * 8 + 2), 2 * 500 / stats.chi2.ppf(0.025, 2 * 8)]
    assert metrics.mean_time_between(8, 500.0) == (62.5, pytest.approx(expected))


def stored(folder, **changes):
    return fdd.campaign(
        **{"plant": plant, "scenario": scenario, "runs": 130, "faults": CASES, "seed": 3, "out": folder, **changes}
    )


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    "interruption", [KeyboardInterrupt(), pytest.param(OSError(errno.ENOSPC, "No space left"), marks=pytest.mark.slow)]
)
def test_an_interrupted_campaign_resumes_in_other_chunks_with_the_same_result(
    result, tmp_path, monkeypatch, interruption
):
    def sync(descriptor):
        if len(list(tmp_path.glob("runs/*.parquet"))) == 2:
            raise interruption

    with monkeypatch.context() as patch, pytest.raises(type(interruption)):
        patch.setattr(os, "fsync", sync)
        stored(tmp_path, chunk=23)
    kept = contents(tmp_path)
    assert len(pd.read_parquet(tmp_path / "runs")) == 46
    (tmp_path / "runs" / ".half-written.tmp").write_bytes(b"PAR1")  # As a kill leaves it.
    assert stored(tmp_path, chunk=50).to_dict() == result.to_dict()
    assert kept.items() <= contents(tmp_path).items()
    table = pd.read_parquet(tmp_path / "runs").set_index("run")
    pd.testing.assert_frame_equal(table, result.to_frame().astype({"case": str, "verdict": str}))


def test_a_folder_of_other_settings_is_refused_and_left_as_it_was(tmp_path):
    stored(tmp_path)
    before = contents(tmp_path)
    others = {
        "seed = 3, not 4": {"seed": 4},
        "other noise covariances": {"plant": plant.replace(R=2e-4)},
        "other parameters": {"scenario": scenario.replace(params={"gain": 1.01})},
        "other injections": {"faults": [fdd.Step("sensor:upper", 0.09), *CASES[1:]]},
        "other inputs": {"scenario": scenario.replace(inputs={"pump": {0: 1.0, 500: 1.1}})},
        "other monitor settings": {"plant": fdd.Monitor(plant, confidence=0.9)},
        "monitor.filter.plant.R": {"plant": fdd.Monitor(plant, filter=lambda wide: fdd.EKF(wide.replace(R=1.0)))},
        "other equations": {"plant": plant.replace(measure=lambda x, u, p, t: x.clip(max=50))},
        "the threshold .*, not 9": {"plant": with_threshold(fdd.Monitor(plant), 9.0)},  # As calibrate makes it.
        "another block, the package's own monitor": {"plant": fdd.ChiSquare(fdd.EKF(plant))},
    }
    for message, changes in others.items():
        with pytest.raises(fdd.InputError, match=message):
            stored(tmp_path, **changes)
    assert contents(tmp_path) == before


def test_an_unfinished_folder_of_format_2_opens_but_is_never_added_to(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "campaign-format-2", tmp_path / "campaign")  # Never make it anew.
    before = contents(folder)
    frame = fdd.load_campaign(folder).to_frame().astype({"case": str, "verdict": str})
    pd.testing.assert_frame_equal(frame, pd.read_parquet(folder / "runs").set_index("run"))
    with pytest.raises(fdd.InputError, match="100 of 130 runs, made by another version of the monitor"):
        stored(folder)
    assert contents(folder) == before


def test_a_stored_campaign_opens_without_its_plant(result, tmp_path):
    stored(tmp_path, chunk=50)
    loaded = fdd.load_campaign(tmp_path)
    assert loaded.to_dict() == result.to_dict() and loaded.to_frame().equals(result.to_frame())
    with pytest.raises(fdd.InputError, match="no plant"):
        loaded.replay(0)
    (tmp_path / "runs" / "000000050-000000099.parquet").unlink()
    part = fdd.load_campaign(tmp_path)
    assert "80 of 130" in str(part) and part.to_frame().index.tolist() == [*range(50), *range(100, 130)]


def _with_table(far):
    @jax.jit
    def measure(x, u, p, t):
        # No probe near x0 reaches the entry that differs.
        return jnp.interp(x, np.array([0.0, 50.0, 60.0]), np.array([0.0, 50.0, far]))

    return plant.replace(measure=measure)


@pytest.mark.slow
@pytest.mark.parametrize("version", [jax.__version__, "0.1"])
def test_a_folder_tells_plants_apart_by_arrays_and_digits_deep_inside_them(tmp_path, version):
    stored(tmp_path, plant=_with_table(60.0))
    settings = json.loads((tmp_path / "settings.json").read_text())
    settings["settings"]["plant.equations"]["jax"] = version
    (tmp_path / "settings.json").write_text(json.dumps(settings))
    assert len(stored(tmp_path, plant=_with_table(60.0))) == 130
    with pytest.raises(fdd.InputError, match="other equations"):
        stored(tmp_path, plant=_with_table(61.0))
    with pytest.raises(fdd.InputError, match="other parameters"):
        stored(tmp_path, plant=_with_table(60.0).replace(params={"gain": 1 + 1e-8}))


def test_under_another_jax_equations_are_told_by_their_values(tmp_path):
    stored(tmp_path)
    settings = json.loads((tmp_path / "settings.json").read_text())
    settings["settings"]["plant.equations"] |= {"jax": "0.1", "traced": "differently"}
    (tmp_path / "settings.json").write_text(json.dumps(settings))
    assert len(stored(tmp_path)) == 130
    with pytest.raises(fdd.InputError, match="other equations"):
        stored(tmp_path, plant=plant.replace(measure=lambda x, u, p, t: 1.001 * x))


ON_THREE_DEVICES = """
import os, signal, sys
import jax
jax.config.update("jax_num_cpu_devices", 3)
import conftest
from campaigns.test_campaign import stored

synced = []

def die_while_storing_the_third_chunk(descriptor):
    synced.append(descriptor)
    if len(synced) == 4:  # The settings came first.
        os.kill(os.getpid(), signal.SIGKILL)

os.fsync = die_while_storing_the_third_chunk
stored(sys.argv[1], chunk=50)
"""


@pytest.mark.slow
@pytest.mark.slowest
def test_a_campaign_killed_on_three_devices_resumes_on_one_with_the_same_result(result, tmp_path):
    paths = [Path(__file__).parents[1], Path(fdd.__file__).parents[1]]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, paths)), "JAX_PLATFORMS": "cpu"}
    killed = subprocess.run([sys.executable, "-c", ON_THREE_DEVICES, tmp_path], env=environment, capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr.decode()
    assert len(pd.read_parquet(tmp_path / "runs")) == 100
    # Several devices run on JAX and one runs generated code, so the sizes agree to rounding and all else exactly.
    resumed, whole = stored(tmp_path).to_frame(), result.to_frame()
    sizes = [column for column in whole if column.startswith("size_error")]
    assert resumed.drop(columns=sizes).equals(whole.drop(columns=sizes))
    np.testing.assert_allclose(resumed[sizes], whole[sizes], rtol=0, atol=1e-12)
    assert not list(tmp_path.rglob("*.tmp"))


@pytest.mark.slow
@pytest.mark.slowest
def test_a_cluster_that_loses_a_worker_gives_the_same_result(result, tmp_path):
    distributed = pytest.importorskip("distributed")
    # The workers cannot import the plant's module, and compile as quickly as this process.
    quick = {"PYTHONPATH": "", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, env=quick, **loopback) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        victim = next(iter(local.workers.values())).pid
        threading.Timer(6, os.kill, (victim, signal.SIGKILL)).start()
        assert stored(tmp_path, client=client, chunk=40).to_dict() == result.to_dict()


def test_libraries_that_come_from_pythonpath_are_not_sent_to_the_workers(monkeypatch):
    pytest.importorskip("cloudpickle")
    monitor = fdd.Monitor(plant)
    plan = plan_block(monitor, plan_runs(monitor, scenario, runs=4, faults=CASES, healthy=True, seed=0))
    usual = len(cluster._packed([plan.design]))
    monkeypatch.setattr(site, "getsitepackages", list)
    assert len(cluster._packed([plan.design])) == usual


@pytest.mark.slow
def test_a_sweep_over_size_gives_a_rising_detection_curve():
    table = fdd.sweep(plant, scenario, "sensor:upper", "size", [0.002, 0.03, 0.3], runs=64)
    assert table["detection_rate"].tolist() == [0, 1, 1]
    assert table["delay_median"][0.3] < table["delay_median"][0.03]
    alone = fdd.campaign(plant, scenario, runs=64, faults=[fdd.Step("sensor:upper", 0.03)]).to_dict()
    assert table["size_rmse"][0.03] == alone["faults"]["sensor:upper"]["size_rmse"]
    noisy = fdd.sweep(plant, scenario, "sensor:upper", "noise", [1, 5], runs=64)
    assert noisy["delay_median"].is_monotonic_increasing and noisy["size_rmse"][5] > 2 * noisy["size_rmse"][1]


@pytest.mark.slow
def test_a_small_bias_and_a_leak_that_mimic_each_other_are_both_found_and_seldom_confused():
    tank = fdd.Plant(
        states=("level",),
        outputs=("level",),
        params={"leak": 0.0},
        transition=lambda x, u, p, t: x + 0.05 * 0.4**0.5 - (0.05 + p["leak"]) * fdd.signed_sqrt(x),
        measure=lambda x, u, p, t: x,
        **{"dt": 1.0, "x0": [0.4], "P0": 1e-4, "Q": 1e-8, "R": 1e-4},
        faults=(fdd.SensorFault("level", size=0.05), fdd.ParameterFault("leak", size=0.01)),
    )
    faults = [fdd.Step("sensor:level", -0.03), fdd.Step("parameter:leak", 0.004)]
    operation = fdd.Scenario(duration=250, onset=fdd.Uniform(100, 130))
    for case in fdd.campaign(tank, operation, runs=384, faults=faults, healthy=False).to_dict()["faults"].values():
        assert case["detection_rate"] >= 0.99
        assert case["isolation_rate"] >= 0.9
