import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROWS, assert_close, central_difference, every_filter, linear_plant, pendulum, random_log, walk

import jaxfdd as fdd


def conditioned(x0, P0, steps, C, R, y):
    """Every state given every measurement, from their joint Gaussian. `steps` has (A, offset, Q) for each gap."""
    size, means, cov = len(x0), [np.asarray(x0)], np.asarray(P0)
    for A, offset, Q in steps:
        means.append(A @ means[-1] + offset)
        cross = A @ cov[-size:]
        cov = np.block([[cov, cross.T], [cross, cross[:, -size:] @ A.T + Q]])
    seen, mean = ~np.isnan(y.ravel()), np.concatenate(means)
    H, noise = np.kron(np.eye(len(y)), C)[seen], np.kron(np.eye(len(y)), R)[np.ix_(seen, seen)]
    gain = np.linalg.solve(H @ cov @ H.T + noise, H @ cov).T
    mean, cov = mean + gain @ (y.ravel()[seen] - H @ mean), cov - gain @ H @ cov
    return mean.reshape(-1, size), np.einsum("kikj->kij", cov.reshape(len(y), size, len(y), size))


def exact(plant, y, u, **matrices):
    A, B, C, D = (np.asarray({**plant.params, **matrices}[name]) for name in "ABCD")
    return conditioned(plant.x0, plant.P0, [(A, B @ held, plant.Q) for held in u[:-1]], C, plant.R, y - u @ D.T)


def gappy_log(plant):
    y, u = random_log(plant)
    y[0, 1] = y[4] = y[7, :2] = y[-1] = np.nan
    return y, u


def assert_smoothed(found, expected, tolerance=1e-9):
    assert not found.status.any()
    assert_close(found.mean, expected[0], tolerance)
    assert_close(found.cov, expected[1], tolerance)


@every_filter
@pytest.mark.parametrize(
    "changes",
    [{}, {"P0": 0.0}, {"P0": 0.0, "Q": 0.0}, {"P0": np.ones((3, 3)), "Q": [0, 0, 0.1]}],
    ids=["dense", "known start", "known throughout", "singular"],
)
def test_a_linear_plant_with_gaps_is_smoothed_exactly(kind, changes):
    plant = linear_plant().replace(**changes)
    y, u = gappy_log(plant)
    assert_smoothed(fdd.smooth(kind(plant), y, u), exact(plant, y, u))


@every_filter
def test_modes_that_die_out_without_noise_do_not_amplify_rounding(kind):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    plant = linear_plant().replace(Q=0.0, params={"A": turn @ np.diag([1, 0.5, 0.05]) @ turn.T})
    y, u = gappy_log(plant)
    assert_smoothed(fdd.smooth(kind(plant), y, u), exact(plant, y, u), 1e-6)


@every_filter
def test_units_do_not_matter(kind):
    plant, scale = linear_plant(), np.array([1e-8, 1, 1e8])
    (y, u), p, outer = gappy_log(plant), plant.params, np.outer(scale, scale)
    matrices = {"A": p["A"] * np.outer(scale, 1 / scale), "B": p["B"] * scale[:, None], "C": p["C"] / scale[None, :]}
    scaled = plant.replace(params=matrices, x0=plant.x0 * scale, P0=plant.P0 * outer, Q=plant.Q * outer)
    found = jax.device_get(fdd.smooth(kind(scaled), y, u))
    assert_smoothed(found._replace(mean=found.mean / scale, cov=found.cov / outer), exact(plant, y, u))


@every_filter
def test_an_input_first_moves_the_next_row(kind):
    plant = linear_plant().replace(x0=np.zeros(3), params={"A": np.eye(3), "B": np.ones((3, 2)), "C": np.eye(3)})
    u = np.outer(np.arange(ROWS) >= 5, [1.0, 0])
    x = np.outer(np.maximum(np.arange(ROWS) - 5, 0), np.ones(3))
    assert_close(fdd.smooth(kind(plant), x + u @ np.asarray(plant.params["D"]).T, u).mean, x)


def test_uneven_rows_scale_the_noise():
    (y, u), gaps = random_log(walk()), np.resize([0.3, 1, 47.5], ROWS - 1)
    steps = [(np.eye(1), gap * held, gap * np.eye(1)) for gap, held in zip(gaps, u, strict=False)]
    found = fdd.smooth(fdd.CKF(walk()), y, u, np.cumsum([0, *gaps]))
    assert_smoothed(found, conditioned([0.0], np.eye(1), steps, np.eye(1), np.eye(1), y))


def test_appended_faults_are_smoothed_too():
    wide = fdd.augment(walk(), fdd.ActuatorFault("u", 2.0), variance=0.1)
    y, u = random_log(wide)
    expected = exact(wide, y, u, A=[[1, 1], [0, 1]], B=[[1], [0]], C=[[1, 0]], D=[[0]])
    assert_smoothed(fdd.smooth(fdd.UKF(wide), y, u), expected)


def test_a_nonlinear_plant_follows_the_textbook_cubature_smoother():
    plant = pendulum()
    y, u = random_log(plant)
    filtered = jax.device_get(fdd.run(fdd.CKF(plant), y, u))
    means, covs = [filtered.mean[-1]], [filtered.cov[-1]]
    for k in reversed(range(ROWS - 1)):
        mean, cov = filtered.mean[k], filtered.cov[k]
        offsets = np.kron([1, -1], np.linalg.cholesky(2 * cov))
        points = mean[:, None] + offsets
        moved = points + 0.1 * np.array([points[1], -2 * np.sin(points[0]) - 0.3 * points[1] + u[k, 0] + 0.02 * k])
        prior = np.cov(moved, bias=True) + np.asarray(plant.Q)
        gain = offsets @ moved.T / 4 @ np.linalg.inv(prior)
        means.insert(0, mean + gain @ (means[0] - moved.mean(axis=1)))
        covs.insert(0, cov + gain @ (covs[0] - prior) @ gain.T)
    assert_smoothed(fdd.smooth(fdd.CKF(plant), y, u), (means, covs))


def test_rows_before_a_failure_are_smoothed_with_the_sound_ones():
    plant = linear_plant()
    y, u = random_log(plant)
    y[8, 0] = np.inf
    found = jax.device_get(fdd.smooth(fdd.EKF(plant), y, u))
    assert found.status.tolist() == [0] * 8 + [fdd.Status.INPUT] * 4
    assert np.isnan(found.mean[8:]).all()
    assert_smoothed(jax.tree.map(lambda part: part[:8], found), exact(plant, y[:8], u[:8]))


def test_gradients_pass_through_gaps_and_a_known_start():
    y, u = random_log(walk())
    y[3] = np.nan

    def summary(noise):
        found = fdd.smooth(fdd.CKF(walk(P0=0.0, Q=noise[0], R=noise[1])), y, u)
        return jnp.sum(found.mean**2) + jnp.sum(found.cov)

    both, at = jax.jit(jax.value_and_grad(summary)), np.array([0.5, 2.0])
    assert_close(both(at)[1], central_difference(lambda noise: both(noise)[0], at), 1e-7)


def test_only_a_filter_can_smooth():
    with pytest.raises(fdd.InputError, match="needs an EKF"):
        fdd.smooth(walk(), [1.0])
