"""Data that carry names, masks or dates mean the same as the plain arrays."""

import datetime
import itertools

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import assert_same_fields, linear_plant, random_covariance, random_log

import jaxfdd as fdd
from jaxfdd.running.driver import checked_log

PLANT = linear_plant()
EKF = fdd.EKF(PLANT)
Y, U = (np.array(part) for part in random_log(PLANT))
FRAME = pd.DataFrame(np.c_[Y, U], columns=PLANT.outputs + PLANT.inputs)
FORMS = {
    "frame": lambda frame: frame,
    "nullable": lambda frame: frame.astype("Float64"),
    "dict": lambda frame: {name: frame[name].to_numpy() for name in frame},
    "structured": lambda frame: frame.to_records(index=False),
    "arrow": pa.Table.from_pandas,
}


def rows_of(log, plant=PLANT):
    return checked_log(plant, log)[0]


def test_the_arrays_of_a_log_keep_the_names_of_its_frame():
    log = fdd.Log(y=FRAME[list(PLANT.outputs[::-1])], u=FRAME[list(PLANT.inputs[::-1])])
    expected = fdd.run(EKF, Y, U)
    for y in (log.y, log.y.copy(), log.y + 0.0, log[:].y, log.y[np.arange(len(Y))]):
        assert_same_fields(fdd.run(EKF, y, log.u), expected)
    np.testing.assert_allclose(fdd.run_batch(EKF, [log.y, log.y], log.u).mean[1], expected.mean)
    state = EKF.init()
    for y, u in zip(log.y, log.u, strict=True):
        state, row = EKF.step(state, y, u)
    np.testing.assert_allclose(row.mean, expected.mean[-1])
    for by_hand in (log.y[:, ::-1], log.y @ np.eye(Y.shape[1])[::-1]):
        np.testing.assert_array_equal(fdd.run(EKF, by_hand, U).mean, expected.mean)
    assert type(log.y.sum()) is np.float64


def test_a_plants_own_methods_match_by_name():
    plant = PLANT.replace(bounds={PLANT.states[0]: (None, 0.5)})
    x, u = np.arange(1.0, 1 + len(plant.states)), U[3]
    named = pd.Series(x, plant.states)[::-1], dict(zip(plant.inputs[::-1], u[::-1], strict=True))
    for method in (plant.advance, plant.observe):
        np.testing.assert_array_equal(method(*named, pd.Timedelta("2s")), method(x, u, 2.0))
    np.testing.assert_array_equal(plant.clip(named[0]), [0.5, *x[1:]])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", FORMS)
def test_the_order_of_named_columns_is_irrelevant(form, seed):
    table, expected = FORMS[form](FRAME.sample(frac=1, axis=1, random_state=seed)), fdd.run(EKF, Y, U)
    assert_same_fields(fdd.run(EKF, table, table), expected)
    np.testing.assert_allclose(fdd.run_batch(EKF, [table, table], table).mean[1], expected.mean)
    rows = rows_of(fdd.Log(y=table, u=table)[2:])
    np.testing.assert_array_equal(np.c_[rows.y, rows.u], np.c_[Y, U][2:])


def test_a_live_row_and_a_list_of_records_are_matched_by_name():
    shuffled, expected = FRAME.iloc[:, ::-1], EKF.step(EKF.init(), Y[0], U[0])[1]
    for step, row in [(EKF.step, shuffled.iloc[0]), (jax.jit(EKF.step), shuffled.iloc[0].to_dict())]:
        assert_same_fields(step(EKF.init(), row, row)[1], expected)
    assert_same_fields(fdd.run(EKF, shuffled.to_dict("records"), U), fdd.run(EKF, Y, U))


@pytest.mark.parametrize("order", list(map(list, itertools.permutations(range(3)))))
def test_vectors_and_matrices_are_matched_by_name(order):
    names, cov = np.array(PLANT.states), random_covariance(np.random.default_rng(0), 3)
    both, square = pd.DataFrame(cov, names, names).iloc[order, order[::-1]], cov[np.ix_(order, order)]
    for matrix in (
        both,
        both.to_dict(),
        pd.DataFrame(square, columns=names[order]),
        pd.DataFrame(square, names[order]),
    ):
        np.testing.assert_allclose(PLANT.replace(P0=matrix).P0, cov)
    series = pd.Series([1.0, 2, 3], names).iloc[order]
    for vector in (series, series.to_dict()):
        changed = PLANT.replace(x0=vector, Q=vector)
        assert changed.x0.tolist() == np.diag(changed.Q).tolist() == [1, 2, 3]


