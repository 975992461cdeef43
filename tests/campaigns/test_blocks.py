"""Campaigns, sweeps and calibration of blocks other than the monitor."""

import json
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import walk
from two_tanks import plant as tanks

import jaxfdd as fdd
from jaxfdd.campaigns.folder import open_folder
from jaxfdd.campaigns.planning import plan_block, plan_runs
from jaxfdd.model.declared import declared_plant
from jaxfdd.model.variants.augment import append_faults

# The state is known exactly, so a reading is unit noise plus the fault.
NOISE = walk(P0=0.0, Q=0.0, u0=[0.0], faults=[fdd.SensorFault("y", 2.0)])
SCENARIO, BIAS = fdd.Scenario(duration=59, onset=20), fdd.Step("sensor:y", 2.0)

pytestmark = pytest.mark.filterwarnings("ignore:The augmented plant is unobservable")


class Flagged(NamedTuple):
    alarm: jax.Array


class Named(NamedTuple):
    alarm: jax.Array
    named: jax.Array
    size: jax.Array


class Limit(fdd.Block):
    """A user's block, with no filter, status or statistic."""

    plant: fdd.Plant
    threshold: float

    def init(self):
        return ()

    def step(self, state, y, u=None, t=None):
        return state, Flagged(y[0] > self.threshold)


class Sides(Limit):
    fault_names: tuple[str, ...] = eqx.field(static=True, default=("low", "sensor:y"))

    def step(self, state, y, u=None, t=None):
        named = jnp.stack([-y[0], y[0]]) > self.threshold
        return state, Named(named.any(), named, jnp.stack([y[0], y[0]]))


def within(interval, value):
    return interval[0] <= value <= interval[1]


