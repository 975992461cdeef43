import numpy as np
import pytest
from scipy import stats
from support import walk

import jaxfdd as fdd
from jaxfdd.campaigns.calibration import threshold_for

SCENARIO = fdd.Scenario(duration=99)


def detector():
    """The state is known exactly, so the innovations are the measurement noise."""
    return fdd.ChiSquare(fdd.EKF(walk(P0=0.0, Q=0.0, u0=[0.0])))


@pytest.mark.parametrize(("rows", "variance", "runs"), [(20, 1.0, None), (1000, 2.0, 10_000)])
def test_threshold_allows_for_more_noise_than_the_model_has(rows, variance, runs):
    tuned = fdd.calibrate(detector(), SCENARIO.replace(R=variance), false_alarm_time=rows, runs=runs)
    limit = stats.chi2.isf(np.exp(-tuned.threshold), 1)
    # Either holds 400 alarms or more, which give a standard error of 5 % at most.
    assert type(tuned) is fdd.ChiSquare and 1 / stats.chi2.sf(limit / variance, 1) == pytest.approx(rows, rel=0.15)


def test_appended_faults_stay_zero_in_the_simulation():
    plant = fdd.augment(walk(u0=[0.0]), fdd.ActuatorFault("u", 1.0), variance=100.0)
    # The filter expects far more movement than a healthy plant has, so theory's threshold, ln 20, is far too high.
    assert fdd.calibrate(fdd.ChiSquare(fdd.EKF(plant)), SCENARIO, false_alarm_time=20).threshold < 1.5


@pytest.mark.parametrize("quiet", [10, 100, 1000])
def test_inversion_on_exponential_statistics(quiet):
    checkpoints = np.arange(4, 65, 4)
    peaks = np.maximum.accumulate(np.random.default_rng(0).exponential(size=(50_000, 64)), axis=1)[:, checkpoints - 1]
    assert np.exp(threshold_for(peaks, checkpoints, quiet)) == pytest.approx(quiet, rel=0.06)


def test_a_failed_run_is_never_counted_as_quiet():
    with pytest.raises(fdd.RunError, match="healthy runs broke down"):
        fdd.calibrate(detector(), SCENARIO.replace(inputs={"u": 1e308}), false_alarm_time=20)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"false_alarm_time": 1000, "runs": 50}, "at least 211 runs"),
        ({"false_alarm_time": 1e6}, "give runs="),
        ({"false_alarm_time": 1e12}, "too few false alarms"),
        ({"false_alarm_time": 1000, "runs": 0.5}, "whole number"),
        ({"false_alarm_time": -1}, "must be positive"),
    ],
)
def test_what_cannot_be_measured_is_refused(arguments, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.calibrate(detector(), SCENARIO, **arguments)


def test_a_filter_has_no_threshold():
    with pytest.raises(fdd.InputError, match="block with a threshold"):
        fdd.calibrate(fdd.EKF(walk()), false_alarm_time=10)
