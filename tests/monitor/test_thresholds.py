import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import walk

import jaxfdd as fdd
from jaxfdd.monitor.thresholds import change_threshold

PLANT = walk(
    transition=lambda x, u, p, t: p["kept"] * x + u,
    params={"kept": 0.9},
    faults=[fdd.SensorFault("y", 1.0), fdd.ActuatorFault("u", 1.0)],
    u0=[0.0],
)


def threshold(kept):
    return fdd.Monitor(PLANT.replace(params={"kept": kept})).threshold


@pytest.mark.slow
def test_a_monitor_has_the_same_threshold_under_every_transformation():
    plain = [threshold(0.1), threshold(0.99)]
    assert abs(plain[0] - plain[1]) > 0.01
    np.testing.assert_allclose(jax.jit(jax.vmap(threshold))(jnp.array([0.1, 0.99])), plain, rtol=1e-12)
    np.testing.assert_allclose(jax.value_and_grad(threshold)(0.1), [plain[0], 0], rtol=1e-12)


def test_a_plain_plant_needs_no_callback_inside_jit():
    program = jax.make_jaxpr(lambda: change_threshold(PLANT, 1e7, 11))()
    assert not program.eqns and program.jaxpr.outvars[0].val == change_threshold(PLANT, 1e7, 11)
