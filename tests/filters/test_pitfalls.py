"""Mistakes that Kalman filter libraries are known to make, each with the right answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    ROWS,
    assert_close,
    assert_same_fields,
    central_difference,
    compilations,
    every_filter,
    kalman_filter,
    linear_plant,
    random_log,
    textbook_filter,
    walk,
    whole_state,
)

import jaxfdd as fdd


def run_walk(block, *y):
    """Filter the measurements `y`, padded to the shared length."""
    return fdd.run(block, [*y, *[np.nan] * (ROWS - len(y))], np.zeros(ROWS))


@every_filter
def test_the_measurement_sees_the_process_noise(kind):
    out = run_walk(kind(walk()), np.nan, 1.0)
    assert_close([out.innovation_cov[1, 0, 0], out.mean[1, 0], out.cov[1, 0, 0]], [3, 2 / 3, 2 / 3])
    assert (out.log_likelihood[0], out.dof[0]) == (0, 0)


@every_filter
def test_tiny_variances_get_no_jitter(kind):
    out = run_walk(kind(walk(P0=1e-10, R=1e-10)), 1e-5)
    assert_close(out.mean[0], 0.5e-5)
    assert_close(out.cov[0], 0.5e-10)


@every_filter
def test_units_do_not_matter(kind):
    plant, s, r = linear_plant(), np.array([1e8, 1, 1e-8]), np.array([1e-8, 1e8, 1e-8])
    A, B, C, D = (np.asarray(plant.params[name]) for name in "ABCD")
    rescaled = plant.replace(
        params={"A": A * np.outer(s, 1 / s), "B": B * s[:, None], "C": C * np.outer(r, 1 / s), "D": D * r[:, None]},
        x0=plant.x0 * s,
        P0=plant.P0 * np.outer(s, s),
        Q=plant.Q * np.outer(s, s),
        R=plant.R * np.outer(r, r),
    )
    y, u = random_log(plant)
    out, expected = jax.device_get(fdd.run(kind(rescaled), y * r, u)), kalman_filter(plant, y, u)
    assert_close(out.mean / s, expected.mean)
    assert_close(out.cov / np.outer(s, s), expected.cov)
    assert_close(out.log_likelihood + np.log(r).sum(), expected.log_likelihood)


@every_filter
def test_a_state_that_is_known_exactly_stays_so(kind):
    plant = linear_plant().replace(params={"A": np.diag([0.9, 1.0, 0.5])}, P0=[1, 0, 2], Q=[0.1, 0, 0.1])
    y, u = random_log(plant)
    out = fdd.run(kind(plant), y, u)
    assert_same_fields(out, kalman_filter(plant, y, u))
    assert np.abs(np.asarray(out.cov)[:, 1]).max() < 1e-28


def test_a_noise_free_channel_is_refused_by_name():
    with pytest.raises(fdd.InputError, match="R gives 'y1' a variance of 0"):
        linear_plant().replace(R=[1, 0, 1])


def _coast(x, u, p, t):
    return jnp.array([x[0] + 1e5 * x[1], 0.999 * x[1]])


@every_filter
@pytest.mark.slow
def test_a_million_rows_in_float32_keep_the_covariance_sound(kind):
    from scipy.linalg import solve_discrete_are

    Q, R = np.diag([1e4, 1e-8]), np.diag([1e6, 1e-6])
    y = np.random.default_rng(0).normal(size=(1_000_000, 2)) * np.sqrt(np.diag(R))
    with jax.enable_x64(False):
        names = {"states": ("far", "slow"), "outputs": ("far", "slow")}
        plant = fdd.Plant(**names, transition=_coast, measure=whole_state, dt=1.0, x0=[0, 0], P0=R, Q=Q, R=R)
        out = jax.device_get(fdd.run(kind(plant), y, save=["cov"]))
    assert out.cov.dtype == np.float32
    assert not out.status.any()
    assert np.array_equal(out.cov[:, 0, 1], out.cov[:, 1, 0])
    assert (out.cov[:, 0, 0] > 0).all()
    assert (out.cov[:, 0, 0] * out.cov[:, 1, 1] > out.cov[:, 0, 1] ** 2).all()
    # The Riccati equation is solved in units in which R is the identity.
    prior = solve_discrete_are(np.array([[1, 0.1], [0, 0.999]]).T, np.eye(2), 0.01 * np.eye(2), np.eye(2))
    assert_close(
        out.cov[-1] / np.sqrt(np.outer(np.diag(R), np.diag(R))), prior @ np.linalg.inv(prior + np.eye(2)), 1e-4
    )


@every_filter
def test_a_missing_channel_is_as_if_deleted(kind):
    plant = linear_plant()
    y, u = random_log(plant)
    y[2, 0] = y[4, 1] = y[6, 2] = y[8] = np.nan
    out = fdd.run(kind(plant), y, u)
    assert_same_fields(out, kalman_filter(plant, y, u))
    assert out.dof.tolist() == [3, 3, 2, 3, 2, 3, 2, 3, 0, 3, 3, 3]


def _two_tanks(x, u, p, t):
    flow = p["pipe"] * fdd.signed_sqrt(x[0] - x[1])
    return jnp.array([u[0] - flow, flow - p["outlet"] * fdd.signed_sqrt(x[1])])


@every_filter
def test_gradients_survive_gaps_equal_levels_empty_tanks_and_zero_variances(kind):
    def likelihood(numbers, x0, known, y):
        pipe, outlet, q, r = numbers
        plant = walk(
            states=("a", "b"),
            outputs=("a", "b"),
            params={"pipe": pipe, "outlet": outlet},
            transition=None,
            derivative=_two_tanks,
            integrator="euler",
            x0=x0,
            P0=1e-3 * (1 - known),
            Q=1e-3 * q * (1 - known),
            R=1e-2 * r,
        )
        return jnp.sum(fdd.run(kind(plant), y, np.full(ROWS, 0.1)).log_likelihood)

    evaluate = jax.jit(jax.value_and_grad(likelihood))
    y = 0.5 + 0.1 * np.random.default_rng(0).normal(size=(ROWS, 2))
    y[0] = y[3, 0] = y[6] = np.nan
    numbers = np.array([0.1, 0.05, 1.0, 1.0])
    for x0, known in [([0.7, 0.3], [0, 0]), ([0.7, 0.3], [0, 1]), ([0.5, 0.5], [1, 0]), ([0.0, 0.0], [1, 1])]:
        rest = np.array(x0), np.array(known, dtype=float), y
        expected = central_difference(lambda at, rest=rest: evaluate(at, *rest)[0], numbers, 1e-7)
        assert np.isfinite(expected).all()
        assert_close(evaluate(numbers, *rest)[1], expected, 1e-6)


def _drain(x, u, p, t):
    return x - p["outlet"] * jnp.sqrt(x)


@pytest.mark.parametrize("kind", [fdd.EKF, fdd.UKF])
def test_gradients_survive_a_prior_that_reaches_outside_the_models_domain(kind):
    # The first measurement brings the belief inside before the model is ever needed.
    @jax.jit
    @jax.value_and_grad
    def evaluate(numbers):
        plant = walk(transition=_drain, params={"outlet": numbers[0]}, x0=[0.0], P0=numbers[1], Q=1e-3, R=1e-2)
        return jnp.sum(fdd.run(kind(plant), np.linspace(4, 2, ROWS)).log_likelihood)

    numbers = np.array([0.1, 9.0])
    expected = central_difference(lambda at: evaluate(at)[0], numbers)
    assert np.isfinite(expected).all()
    assert_close(evaluate(numbers)[1], expected, 1e-6)


@every_filter
def test_an_input_first_moves_the_next_row(kind):
    out = fdd.run(kind(walk()), np.full(ROWS, np.nan), np.arange(ROWS) >= 5)
    assert_close(out.mean[:, 0], np.maximum(np.arange(ROWS) - 5, 0))


def _lag(x, u, p, t):
    return -0.05 * x + u + 0.01 * t


@every_filter
def test_uneven_rows_land_on_their_stamps_and_carry_the_noise(kind):
    plant = walk(transition=None, derivative=_lag, dt=0.5, Q=0.02)
    gaps = plant.dt * np.array([0.3, 1, 47.5, 1, 0, 1.05, 2, 0.3, 1, 1.2, 3])
    t = 7 + np.cumsum([0, *gaps])
    y, u = random_log(plant)

    def predict(k, mean, cov):
        def settled(time):
            return u[k - 1] / 0.05 + 0.01 * (time / 0.05 - 1 / 0.05**2)

        decay = np.exp(-0.05 * gaps[k - 1])
        # Each piece of at most 1.1 dt adds its share of Q, which decays over the pieces after it.
        pieces = max(1, int(np.ceil(gaps[k - 1] / plant.dt - 0.1)))
        noise = 0.02 * gaps[k - 1] / plant.dt * np.mean(decay ** (2 * np.arange(pieces) / pieces))
        return settled(t[k]) + decay * (mean - settled(t[k - 1])), decay**2 * cov + noise

    expected = textbook_filter(plant, y, predict, lambda k, mean, cov: (mean, cov, cov))
    assert_same_fields(fdd.run(kind(plant), y, u, t), expected)


@every_filter
def test_flat_arrays_lists_and_integers_are_accepted(kind):
    counts = list(range(ROWS))
    out = fdd.run(kind(walk(x0=[1], P0=1, Q=1, R=1)), counts, counts, counts)
    column = np.arange(ROWS, dtype=float)[:, None]
    assert_same_fields(out, kalman_filter(walk(x0=[1.0]), column, column, A=[[1]], B=[[1]], C=[[1]], D=[[0]]))


@every_filter
def test_transposed_data_is_refused(kind):
    y, u = random_log(linear_plant())
    with pytest.raises(fdd.InputError, match=r"y must have shape \[rows, 3\].*y0, y1, y2.*Transpose"):
        fdd.run(kind(linear_plant()), y.T, u)


def _root_of_input(x, u, p, t):
    return x * jnp.sqrt(u)


@every_filter
def test_a_broken_run_reports_row_and_cause_and_spoils_no_other(kind):
    block = kind(walk(transition=_root_of_input))
    ys, us = np.ones((6, ROWS)), np.ones((6, ROWS))
    sound = jax.device_get(fdd.run_batch(block, ys, us))
    us[1, 4] = -1
    us[2, 3] = np.nan
    ys[3, 7] = np.inf
    ys[4], us[4] = np.nan, 1e200  # Nothing is measured while the variance grows by 1e200 a row.
    out = jax.device_get(fdd.run_batch(block, ys, us))
    failures = {1: (5, "MODEL"), 2: (3, "INPUT"), 3: (7, "INPUT"), 4: (2, "COVARIANCE")}
    for run, (row, cause) in failures.items():
        assert out.status[run].tolist() == [0] * row + [fdd.Status[cause]] * (ROWS - row)
        for field in (out.mean, out.cov, out.log_likelihood, out.nis):
            assert np.isfinite(field[run, :row]).all()
            assert np.isnan(field[run, row:]).all()
    for field, expected in zip(out, sound, strict=True):
        assert np.array_equal(field[[0, 5]], expected[[0, 5]])


@every_filter
def test_new_numbers_compile_nothing(kind):
    def filtered(seed):
        plant = linear_plant(seed)
        return fdd.run(kind(plant), *random_log(plant, seed))

    first = filtered(1)
    with compilations() as compiled:
        second = filtered(2)
    assert not compiled
    assert not np.array_equal(first.mean, second.mean)


def test_compilations_are_noticed():
    with compilations() as compiled:
        jax.jit(lambda x: x + 1)(1.0)
    assert len(compiled) == 1
