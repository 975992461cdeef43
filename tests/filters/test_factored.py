"""A covariance that is held as factors: right where the matrix is lost, and the same filter elsewhere."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_kalman import exact
from support import ROWS, assert_close, assert_same_fields, pendulum, random_covariance, random_log, walk

import jaxfdd as fdd
from jaxfdd.filters.factored import FactoredBelief
from jaxfdd.filters.gaussian import Belief, in_form
from jaxfdd.numerics.factors import factorise, orthogonalise
from jaxfdd.numerics.linalg import LARGEST_UNROLLED
from jaxfdd.running.clock import Spacing, with_spacing
from jaxfdd.running.pieces import Rows
from jaxfdd.tuning.likelihood import evaluate

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def on_jax(monkeypatch):
    """One program then serves every pattern of zeros."""
    monkeypatch.setenv("JAXFDD_ENGINE", "jax")


def _step(x, u, p, t):
    return p["F"] @ x


def _measure(x, u, p, t):
    return p["H"] @ x


def linear(F, H, Q, R, P0):
    names = {"states": ("a", "b", "c"), "outputs": ("y", "z")}
    equations = {"transition": _step, "measure": _measure, "params": {"F": F, "H": H}}
    return fdd.Plant(**names, **equations, dt=1.0, x0=np.zeros(3), P0=P0, Q=Q, R=R)


def wide_case(rng):
    """F, H, Q, R, P0 and y, all exact in float32. Singular matrices are made of whole numbers, and so stay singular."""
    chain, turn = np.eye(3) + np.eye(3, k=1) / 4, np.linalg.qr(rng.normal(size=(3, 3)))[0]
    F = rng.choice([chain, turn, 0.7 * np.eye(3) + 0.1 * rng.normal(size=(3, 3))])
    H = rng.choice([rng.normal(size=(2, 3)), np.eye(2, 3), np.eye(3)[[0, 0]]])
    noise, start = rng.integers(-4, 5, (3, rng.choice([0, 1, 3]))) / 64, rng.integers(-2, 3, (3, 2)) / 2
    shape = rng.choice([np.eye(3), np.diag(0.01 ** rng.random(3)), start @ start.T, start @ start.T + np.eye(3)])
    R = 0.01 * (random_covariance(rng, 2) + np.eye(2))
    y = np.where(rng.random((ROWS, 2)) < 0.25, np.nan, 0.1 * rng.normal(size=(ROWS, 2)))
    case = F, H, noise @ noise.T, R, 2.0 ** rng.integers(12, 20) * shape, y
    return [part.astype(np.float32).astype(float) for part in case]


def assert_right(found, mean, cov):
    """To a small part of each state's own deviation."""
    deviations = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    assert not np.any(found.status)
    assert np.all(np.abs(found.mean - mean) <= 0.02 * deviations)
    assert np.all(np.abs(found.cov - cov) <= 0.004 * deviations[:, :, None] * deviations[:, None, :])


@pytest.mark.parametrize("kind", [fdd.EKF, pytest.param(fdd.UKF, marks=slow)])
def test_random_wide_plants_are_filtered_and_smoothed_as_in_90_digits(kind, float32, on_jax):
    rng = np.random.default_rng(0)
    for _ in range(25):
        *matrices, y = wide_case(rng)
        right, block = exact(*matrices, y), kind(linear(*matrices))
        filtered = fdd.run(block, y)
        assert_right(filtered, right.mean, right.cov)
        assert abs(filtered.log_likelihood.sum() - float(right.log_likelihood)) < 0.01
        assert_right(fdd.smooth(block, y), right.smoothed_mean, right.smoothed_cov)


@slow
def test_generated_code_is_right_in_a_batch_and_live(float32, generated_code):
    *matrices, y = wide_case(np.random.default_rng(1))
    right, ckf = exact(*matrices, y), fdd.CKF(linear(*matrices))
    assert_right(jax.tree.map(lambda part: part[1], fdd.run_batch(ckf, np.stack([0 * y, y]))), right.mean, right.cov)
    state, rows = ckf.init(), []
    for reading in y:
        state, row = ckf.step(state, reading)
        rows.append(row)
    assert_right(jax.tree.map(lambda *parts: np.stack(parts), *rows), right.mean, right.cov)


@slow
def test_a_traced_plant_has_the_right_gradient_even_at_no_process_noise(float32):
    rng = np.random.default_rng(2)

    def changed(at, F, H, Q, R, P0):
        return F * (1 + at[0]), H, Q + at[1] * np.eye(3) / 1024, R * (1 + at[2]), P0 * (1 + at[3])

    @jax.jit
    @jax.grad
    def gradient(at, y, *matrices):
        return fdd.run(fdd.EKF(linear(*changed(at, *matrices))), y).log_likelihood.sum()

    for _ in range(6):
        *matrices, y = wide_case(rng)
        steps = 2.0**-24 * np.eye(4)
        fits = [exact(*changed(at, *matrices), y).log_likelihood for at in (np.zeros(4), *steps)]
        right = [float((fit - fits[0]) / decimal.Decimal(2.0**-24)) for fit in fits[1:]]
        # The slope along a singular P0 is itself a difference of terms as large as P0, in whatever form.
        count = 4 if np.linalg.matrix_rank(matrices[-1]) == 3 else 3
        np.testing.assert_allclose(gradient(jnp.zeros(4), y, *matrices)[:count], right[:count], rtol=0.01, atol=0.01)


