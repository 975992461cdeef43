import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfdd as fdd
from jaxfdd.numerics.roots import find_root

FILTERS = [fdd.EKF, fdd.UKF, fdd.CKF]


# Two dynamic states, two algebraic ones and two constant parameters.
def dynamics(z, xp=jnp):
    return xp.array([0.9 * z[0] + 0.1 * xp.sin(z[2]) + 0.05 * z[4], 0.8 * z[1] + 0.1 * z[0] * z[3]])


def statics(z, u, xp=jnp):
    return xp.array([z[2] + 0.2 * z[2] ** 3 - z[0] * z[4] - u, xp.exp(0.3 * z[3]) + 0.5 * z[2] - z[1] - 2 * z[5]])


def outputs(z, xp=jnp):
    return xp.array([z[0] + z[2] ** 2, z[3]])


def slopes(function, z):
    return np.transpose([function(z + 1e-20j * direction).imag * 1e20 for direction in np.eye(len(z))])


def test_the_ekf_is_the_modified_ekf_of_fathi_korbicz_and_ramirez():
    Q, R, random = np.diag([1e-3, 2e-3, 3e-3, 1e-3, 1e-4, 2e-4]), 0.01 * np.eye(2), np.random.default_rng(0)
    z, P = np.array([1.0, 0.5, 0.9, 1.5, 1.0, 1.0]), 0.05 * np.eye(6)
    y, u = outputs(z, np) + random.normal(0, 0.1, (12, 2)), random.normal(0, 0.1, 12)
    plant = fdd.Plant(
        states=("d1", "d2", "s1", "s2", "a", "b"),
        algebraic=("s1", "s2"),
        inputs="u",
        outputs=("y1", "y2"),
        transition=lambda x, u, p, t: jnp.concatenate([dynamics(x), x[4:]]),
        constraint=lambda x, u, p, t: statics(x, u[0]),
        measure=lambda x, u, p, t: outputs(x),
        **{"dt": 1, "x0": z, "P0": P, "Q": Q, "R": R},
    )
    out = fdd.run(fdd.EKF(plant), y, u)
    for k in range(12):
        if k:
            F, ahead = slopes(lambda z: dynamics(z, np), z), np.r_[dynamics(z, np), z[2:]]
            z = ahead.copy()
            z[2:4] = optimize.root(
                lambda s, a=ahead, k=k: statics(np.r_[a[:2], s, a[4:]], u[k], np), z[2:4], tol=1e-13
            ).x
            S = slopes(lambda z, k=k: statics(z, u[k], np), z)
            M, theta = -np.linalg.inv(S[:, 2:4]), np.eye(6)[4:]
            A = np.vstack([F, M @ (S[:, :2] @ F + S[:, 4:] @ theta), theta])  # Their eq. 29.
            G = np.vstack([np.eye(6)[:2], np.hstack([M @ S[:, :2], M, M @ S[:, 4:]]), theta])  # Eq. 30.
            P = A @ P @ A.T + G @ Q @ G.T
        H = slopes(lambda z: outputs(z, np), z)
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        z, P = z + K @ (y[k] - outputs(z, np)), P - K @ H @ P
        np.testing.assert_allclose(out.mean[k], z, rtol=1e-9)
        np.testing.assert_allclose(out.cov[k], P, rtol=1e-8, atol=1e-13)


def outflow(level, p):
    return p["valve"] * jnp.sqrt(level)


COMMON = {
    "inputs": "pump",
    "outputs": ("flow",),
    "params": {"valve": 0.5},
    "dt": 1.0,
    "R": 1e-4,
    "integrator": fdd.Euler(2),
}
BY_HAND = fdd.Plant(
    states="level",
    derivative=lambda x, u, p, t: u - outflow(x, p),
    measure=lambda x, u, p, t: outflow(x, p),
    **{"x0": 1.0, "P0": 1e-3, "Q": 1e-4, **COMMON},
)
IMPLICIT = fdd.Plant(
    states=("flow", "level"),
    algebraic="flow",
    derivative=lambda x, u, p, t: u - x[0],
    constraint=lambda x, u, p, t: (x[0] / p["valve"]) ** 2 - x[1],
    measure=lambda x, u, p, t: x[0],
    faults=[fdd.ParameterFault("valve", 0.1), fdd.ActuatorFault("pump", 0.1)],
    **{"x0": (3.0, 1.0), "P0": (0, 1e-3), "Q": (0, 1e-4), "u0": 0.5, **COMMON},
)
SCENARIO = fdd.Scenario(duration=60, inputs={"pump": {0: 0.5, 10: 0.7}}, P0=0, Q=0)


