"""Plants from FMUs, against FMPy's own simulation."""

import copy
import shutil
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import jaxfdd as fdd
from jaxfdd.campaigns.fingerprint import difference, fingerprint

NOISE = {"Q": 1e-4, "R": 1e-2, "dt": 0.5}


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    pytest.importorskip("fmpy")
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    import tank_fmu

    return lambda *version, **changes: tank_fmu.build(tmp_path_factory.mktemp("fmu") / "tank.fmu", *version, **changes)


@pytest.fixture(scope="module")
def tank(build):
    return fdd.from_system(build(), **NOISE)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "time_unit", "seconds"), [(2, "s", 1), (3, "min", 60)])
def test_the_simulation_is_that_of_fmpy(build, version, time_unit, seconds):
    import fmpy

    path = build(version)
    settings = {"params": {"valve": 0.5}, "outputs": ["level", "pressure"], "time_unit": time_unit}
    plant = fdd.from_system(path, dt=0.5 / seconds, Q=0, P0=0, R=1, **settings)
    assert (plant.states, plant.inputs, plant.units) == (("level",), ("inflow",), {"level": "m"})
    log = fdd.simulate(plant, fdd.Scenario(duration=4 / seconds, R=0))
    exact = {"relative_tolerance": 1e-10, "validate": False, "output": ["level", "pressure"]}
    expected = fmpy.simulate_fmu(path, stop_time=4, output_interval=0.5, start_values={"valve": 0.5}, **exact)
    assert_close(log.y, np.column_stack([expected["level"], expected["pressure"]])[: len(log.y)], 1e-7)


def test_differences_reach_the_state_and_the_fixed_parameters(tank):
    def rate(x, params):
        plant = tank.replace(params=params, integrator="euler")
        return (plant.advance(x, jnp.zeros(1), 0.0) - x)[0] / plant.dt

    on_state, on_params = jax.jit(jax.grad(rate, (0, 1)))(np.array([4.0]), tank.params)
    assert_close([on_state[0], on_params["valve"], on_params["area"]], [-0.3 / 8, -1, 0.15], 1e-7)


def test_an_error_fails_one_run_and_leaves_the_next_sound(tank):
    observe = jax.jit(jax.vmap(lambda x: tank.observe(x, jnp.zeros(1), 0.0)))
    assert_close(observe(np.array([[2.0], [-1.0], [1.0]]))[:, 0], [19.62, np.nan, 9.81])


def test_a_copy_for_a_worker_starts_its_own_instance(tank):
    assert_close(copy.deepcopy(tank.measure)(np.array([2.0]), np.zeros(1), tank.params, 0.0), [19.62])


def test_two_fmus_that_agree_near_the_start_are_still_told_apart(build):
    path = build()
    first, again, other = (fdd.from_system(each, **NOISE) for each in (path, path, build(brim=200.0)))
    assert jax.tree.structure(first) != jax.tree.structure(other)
    stored, same, changed = (fingerprint(fdd.EKF(plant), 10, {}) for plant in (first, again, other))
    assert difference(stored, same) is None
    assert "other equations" in difference(stored, changed)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("ModelExchange", "CoSimulation"), "Export it for model exchange"),
        (('Indicators="0"', 'Indicators="1"'), "has state events"),
        (('causality="input"', 'causality="input" variability="discrete"'), "'inflow' .* changes at events"),
        (('modelIdentifier="tank"', 'modelIdentifier="other"'), "does not start"),
        (("</ModelStructure>", ""), "cannot be read as an FMU"),
    ],
)
def test_what_a_filter_cannot_use_is_refused(build, edit, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.from_system(build(edit=edit), **NOISE)


def test_time_events_are_refused(build):
    import tank_fmu

    with pytest.raises(fdd.InputError, match="has time events"):
        fdd.from_system(build(more_source=tank_fmu.TIME_EVENT), **NOISE)


def test_without_fmpy_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(fdd.InputError, match=r"jaxfdd\[fmu\]"):
        fdd.from_system("tank.fmu", **NOISE)
