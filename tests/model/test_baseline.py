"""A plant at a baseline behaves as the declared one does with those faults."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfdd as fdd
from jaxfdd.model.variants.augment import append_faults
from jaxfdd.model.variants.baseline import at_baseline, can_be_normal, extended

PLANT = fdd.Plant(
    states="level",
    inputs="pump",
    outputs="gauge",
    params={"drain": 0.2},
    transition=lambda x, u, p, t: x + u - p["drain"] * x**2,
    measure=lambda x, u, p, t: jnp.sin(x),
    dt=1.0,
    x0=1.0,
    P0=1e-4,
    Q=1e-6,
    R=1e-4,
    faults=[
        fdd.SensorFault("gauge", 0.1, name="zero"),
        fdd.SensorFault("gauge", 0.1, kind="gain", name="span"),
        fdd.ActuatorFault("pump", 0.1, name="bypass"),
        fdd.ActuatorFault("pump", 0.3, kind="gain", bounds=(-1, 0), name="wear"),
        fdd.ParameterFault("drain", 0.1, bounds=(0, None), name="leak"),
        fdd.StateFault("level", 0.1, name="rain"),
        fdd.SensorFault("gauge", kind="noise"),
        fdd.SensorFault("gauge", kind="stuck"),
        fdd.ActuatorFault("pump", 0.1, kind="stuck"),
    ],
)
SHIFTS = PLANT.fault_names[:6]


def response(plant, x):
    return np.array([plant.advance(x, [0.5], 0.0)[0], plant.observe(x, [0.5], 0.0)[0]])


def test_each_new_normal_is_the_last_one_with_the_faults_that_were_sized_from_it():
    baseline, plant = {}, PLANT
    for sizes in ([0.1, 0.2, 0.05, -0.3, 0.02, 0.01], [-0.3, 0.1, 0.2, -0.2, 0.04, -0.05]):
        faulty = append_faults(plant, plant.faults[:6])
        baseline = extended(plant, baseline, dict(zip(SHIFTS, sizes, strict=True)))
        plant = at_baseline(PLANT, baseline)
        np.testing.assert_allclose(response(plant, [0.7]), response(faulty, [0.7, *sizes]), rtol=1e-12)


def test_bounds_and_noise_count_from_the_baseline():
    plant = at_baseline(PLANT, {"wear": -0.2, "leak": 0.05, "noise:gauge": 2.0})
    assert plant.fault("wear").range == pytest.approx((-1, 0.25))
    assert plant.fault("leak").range == pytest.approx((-0.05, np.inf))
    np.testing.assert_allclose(plant.R, [[9e-4]])


def test_what_is_stuck_cannot_be_normal():
    assert [fault.name for fault in PLANT.faults if not can_be_normal(PLANT, fault)] == ["stuck:gauge", "stuck:pump"]
