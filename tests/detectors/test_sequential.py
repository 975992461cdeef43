import numpy as np
import pytest
from scipy import stats
from support import assert_close, kalman_filter, linear_plant, random_log, walk

import jaxfdd as fdd
from jaxfdd.detectors.sequential_thresholds import exact_threshold, run_length

PLANT = linear_plant()
ONE = fdd.EKF(walk())


@pytest.mark.parametrize(
    ("shift", "time", "printed", "real", "one_sided", "two_sided", "delay"),
    [
        (0.5, 100, 2.790587, 198.2, 2.209085, 2.798712, 14.85),
        (0.5, 10_000, 7.137388, 17938.1, 6.555656, 7.245838, 49.13),
        (1, 1000, 6.228963, 3213.8, 5.070704, 5.757350, 10.52),
        (2, 100, 5.329474, 999.4, 3.063297, 3.747680, 2.27),
        (2, 10_000, 9.904033, 97427.9, 7.627462, 8.320880, 4.56),
    ],
)
def test_thresholds_with_feedback(shift, time, printed, real, one_sided, two_sided, delay):
    def threshold(**settings):
        return float(fdd.FeedbackSPRT(ONE, shift=shift, false_alarm_time=time, **settings).threshold)

    assert threshold(rule="paper") == pytest.approx(printed, abs=1e-5)
    assert run_length(shift, printed) == pytest.approx(real, rel=2e-3)
    assert (threshold(direction="down"), threshold()) == pytest.approx((one_sided, two_sided), abs=1e-5)
    assert run_length(shift, one_sided, actual=shift) == pytest.approx(delay, abs=0.005)


def test_thresholds_from_error_probabilities():
    wald = fdd.SPRT(ONE, alpha=0.01, beta=0.1)
    assert (wald.lower, wald.threshold) == pytest.approx((np.log(0.1 / 0.99), np.log(90)))
    assert fdd.FeedbackSPRT(ONE, alpha=0.01, beta=0.1).threshold == pytest.approx(5.433261, abs=1e-5)


def test_very_rare_alarms_keep_their_digits():
    assert exact_threshold(1.0, 1e20) - exact_threshold(1.0, 1e7) == pytest.approx(np.log(1e13), abs=1e-4)
    assert run_length(3.0, 1e-9) == pytest.approx(1 / stats.norm.sf(1.5))


@pytest.mark.parametrize("kind", [fdd.SPRT, fdd.FeedbackSPRT])
def test_each_channel_equals_numpy_through_gaps_and_a_failure(kind):
    y, u = random_log(PLANT)
    y[2, 0] = y[4, 1:] = y[6] = np.nan
    y[8, 0] -= 20
    test, exact = (
        kind(fdd.EKF(PLANT), shift=1.5, threshold=2.0, outputs=PLANT.outputs[2::-2]),
        kalman_filter(PLANT, y, u),
    )
    lower = np.log(0.1) if kind is fdd.SPRT else 0.0
    normals = (exact.innovation / np.sqrt(np.diagonal(exact.innovation_cov, axis1=1, axis2=2)))[:, [2, 0]]
    ratios, state, directions = np.zeros((2, 2)), test.init(), set()
    for row, normal in enumerate(normals):
        ratios += np.nan_to_num(1.5 * (np.outer(normal, [1, -1]) - 0.75))
        state, out = test.step(state, y[row], u[row])
        assert_close(out.ratios, np.maximum(ratios, lower))
        np.testing.assert_array_equal(out.direction, (ratios > 2) @ np.array([1, -1]))
        np.testing.assert_array_equal(out.accepted, ratios < lower)
        assert out.alarm == (ratios > 2).any() and out.statistic == out.ratios.max()
        directions.update(out.direction.tolist())
        ratios[(ratios > 2) | (ratios < lower)] = 0
    assert directions == {-1, 0, 1}
    _, out = test.step(state, np.full(3, np.inf), u[0])
    assert out.alarm and out.status == fdd.Status.INPUT and not out.direction.any()


def test_false_alarms_come_as_often_as_asked_on_correlated_channels():
    noise = np.array([[1.0, 0.6], [0.6, 4.0]])
    plant = walk(states=("a", "b"), inputs=("u",), outputs=("a", "b"), x0=[0, 0], P0=0, Q=0, R=noise, dt=0.5)
    y = np.random.default_rng(0).multivariate_normal([0, 0], noise, 100_000)
    out = fdd.run(fdd.SPRT(fdd.EKF(plant), false_alarm_time=100.0), y, save=("alarm",))
    gaps = 0.5 * np.diff(np.flatnonzero(out.alarm))
    assert abs(gaps.mean() - 100) < 4 * stats.sem(gaps)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fdd.SPRT(walk()), "wraps a filter"),
        (lambda: fdd.SPRT(ONE, direction=2), "Choose from: both, up, down"),
        (lambda: fdd.SPRT(ONE, outputs="x"), "Unknown output"),
        (lambda: fdd.SPRT(ONE, outputs=()), "at least one"),
        (lambda: fdd.SPRT(ONE, alpha=0.01, false_alarm_time=10), "not both"),
        (lambda: fdd.SPRT(ONE, alpha=0.6, beta=0.5), "below 1"),
        (lambda: fdd.SPRT(ONE, beta=0), "between 0 and 1"),
        (lambda: fdd.FeedbackSPRT(ONE, shift=-1), "must be positive"),
        (lambda: fdd.FeedbackSPRT(ONE, beta=0.1), "both, or neither"),
        (lambda: fdd.FeedbackSPRT(ONE, shift=8, false_alarm_time=10), "Lower the shift"),
        (lambda: fdd.FeedbackSPRT(ONE, shift=1e-3), "as small as"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fdd.InputError, match=message):
        call()


def test_a_rule_that_has_no_time_to_work_on_is_warned_of():
    with pytest.warns(UserWarning, match="is not used here"):
        assert fdd.FeedbackSPRT(ONE, rule="paper", threshold=3.0).threshold == 3