@slow
def test_tuning_finds_the_right_likelihood_and_slope(float32, on_jax):
    F, H, Q, R, P0, y = wide_case(np.random.default_rng(1))
    ekf = with_spacing(fdd.EKF(linear(F, H, Q, R, P0)), Spacing.REGULAR)
    fit = evaluate(ekf, [Rows(y, None, np.arange(ROWS, dtype=float))], {"R": R}, {"R": R[None]})
    at, beside = (float(exact(F, H, Q, R * factor, P0, y).log_likelihood) for factor in (1, 1 + 1e-6))
    assert_close([fit.log_likelihood, *fit.gradient], [at, (beside - at) / 1e-6], 1e-3)


def _times_input(x, u, p, t):
    return u * x


@slow
def test_only_plants_that_need_factors_get_them(float32):
    def form(plant):
        return type(jax.eval_shape(fdd.EKF(plant).init).belief)

    def traced_form(plant, name):
        seen = []
        jax.eval_shape(lambda value: seen.append(form(plant.replace(**{name: value}))), getattr(plant, name))
        return seen[0]

    assert form(pendulum()) is form(walk(P0=1e6)) is traced_form(walk(), "x0") is Belief
    assert form(pendulum(P0=1e6)) is traced_form(walk(), "P0") is FactoredBelief
    # At its usual input of zero, this sensor shows nothing of the state.
    assert form(walk(P0=1e6, measure=_times_input)) is FactoredBelief
    with jax.enable_x64(True):
        assert traced_form(walk(), "Q") is traced_form(walk(), "R") is Belief
        assert traced_form(walk(P0=1e14), "R") is FactoredBelief


def _moved(x, u, p, t):
    return jnp.stack([x[0] + 0.1 * jnp.sin(x[1]) + u[0]])


def _tied(x, u, p, t):
    return jnp.stack([x[1] - 0.5 * x[0] - 0.1 * x[0] ** 2])


def _second(x, u, p, t):
    return x[1:]


def _constrained():
    equations = {"transition": _moved, "constraint": _tied, "measure": _second, "algebraic": "z"}
    return fdd.EKF(walk(states=("x", "z"), **equations, x0=[0.1, 0.0], P0=[1.0, 0.0], Q=[0.1, 0.01]))


def _noisy():
    return fdd.NonAdditive(fdd.EKF(walk(measure=_times_input)), process={"u": 0.2}, measurement={"u": 0.1})


def _coarse():
    return fdd.CKF(fdd.augment(pendulum(resolution={"rate": 0.5}), fdd.ActuatorFault("torque", 1.0), variance=0.01))


@slow
@pytest.mark.parametrize(("make", "gaps"), [(_coarse, [1]), (_constrained, [1]), (_noisy, [0.4, 1, 3.5])])
def test_both_forms_smooth_alike(make, gaps, on_jax):
    block = make()
    (y, u), t = random_log(block.plant), block.plant.dt * np.cumsum(np.resize(gaps, ROWS))
    y[2, 0] = y[5] = np.nan
    y[-2] = np.inf
    assert_same_fields(fdd.smooth(in_form(block, factored=True), y, u, t), fdd.smooth(block, y, u, t))


@slow
@pytest.mark.parametrize(
    "wrap",
    [
        lambda ekf: fdd.StrongTracking(ekf),
        lambda ekf: fdd.LikelihoodBank(
            ekf.plant, filter=lambda plant: in_form(fdd.EKF(plant), factored=bool(ekf._factored))
        ),
    ],
    ids=["strong tracking", "bank"],
)
def test_blocks_around_both_forms_agree(wrap, on_jax):
    plant = walk(Q=0.01, R=0.05, resolution={"y": 0.25}, faults=fdd.SensorFault("y", 1.0))
    factored = wrap(in_form(fdd.EKF(plant), factored=True))
    assert isinstance(factored.init()[0], FactoredBelief)
    assert_same_fields(fdd.run(factored, *random_log(plant)), fdd.run(wrap(fdd.EKF(plant)), *random_log(plant)))


def test_factors_of_a_large_singular_matrix():
    rng, size = np.random.default_rng(0), LARGEST_UNROLLED + 1
    for rank in range(1, size):
        rows = rng.integers(-9, 10, (size, size)) * (np.arange(size) < rank)[None, :] * 1.0
        both = jax.jit(factorise)(rows @ rows.T), jax.jit(orthogonalise)(rows, np.ones(size)).factors
        for lower, variances in jax.device_get(both):
            assert_close(lower * variances @ lower.T, rows @ rows.T, 1e-9)
            assert np.sum(variances > 1e-20) == rank


def test_a_negative_variance_is_kept_and_then_refused():
    lower, variances = jax.jit(factorise)(np.array([[1.0, 2.0], [2.0, 1.0]]))
    assert variances.tolist() == [1, -3]
    assert np.isnan(jax.jit(orthogonalise)(lower, variances).factors.variances[1])


def test_a_variance_that_is_not_finite_is_not_taken_for_rounding():
    for variance in (np.nan, np.inf):
        assert not np.isfinite(jax.jit(factorise)(np.diag([1, variance])).variances[1])


def test_tiny_variances_have_finite_derivatives(float32):
    def slope(scale):
        return orthogonalise(jnp.array([[scale], [1.0]]), jnp.array([1e-25])).factors.lower[1, 0]

    assert_close(jax.jit(jax.grad(slope))(2.0), -0.25, 1e-5)
