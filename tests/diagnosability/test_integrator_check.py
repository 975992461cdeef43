import jax.numpy as jnp
import numpy as np
import pytest
from support import walk, whole_state

import jaxfdd as fdd
from jaxfdd.diagnosability.integrator_check import coarse_integration_warning


def decay(x, u, p, t):
    return -p["rate"] * jnp.sqrt(1 + u[0]) * x


def warning(rate, x, u=0.0, *, Q=1e-8, R=1e-8, unit=1.0):
    noise = {"P0": unit**2, "Q": Q * unit**2, "R": R * unit**2}
    plant = walk(
        transition=None, derivative=decay, measure=whole_state, params={"rate": rate}, integrator="euler", **noise
    )
    x, u = np.broadcast_arrays(np.reshape(x, (-1, 1)), np.reshape(u, (-1, 1)))
    return coarse_integration_warning(plant, x * unit, u, np.arange(len(x)))


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_an_error_counts_only_against_both_noises_in_any_units(unit):
    # One Euler step gives 0.9, and two halves 0.95² = 0.9025.
    assert "moves y by 25 times" in warning(0.1, 1.0, unit=unit)
    assert warning(0.1, 1.0, Q=1e-2, unit=unit) is None
    assert warning(0.1, 1.0, R=1e-2, unit=unit) is None
    assert warning(0.001, 1.0, unit=unit) is None


def test_an_unstable_step_is_found_at_rest():
    assert "fastest time constant" in warning(2.1, 0.0)
    assert warning(0.5, 0.0) is None


def test_one_stiff_row_in_a_long_log_is_found_with_its_cure():
    u = np.zeros(10_000)
    u[4321] = 1e6
    assert "t = 4321" in (text := warning(0.001, 1.0, u))
    assert "Adaptive()" in text


def test_the_integrator_is_not_blamed_for_other_failures():
    assert warning(0.001, [1.0, np.nan]) is None
    assert warning(0.001, np.nan) is None
    assert warning(0.001, 1.0, u=-2.0) is None
    assert coarse_integration_warning(walk(), [[0.0]], [[0.0]], [0.0]) is None


def test_wrong_shapes_are_refused():
    with pytest.raises(fdd.InputError, match="shapes"):
        coarse_integration_warning(fdd.plants.three_tank(), np.ones((5, 2)), np.ones((5, 2)), np.arange(5))


@pytest.mark.filterwarnings("error")
def test_check_names_the_cure_for_an_integrator_that_explodes():
    motor = fdd.Plant(
        states=("current", "speed"),
        outputs=("current", "speed"),
        derivative=lambda x, u, p, t: jnp.array([(24 - 1.2 * x[0] - 0.1 * x[1]) / 2e-4, 50 * x[0] - 0.1 * x[1]]),
        measure=whole_state,
        dt=0.01,
        x0=(0.5, 234.0),
        P0=0.01,
        Q=1e-5,
        R=0.01,
        faults=(fdd.SensorFault("current", 0.3), fdd.SensorFault("speed", 5.0)),
    )
    with pytest.raises(fdd.InputError, match=r"too coarse.*Adaptive\(\)"):
        fdd.check(motor)


def test_check_warns_where_only_a_biased_sensor_makes_the_plant_stiff():
    plant = fdd.plants.jacketed_cstr().replace(integrator=fdd.RK4(10))
    assert coarse_integration_warning(plant, [plant.x0], [plant.u0], [0.0]) is None
    assert "RK4(substeps=10) is too coarse" in fdd.check(plant).warnings[0]
