import jax
import numpy as np

import jaxfdd as fdd


def test_the_plant_and_its_stiff_filter_match_scipy():
    """The values are from SciPy's Radau, and from a NumPy cubature filter on LSODA."""
    plant = fdd.plants.jacketed_cstr()
    fault = 0.5 * (np.arange(101) >= 25)[:, None]
    x = jax.lax.scan(lambda x, u: (plant.advance(x, u, 0.0), x), plant.x0, fault * [1, 0, 0, 0, 0])[1]
    x = np.asarray(x)
    expected = {
        25: (-0.97632412, 0.47309022, 0.42565202, 0.37820413),
        26: (-0.97056149, 0.47644038, 0.42693777, 0.37840172),
        100: (-0.99659823, 0.70823087, 0.63638566, 0.56472108),
    }
    np.testing.assert_allclose(x[list(expected)], list(expected.values()), rtol=0, atol=1e-6)
    last = jax.jit(fdd.run)(fdd.CKF(plant), x[:, 1:] + fault * [1, 1, 0]).mean[-1, 1:]
    np.testing.assert_allclose(last, (1.2006763, 1.0576556, 0.6658233), rtol=0, atol=1e-5)


def test_the_scenario_tries_every_combination():
    scenario = fdd.plants.jacketed_cstr_scenario()
    assert scenario.rows(0.5) == 100
    assert len({frozenset(step.fault for step in case) for case in scenario.cases}) == 7