def test_a_chi_square_test_scores_as_its_closed_form_says():
    chance, runs = 0.03, 4096
    result = fdd.campaign(fdd.ChiSquare(fdd.EKF(NOISE), threshold=-np.log(chance)), SCENARIO, runs=runs, faults=[BIAS])
    healthy, fault = result.to_dict()["healthy"], result.to_dict()["faults"]["sensor:y"]
    assert within(healthy["false_alarm_interval"], 1 - (1 - chance) ** 60)
    assert within(healthy["false_alarm_time_interval"], 1 / chance)
    assert stats.binomtest(fault["masked"], runs // 2, chance).pvalue > 0.01
    # Every row is a fresh trial, so the delay is geometric, whatever flickered before the onset.
    power, frame = stats.ncx2.sf(stats.chi2.isf(chance, 1), 1, 2.0**2), result.to_frame()
    delays = (frame["alarm_time"] - frame["onset"]).dropna()
    assert delays.mean() == pytest.approx((1 - power) / power, abs=3 * np.sqrt((1 - power) / len(delays)) / power)
    assert fault["detection_rate"] == 1 and fault["detected"] == len(delays) == runs // 2 - fault["masked"]


def test_a_block_without_names_is_not_scored_on_them_even_once_stored(tmp_path):
    result = fdd.campaign(Limit(NOISE, 4.0), SCENARIO, runs=32, faults=[BIAS], out=tmp_path)
    for each in (result, fdd.load_campaign(tmp_path)):
        data = json.loads(json.dumps(each.to_dict(), allow_nan=False))
        case = data["faults"]["sensor:y"]
        assert case["detected"] > 0 and data["block"] == "Limit" and each.confusion().empty
        keys = ("isolated", "isolation_rate", "isolation_interval", "right_at_end", "naming_delay_median", "size_rmse")
        assert [case[key] for key in keys] == [None] * len(keys) and "name" not in str(each)
        assert each.to_frame().equals(result.to_frame())
    assert set(result.to_frame()["verdict"]) == {"quiet", "false alarm", "detected", "missed"}
    fdd.save_report(tmp_path / "report.html", result)
    assert "named right" not in (tmp_path / "report.html").read_text()


def test_an_alarm_that_is_always_on_detects_nothing():
    result = fdd.campaign(Limit(NOISE, -100.0), SCENARIO, runs=32, faults=[BIAS])
    case = result.to_dict()["faults"]["sensor:y"]
    assert (case["masked"], case["detected"], case["detection_rate"]) == (16, 0, None) and "already stood" in str(
        result
    )


def test_names_and_sizes_are_those_of_the_blocks_own_fault_names():
    result = fdd.campaign(Sides(NOISE, 4.0), SCENARIO, runs=32, faults=[fdd.Step("sensor:y", 4.0)])
    for run, kept in result.to_frame().iloc[1:8:2].iterrows():
        log = result.replay(run)
        rows = np.flatnonzero(log.y[:, 0] > 4)
        assert (kept["verdict"], kept["alarm_time"], kept["named_time"]) == ("sensor:y", rows[0], rows[0])
        assert kept["size_error:sensor:y"] == pytest.approx(log.y[rows[-1], 0] - 4)
    wrong = fdd.campaign(Sides(NOISE, 4.0), SCENARIO, runs=32, faults=[fdd.Step("sensor:y", -9.0)])
    assert wrong.confusion().loc["sensor:y", "low"] == 16


def test_names_that_match_no_fault_are_not_scored():
    with pytest.warns(UserWarning, match="Only its alarm is scored"):
        result = fdd.campaign(Sides(NOISE, 4.0, ("low", "high")), SCENARIO, runs=32, faults=[BIAS])
    assert result.to_dict()["faults"]["sensor:y"]["isolation_rate"] is None


def test_a_bank_names_its_fault_and_is_calibrated_on_negative_log_odds():
    bank = fdd.IMM(NOISE)
    assert fdd.campaign(bank, SCENARIO, runs=32, faults=[BIAS]).to_dict()["faults"]["sensor:y"]["isolated"] == 16
    eager = fdd.calibrate(bank, SCENARIO, false_alarm_time=100)
    healthy = fdd.campaign(eager, SCENARIO, runs=2048, faults=[BIAS], seed=1).to_dict()["healthy"]
    assert eager.threshold < 0 and healthy["false_alarm_time"] == pytest.approx(100, rel=0.2)


def test_appended_faults_are_declared_again_and_do_not_wander():
    wide = fdd.augment(NOISE)
    result = fdd.campaign(fdd.DriftDetector(fdd.EKF(wide)), SCENARIO, runs=32)
    for run in (0, 1):
        own = fdd.simulate(NOISE, SCENARIO.replace(faults=[fdd.Step("sensor:y")] * run), run=run)
        np.testing.assert_allclose(result.replay(run).y, own.y, rtol=1e-12)
    assert result.to_dict()["faults"]["sensor:y"]["detected"] > 0


def test_every_kind_of_appended_fault_is_recovered():
    added = [fdd.ParameterFault("gain", 0.2, kind="gain", name="wear"), fdd.StateFault("lower", 0.01)]
    declared = declared_plant(fdd.augment_drift(fdd.augment(tanks), added))
    assert declared.states == tanks.states and eqx.tree_equal(declared.faults, (*tanks.faults, *added), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("append", [fdd.augment, fdd.augment_drift])
def test_an_appended_fault_is_injected_with_its_declared_rate_and_bounds(append):
    plant = NOISE.replace(faults=fdd.SensorFault("y", 2.0, rate=0.5, bounds=(-3, 0)))
    detector = fdd.DriftDetector(fdd.EKF(append(plant, variance=0.01)))
    injected = fdd.campaign(detector, SCENARIO, runs=2).replay(1).faults["sensor:y"]
    assert -0.75 <= np.diff(injected).min() <= -0.25 and (injected.max(), injected[-1]) == (0, -3)


def test_a_size_that_is_not_kept_is_warned_of():
    detector = fdd.ChiSquare(fdd.EKF(append_faults(NOISE, NOISE.faults)))
    with pytest.warns(UserWarning, match="does not keep the declared size of sensor:y"):
        plan_runs(detector, SCENARIO, runs=2, faults=None, healthy=True, seed=0)


def test_a_block_is_scored_on_recordings():
    readings = np.where(np.arange(40) == 35, 9.0, 0.0)
    logs = [fdd.Log(t=np.arange(len(y)), y=y, u=0 * y) for y in (readings, readings[:30])]
    frame = fdd.campaign(Limit(NOISE, 1.0), logs=logs, runs=4, faults=[fdd.Step("sensor:y", 2.0, onset=7)]).to_frame()
    assert frame["verdict"].tolist() == ["false alarm", "quiet", "detected", "detected"]
    assert frame["false_alarm_time"][0] == 35 and frame["alarm_time"][2:].tolist() == [7, 7]


def _power(exponent):
    class Power(fdd.Detector):
        def statistic(self, memory, white, measured):
            return memory, jnp.sum(white**exponent)

    return Power(fdd.EKF(NOISE), 9.0)


def _opened(block, folder):
    runs = plan_runs(block, SCENARIO, runs=32, faults=[BIAS], healthy=True, seed=0)
    return open_folder(folder, plan_block(block, runs), block, runs.operation)


def test_a_folder_answers_only_for_the_same_code_and_numbers(tmp_path):
    first = fdd.campaign(_power(2), SCENARIO, runs=32, faults=[BIAS], out=tmp_path, chunk=16)
    next(tmp_path.glob("runs/*")).unlink()
    assert len(_opened(_power(2), tmp_path).chunks()) == 1  # The same code, in a class that was defined anew.
    assert fdd.campaign(first.monitor, SCENARIO, runs=32, faults=[BIAS], out=tmp_path).to_dict() == first.to_dict()
    others = {
        "other code": _power(4),
        "other numbers in the block": type(first.monitor)(fdd.EKF(NOISE), 8.0),
        "another block, Power": Limit(NOISE, 9.0),
    }
    for message, block in others.items():
        with pytest.raises(fdd.InputError, match=message):
            _opened(block, tmp_path)
    settings = json.loads((tmp_path / "settings.json").read_text())
    settings["settings"]["code"]["jax"] = "0.1"
    (tmp_path / "settings.json").write_text(json.dumps(settings))
    with pytest.raises(fdd.InputError, match=r"only under JAX 0\.1"):
        _opened(first.monitor, tmp_path)


def test_a_folder_never_answers_for_a_block_that_calls_python(tmp_path):
    class Calling(Limit):
        def step(self, state, y, u=None, t=None):
            return state, Flagged(
                jax.pure_callback(np.any, jax.ShapeDtypeStruct((), bool), y > 3, vmap_method="sequential")
            )

    _opened(Calling(NOISE, 1.0), tmp_path)
    with pytest.raises(fdd.InputError, match="calls back to Python"):
        _opened(Calling(NOISE, 1.0), tmp_path)


@pytest.mark.slow
def test_a_folder_tells_monitors_apart_by_the_code_of_a_users_rule(tmp_path):
    def monitor(spread):
        class Pairs(fdd.SigmaPointRule):
            def unit_points(self, size):
                axes, weight = np.sqrt(spread * size) * np.eye(size), 1 / (2 * spread * size)
                return np.vstack([0 * axes[0], axes, -axes]), np.array([1 - 1 / spread, *[weight] * 2 * size])

        return fdd.Monitor(NOISE, filter=lambda wide: fdd.GaussianFilter(wide, Pairs()))

    _opened(monitor(1.0), tmp_path)
    _opened(monitor(1.0), tmp_path)
    with pytest.raises(fdd.InputError, match="other code"):
        _opened(monitor(2.0), tmp_path)


def test_a_sweep_sets_a_blocks_threshold_size_or_noise():
    table = fdd.sweep(Limit(NOISE, 9.0), SCENARIO, "sensor:y", "threshold", [2.0, 3.0], runs=2048)
    assert all(map(within, table["healthy_false_alarm_time_interval"], 1 / stats.norm.sf([2, 3])))
    assert fdd.sweep(Limit(NOISE, 9.0), SCENARIO, BIAS, "size", [1, 20], runs=2048)["detection_rate"].tolist() == [0, 1]
    # The filter is told of the noise, so it alarms falsely in the very same runs, and finds the fault later.
    noisy = fdd.sweep(fdd.ChiSquare(fdd.EKF(NOISE), threshold=5.0), SCENARIO, BIAS, "noise", [1, 3], runs=4096)
    assert noisy["healthy_false_alarms"].nunique() == 1 and noisy["delay_median"][1] < noisy["delay_median"][3]


def test_a_sweep_by_name_injects_a_size_that_the_bounds_allow():
    low = NOISE.replace(faults=[fdd.SensorFault("y", 50.0, bounds=(None, 0))])
    # The limit alarms only on high readings.
    assert fdd.sweep(Limit(low, 9.0), SCENARIO, "sensor:y", "threshold", [9.0], runs=2)["detected"].tolist() == [0]


def test_runs_that_healthy_logs_cannot_give_are_warned_of():
    log = fdd.Log(y=np.zeros(40), u=np.zeros(40))
    with pytest.warns(UserWarning, match="runs=9 is not used"):
        planned = plan_runs(Limit(NOISE, 1.0), None, runs=9, faults=(), healthy=True, seed=0, logs=log)
    assert planned.setup.runs == 1


class _Rows(Limit):
    def step(self, state, y, u=None, t=None):
        return state, Flagged(y > self.threshold)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fdd.campaign(fdd.EKF(NOISE), SCENARIO), "EKF reports no alarm"),
        (lambda: fdd.campaign(fdd.EKF, SCENARIO), "Expected a Plant, or a block"),
        (lambda: fdd.campaign(_Rows(NOISE, 1.0), SCENARIO), "one value for a row"),
        (lambda: fdd.campaign(Limit(NOISE, "high"), SCENARIO), "static=True"),
        (lambda: fdd.campaign(Sides(NOISE, 1.0, ("sensor:y",)), SCENARIO), "an entry for each of its 1 faults"),
        (lambda: fdd.sweep(Limit(NOISE, 1.0), SCENARIO, BIAS, "time_constant", [1]), "already made"),
        (lambda: fdd.sweep(Limit(NOISE, 1.0), SCENARIO, BIAS, "size", [1], window=8), "window= is for the monitor"),
        (lambda: fdd.sweep(Limit(NOISE, None), SCENARIO, BIAS, "threshold", [1]), "block with a threshold"),
        (lambda: fdd.calibrate(Limit(NOISE, 1.0), SCENARIO, false_alarm_time=50), "reports no `statistic`"),
    ],
)
def test_what_cannot_be_scored_is_refused(call, message):
    with pytest.raises(fdd.InputError, match=message):
        call()