@pytest.fixture(scope="module")
def log():
    return fdd.simulate(BY_HAND, SCENARIO)


@pytest.mark.slow
def test_the_ekf_and_its_gradient_equal_those_of_the_plant_solved_by_hand(log):
    @jax.grad
    def slope(valve, plant):
        out = fdd.run(fdd.EKF(plant.replace(params={"valve": valve})), log.y, log.u)
        return out.log_likelihood.sum()

    implicit, explicit = (fdd.run(fdd.EKF(plant), log.y, log.u) for plant in (IMPLICIT, BY_HAND))
    np.testing.assert_allclose(implicit.mean[:, 1], explicit.mean[:, 0], rtol=1e-9)
    np.testing.assert_allclose(implicit.log_likelihood, explicit.log_likelihood, rtol=1e-8)
    assert float(slope(0.52, IMPLICIT)) == pytest.approx(float(slope(0.52, BY_HAND)), rel=1e-7)


def test_a_simulation_equals_that_of_the_plant_solved_by_hand():
    scenario = SCENARIO.replace(R=0, faults=fdd.Step("parameter:valve", 0.1, onset=30))
    np.testing.assert_allclose(fdd.simulate(IMPLICIT, scenario).y, fdd.simulate(BY_HAND, scenario).y, rtol=1e-11)


@pytest.mark.slow
def test_the_monitor_names_a_fault_that_acts_through_the_constraint():
    log = fdd.simulate(IMPLICIT, SCENARIO.replace(faults=fdd.Step("parameter:valve", 0.1, onset=30)))
    [event] = fdd.diagnose(IMPLICIT, log).events
    assert (event.fault, event.onset_time) == ("parameter:valve", 30)
    assert abs(event.size - 0.1) < 3 * event.size_std


STATIC = fdd.Plant(
    states="x",
    algebraic="x",
    inputs=("u", "bend"),
    outputs="y",
    constraint=lambda x, u, p, t: u[1] * x**2 + 2 * x - u[0],
    measure=lambda x, u, p, t: x,
    **{"dt": 1, "x0": 1, "P0": 0, "Q": 4, "R": 1},
)


@pytest.mark.parametrize("kind", FILTERS)
def test_a_plant_without_dynamics_and_one_without_a_root(kind):
    # 2 x = u - w with w of variance 4: at every row x has mean u / 2 and variance 1, whatever the gap.
    u = [[2, 0], [6, 0], [-50, 1], [2, 0]]
    out = fdd.run(kind(STATIC), [3, 1, 0, 0], u, [0, 0.5, 1, 2])
    np.testing.assert_allclose(out.mean[:2, 0], [2, 2])
    np.testing.assert_allclose(out.cov[:2, 0, 0], 0.5)
    assert out.status.tolist() == [0, 0, fdd.Status.ROOT, fdd.Status.ROOT]


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_a_root_is_found_where_plain_newton_diverges(scale):
    root = find_root(lambda x: jnp.arctan(x / scale - 1) / scale, jnp.array([12.0 * scale]), jnp.zeros(1))
    assert float(root[0]) == pytest.approx(scale, rel=1e-12)


def test_a_constraint_needs_its_states():
    with pytest.raises(fdd.InputError, match="go together"):
        BY_HAND.replace(constraint=BY_HAND.measure)
    with pytest.raises(fdd.InputError, match="derivative must return 1 value"):
        IMPLICIT.replace(derivative=lambda x, u, p, t: x)
