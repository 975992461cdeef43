"""The filters against other implementations."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    ROWS,
    assert_close,
    assert_same_fields,
    every_filter,
    kalman_filter,
    linear_plant,
    pendulum,
    random_covariance,
    random_log,
    textbook_filter,
)

import jaxfdd as fdd


@every_filter
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10_000), ranks=st.tuples(*[st.integers(0, 3)] * 2), missing=st.sampled_from([0, 0.3, 0.8]))
def test_linear_plants_give_the_exact_kalman_filter(kind, seed, ranks, missing):
    rng = np.random.default_rng(seed)
    plant = linear_plant(seed).replace(P0=random_covariance(rng, 3, ranks[0]), Q=random_covariance(rng, 3, ranks[1]))
    y, u = random_log(plant, seed)
    y[rng.random(y.shape) < missing] = np.nan
    out = fdd.run(kind(plant), y, u)
    assert not out.status.any()
    assert_same_fields(out, kalman_filter(plant, y, u))


@pytest.mark.parametrize("kind", [fdd.EKF, fdd.CKF])
def test_plants_too_large_to_unroll_give_the_exact_kalman_filter(kind):
    plant = linear_plant(states=10, outputs=9).replace(P0=np.arange(10) % 3)
    y, u = random_log(plant)
    y[3, 4] = np.nan
    assert_same_fields(fdd.run(kind(plant), y, u), kalman_filter(plant, y, u))


@pytest.mark.parametrize("kind", [fdd.EKF, fdd.UKF])
def test_appended_faults_give_the_exact_filter_of_the_wider_plant(kind):
    plant = linear_plant()
    wide = fdd.augment(plant, [fdd.ActuatorFault("u1", 0.5), fdd.SensorFault("y2", 2.0)], variance=0.01)
    A, B, C, D = (np.asarray(plant.params[name]) for name in "ABCD")
    y, u = random_log(plant)
    expected = kalman_filter(
        wide,
        y,
        u,
        A=np.block([[A, B[:, 1:], np.zeros((3, 1))], [np.zeros((2, 3)), np.eye(2)]]),
        B=np.vstack([B, np.zeros((2, 2))]),
        C=np.column_stack([C, D[:, 1], [0, 0, 1]]),
    )
    assert_same_fields(fdd.run(kind(wide), y, u), expected)


def step(plant, x, u, t):
    return x + plant.dt * plant.derivative(x, u, plant.params, t)


def test_ekf_equals_dynamax():
    pytest.importorskip("dynamax", reason="install the extra 'peers'")
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    plant = pendulum()
    y, u = random_log(plant)
    model = ParamsNLGSSM(
        initial_mean=plant.x0,
        initial_covariance=plant.P0,
        dynamics_function=lambda x, given: step(plant, x, given[:1], given[2] - plant.dt),
        dynamics_covariance=plant.Q,
        emission_function=lambda x, given: plant.measure(x, given[1:2], plant.params, given[2]),
        emission_covariance=plant.R,
    )
    # Row k of dynamax's inputs drives the step into row k, so it carries the previous input too.
    inputs = np.column_stack([np.roll(u, 1, axis=0), u, plant.dt * np.arange(ROWS)])
    expected = extended_kalman_filter(model, jnp.asarray(y), inputs=jnp.asarray(inputs))
    out = fdd.run(fdd.EKF(plant), y, u)
    # dynamax adds 1e-9 to S, which is about 0.1 here.
    assert_close(out.mean, expected.filtered_means, 1e-7)
    assert_close(out.cov, expected.filtered_covariances, 1e-7)
    assert_close(np.sum(out.log_likelihood), np.ravel(expected.marginal_loglik)[-1], 1e-7)


@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1.0, 2.0, 0.0), (0.1, 2.0, 1.0), (0.7, 0.0, -0.5)])
def test_ukf_equals_filterpy(alpha, beta, kappa):
    pytest.importorskip("filterpy", reason="install the extra 'peers'")
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    plant = pendulum()
    y, u = random_log(plant)
    points = MerweScaledSigmaPoints(2, alpha, beta, kappa)
    peer = UnscentedKalmanFilter(
        dim_x=2,
        dim_z=2,
        dt=plant.dt,
        fx=lambda x, dt, k: np.asarray(step(plant, x, u[k], k * dt)),
        hx=lambda x, k: np.asarray(plant.measure(x, u[k], plant.params, k * plant.dt)),
        points=points,
    )
    peer.x, peer.P, peer.Q, peer.R = map(np.array, (plant.x0, plant.P0, plant.Q, plant.R))
    out = fdd.run(fdd.UKF(plant, alpha=alpha, beta=beta, kappa=kappa), y, u)
    for k in range(ROWS):
        if k:
            peer.predict(k=k - 1)
        else:
            # filterpy draws its points when it predicts, and the first row has no prediction.
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(y[k], k=k)
        assert_close(out.mean[k], peer.x)
        assert_close(out.cov[k], peer.P)
        assert_close(out.innovation_cov[k], peer.S)
        assert_close(out.log_likelihood[k], peer.log_likelihood)


def cubature(function, mean, cov):
    offsets = np.sqrt(len(mean)) * np.linalg.cholesky(cov).T
    offsets = np.vstack([offsets, -offsets])
    values = np.array([function(mean + offset) for offset in offsets])
    deviations = values - values.mean(axis=0)
    return values.mean(axis=0), deviations.T @ deviations / len(values), offsets.T @ deviations / len(values)


def test_ckf_equals_the_cubature_filter_of_arasaratnam_and_haykin():
    plant = pendulum()
    y, u = random_log(plant)
    y[4, 0] = y[7] = np.nan

    def predict(k, mean, cov):
        mean, cov, _ = cubature(lambda x: step(plant, x, u[k - 1], (k - 1) * plant.dt), mean, cov)
        return mean, cov + np.asarray(plant.Q)

    def observe(k, mean, cov):
        return cubature(lambda x: plant.measure(x, u[k], plant.params, k * plant.dt), mean, cov)

    expected = textbook_filter(plant, y, predict, observe)
    assert_same_fields(fdd.run(fdd.CKF(plant), y, u), expected)
    assert_same_fields(fdd.run(fdd.UKF(plant, beta=0.0), y, u), expected)
