"""Grey boxes: parameters that are pytrees, and the learnt correction."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, whole_state

import jaxfdd as fdd

LEVELS = np.linspace(0, 1.2, 7)
SCENARIO = fdd.Scenario(duration=1500, inputs={"pump": lambda t: 0.03 + 0.015 * jnp.sin(t / 37) * jnp.cos(t / 101)})


def tank(outflow, params):
    return fdd.Plant(
        states="level",
        inputs="pump",
        outputs="level",
        params={"leak": 0.0, **params},
        transition=lambda x, u, p, t: x + u - outflow(x, p) - p["leak"] * x,
        measure=whole_state,
        dt=1.0,
        x0=[0.5],
        P0=1e-2,
        Q=1e-8,
        R=1e-5,
        faults=(fdd.SensorFault("level", 0.05), fdd.ParameterFault("leak", 0.01)),
    )


def true_outflow(x, p=None):
    return 0.06 * x + 0.006 * jnp.sin(8 * x)


TRUTH, LINEAR = tank(true_outflow, {}), tank(lambda x, p: 0.06 * x, {})


def with_network(width=8):
    network = eqx.nn.MLP(1, 1, width, 1, activation=jnp.tanh, key=jax.random.key(0))
    return tank(lambda x, p: 0.06 * x + 0.01 * p["net"](4 * x - 2), {"net": network})


def error(plant, log):
    return np.std(fdd.run(fdd.EKF(plant), log.y, log.u).innovation[20:])


def test_a_pytree_runs_in_every_engine_and_has_a_gradient():
    table = {"levels": list(LEVELS), "flows": 0.06 * LEVELS, "unit": "m/s"}
    plant = tank(lambda x, p: jnp.interp(x, p["table"]["levels"], p["table"]["flows"]), {"table": table})
    log = fdd.simulate(LINEAR, SCENARIO.replace(duration=40))
    expected = fdd.run(fdd.EKF(LINEAR), log.y, log.u).mean
    for name in ("generated", "jax"):
        with fdd.engine(name):
            assert_close(fdd.run(fdd.EKF(plant), log.y, log.u).mean, expected)
    slopes = eqx.filter_grad(lambda own: fdd.run(fdd.EKF(own), log.y, log.u).log_likelihood.sum())(plant)
    assert (slopes.params["table"]["flows"] != 0).tolist()[:4] == [False, False, True, True]


def test_what_is_no_number_is_refused():
    with pytest.raises(fdd.InputError, match="no array, number, text or function"):
        tank(true_outflow, {"table": {"a": object()}})
    with pytest.raises(fdd.InputError, match="scalar"):
        with_network().replace(faults=fdd.ParameterFault("net", 1.0))


@pytest.mark.slow
def test_a_network_is_trained_and_stored_as_numbers(tmp_path):
    plant, (seen, unseen) = with_network(), (fdd.simulate(TRUTH, SCENARIO, seed=seed) for seed in (0, 1))
    tuning = fdd.tune(plant, seen, fit=("Q", "R", "net"), sensitivity=False)
    assert tuning.training["steps"] > 0 and error(tuning.plant, unseen) < 1.1 * error(TRUTH, unseen)
    fdd.save_tuning(path := tmp_path / "tuned.json", tuning)
    assert "layers.0.weight" in json.loads(path.read_text())["values"]["params"]["net"]
    assert error(fdd.load_tuning(path, plant), unseen) == error(tuning.plant, unseen)
    with pytest.raises(fdd.InputError, match="built differently"):
        fdd.load_tuning(path, with_network(width=4))


@pytest.mark.slow
@pytest.mark.slowest
def test_a_correction_learns_what_the_equations_lack_and_not_the_faults(tmp_path):
    seen, unseen = (fdd.simulate(TRUTH, SCENARIO, seed=seed) for seed in (0, 1))
    plain, tuning = (fdd.tune(LINEAR, seen, learn=learn) for learn in (False, True))
    assert error(tuning.plant, unseen) < 1.05 * error(TRUTH, unseen) < error(plain.plant, unseen)
    assert tuning.sensitivity["parameter:leak"].smallest_size <= plain.sensitivity["parameter:leak"].smallest_size / 2
    fdd.save_tuning(tmp_path / "tuned.json", tuning)
    stored = fdd.load_tuning(tmp_path / "tuned.json", LINEAR)
    assert not fdd.diagnose(stored, unseen).events
    for name, size in (("sensor:level", 0.05), ("parameter:leak", 0.01)):
        faulty = fdd.simulate(TRUTH, SCENARIO.replace(faults=fdd.Step(name, size, onset=700)), seed=2)
        [event] = fdd.diagnose(stored, faulty).events
        assert event.fault == name and event.size == pytest.approx(size, rel=0.1)


@pytest.mark.slow
def test_right_equations_get_no_correction():
    tuning = fdd.tune(LINEAR, fdd.simulate(LINEAR, SCENARIO), learn=True, sensitivity=False)
    assert set(tuning.plant.params) == {"leak"} and "left out" in tuning.warnings[0]
