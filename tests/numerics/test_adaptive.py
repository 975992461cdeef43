import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxfdd as fdd

STIFF = np.array([[-300.0, 20.0], [1.0, -2.0]])


def van_der_pol(x, t):
    return [x[1], 30 * ((1 - x[0] ** 2) * x[1] - x[0]) + t**2]


def test_values_match_scipy_in_any_units():
    @jax.jit
    @jax.vmap
    def in_units(units):
        def field(x, t):
            return jnp.array(van_der_pol(x / units[:2], t / units[2])) * units[:2] / units[2]

        return fdd.Adaptive().integrate(field, np.array([2.0, 0.0]) * units[:2], units[2], units[2] / 2) / units[:2]

    plain, rescaled = in_units(jnp.array([[1.0, 1.0, 1.0], [1e-8, 1e8, 1e5]]))
    exact = solve_ivp(lambda t, x: van_der_pol(x, t), (1, 1.5), [2, 0], "Radau", rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(plain, exact, rtol=1e-6)
    np.testing.assert_allclose(rescaled, plain, rtol=1e-11)


@pytest.mark.parametrize(("solver", "speed"), [("tsit5", 1.0), ("kvaerno5", 1e4)])
@pytest.mark.slow
def test_the_jacobian_is_right_even_at_rest_and_failure_is_nan(solver, speed):
    matrix = STIFF * np.array([[speed], [1.0]])

    def cross(x, growth):
        return (
            fdd.Adaptive(solver, max_steps=300).integrate(lambda x, t: matrix @ x + growth * x**3, x, 0.0, 1.0),
        ) * 2

    starts = jnp.array([[0.0, 0.0], [1.0, 1.0], [1.0, 1.0], [np.nan, 1.0]])
    jacobians, ends = jax.jit(jax.vmap(jax.jacfwd(cross, has_aux=True)))(starts, jnp.array([0.0, 0.0, 50.0, 0.0]))
    np.testing.assert_allclose(jacobians[0], expm(matrix), atol=1e-5)
    np.testing.assert_allclose(jacobians[1], expm(matrix), atol=1e-6)
    np.testing.assert_allclose(ends[1], expm(matrix).sum(axis=1), rtol=1e-6)
    assert np.isnan(ends[2:]).all()  # One blows up within the span, and one starts from NaN.
    assert np.isnan(jacobians[2:]).all()


def test_states_at_zero_need_no_absolute_tolerance():
    def field(x, t):
        # A state that leaves zero more smoothly than any step can follow, and a spring almost at rest.
        return jnp.array([t**7, x[2], 9.0 - 30 * x[1]])

    with jax.enable_x64(False):
        end = jax.jit(lambda x: fdd.Adaptive().integrate(field, x, 0.0, 1.0))(jnp.array([0.0, 0.300001, 0.0]))
    assert end.dtype == np.float32
    np.testing.assert_allclose(end, [1 / 8, 0.3, 0], atol=1e-5)


@pytest.mark.slow
def test_an_ekf_has_the_exact_gradient_and_reports_running_out_of_steps():
    y = np.array([1.0, 0.7, 0.2])

    def score(rate, exact):
        dynamics = (
            {"transition": lambda x, u, p, t: jnp.exp(-p["rate"]) * x}
            if exact
            else {"derivative": lambda x, u, p, t: -p["rate"] * x, "integrator": fdd.Adaptive(max_steps=50)}
        )
        noise = {"P0": 1.0, "Q": 0.1, "R": 0.1}
        plant = fdd.Plant(
            states="x",
            outputs="y",
            params={"rate": rate},
            measure=lambda x, u, p, t: x,
            dt=1,
            x0=1,
            **noise,
            **dynamics,
        )
        out = fdd.run(fdd.EKF(plant), y)
        return out.log_likelihood.sum(), out.status

    gradient = jax.jit(jax.grad(score, has_aux=True), static_argnums=1)
    assert gradient(0.8, False)[0] == pytest.approx(float(gradient(0.8, True)[0]), rel=1e-5)
    assert gradient(1e4, False)[1].tolist() == [0, fdd.Status.MODEL, fdd.Status.MODEL]


@pytest.mark.parametrize("setting", [{"solver": "rk45"}, {"rtol": 0}, {"atol": -1}, {"atol": "1"}, {"max_steps": 0.5}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(fdd.InputError, match=next(iter(setting))):
        fdd.Adaptive(**setting)


def test_atol_of_the_wrong_length_is_refused():
    with pytest.raises(fdd.InputError, match="atol has 3 entries"):
        fdd.Adaptive(atol=[1, 2, 3]).integrate(lambda x, t: x, jnp.ones(2), 0.0, 1.0)
