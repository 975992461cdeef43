"""The deterministic check values for Tian, Cao and Chen (2011), from SciPy and an independent NumPy filter."""

import functools

import jax
import numpy as np
import pytest

import jaxfdd as fdd
from jaxfdd.model.augment import append_faults

STD = np.array([0.002, 0.46])
advance = jax.jit(fdd.Plant.advance)


@functools.cache
def noise_free(fault):
    scenario = fdd.plants.cstr_scenario()
    # The other drifts are there with a rate of zero, so that all four share a program.
    ramps = [fdd.Ramp(case.fault, case.rate * (i == fault)) for i, case in enumerate(scenario.cases, 1)]
    return fdd.simulate(fdd.plants.cstr(), scenario.replace(faults=ramps, Q=0.0, R=0.0)).x


@pytest.mark.parametrize(
    ("fault", "row", "concentration", "temperature"),
    [
        (0, 350, 0.099703363, 383.781910),
        (1, 150, 0.111986276, 382.891166),
        (1, 200, 0.126416830, 381.902154),
        (2, 122, 0.080215046, 387.918073),
        (2, 172, 0.051365463, 396.257167),
        (3, 122, 0.084612369, 387.710670),
        (3, 172, 0.059079349, 396.148182),
        (4, 300, 0.065712653, 391.591800),
        (4, 350, 0.059094102, 393.584795),
    ],
)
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


@functools.cache
def with_drift(variant):
    plant, noise = fdd.plants.cstr(), {"state:CA": 1e-7, "state:T": 1e-3}
    faults = [fdd.StateFault(state, 1.0) for state in plant.states]
    if variant == "C":  # The level is held over each step, and the last states are dt × slope.
        variances = np.array([1e-7, 1e-3])
        held = fdd.discretise(append_faults(plant, faults, noise=variances))
        return append_faults(held, [fdd.StateFault(level, 1.0) for level in noise], noise=0.2**2 * variances)
    onset = 20.2 if variant == "L" else None
    return fdd.augment_drift(fdd.discretise(plant), faults, variance=noise, rate_variance=noise, onset=onset)


@pytest.mark.parametrize(
    ("variant", "kind", "expected", "forecast", "crossing"),
    [
        ("L", "UKF", (387.739839, 0.376158, 0.506967, 2.348070, 1), 395.62640, 156),
        ("L", "AUKF", (387.740016, 0.314118, 0.532717, 2.605396, 1.190951), 396.20086, 153),
        ("L", "FAUKF", (387.739272, 0.348768, 0.523154, 2.381361, 1.055760), 396.05112, 154),
        ("I", "FAUKF", (387.757837, 2.562302, 0.526912, 0.973626, 1.082239), 394.97912, 159),
        ("C", "FAUKF", (387.794658, 9.574071, 0.2 * 2.176421, 0.698860, 1.108746), 395.43160, 156),
    ],
)
def test_filters(variant, kind, expected, forecast, crossing):
    plant = with_drift(variant)
    fuzzy = {"normal_mean": (0.1, 383.78), "normal_cov": STD**2} if kind == "FAUKF" else {}
    ukf = fdd.UKF(plant.replace(P0=plant.Q), beta=0.0, kappa=-3.0)
    k = np.arange(123)
    y = noise_free(2)[k] + np.stack([0.001 * np.sin(1.7 * k), 0.3 * np.cos(2.3 * k)], axis=1)
    y[0] = np.nan
    out = jax.device_get(fdd.run(fdd.StrongTracking(ukf, ceiling=1.0 if kind == "UKF" else 2.0, **fuzzy), y))
    error = np.sum((out.innovation[1:] / STD) ** 2, axis=1).mean()
    np.testing.assert_allclose([*out.mean[122, 1::2], error, out.inflation[1:].mean()], expected, rtol=0, atol=1e-4)
    path = [out.mean[122]]
    for row in range(122, 172):
        path.append(np.asarray(advance(plant, path[-1], plant.u0, row * plant.dt)))
    assert abs(path[-1][1] - forecast) < 1e-3
    assert 122 + np.argmax(np.array(path)[:, 1] > 393) == crossing
