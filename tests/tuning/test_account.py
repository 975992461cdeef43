"""What a plant engineer reads of a tuning."""

import math

import numpy as np
from two_tanks import plant as tanks

import jaxfdd as fdd
from jaxfdd.campaigns.sensitivity import Measured, Sensitivity
from jaxfdd.running.checked_logs import checked_logs
from jaxfdd.tuning import wording
from jaxfdd.tuning.consistency import Consistency
from jaxfdd.tuning.levels import Peak

PLANT = tanks.replace(
    time_unit="min", units={"upper": "m"}, faults=[fdd.SensorFault("upper", 0.08, description="the float sticks")]
)
MISSED = {"sensor:upper": Sensitivity(0.08, 0.25, 0.25, None, 0.16123, 12.0, 0.64)}


def test_figures_end_where_their_errors_begin():
    estimates = {"R[upper]": 0.00241357, "gain": 1234.5678, "Q[upper]": 3.21e-9, "valve": 0.987654}
    errors = {"R[upper]": 0.000123, "gain": 0.0456, "Q[upper]": 4e-6, "valve": math.inf}
    tests = Consistency(1.012345, (0.88812, 1.11934), {"upper": -0.001}, {"upper": 3e-17}, False)
    result = fdd.Tuning(PLANT, (), True, estimates, errors, [], -812.345, [-20345.678], tests, [], sensitivity=MISSED)
    lines = [" ".join(line.split()) for line in str(result).splitlines()]
    assert {
        "Log-likelihood: -20346 at the start, -812 now.",
        "Size of the innovations: NIS 1.01 (expected 0.89 to 1.12).",
        "R[upper] 0.00241 0.00012",
        "gain 1234.57 0.05",
        "Q[upper] 3e-09 4e-06",
        "valve 0.99 undetermined",
        "upper 0.00 under 0.001",
        "sensor:upper (the float sticks) 0.08 m 25 % 25 % - 0.16 m 12",
    } <= set(lines)


def test_warnings_give_the_description_and_the_logs_own_date():
    dates = np.datetime64("2024-03-05T08:00:00") + np.arange(10) * np.timedelta64(1, "m")
    logs = [fdd.Log(y=np.ones((10, 2))), fdd.Log(t=dates, y=np.ones((10, 2)))]
    calendars = checked_logs(PLANT, logs, "tune").calendars
    missed, undated, dated = wording.sensitivity_warnings(Measured(MISSED, {0: 3.0, 1: 7.0}), PLANT, calendars)
    assert missed.startswith("sensor:upper (the float sticks) is missed at its declared size of 0.08 m in 75 %")
    assert "log 1 at t = 3 min." in undated and "log 2 at 2024-03-05" in dated and "08:07" in dated
    [peak] = wording.peak_warnings(Peak(1234.5, 4.0, "sensor:upper", 1), PLANT, calendars)
    assert "08:04" in peak and "log 2 looks like sensor:upper (the float sticks), with a score of 1200." in peak
