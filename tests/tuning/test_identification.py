"""Plants from logs alone, and faults from examples."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, signal
from support import assert_close

import jaxfdd as fdd

POLES = np.array([0.8 + 0.3j, 0.8 - 0.3j, 0.5])
A = linalg.block_diag([[0.8, 0.3], [-0.3, 0.8]], 0.5)
B, C = np.array([[1.0], [0.0], [1.0]]), np.array([[1.0, 0.0, 1.0], [0.0, 1.0, -1.0]])
K = np.array([[0.5, 0.1], [-0.1, 0.4], [0.2, -0.1]])
NOISE = 0.2


def recording(seed, rows=2000, feedback=0.0, pole=0.5, shaking=0.0):
    """An innovation form, so process and sensor noise are correlated. Its signals have offsets and unlike scales."""
    random, x, table = np.random.default_rng(seed), np.zeros(3), []
    for row in range(rows):
        error = NOISE * random.normal(size=2)
        y = C @ x + error
        u = random.normal(size=1) - feedback * y[:1]
        table.append((0.5 * row, 300 + y[0], 1e-3 * y[1], 5 + u[0]))
        x = A @ x + B @ u + K @ error + [shaking * random.normal(), 0, (pole - 0.5) * x[2]]
    return pd.DataFrame(table, columns=["time", "T", "p", "valve"])


def identified(frame, **settings):
    return fdd.identify(frame, ["T", "p"], ["valve"], **settings)


@functools.cache
def found():
    return identified(recording(0))


def events(plant, frame):
    return fdd.diagnose(plant, fdd.read_log(frame, plant)).events


def least_pole_errors(frame):
    """The Cramér-Rao bound, from the slopes of the true predictor's errors."""
    data = np.c_[frame.valve - 5, frame["T"] - 300, 1e3 * frame.p]

    def predictions(theta):
        a, (b, c, k, d) = theta[:3], np.split(theta[3:], [3, 9, 15])
        own, c, k, d = (
            linalg.block_diag([[a[0], a[1]], [-a[1], a[0]]], a[2]),
            c.reshape(2, 3),
            k.reshape(3, 2),
            d[:, None],
        )
        system = own - k @ c, np.c_[b[:, None] - k @ d, k], c, np.c_[d, np.zeros((2, 2))], 1
        return signal.dlsim(system, data)[1].ravel()

    true = np.r_[0.8, 0.3, 0.5, B.ravel(), C.ravel(), K.ravel(), 0, 0]
    slopes = optimize.approx_fprime(true, predictions, 1e-7) / NOISE
    variances = np.diag(np.linalg.pinv(slopes.T @ slopes, rcond=1e-9))
    return np.sqrt([variances[:2].sum(), variances[:2].sum(), variances[2]])


