"""Angles that wrap, and states on a constraint."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, every_filter, walk

import jaxfdd as fdd


def wrap(angle, period=2 * np.pi):
    return (angle + period / 2) % period - period / 2


def turned(x, u, p, t):
    return wrap(x + u)


def heading(x, u, p, t):
    return wrap(x)


RANDOM = np.random.default_rng(0)
U = np.r_[np.full(20, 0.5), np.zeros(20)][:, None]
# It turns more than once, and comes to rest at the seam.
X0 = 3 * np.pi - 10
Y = X0 + np.r_[0, np.cumsum(U[:-1])][:, None] + 0.1 * RANDOM.normal(size=(40, 1))
PLAIN = walk(x0=[X0], P0=0.04, Q=0.01, R=0.01, faults=fdd.SensorFault("y", 1.0))
WRAPPING = PLAIN.replace(angles=("x", "y"), transition=turned, measure=heading)


@every_filter
def test_a_filter_on_wrapped_angles_is_that_on_unwrapped_ones(kind):
    expected, out = fdd.run(fdd.EKF(PLAIN), Y, U), fdd.run(kind(WRAPPING), Y % (2 * np.pi), U)
    assert_close(out.mean, wrap(expected.mean))
    assert_close(out.cov, expected.cov)
    assert_close(out.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize(
    "block", [fdd.IMM, lambda plant: fdd.Observer(plant, 0.5), lambda plant: fdd.StrongTracking(fdd.EKF(plant))]
)
def test_so_are_other_blocks(block):
    assert_close(fdd.run(block(WRAPPING), wrap(Y), U).mean, wrap(fdd.run(block(PLAIN), Y, U).mean))


def test_so_is_the_smoother_in_degrees():
    degrees, scale = walk(x0=[X0], P0=0.04, Q=0.01, R=0.01, angles={"x": 360, "y": 360}), 50
    expected = fdd.smooth(fdd.EKF(degrees.replace(angles=())), scale * Y, scale * U).mean
    assert_close(fdd.smooth(fdd.EKF(degrees), scale * Y % 360, scale * U).mean, wrap(expected, 360))


def test_local_filters_on_either_side_of_the_seam_are_fused_there():
    plant = PLAIN.replace(outputs=("y", "z"), measure=lambda x, u, p, t: jnp.tile(x, 2), R=0.01)
    y, groups = Y + 0.1 * RANDOM.normal(size=(40, 2)), {"y": "y", "z": "z"}
    out, expected = (
        fdd.run(fdd.CovarianceIntersection(fdd.EKF(own), groups), readings, U).mean
        for own, readings in ((plant.replace(angles=("x", "y", "z")), wrap(y)), (plant, y))
    )
    assert_close(out, wrap(expected))


def test_a_simulation_wraps_and_a_forecast_goes_through_the_seam():
    scenario = fdd.Scenario(duration=30, inputs={"u": 0.5})
    log, expected = fdd.simulate(WRAPPING, scenario), fdd.simulate(PLAIN, scenario)
    assert_close(np.c_[log.x, log.y], wrap(np.c_[expected.x, expected.y]))
    ahead = fdd.forecast(WRAPPING, ([3.0], 0.01), horizon=10, u=[0.5])
    np.testing.assert_allclose(ahead.mean[:, 0], 3 + 0.5 * ahead.t, atol=0.05)


def spin(q, u, p, t):
    return jnp.array([-q[1], q[0]])


def direction(q, u, p, t):
    return q / jnp.linalg.norm(q)


@every_filter
def test_a_projected_state_stays_on_its_constraint(kind):
    names = {"states": ("c", "s"), "outputs": ("C", "S"), "derivative": spin, "measure": direction}
    plant = fdd.Plant(**names, project=direction, integrator="euler", dt=0.1, x0=[1, 0], P0=0.01, Q=1e-4, R=1e-3)
    log = fdd.simulate(plant, fdd.Scenario(duration=10))
    out, smoothed = fdd.run(kind(plant), log.y), fdd.smooth(kind(plant), log.y)
    for states in (log.x, out.mean, smoothed.mean):
        assert_close(np.linalg.norm(states, axis=1), 1.0)
    assert np.std(smoothed.mean - log.x) < np.std(out.mean - log.x) < np.std(log.y - log.x) / 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"angles": "u"}, "state or output in angles"),
        ({"angles": {"x": 0}}, "period of x"),
        ({"angles": "x", "bounds": {"x": (-1, 1)}}, "no ends"),
        ({"project": lambda x: x}, r"project\(x, u, p, t\)"),
    ],
)
def test_bad_declarations_are_refused(changes, message):
    with pytest.raises(fdd.InputError, match=message):
        walk(**changes)
