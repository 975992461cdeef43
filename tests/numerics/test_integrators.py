import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfdd as fdd


def forced_van_der_pol(x, t):
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + t**2]


def error(integrator):
    start = np.array([1.0, 0.5])
    exact = solve_ivp(lambda t, x: forced_van_der_pol(x, t), (1, 1.5), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    ours = jax.jit(lambda x: integrator.integrate(lambda *at: jnp.array(forced_van_der_pol(*at)), x, 1.0, 0.5))(start)
    return np.abs(np.asarray(ours) - exact).max()


@pytest.mark.parametrize(("method", "order"), [(fdd.Euler, 1), (fdd.RK4, 4)])
def test_errors_against_scipy_fall_at_the_methods_order(method, order):
    assert np.log2(error(method(32)) / error(method(64))) == pytest.approx(order, abs=0.1)


def test_one_step_is_the_taylor_polynomial():
    assert fdd.Euler().integrate(lambda x, t: x, 1.0, 0.0, 1.0) == 2
    assert fdd.RK4(1).integrate(lambda x, t: x, 1.0, 0.0, 1.0) == pytest.approx(1 + 1 + 1 / 2 + 1 / 6 + 1 / 24)


@pytest.mark.parametrize("substeps", [0, 1.5, "4"])
def test_bad_substeps_are_refused(substeps):
    with pytest.raises(fdd.InputError, match="substeps"):
        fdd.RK4(substeps)
