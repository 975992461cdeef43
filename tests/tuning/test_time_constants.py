import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from support import assert_close, walk

import jaxfdd as fdd
from jaxfdd.tuning.descent import Point, descend

FAULT, RUNS, AT = "actuator:u", 16, 60
PLANT = walk(Q=1e-6, R=0.1, u0=[0.0], faults=fdd.ActuatorFault("u", 1.0))
SCENARIO = fdd.Scenario(duration=100, onset=40, faults=fdd.Step(FAULT, 1.0), P0=0.0)


def tune(**settings):
    return fdd.tune_time_constant(PLANT, SCENARIO, **{"runs": RUNS, "steady": True, **settings})


@pytest.fixture(scope="module")
def errors():
    """The errors [runs, rows] of a steady Kalman filter in NumPy, as a function of its variances."""
    y = np.array([fdd.simulate(PLANT, SCENARIO, run=run).y[:, 0] for run in range(RUNS)])

    def of(fault_variance, Q=1e-6, R=0.1):
        F, H, noise = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]]), np.diag([Q, fault_variance])
        P, x, found = solve_discrete_are(F.T, H.T, noise, R), np.zeros((2, RUNS)), []
        P = P - np.outer(P[0], P[0]) / (P[0, 0] + R)
        for row in y.T:
            gain = P[:, :1] / (P[0, 0] + R)
            x, P = x + gain * (row - x[0]), P - gain * P[0]
            found.append(x[1])
            x, P = F @ x, F @ P @ F.T + noise
        return np.array(found).T - (np.arange(101) >= 40)

    return of


def variances(result):
    wide = fdd.augment(result.plant)
    return np.asarray(wide.Q)[1, 1], np.asarray(wide.Q)[0, 0], np.asarray(wide.R)[0, 0]


@pytest.mark.slow
def test_the_best_of_several_minima_is_found_from_either_side(errors):
    grid = np.array([np.mean(errors(variance)[:, -1] ** 2) for variance in np.geomspace(1e-8, 1e-2, 200)])
    assert np.sum((grid[1:-1] < grid[:-2]) & (grid[1:-1] < grid[2:])) > 1
    for start in (1, 300):
        result = tune(at=AT, start=start)
        assert result.converged
        assert result.value <= 1.1 * grid.min()
        assert_close(result.value, np.mean(errors(*variances(result))[:, -1] ** 2), 1e-6)
        assert_close(result.value, min(value for _, value in result.history))


@pytest.mark.slow
def test_the_mean_square_is_the_default(errors):
    result = tune()
    assert_close(result.value, np.mean(errors(*variances(result))[:, 40:] ** 2), 1e-6)
    assert result.value <= 1.001 * min(np.mean(errors(q)[:, 40:] ** 2) for q in np.geomspace(1e-4, 10, 50))


def test_a_search_cut_short_says_so():
    result = tune(start=100, max_evaluations=2)
    assert not result.converged
    assert_close([betas[FAULT] for betas, _ in result.history], [100, 100 / np.e])


def _late_error(error, age):
    return abs(error).mean(where=age >= 20)


@pytest.mark.slow
def test_an_objective_of_ones_own_with_the_noise_tuned_too(errors):
    result = tune(objective=_late_error, fit=("Q", "R"))
    assert_close(result.value, np.abs(errors(*variances(result))[:, 60:]).mean(), 1e-6)
    assert result.value <= 1.01 * min(np.abs(errors(q)[:, 60:]).mean() for q in np.geomspace(1e-6, 1, 50))
    assert result.plant.Q[0, 0] != PLANT.Q[0, 0]


def test_descent_respects_a_floor_and_backs_away_from_failures():
    def bowl(theta):
        shifted = (theta - [3, -5]) * [1, 3]
        return Point(theta, np.inf if theta[0] > 3.1 else shifted @ shifted, 2 * shifted * [1, 3])

    point, converged = descend(bowl, bowl(np.array([-4.5, 0])), np.array([-np.inf, -2]), 50)
    assert converged
    assert_close(point.theta, [3, -2], 5e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"at": 61}, "a run ends 60 after"),
        ({"at": 5, "objective": _late_error}, "not both"),
        ({"objective": lambda error, age: error}, "returns one number"),
        ({"fit": "outlet"}, "covariance to fit"),
        ({"start": {"sensor:y": 3}}, "fault in start"),
        ({"cases": [fdd.Step("sensor:y", 1.0)]}, "No case injects actuator:u"),
        ({"filter": fdd.EKF(PLANT)}, "filter must be EKF"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(fdd.InputError, match=message):
        tune(**settings)