def test_a_controllers_gains_and_an_observers_are_matched_by_name():
    assert fdd.PID(("a", "b"), ("p", "q"), kp={"q": 2, "p": 1}).kp.tolist() == [1, 2]
    gain = pd.DataFrame(1e-3 * np.arange(9).reshape(3, 3), PLANT.states, PLANT.outputs)
    stable = PLANT.replace(params={"A": 0.5 * np.eye(3)}, u0=[0, 0])
    np.testing.assert_array_equal(fdd.Observer(stable, gain.iloc[::-1, [1, 2, 0]]).gain, gain)


def test_other_labels_are_read_by_position_only_if_nothing_speaks_against_it():
    assert_same_fields(fdd.run(EKF, pd.DataFrame(Y), U), fdd.run(EKF, Y, U))
    with pytest.warns(UserWarning, match="y0, b, c, which are taken in that order"):
        assert_same_fields(fdd.run(EKF, pd.DataFrame(Y, columns=["y0", "b", "c"]), U), fdd.run(EKF, Y, U))
    for columns, message in [(["y1", "y0", "c"], "lacks y2"), (["y0", "y0", "y2"], "twice")]:
        with pytest.raises(fdd.InputError, match=message):
            fdd.run(EKF, pd.DataFrame(Y, columns=columns), U)
    with pytest.raises(fdd.InputError, match="x0 lacks x0, x1, x2"):
        PLANT.replace(x0={"a": 1, "b": 2, "c": 3})


def test_what_is_masked_is_missing():
    masked = np.ma.masked_array(np.nan_to_num(Y), np.random.default_rng(0).random(Y.shape) < 0.3)
    plain = masked.filled(np.nan)
    for y in (masked, list(masked), pd.DataFrame(plain).astype("Float64")):
        np.testing.assert_array_equal(fdd.Log(y=y).y, plain)
    np.testing.assert_allclose(fdd.run_batch(EKF, [masked], U).mean[0], fdd.run(EKF, plain, U).mean)
    assert EKF.step(EKF.init(), np.ma.masked_array(np.ones(3), [0, 1, 1]), U[0])[1].dof == 1
    with pytest.raises(fdd.InputError, match="x0 must be finite"):
        PLANT.replace(x0=np.ma.masked_array(np.ones(3), [0, 1, 0]))


SPANS = pd.to_timedelta([0, 30, 90], unit="min")
# The clocks go forward at 02:00.
DATES = pd.Timestamp("2026-03-29 01:00", tz="Europe/Berlin") + SPANS


@pytest.mark.parametrize(
    "t",
    [
        SPANS,
        SPANS.to_numpy().astype("m8[ms]"),
        list(SPANS.to_pytimedelta()),
        DATES,
        pd.Series(DATES),
        list(DATES),
        DATES.tz_convert(None).to_numpy(),
    ],
)
def test_dates_and_durations_are_converted_to_the_plants_unit(t):
    hourly = PLANT.replace(time_unit="h", dt=datetime.timedelta(minutes=30))
    assert hourly.dt == 0.5
    assert rows_of(fdd.Log(y=Y[:3], t=t)[1:], hourly).t.tolist() == [0.5, 1.5]
    assert_same_fields(fdd.run(fdd.EKF(hourly), Y[:3], U[:3], t), fdd.run(fdd.EKF(hourly), Y[:3], U[:3], [0, 0.5, 1.5]))


def test_a_log_keeps_its_dates_and_times_are_never_read_as_ticks():
    assert fdd.Log(y=Y[:3], t=DATES).stamp(5400) == "2026-03-29 03:30:00+02:00"
    assert EKF.step(EKF.init(), Y[0], U[0], np.timedelta64(2000, "ms"))[0].tick.t == 2
    with pytest.raises(fdd.InputError, match="no first row"):
        EKF.step(EKF.init(), Y[0], U[0], DATES[0])
    with pytest.raises(fdd.InputError, match="plain numbers"):
        fdd.Scenario(duration=np.timedelta64(5, "m")).rows(1.0)


def test_dates_in_an_index_are_the_times():
    hourly, dated = PLANT.replace(time_unit="h", dt=0.5), FRAME[:3].set_index(DATES)
    assert rows_of(fdd.Log(y=dated, u=dated), hourly).t.tolist() == [0, 0.5, 1.5]
    assert_same_fields(fdd.run(fdd.EKF(hourly), dated, dated), fdd.run(fdd.EKF(hourly), Y[:3], U[:3], [0, 0.5, 1.5]))


def test_settings_in_time_may_be_durations():
    plant, day = PLANT.replace(time_unit="min", faults=fdd.SensorFault("y0", 1.0)), datetime.timedelta(days=1)
    assert fdd.ChiSquare(fdd.EKF(plant), false_alarm_time=day).threshold == pytest.approx(np.log(1440))
    assert fdd.Monitor(plant, window=np.timedelta64(2, "h")).window == fdd.Monitor(plant, window=120).window