@pytest.mark.parametrize("feedback", [0.0, pytest.param(0.3, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_poles_are_recovered_within_their_sampling_error(feedback):
    errors = []
    for seed in range(12):
        result = identified(recording(seed, feedback=feedback))
        assert result.order == 3
        errors.append((result.poles[optimize.linear_sum_assignment(abs(POLES[:, None] - result.poles))[1]]) - POLES)
    spread = np.std(errors, axis=0, ddof=1)
    assert np.all(spread < 2 * least_pole_errors(recording(0, feedback=feedback)))
    assert np.all(np.abs(np.mean(errors, axis=0)) < 3 * spread / np.sqrt(12))


def test_the_plant_predicts_as_well_as_the_true_innovation_form():
    plant = found().plant
    log = fdd.read_log(recording(1), plant)
    out = fdd.run(fdd.EKF(plant), log.y, log.u)
    true_errors = NOISE * np.random.default_rng(1).normal(size=(2000, 4))[:, :2]
    assert plant.dt == 0.5 and np.std(out.innovation[20:] * np.array([[1, 1e3]]) - true_errors[20:]) < 0.15 * NOISE
    assert "1 log cannot show" in found().warnings[0]
    assert out.nis[20:].mean() == pytest.approx(2, rel=0.1)


def test_it_is_quiet_and_names_a_bias():
    frame = recording(1)
    assert not events(found().plant, frame)
    frame.loc[1000:, "T"] += 1.5
    [event] = events(found().plant, frame)
    assert event.fault == "sensor:T" and event.onset_time == 500 and abs(event.size - 1.5) < 4 * event.size_std


def changed(seed, **change):
    return pd.concat([recording(seed, 500), recording(seed + 1, 500, **change)]).assign(time=0.5 * np.arange(1000))


def test_a_change_that_is_no_bias_alarms_and_so_does_a_frozen_signal():
    frozen = recording(1, 1000)
    frozen.loc[500:, "p"] = frozen.p[499]
    for frame in (changed(2, shaking=1.0), frozen):
        alarm = fdd.diagnose(found().plant, fdd.read_log(frame, found().plant)).findings.alarm
        assert not alarm[:500].any() and alarm[520:].mean() > 0.95


@functools.cache
def taught():
    examples = {"sluggish": recording(5, 400, pole=0.8), "shaking": recording(6, 400, shaking=1.0)}
    return identified(recording(0), faults=examples).plant


@pytest.mark.parametrize(("name", "change"), [("sluggish", {"pole": 0.8}), ("shaking", {"shaking": 1.0})])
def test_a_learnt_fault_is_named_in_another_log(name, change):
    event = events(taught(), changed(7, **change))[-1]
    assert event.fault == name and event.end_time is None and 249 <= event.onset_time < 270


def test_learnt_faults_leave_the_others_alone():
    frame = recording(1)
    assert not events(taught(), frame)
    frame.loc[1000:, "T"] += 1.5
    assert [event.fault for event in events(taught(), frame)] == ["sensor:T"]


def test_a_fault_that_does_not_show_is_not_learnt():
    with pytest.warns(UserWarning, match="cannot be told from the healthy"):
        plant = fdd.learn_faults(found().plant, {"nothing": fdd.read_log(recording(3, 400), found().plant)})
    assert plant.fault_names == found().plant.fault_names


def test_logs_with_holes_and_in_pieces_give_the_same_model():
    frame = recording(0)
    frame.loc[frame.index % 97 == 0, "p"] = np.nan
    result = identified([frame[:700].drop(range(300, 320)), frame[800:]])
    assert_close(np.abs(result.poles), np.abs(POLES), 0.02)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: frame.assign(valve=3.0), "valve is constant"),
        (lambda frame: frame.assign(p=2 * frame["T"] + 1), "T, p duplicate each other"),
        (lambda frame: frame[:40], "too short to identify T, p, valve"),
        (lambda frame: frame.assign(p=frame.p.where(frame.index < 30)), "p is missing in 270 of 300"),
    ],
)
def test_unfit_signals_are_refused_by_name(spoil, message):
    with pytest.raises(fdd.InputError, match=message):
        identified(spoil(recording(0, 300)))


def test_a_saved_plant_gives_the_same_findings(tmp_path):
    fdd.save_plant(path := tmp_path / "plant.json", taught())
    log = fdd.read_log(changed(7, pole=0.8), taught())
    ours, theirs = (fdd.diagnose(plant, log).to_dict() for plant in (fdd.load_plant(path), taught()))
    assert ours == theirs
    stored = json.loads(path.read_text())
    for damage, message in (({"version": 3}, "Upgrade"), ({"plant": {}}, "damaged"), ({"format": "x"}, "not a plant")):
        path.write_text(json.dumps(stored | damage))
        with pytest.raises(fdd.InputError, match=message):
            fdd.load_plant(path)
    with pytest.raises(fdd.InputError, match="save_tuning"):
        fdd.save_plant(path, fdd.plants.tclab())
