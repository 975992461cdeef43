"""What a time constant promises. The variances for the three tanks are checked in test_faults.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from support import assert_close, walk

import jaxfdd as fdd

COVERED = 1 - np.exp(-1)


def _lags(x, u, p, t):
    """Two lags in a row, at rest at (2, 2) × units for an input of 1."""
    a, b = x / p["units"]
    return x + jnp.array([0.1 * (p["gain"] * u[0] - a), 0.05 * (a - b)]) * p["units"]


def _second(x, u, p, t):
    return x[1:]


def lags(units=(1.0, 1.0), Q=1e-6, R=1e-3, P0=1.0):
    units = np.array(units)
    return fdd.Plant(
        states=("a", "b"),
        inputs=("u",),
        outputs=("y",),
        params={"gain": 2.0, "units": units},
        transition=_lags,
        measure=_second,
        dt=0.5,
        x0=2 * units,
        u0=[1.0],
        P0=P0 * units**2,
        Q=Q * units**2,
        R=R * units[1] ** 2,
    )


def covered(wide, push, bias, rows):
    """The share of a unit step that a steady filter of `lags`, built with SciPy, has found after `rows` rows."""
    F, H = np.array([[0.9, 0, push[0]], [0.05, 0.95, push[1]], [0, 0, 1]]), np.array([[0, 1, bias]])
    P = solve_discrete_are(F.T, H.T, np.asarray(wide.Q), np.asarray(wide.R))
    gain = P @ H.T / (H @ P @ H.T + np.asarray(wide.R))
    return 1 - np.linalg.matrix_power(F - gain @ H @ F, rows)[2, 2]


@pytest.mark.parametrize(
    ("fault", "push", "bias"),
    [
        (fdd.SensorFault("y", 0.1), (0, 0), 1),
        (fdd.SensorFault("y", 0.1, kind="gain"), (0, 0), 2),
        (fdd.ActuatorFault("u", 0.1), (0.2, 0), 0),
        (fdd.ParameterFault("gain", 0.1, kind="gain"), (0.2, 0), 0),
        (fdd.StateFault("b", 0.1), (0, 1), 0),
    ],
    ids=["sensor", "sensor gain", "actuator", "parameter gain", "state"],
)
def test_any_fault_covers_63_percent_in_its_time_constant(fault, push, bias):
    for noise in ({}, {"Q": 0.0}, {"Q": 1e-2, "R": 1e-8}):
        for rows in (5, 40, 400):
            wide = fdd.augment(lags(**noise), fault, time_constant=rows / 2)
            assert_close(covered(wide, push, bias, rows), COVERED, 1e-5)


def test_the_filter_itself_keeps_the_promise():
    plant = lags().replace(faults=fdd.ActuatorFault("u", 0.1))
    x, y = np.full(2, 2.0), [np.nan]  # The steady covariance already counts this row's measurement.
    for _ in range(40):
        x = x + np.array([0.1 * (2 * 1.1 - x[0]), 0.05 * (x[0] - x[1])])
        y.append(x[1])
    wide = fdd.augment(plant, time_constant=20, steady=True)
    assert_close(fdd.run(fdd.EKF(wide), y).mean[-1, 2], 0.1 * COVERED, 1e-6)


@pytest.mark.parametrize("units", [(1e-20, 1e12), (1e12, 1e-20)])
@pytest.mark.parametrize(("size", "P0"), [(1e-15, 0.0), (1e15, 1e30)])
def test_neither_units_nor_the_declared_size_nor_P0_matter(units, size, P0):
    usual = fdd.augment(lags(Q=0.0), fdd.ActuatorFault("u", 0.1), time_constant=20)
    odd = fdd.augment(lags(units, Q=0.0, P0=P0), fdd.ActuatorFault("u", size), time_constant=20)
    assert_close(odd.Q[2, 2], usual.Q[2, 2], 1e-8)
    assert_close(odd.P0[2, 2], usual.P0[2, 2], 1e-8)


@pytest.mark.slow
def test_the_papers_rule_holds_only_if_the_state_is_measured_almost_exactly():
    def variance(R, rule):
        return fdd.augment(walk(Q=0.3, R=R), fdd.ActuatorFault("u", 1.0), time_constant=200, rule=rule).Q[1, 1]

    assert_close(variance(1e6, "paper"), 0.3 / 200**2)
    assert_close(variance(1e-6, "paper"), variance(1e-6, "exact"), 1e-4)
    assert variance(1e6, "exact") > 100 * variance(1e6, "paper")


@pytest.mark.parametrize(
    ("plant", "fault", "settings", "message"),
    [
        (lags(), fdd.SensorFault("y", 1.0), {"time_constant": 9, "rule": "paper"}, "undefined for sensor:y"),
        (walk(Q=0.0), fdd.ActuatorFault("u", 1.0), {"time_constant": 9, "rule": "paper"}, "positive Q"),
        (walk(), fdd.ActuatorFault("u", 1.0), {"rule": "papers"}, "Did you mean 'paper'"),
        (walk(), fdd.SensorFault("y", 1.0), {"steady": True}, "grows for ever"),
    ],
)
def test_what_has_no_answer_is_refused(plant, fault, settings, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.augment(plant, fault, **settings)


# The values below come from a separate NumPy implementation of the study by El Sayed et al. (2021).
def test_derivatives_of_the_variance():
    def log_variance(logs):
        Q, R, beta = jnp.exp(logs) * np.array([1e-9, 1e-4, 30])
        return jnp.log(
            fdd.augment(fdd.plants.three_tank().replace(Q=Q, R=R), "actuator:q1", time_constant=beta).Q[3, 3]
        )

    slopes = jax.jit(jax.grad(log_variance))(np.zeros(3))
    # Scaling Q and R together scales the variance, so their two slopes add up to one.
    assert_close(slopes[:2], [1 - 0.88890064, 0.88890064], 1e-7)
    assert round(float(slopes[2]), 1) == -3.7


@pytest.mark.slow
def test_the_steady_covariance_and_the_joint_variances_of_the_three_tanks():
    plant = fdd.plants.three_tank()
    steady = fdd.augment(plant, "actuator:q1", time_constant=10, steady=True).P0
    np.testing.assert_allclose(np.diag(steady), [2.361776e-6, 1.757325e-7, 1.891476e-7, 1.822189e-11], rtol=1e-5)
    joint = fdd.augment(plant, plant.fault_names[:3], time_constant=30).Q
    np.testing.assert_allclose(np.diag(joint)[3:], [1.583208e-9, 1.458292e-9, 1.476490e-9], rtol=1e-5)


def test_estimates_in_the_closed_loop_of_the_three_tanks():
    fault, size = "actuator:q1", 1.75e-5
    levels, estimates = (0.403244771, 0.200007164, 0.300281056), (1.1062880e-5, 1.8062413e-5, 1.7499031e-5)
    plant, scenario = fdd.plants.three_tank(), fdd.plants.three_tank_scenario()
    log = fdd.simulate(plant, scenario.replace(duration=500, R=0.0, faults=fdd.Step(fault, size)))
    found = fdd.run(fdd.CKF(fdd.augment(plant, fault, time_constant=10, steady=True)), log.y, log.u, save=("mean",))
    np.testing.assert_allclose(log.u[2600], [1.5748573e-5, 3.1808056e-5], rtol=1e-5)
    np.testing.assert_allclose(log.x[2600], levels, rtol=1e-5)
    np.testing.assert_allclose(np.asarray(found.mean)[[2600, 2800, 5000], 3], estimates, rtol=1e-5)
