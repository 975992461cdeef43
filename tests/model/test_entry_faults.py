"""Faults on an entry of an array of parameters, against a twin that has a scalar parameter for that entry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from generated import SANITIZED, built, needs_cc, printed
from pandas.testing import assert_frame_equal
from support import assert_close, walk, whole_state

import jaxfdd as fdd
from jaxfdd.io.logs import write_log
from jaxfdd.model.core.structure import parameter_value
from jaxfdd.model.declared import declared_plant
from jaxfdd.model.variants.augment import append_faults
from jaxfdd.model.wording import fault_unit
from jaxfdd.simulation.injections import reach

A = np.array([[0.8, 0.1], [0.0, 0.7]])


def by_arrays(x, u, p, t):
    return p["A"] @ x + p["g"] * u


def by_scalars(x, u, p, t):
    return by_arrays(x, u, {"A": jnp.array([[0.8, p["a"]], [0.0, 0.7]]), "g": jnp.array([1.0, p["g1"]])}, t)


def declared(transition, params, coupling, inflow):
    faults = [
        fdd.ParameterFault(coupling, 0.5, kind="gain", bounds=(-1, 1), name="coupling"),
        fdd.ParameterFault(inflow, 0.1, bounds=(-1, 1), name="inflow"),
    ]
    return fdd.Plant(
        states=["x0", "x1"], inputs=["u"], outputs=["y0", "y1"], params=params, transition=transition,
        measure=whole_state, dt=1.0, x0=[6.0, 2.0], u0=[1.0], P0=1e-4, Q=1e-6, R=1e-4, faults=faults,
    )  # fmt: skip


PLANT = declared(by_arrays, {"A": A, "g": [1.0, 0.6]}, "A[0, 1]", "g[1]")
TWIN = declared(by_scalars, {"a": 0.1, "g1": 0.6}, "a", "g1")
SCENARIO = fdd.Scenario(duration=80, faults=[fdd.Step("inflow", 0.1, onset=30)])


def test_a_simulation_and_a_filter_give_what_the_twin_gives():
    log = fdd.simulate(PLANT, SCENARIO)
    assert_close(log.y, fdd.simulate(TWIN, SCENARIO).y)
    own, twin = (fdd.run(fdd.EKF(fdd.augment(plant, variance=1e-4)), log.y, log.u).mean for plant in (PLANT, TWIN))
    assert_close(own, twin)
    assert own[-1, -1] == pytest.approx(0.1, abs=0.03)


def test_an_entry_that_is_not_declared_can_be_injected():
    log = fdd.simulate(PLANT, SCENARIO.replace(faults=[fdd.Step("parameter:g[0]", 0.2)], onset=0))
    assert log.y[-1] == pytest.approx([7.0, 2.0], abs=0.05)


def test_an_entry_has_the_value_and_the_unit_of_its_parameter_and_is_found_again_once_appended():
    assert parameter_value(PLANT, "A[0,1]") == 0.1
    assert fault_unit(PLANT.replace(units={"g": "m/V"}), PLANT.fault("inflow")) == "m/V"
    assert [fault.target for fault in declared_plant(append_faults(PLANT, PLANT.faults)).faults] == ["A[0,1]", "g[1]"]


def test_an_entry_that_is_zero_is_only_raised_by_default():
    assert list(reach(PLANT, fdd.ParameterFault("A[1,0]", 0.1))) == [1]
    assert list(reach(PLANT, fdd.ParameterFault("A[0,1]", 0.1))) == [1, -1]


def test_a_parameter_whose_own_name_has_brackets_is_no_entry():
    assert parameter_value(walk(params={"g": [1.0, 2.0], "g[1]": 5.0}), "g[1]") == 5


def test_a_stored_plant_keeps_a_fault_on_an_entry(tmp_path):
    plant = fdd.from_system(([[-1]], [[1]], [[1]], [[0]]), dt=0.1, Q=1e-4, R=1e-2)
    fdd.save_plant(tmp_path / "plant.json", plant.replace(faults=[fdd.ParameterFault("A[0,0]", 0.1)]))
    assert fdd.load_plant(tmp_path / "plant.json").fault_names == ("parameter:A[0,0]",)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("g", r"needs a scalar parameter, or one entry.*from 'g\[0\]' to 'g\[1\]'"),
        *((f"g[{index}]", r"is no entry.*shape \(2,\)") for index in ("2", "-1", "", "0,0", "0:2", "1.0", "9" * 30)),
        ("A[1]", r"from 'A\[0,0\]' to 'A\[1,1\]'"),
        ("k[0]", "'k' is one number"),
        ("h[0]", "Unknown parameter 'h'"),
        ("table[0]", "'table' is a pytree"),
    ],
)
def test_a_bad_index_is_refused(target, message):
    with pytest.raises(fdd.InputError, match=message):
        walk(params={**PLANT.params, "k": 1.0, "table": {"x": 1.0}}, faults=[fdd.ParameterFault(target, 1.0)])


def scaled(x, u, p, t):
    return p["g"] * x + u


def row_of(count, faults=()):
    states, inputs, outputs = ([f"{letter}{i}" for i in range(count)] for letter in "xuy")
    return walk(
        states=states, inputs=inputs, outputs=outputs, params={"g": np.ones(count)}, transition=scaled,
        x0=np.ones(count), faults=faults,
    )  # fmt: skip


@pytest.mark.parametrize("count", [5, 40], ids=["taken apart", "whole"])
def test_faults_on_one_target_act_in_their_order(count):
    random = np.random.default_rng(0)
    targets = {"g[{}]": fdd.ParameterFault, "u{}": fdd.ActuatorFault, "x{}": fdd.StateFault, "y{}": fdd.SensorFault}
    drawn = [
        (str(random.choice(list(targets))), 2 * random.integers(3), str(random.choice(["additive", "gain"])))
        for _ in range(48)
    ]
    faults = [targets[form](form.format(i), 1.0, kind=kind, name=f"f{k}") for k, (form, i, kind) in enumerate(drawn)]
    faults.append(fdd.SensorFault("y0", kind="noise"))
    x, u, sizes = (random.normal(size=length) for length in (count, count, len(faults)))

    def under_faults(values, of):
        values = values.copy()
        for (form, i, kind), size in zip(drawn, sizes, strict=False):
            if form == of:
                values[i] += size * values[i] if kind == "gain" else size
        return values

    augmented = append_faults(row_of(count), faults)
    moved, seen = jax.jit(lambda state: (augmented.advance(state, u, 0), augmented.observe(state, u, 0)))(
        np.r_[x, sizes]
    )
    assert_close(moved[:count], under_faults(under_faults(np.ones(count), "g[{}]") * x + under_faults(u, "u{}"), "x{}"))
    assert_close(seen, under_faults(x, "y{}"))


def test_more_faults_do_not_lengthen_the_trace_of_a_large_plant():
    def operations(count):
        faults = [fdd.ParameterFault(f"g[{i}]", 1.0) for i in range(count)]
        faults += [fdd.SensorFault(f"y{i}", 1.0) for i in range(count)]
        plant = append_faults(row_of(count), faults)
        traced = jax.make_jaxpr(lambda x, u: (plant.advance(x, u, 0), plant.observe(x, u, 0)))
        return len(traced(plant.x0, np.zeros(count)).eqns)

    assert operations(256) == operations(20)


@pytest.mark.slow
def test_a_monitor_names_it_and_check_and_campaigns_agree_with_the_twin():
    [event] = fdd.diagnose(PLANT, fdd.simulate(PLANT, SCENARIO)).events
    assert event.fault == "inflow"
    assert event.size == pytest.approx(0.1, abs=0.01)
    assert str(fdd.check(PLANT)) == str(fdd.check(TWIN))
    own, twin = (fdd.campaign(plant, fdd.Scenario(duration=80), runs=12).to_frame() for plant in (PLANT, TWIN))
    assert own["alarm_time"].notna().any()
    assert_frame_equal(own, twin)


@needs_cc
@pytest.mark.slow
def test_exported_c_estimates_an_entry_of_a_long_vector(tmp_path):
    plant = row_of(17, [fdd.ParameterFault("g[16]", 0.1), fdd.SensorFault("y3", 0.1)]).replace(u0=np.zeros(17))
    ekf = fdd.EKF(append_faults(plant, plant.faults, prior=0.01))
    log = fdd.simulate(plant, fdd.Scenario(duration=20, faults=[fdd.Step("parameter:g[16]", 0.1)]))
    fdd.export(ekf, tmp_path)
    write_log(tmp_path / "log.csv", log, plant)
    text = printed(built(tmp_path, *SANITIZED), (tmp_path / "log.csv").read_text())
    assert_close(np.loadtxt(text.splitlines(), delimiter=",")[:, 1:], fdd.run(ekf, log.y, log.u).mean)
