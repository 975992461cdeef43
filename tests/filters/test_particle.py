"""The bootstrap particle filter, which is also the proof that the public interface suffices."""

import ast
import importlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats
from support import walk

import jaxfdd as fdd
from jaxfdd.filters import particle

A, B, C = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[0.0], [0.5]]), np.array([[1.0, 0.0], [0.5, 1.0]])
Q, R = np.array([[0.05, 0.02], [0.02, 0.1]]), np.array([[0.5, 0.1], [0.1, 0.4]])
PLANT = fdd.from_system(signal.dlti(A, B, C, np.zeros((2, 1)), dt=1.0), Q=Q, R=R, x0=[1.0, -1.0], P0=0.5)


def kalman(y, u):
    """The exact filter: its means, covariances, predicted covariances of the outputs, and log-likelihood."""
    x, P, rows, total = np.array([1.0, -1.0]), 0.5 * np.eye(2), [], 0.0
    for reading, command in zip(y, u, strict=True):
        S, seen = C @ P @ C.T + R, ~np.isnan(reading)
        if seen.any():
            total += stats.multivariate_normal(C[seen] @ x, S[np.ix_(seen, seen)]).logpdf(reading[seen])
            gain = P @ C[seen].T @ np.linalg.inv(S[np.ix_(seen, seen)])
            x, P = x + gain @ (reading[seen] - C[seen] @ x), P - gain @ C[seen] @ P
        rows.append((x, P, S))
        x, P = A @ x + B @ command, A @ P @ A.T + Q
    return *map(np.array, zip(*rows, strict=True)), total


def test_it_converges_on_the_exact_kalman_filter():
    log = fdd.simulate(PLANT, fdd.Scenario(duration=39, inputs={PLANT.inputs[0]: lambda t: jnp.sin(t / 3)}))
    y = log.y.copy()
    y[5, 0] = y[20:24] = np.nan
    mean, cov, S, log_likelihood = kalman(y, log.u)
    deviation, errors = np.sqrt(np.diagonal(cov, axis1=1, axis2=2)), {}
    for count in (200, 20_000):
        out = fdd.run(fdd.ParticleFilter(PLANT, particles=count), y, log.u)
        errors[count] = np.sqrt(np.mean(((out.mean - mean) / deviation) ** 2))
        # Independent draws would give 1/√count; weights and resampling cost a small factor.
        assert errors[count] < 3 / np.sqrt(count)
    assert errors[20_000] < errors[200] / 5
    np.testing.assert_allclose(out.cov, cov, atol=0.05 * cov.max())
    np.testing.assert_allclose(out.innovation_cov, S, atol=0.02 * S.max())
    assert abs(out.log_likelihood.sum() - log_likelihood) < 0.2
    assert out.dof.sum() == np.isfinite(y).sum()


def test_it_keeps_two_modes_that_a_gaussian_filter_cannot():
    plant = fdd.Plant(
        states=("x",),
        outputs=("square",),
        transition=lambda x, u, p, t: x,
        measure=lambda x, u, p, t: x**2,
        dt=1.0,
        x0=[0.3],
        P0=1.0,
        Q=0.0,
        R=0.1,
    )
    grid = np.linspace(-6, 6, 6001)
    density = stats.norm(0.3, 1).pdf(grid) * stats.norm(grid**2, 0.1**0.5).pdf(2.0)
    mean = grid @ density / density.sum()
    out = fdd.run(fdd.ParticleFilter(plant, particles=50_000), [2.0])
    assert out.mean[0, 0] == pytest.approx(mean, abs=0.05)
    assert out.cov[0, 0, 0] == pytest.approx((grid - mean) ** 2 @ density / density.sum(), rel=0.03)


def test_it_follows_an_angle_a_dead_time_and_a_coarse_sensor():
    plant = fdd.Plant(
        states=("heading",),
        inputs=("rate",),
        outputs=("compass",),
        derivative=lambda x, u, p, t: u,
        measure=lambda x, u, p, t: x,
        dt=1.0,
        x0=[3.1],
        P0=0.01,
        Q=1e-3,
        R=0.01,
        angles=("heading", "compass"),
        delays={"rate": 2.5},
        resolution={"compass": 0.2},
    )
    log = fdd.simulate(plant, fdd.Scenario(duration=30, inputs={"rate": lambda t: jnp.where(t < 10, 0.0, 0.5)}))
    out, gaussian = (fdd.run(kind(plant), log.y, log.u) for kind in (fdd.ParticleFilter, fdd.EKF))
    assert np.abs(np.angle(np.exp(1j * (out.mean - gaussian.mean)))).max() < 0.02
    np.testing.assert_allclose(out.cov, gaussian.cov, rtol=0.3)


def test_its_first_particles_obey_the_constraints_and_so_does_its_mean():
    plant = walk(
        states=("east", "north"),
        transition=lambda x, u, p, t: x,
        measure=lambda x, u, p, t: x[:1],
        project=lambda x, u, p, t: x / jnp.linalg.norm(x),
        bounds={"north": (0.0, None)},
        x0=[0.0, 0.0],
        R=0.1,
    )
    out = fdd.run(fdd.ParticleFilter(plant, particles=20_000), [0.5])
    # Half of the prior is cut off to due east or due west, and the rest is spread evenly over the half circle.
    angles = np.r_[np.linspace(0, np.pi, 2000), [0, np.pi] * 1000]
    weights = stats.norm(np.cos(angles), 0.1**0.5).pdf(0.5)
    mean = np.average([np.cos(angles), np.sin(angles)], axis=1, weights=weights)
    np.testing.assert_allclose(out.mean[0], mean / np.linalg.norm(mean), atol=0.02)
    assert out.log_likelihood[0] == pytest.approx(np.log(weights.mean()), abs=0.03)


def test_a_detector_around_it_finds_a_wild_reading_in_float32_and_recovers():
    y = np.zeros(60)
    y[10] = 1e5
    with jax.enable_x64(False):
        out = fdd.run(fdd.ChiSquare(fdd.ParticleFilter(walk(), particles=500)), y)
    assert np.flatnonzero(out.alarm).tolist() == [10] and not out.status.any()
    # The steady variance of a random walk with Q = R = 1.
    assert np.mean(out.estimate.cov[20:]) == pytest.approx((5**0.5 - 1) / 2, rel=0.05)


@pytest.mark.parametrize("settings", [{"particles": 1}, {"particles": 10.5}, {"seed": -1}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(fdd.InputError, match="must be a whole number"):
        fdd.ParticleFilter(PLANT, **settings)


def test_it_is_written_from_public_names_alone():
    nodes = list(ast.walk(ast.parse(inspect.getsource(particle))))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxfdd")]
    for node in imports:
        for name in node.names:
            assert getattr(importlib.import_module(node.module), name.name) is getattr(fdd, name.name)
    private = {node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr.startswith("_")}
    assert imports and private == {"_replace", "__init__"}
