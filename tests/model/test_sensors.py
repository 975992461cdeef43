"""Sensors that saturate, round or report their accuracy, and faults that are no bias, in simulations and filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_close, central_difference, every_filter, textbook_filter, walk

import jaxfdd as fdd

COARSE = walk(P0=4.0, R=0.25, resolution={"y": 2.0}, saturation={"y": (-4, 2)})


@every_filter
@pytest.mark.parametrize(("reading", "low", "high"), [(0, -1, 1), (-2, -3, -1), (2, 1, np.inf), (-4, -np.inf, -3)])
def test_one_reading_gives_the_exact_posterior_and_likelihood(kind, reading, low, high):
    x = np.linspace(-20, 20, 40_001)
    joint = stats.norm.pdf(x, 0, 2) * (stats.norm.cdf(high, x, 0.5) - stats.norm.cdf(low, x, 0.5))
    mean = np.average(x, weights=joint)
    out = fdd.run(kind(COARSE), [reading])
    assert_close(out.mean[0, 0] + 1, mean + 1, 1e-7)
    assert_close(out.cov[0, 0, 0], np.average((x - mean) ** 2, weights=joint), 1e-7)
    assert_close(out.log_likelihood[0], np.log(joint.sum() / 1000 / (2 if high - low == 2 else 1)), 1e-7)


def test_within_its_range_a_fine_sensor_is_an_ordinary_one():
    y = np.random.default_rng(0).normal(size=12)
    y[4] = np.nan
    out, plain = (
        fdd.run(fdd.EKF(walk(saturation={"y": (-9, 9)}, resolution={"y": 1e-7})), y),
        fdd.run(fdd.EKF(walk()), y),
    )
    for field in ("mean", "cov", "innovation", "log_likelihood"):
        assert_close(getattr(out, field), getattr(plain, field))


def test_a_filter_stays_honest_through_long_spells_at_a_limit():
    plant = COARSE.replace(Q=0.01, P0=0.1)
    log = fdd.simulate(plant, fdd.Scenario(duration=4000, inputs={"u": lambda t: 0.25 * jnp.cos(t / 25)}))
    assert set(log.y.ravel()) == {-4, -2, 0, 2} and np.mean(np.abs(log.y + 1) == 3) > 0.5
    out = fdd.run(fdd.EKF(plant), log.y, log.u)
    assert 0.6 < np.mean((out.mean - log.x)[:, 0] ** 2 / out.cov[:, 0, 0]) < 1.5


def test_the_likelihood_of_coarse_readings_has_a_gradient():
    @jax.jit
    def likelihood(numbers):
        plant = COARSE.replace(R=numbers[0], x0=numbers[1:])
        return fdd.run(fdd.EKF(plant), np.array([0, 2, 2, np.nan, -4, -2])).log_likelihood.sum()

    assert_close(jax.grad(likelihood)(np.array([0.3, 1.0])), central_difference(likelihood, [0.3, 1.0]), 1e-6)


def still(x, u, p, t):
    return x


@every_filter
def test_a_reported_accuracy_adds_to_R_in_its_own_row(kind):
    plant, random = walk(transition=still, accuracy={"y": "u"}), np.random.default_rng(0)
    y, sd = random.normal(size=(12, 1)), random.uniform(0, 3, (12, 1))
    y[5] = sd[5] = np.nan
    expected = textbook_filter(
        plant,
        y,
        lambda k, mean, cov: (mean, cov + 1),
        lambda k, mean, cov: (mean, cov + np.nan_to_num(sd[k]) ** 2, cov),
    )
    out = fdd.run(kind(plant), y, sd)
    assert_close(out.mean, expected.mean)
    assert_close(out.log_likelihood, expected.log_likelihood)
    y[5] = 0
    assert fdd.run(kind(plant), y, sd).status[5] == fdd.Status.INPUT


def test_a_simulated_sensor_has_its_reported_accuracy_times_any_noise_fault():
    plant = walk(transition=still, accuracy={"y": "u"}, R=9.0)
    scenario = fdd.Scenario(
        duration=8999, inputs={"u": {0: 0.0, 3000: 4.0}}, faults=fdd.Step("noise:y", 2.0, onset=6000)
    )
    log = fdd.simulate(plant, scenario)
    np.testing.assert_allclose((log.y - log.x).reshape(3, -1).std(axis=1), [3, 5, 15], rtol=0.05)


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize(
    ("injection", "position"),
    [
        (fdd.Stuck("actuator:u", onset=5, duration=3), None),
        (fdd.Stuck("stuck:u", onset=5, duration=3, at=-1.0), -1.0),
    ],
)
def test_a_stuck_actuator_holds_what_last_reached_the_plant(injection, position, delay):
    plant = walk(P0=0, Q=0, delays={"u": delay} if delay else None)
    log = fdd.simulate(plant, fdd.Scenario(duration=11, inputs={"u": lambda t: t}, faults=injection))
    commanded = np.maximum(log.t - delay, 0)
    acting = np.where((log.t >= 5) & (log.t < 8), position or commanded[4], commanded)
    assert_close(np.diff(log.x[:, 0]), acting[:-1])
    assert_close(log.faults["stuck:u"], acting - commanded)


def test_a_stuck_sensor_counts_as_the_fault_that_is_declared_for_it():
    scenario = fdd.Scenario(duration=11, faults=fdd.Stuck("sensor:y", onset=5))
    log = fdd.simulate(walk(faults=fdd.SensorFault("y", kind="stuck")), scenario)
    assert_close(log.y, fdd.simulate(walk(), scenario).y)
    assert len(set(log.y[4:, 0])) == 1 and log.faults["stuck:y"].tolist() == [0] * 5 + [1] * 7


def test_filters_and_banks_leave_out_faults_that_are_no_bias():
    plant = walk(
        faults=(
            fdd.SensorFault("y", kind="noise"),
            fdd.ActuatorFault("u", 1.0),
            fdd.ActuatorFault("u", 1, kind="stuck"),
        )
    )
    assert fdd.augment(plant).states == ("x", "actuator:u") and fdd.IMM(plant).hypotheses == ((), ("actuator:u",))
    with pytest.raises(fdd.InputError, match="only a Monitor"):
        fdd.augment(plant, "stuck:u")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: walk(resolution={"y": 0}), "resolution of y"),
        (lambda: walk(saturation={"x": (0, 1)}), "output in saturation"),
        (lambda: walk(accuracy={"y": "sd"}), "Add that column to inputs"),
        (lambda: fdd.SensorFault("y"), "needs a typical size"),
        (lambda: fdd.SensorFault("y", 0.1, kind="stuck"), "size has no meaning"),
        (lambda: fdd.ActuatorFault("u", 1, kind="noise"), "must be 'additive' or 'gain' or 'stuck'"),
        (lambda: fdd.simulate(walk(), fdd.Scenario(faults=fdd.Step("noise:y", -2))), "below -1"),
        (lambda: fdd.simulate(walk(), fdd.Scenario(faults=fdd.Ramp("stuck:u", 1))), "ramp"),
        (lambda: fdd.WeightedFusion(fdd.EKF(COARSE), {"level": "y"}), "fixed average"),
    ],
)
def test_bad_declarations_are_refused(make, message):
    with pytest.raises(fdd.InputError, match=message):
        make()
