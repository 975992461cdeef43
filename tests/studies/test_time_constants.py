import numpy as np
import pytest
from support import assert_close, walk

import jaxfdd as fdd
from jaxfdd.studies.descent import Point, descend

FAULT, RUNS, AT = "actuator:u", 16, 60
PLANT = walk(Q=1e-6, R=0.1, u0=[0.0], faults=fdd.ActuatorFault("u", 1.0))
SCENARIO = fdd.Scenario(duration=100, onset=40, faults=fdd.Step(FAULT, 1.0), P0=0.0)


def tune(**settings):
    return fdd.tune_time_constant(PLANT, SCENARIO, **{"runs": RUNS, "steady": True, **settings})


@pytest.fixture(scope="module")
def errors():
    """The errors [runs, rows] of a Kalman filter in NumPy, for a plant whose fault has a time constant."""
    y = np.array([fdd.simulate(PLANT, SCENARIO, run=run).y[:, 0] for run in range(RUNS)])

    def of(plant, **settings):
        wide = fdd.augment(plant, steady=True, **settings)
        F, P, x, found = np.array([[1.0, 1], [0, 1]]), np.asarray(wide.P0), np.zeros((2, RUNS)), []
        for row in y.T:
            gain = P[:, :1] / (P[0, 0] + float(wide.R[0, 0]))
            x, P = x + gain * (row - x[0]), P - gain * P[0]
            found.append(x[1])
            x, P = F @ x, F @ P @ F.T + np.asarray(wide.Q)
        return np.array(found).T - (np.arange(101) >= 40)

    return of


def test_the_best_of_several_minima_is_found_from_either_side(errors):
    grid = np.array([np.mean(errors(PLANT, time_constant=beta)[:, -1] ** 2) for beta in np.geomspace(4, 40, 50)])
    assert np.sum((grid[1:-1] < grid[:-2]) & (grid[1:-1] < grid[2:])) > 1
    for start in (1, 300):
        result = tune(at=AT, start=start)
        assert result.converged
        assert result.value <= 1.1 * grid.min()
        assert_close(result.value, np.mean(errors(result.plant)[:, -1] ** 2), 1e-6)
        assert_close(result.value, min(value for _, value in result.history))


def test_the_mean_square_is_the_default_and_noise_can_be_tuned_too(errors):
    result = tune(fit=("Q", "R"))
    assert_close(result.value, np.mean(errors(result.plant)[:, 40:] ** 2), 1e-6)
    assert result.value <= 1.001 * min(np.mean(errors(PLANT, time_constant=b)[:, 40:] ** 2) for b in (1.2, 1.5, 2, 3))
    assert result.plant.Q[0, 0] != PLANT.Q[0, 0]


def _noise_before_onset(error, age):
    return (error**2).mean(where=age < 0)


def test_an_objective_of_ones_own_and_a_search_cut_short(errors):
    result = tune(objective=_noise_before_onset, start=2, evaluations=2)
    assert not result.converged
    assert_close([betas[FAULT] for betas, _ in result.history], [2, 2 * np.e])
    assert_close(result.value, np.mean(errors(result.plant)[:, :40] ** 2), 1e-6)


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
        ({"at": 5, "objective": _noise_before_onset}, "not both"),
        ({"objective": lambda error, age: error}, "returns one number"),
        ({"fit": "outlet"}, "covariance to fit"),
        ({"start": {"sensor:y": 3}}, "fault in start"),
        ({"cases": [fdd.Step("sensor:y", 1.0)]}, "No case injects actuator:u"),
        ({"filter": fdd.EKF(PLANT)}, "kind of filter"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(fdd.InputError, match=message):
        tune(**settings)
