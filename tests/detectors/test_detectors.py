import jax
import numpy as np
import pytest
from scipy import special, stats
from support import assert_close, kalman_filter, linear_plant, random_log, walk

import jaxfdd as fdd
from jaxfdd.detectors.run_length import ewma_run_length, ewma_threshold
from jaxfdd.numerics.chi_square import surprise

PLANT = linear_plant()


def log_with_gaps():
    y, u = random_log(PLANT)
    y[2, 0] = y[4, 1:] = y[6] = np.nan
    y[9] += 20
    return y, u


def test_chi_square_has_the_degrees_of_freedom_of_each_row():
    y, u = log_with_gaps()
    out, exact = fdd.run(fdd.ChiSquare(fdd.EKF(PLANT), false_alarm_time=100), y, u), kalman_filter(PLANT, y, u)
    quiet = np.arange(len(y)) < 9
    assert_close(out.statistic[quiet], np.where(exact.dof, -stats.chi2.logsf(exact.nis, exact.dof), 0)[quiet])
    np.testing.assert_array_equal(out.alarm, exact.nis > stats.chi2.isf(0.01, exact.dof))
    np.testing.assert_array_equal(out.dof, exact.dof)
    assert out.alarm[9]
    assert_close(out.estimate.mean, exact.mean)


def test_ewma_live_equals_numpy_and_a_failed_run_alarms_alone():
    (y, u), weight = log_with_gaps(), 1 - np.exp(-1 / 4)
    y[9] -= 17
    exact, average, expected = kalman_filter(PLANT, y, u), np.zeros(3), []
    for innovation, S in zip(exact.innovation, exact.innovation_cov, strict=True):
        seen = ~np.isnan(innovation)
        white = np.linalg.solve(np.linalg.cholesky(S[np.ix_(seen, seen)]), innovation[seen])
        average[seen] = (1 - weight) * average[seen] + weight * white
        value = np.sum(average[seen] ** 2) * (2 - weight) / weight
        expected.append(-stats.chi2.logsf(value, seen.sum()) if seen.any() else expected[-1])

    detector = fdd.EWMA(fdd.EKF(PLANT), time_constant=4)
    state = detector.init()
    for row, statistic in enumerate(expected):
        state, out = detector.step(state, y[row], u[row])
        assert out.statistic == pytest.approx(statistic)

    broken = y.copy()
    broken[3, 0] = np.inf
    batch = fdd.run_batch(detector, np.stack([y, broken]), u, save=("alarm", "statistic"))
    assert_close(batch.statistic[0], expected)
    assert batch.alarm[1, 3:].all() and (batch.status[1, 3:] == fdd.Status.INPUT).all() and not batch.status[0].any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_surprise_is_accurate_far_into_the_tail(dtype):
    compiled = jax.jit(surprise)
    for dof in range(1, 7):
        for value in (0.0, 0.3, 30.0, 1000.0):
            found = compiled(np.full(6, np.sqrt(value / dof), dtype), np.arange(6) < dof)
            assert found == pytest.approx(-stats.chi2.logsf(value, dof), rel=1e-5, abs=1e-6)
        assert 1e15 < compiled(np.full(6, 1e30, dtype), np.arange(6) < dof) < np.inf


@pytest.mark.parametrize(("weight", "channels"), [(0.1, 1), (0.02, 3)])
def test_ewma_threshold_gives_the_run_length_in_simulation(weight, channels):
    limit = special.chdtri(channels, np.exp(-ewma_threshold(weight, channels, 200.0)))
    random, runs, rows = np.random.default_rng(0), 10_000, 0
    averages = np.zeros((runs, channels))
    while len(averages):
        rows += len(averages)
        averages = (1 - weight) * averages + weight * random.standard_normal(averages.shape)
        averages = averages[np.sum(averages**2, axis=1) * (2 - weight) / weight <= limit]
    assert rows / runs == pytest.approx(200, rel=0.03)


def test_ewma_without_memory_is_the_chi_square_test():
    assert ewma_run_length(1.0, 3, 40.0) == pytest.approx(1 / stats.chi2.sf(40, 3))
    for rows in (10.0, 1e7, 1e20):
        assert ewma_threshold(1.0, 2, rows) == pytest.approx(np.log(rows), rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fdd.ChiSquare(walk()), "wraps a filter"),
        (lambda: fdd.ChiSquare(fdd.EKF(walk()), false_alarm_time=10, threshold=3), "not both"),
        (lambda: fdd.ChiSquare(fdd.EKF(walk()), false_alarm_time=0.5), "longer than one row"),
        (lambda: fdd.EWMA(fdd.EKF(walk()), time_constant=0), "must be positive"),
        (lambda: fdd.EWMA(fdd.EKF(walk()), time_constant=1e6), "Shorten it"),
        (lambda: fdd.run(fdd.EWMA(fdd.ChiSquare(fdd.EKF(walk()))), [0.0]), "ChiSquare reports no innovation"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fdd.InputError, match=message):
        call()


@pytest.mark.parametrize("kind", [fdd.ChiSquare, fdd.EWMA, fdd.SPRT, fdd.FeedbackSPRT])
def test_times_count_in_the_plants_unit_and_not_in_rows(kind):
    y = np.random.default_rng(0).normal(1, 1, 30)

    def scores(dt):
        times = {"false_alarm_time": 500 * dt} | ({"time_constant": 8 * dt} if kind is fdd.EWMA else {})
        detector = kind(fdd.EKF(walk(dt=dt, Q=0.0)), **times)
        return np.append(fdd.run(detector, y).statistic, detector.threshold)

    assert_close(scores(0.25), scores(1.0))
