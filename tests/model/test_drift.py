import warnings

import jax
import numpy as np
import pytest
from support import assert_close, walk

import jaxfdd as fdd

advance = jax.jit(fdd.Plant.advance)


def fill(x, u, p, t):
    return p["gain"] * u


def tank(**changes):
    faults = fdd.ActuatorFault("u", size=2.0, rate=0.5), fdd.SensorFault("y", size=3.0)
    return walk(**{"transition": None, "derivative": fill, "params": {"gain": 1.0}, "faults": faults, **changes})


@pytest.mark.parametrize("append", [fdd.augment, fdd.augment_drift])
def test_an_estimate_stays_within_its_faults_bounds(append):
    plant = walk(transition=lambda x, u, p, t: 0 * x, P0=0.0, Q=0.0, faults=fdd.SensorFault("y", 10.0, bounds=(-2, 0)))
    found = fdd.run(fdd.EKF(append(plant)), np.r_[np.full(6, 5.0), np.full(6, -50.0)])
    assert found.mean[[5, -1], 1].tolist() == [0, -2]


def test_bounds_that_a_known_onset_cannot_keep_are_warned_of():
    with pytest.warns(UserWarning, match="not held within the fault's bounds"):
        wide = fdd.augment_drift(walk(), fdd.SensorFault("y", 1.0, bounds=(-2, 0)), onset=3.0)
    assert not wide.bounds  # Its level alone may lie anywhere.


def test_a_time_constant_that_a_drift_does_not_follow_is_warned_of():
    timed = fdd.SensorFault("y", 1.0, time_constant=5.0)
    with pytest.warns(UserWarning, match="time_constant of sensor:y"):
        fdd.augment_drift(walk(), timed)
    with warnings.catch_warnings(action="error"):
        assert fdd.augment_drift(walk(), timed, variance=0.3).Q[1, 1] == 0.3


def test_default_and_given_variances():
    wide = fdd.augment_drift(tank(dt=0.5), rate_variance={"sensor:y": 7.0})
    assert wide.states == ("x", "actuator:u", "sensor:y", "actuator:u:rate", "sensor:y:rate")
    assert_close(np.diag(wide.P0), [1, 4, 9, 0.25, (3 / 50) ** 2])
    assert_close(np.diag(wide.Q), [1, 4e-4, 9e-4, 0.25e-4, 7])


def test_both_forms_integrate_the_ramp():
    x, u = np.array([1.0, 2.0, 5.0, 0.4, 0.1]), np.zeros(1)
    assert_close(advance(fdd.augment_drift(tank()), x, u, 7.0), [1 + 2 + 0.4 / 2, 2.4, 5.1, 0.4, 0.1])
    known = fdd.augment_drift(tank(), onset=4.0)
    assert_close(advance(known, x, u, 7.0), [1 + 2 + 0.4 * 3.5, *x[1:]])
    assert_close(advance(known.replace(params={"drift_onset": 8.0}), x, u, 7.0), [1 + 2 - 0.4 * 0.5, *x[1:]])
    assert_close(jax.jit(fdd.Plant.observe)(known, x, u, 7.0), [1 + 5 + 0.1 * 3])


def test_discretise_keeps_parameters_and_bounds_and_shares_code():
    def spill(x, u, p, t):
        return p["gain"] * x

    plant = tank(derivative=spill, bounds={"x": (None, 1.0)})
    assert fdd.discretise(plant).transition == fdd.discretise(plant.replace(Q=2.0)).transition
    stepped = fdd.discretise(plant).replace(params={"gain": 3.0})
    assert_close(advance(stepped, np.ones(1), np.zeros(1), 0.0), [4.0])


def test_a_known_onset_needs_no_other_parameter():
    known = fdd.augment_drift(walk(), fdd.StateFault("x", 1.0), onset=2.0)
    assert_close(advance(known, np.array([1.0, 0.5, 0.1]), np.zeros(1), 5.0), [1 + 0.5 + 0.1 * 3, 0.5, 0.1])


def test_refusals():
    with pytest.raises(fdd.InputError, match="no fault to append"):
        fdd.augment_drift(walk())
    with pytest.raises(fdd.InputError, match="Unknown fault in rate_variance"):
        fdd.augment_drift(tank(), rate_variance={"y": 1.0})
    with pytest.raises(fdd.InputError, match="in one call"):
        fdd.augment_drift(fdd.augment_drift(tank(), "sensor:y", onset=1.0), onset=2.0)
