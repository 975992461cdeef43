"""The deterministic check values for Tian, Cao and Chen (2011), from SciPy and an independent NumPy filter."""

import functools

import jax
import numpy as np
import pytest

import jaxfdd as fdd
from benchmarks.papers.prognosis import ase, filter_plant, paper_filter, ripple, temperature_states
from benchmarks.papers.prognosis_figures import CHECKS, PLANT_CHECKS

advance = jax.jit(fdd.Plant.advance)


@functools.cache
def noise_free(fault):
    scenario = fdd.plants.cstr_scenario()
    # The other drifts are there with a rate of zero, so that all four share a program.
    ramps = [fdd.Ramp(case.fault, case.rate * (i == fault)) for i, case in enumerate(scenario.cases, 1)]
    return fdd.simulate(fdd.plants.cstr(), scenario.replace(faults=ramps, Q=0.0, R=0.0)).x


@pytest.mark.parametrize(("fault", "row", "concentration", "temperature"), PLANT_CHECKS)
def test_reactor(fault, row, concentration, temperature):
    assert (np.abs(noise_free(fault)[row] - (concentration, temperature)) < (1e-7, 1e-5)).all()


def test_reactor_step_and_crossings():
    plant = fdd.plants.cstr()
    moved = np.asarray(advance(plant, np.array([0.1, 384.78]), plant.u0, 0.0))
    assert (np.abs(moved - (0.091836512, 385.681622)) < (1e-7, 1e-5)).all()
    assert [np.argmax(noise_free(fault)[:, 1] > 393) for fault in (2, 3, 4)] == [152, 153, 336]


def test_second_order():
    scenario = fdd.plants.second_order_scenario().replace(duration=5.0, Q=0.0)
    x = fdd.simulate(fdd.plants.second_order(), scenario).x
    np.testing.assert_allclose(x[[1000, 5000]], [[0.612810796, -0.501367175], [-0.079958110, 0.148285024]], atol=1e-9)


@pytest.mark.parametrize(("variant", "kind"), CHECKS)
def test_filters(variant, kind):
    *expected, forecast, crossing = CHECKS[variant, kind]
    plant, k = filter_plant(variant), np.arange(123)
    y = noise_free(2)[k] + ripple(k)
    y[0] = np.nan
    out = jax.device_get(fdd.run(paper_filter(plant, kind), y))
    found = [*temperature_states(variant, out.mean[122]), ase(out.innovation[1:]), out.inflation[1:].mean()]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)
    path = [out.mean[122]]
    for row in range(122, 172):
        path.append(np.asarray(advance(plant, path[-1], plant.u0, row * plant.dt)))
    assert abs(path[-1][1] - forecast) < 1e-3
    assert 122 + np.argmax(np.array(path)[:, 1] > 393) == crossing
