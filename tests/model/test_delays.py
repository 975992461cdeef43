"""Dead time, against closed forms and against Kalman filters that are told everything."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_close, central_difference, every_filter, kalman_filter, linear_plant, random_log, walk

import jaxfdd as fdd


def lags(x, u, p, t):
    return (u**2 - x) / 2


def both(x, u, p, t):
    return jnp.concatenate([x, u[:1]])


def heater(**delays):
    names = {"states": ("a", "b"), "inputs": ("p", "q"), "outputs": ("A", "B", "P")}
    settings = {"dt": 0.5, "x0": [0, 0], "u0": [0, 0], "P0": 0, "Q": 0, "R": 1, "integrator": fdd.RK4(8)}
    return fdd.Plant(**names, **settings, derivative=lags, measure=both, delays=delays)


def response(t, start):
    return 4 * (1 - np.exp(-np.maximum(t - start, 0) / 2))


STEPS = fdd.Scenario(duration=12, inputs={"p": {1: 2.0}, "q": {2: 2.0}}, R=0)


@pytest.mark.parametrize(("p", "q"), [(1.5, 0.0), (1.2, 2.85), (0.1, 0.1)])
def test_a_simulated_step_arrives_between_rows_exactly_when_it_should(p, q):
    log = fdd.simulate(heater(p=p, q=q), STEPS)
    assert_close(log.y, np.c_[response(log.t, 1 + p), response(log.t, 2 + q), 2 * (log.t >= 1 + p)], 1e-7)
    assert_close(log.u[:, 0], 2.0 * (log.t >= 1))


@pytest.mark.parametrize("spacing", ["jitter", "gaps", "dense"])
def test_a_filter_delays_its_inputs_by_time_and_not_by_rows(spacing):
    t = 0.5 * np.arange(40)
    t = {"jitter": t + 0.02 * np.sin(t**2), "gaps": np.delete(t, [5, 6, 7, 12]), "dense": t / 4}[spacing]
    start = t[t > 0.9][0]
    u = np.outer(t >= start, [2.0, 2.0])
    plant = heater(p=1.7, q=3.0).replace(derivative=lambda x, u, p, t: u - x / 2)
    out = fdd.run(fdd.EKF(plant), np.full((len(t), 3), np.nan), u, t)
    # Commands that arrive within one dt are averaged, which costs a jitter of j about j dt / (2 τ²).
    tolerance = {"jitter": 0.04 * 0.5 / 8, "gaps": 1e-6, "dense": 0.07}[spacing]
    assert_close(out.mean, np.c_[response(t, start + 1.7), response(t, start + 3)], tolerance)


@every_filter
def test_a_delay_of_whole_rows_is_a_shifted_column(kind):
    plant = linear_plant()
    y, u = random_log(plant)
    shifted = np.c_[np.r_[[u[0, 0]] * 3, u[:-3, 0]], u[:, 1]]
    out, expected = fdd.run(kind(plant.replace(delays={"u0": 3})), y, u), kalman_filter(plant, y, shifted)
    for field in ("mean", "cov", "log_likelihood"):
        assert_close(getattr(out, field), getattr(expected, field))


def test_the_smoother_and_a_live_step_take_the_delay_too():
    plant = linear_plant()
    (y, u), late = random_log(plant), fdd.EKF(plant.replace(delays={"u0": 3}))
    shifted = np.c_[np.r_[[u[0, 0]] * 3, u[:-3, 0]], u[:, 1]]
    assert_close(fdd.smooth(late, y, u).mean, fdd.smooth(fdd.EKF(plant), y, shifted).mean)
    state = late.init()
    for row in zip(y, u, strict=True):
        state, out = late.step(state, *row)
    assert_close(out.mean, kalman_filter(plant, y, shifted).mean[-1])


@pytest.mark.parametrize("delay", [2.0, 1.25])
def test_a_delayed_output_gives_the_likelihood_of_a_gaussian_process(delay):
    """The readings of a random walk are jointly normal, and those from before the first row count for nothing."""
    y, whole = np.random.default_rng(0).normal(size=12), int(np.ceil(delay))
    ekf = fdd.EKF(walk(delays={"y": delay}))
    assert ekf.plant.states == ("x", "y[-1]", "y[-2]")
    rows = np.arange(12)
    weights = np.maximum(1 - np.abs(rows[whole:, None] - delay - rows), 0)
    cov = weights @ (1 + np.minimum.outer(rows, rows)) @ weights.T + np.eye(12 - whole)
    found = fdd.run(ekf, y).log_likelihood[whole:].sum()
    assert found == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(y[whole:]), rel=1e-6)


def test_a_delayed_output_is_simulated_from_rest_and_its_states_stay_the_users():
    log = fdd.simulate(heater(A=1.5, p=0.5).replace(x0=[0, 3]), STEPS.replace(x0=[0, 1], P0=0))
    assert_close(log.y[:, 0], response(log.t, 3), 1e-7)
    assert_close(log.x[:, 0], response(log.t, 1.5), 1e-7)
    assert log.x.shape == (25, 2) and log.x[0, 1] == 1


@pytest.mark.slow
def test_the_likelihood_has_a_gradient_in_the_delays():
    log = fdd.simulate(plant := heater(p=1.3, B=0.8), STEPS.replace(R=0.01))

    @jax.jit
    def likelihood(delays):
        own = plant.replace(delays=dict(zip("pB", delays, strict=True)))
        return fdd.run(fdd.EKF(own), log.y, log.u).log_likelihood.sum()

    at = np.array([1.2, 0.7])
    assert_close(jax.grad(likelihood)(at), central_difference(likelihood, at, 1e-4), 1e-4)
    assert np.isnan(likelihood(np.array([30.0, 0.7]))) and np.isnan(likelihood(np.array([1.2, 3.0])))


def test_a_forecast_knows_of_commands_that_are_on_their_way():
    ekf = fdd.EKF(heater(p=3.0))
    state = ekf.init()
    for command in (0.0, 0.0, 2.0, 2.0):
        state, _ = ekf.step(state, np.full(3, np.nan), np.array([command, 0]))
    ahead = fdd.forecast(ekf, state, horizon=6, paths=2)
    assert_close(ahead.mean[:, 0], response(ahead.t, 4), 1e-7)


@pytest.mark.parametrize(
    ("delays", "message"),
    [({"a": 1}, "input or output in delays"), ({"p": -1}, "zero or more"), ({"A": 1e3}, "2,000 rows"), (3, "dict")],
)
def test_bad_delays_are_refused(delays, message):
    with pytest.raises(fdd.InputError, match=message):
        heater().replace(delays=delays)
