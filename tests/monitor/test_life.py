"""A monitor that is left running: repairs, large faults, noise, and hypotheses that fail."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from two_tanks import ROWS, during, plant, recording

import jaxfdd as fdd
from benchmarks.monitor import large_faults, life, repairs
from benchmarks.monitor.generated_plants import generated


def findings(watched, log):
    return fdd.run(fdd.Monitor(watched), log.y, log.u, log.t)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("faults", [("upper", "lower"), ("upper", "pump"), ("upper", "lower", "pump")], ids="+".join)
def test_faults_that_are_repaired_together_end_together(faults, seed):
    found = findings(plant, recording(seed, **{name: during(0.15, 100, 300) for name in faults}))
    assert found.named[299].sum() == len(faults)
    assert not found.alarm[310:].any()


def test_the_repair_of_one_fault_leaves_the_other():
    found = findings(plant, recording(upper=during(0.1, 100, 300), pump=during(-0.2, 200)))
    assert found.named[299].tolist() == [True, False, True]
    assert (np.asarray(found.named[310:]) == [False, False, True]).all()


def test_a_fault_that_shrinks_into_its_dead_zone_ends_without_halving():
    wide = plant.replace(faults=[fdd.SensorFault("upper", 0.08, min_size=0.07), *plant.faults[1:]])
    found = findings(wide, recording(upper=during(0.09, 100, 300) + during(0.055, 300)))
    assert found.named[299, 0] and not found.alarm[400:].any()


def flowing(x, u, p, t):
    between = 0.05 * fdd.signed_sqrt(x[0] - x[1])
    return jnp.array([u[0] - between, between - (0.05 + p["leak"]) * fdd.signed_sqrt(x[1])])


@pytest.mark.slow
def test_faults_that_would_only_cancel_each_other_are_not_still_present():
    """At rest, these four faults can cancel exactly, so no later row would refute them."""
    tanks = fdd.Plant(
        **{"states": ("upper", "lower"), "inputs": "pump", "outputs": ("upper", "lower"), "dt": 1.0, "u0": 0.03},
        **{"params": {"leak": 0.0}, "x0": (0.72, 0.36), "P0": 1e-4, "Q": 1e-7, "R": 0.005**2},
        derivative=flowing,
        measure=lambda x, u, p, t: x,
        faults=(
            fdd.SensorFault("lower", 0.05),
            fdd.SensorFault("upper", 0.05),
            fdd.ActuatorFault("pump", 0.005),
            fdd.ParameterFault("leak", 0.01),
        ),
    )
    spell = {"onset": 200, "duration": 600}
    both = [fdd.Step("actuator:pump", 0.005, **spell), fdd.Step("parameter:leak", 0.01, **spell)]
    for seed in range(24):
        found = findings(tanks, fdd.simulate(tanks, fdd.Scenario(duration=1200, faults=both), seed=seed))
        assert found.alarm[799] and not found.alarm[1000:].any()


@pytest.mark.slow
def test_misread_faults_end_when_the_healthy_plant_fits_better():
    """In these two runs of three faults, the monitor follows the repair with faults that nearly cancel."""
    rig, scenario = repairs.catalogue_plant("leak_rig")
    runs = list(itertools.islice(repairs.runs_of(rig, scenario, seed=1), 113))
    for _, _, log in (runs[70], runs[112]):
        alarm = findings(rig, log).alarm
        assert alarm[repairs.REPAIR - 1] and not alarm[-1]


@pytest.mark.parametrize("factor", [3, 10])
@pytest.mark.slow
def test_a_jump_in_noise_is_seldom_named_as_a_bias(factor):
    extra = during(0.01 * (factor**2 - 1) ** 0.5, 300)
    logs = [recording(seed, lower=extra * np.random.default_rng(seed + 500).normal(size=ROWS)) for seed in range(150)]
    assert sum(bool(findings(plant, log).named.any()) for log in logs) <= 3


def pitching(x, u, p, t):
    stiffness = 11.11**2 + p["pressure"] * (5.73**2 - 11.11**2) + p["air"] * (3.42**2 - 11.11**2)
    damping = 6.666 + p["pressure"] * (0.45 * 5.73 - 6.666) + p["air"] * (0.9 * 3.42 - 6.666)
    return jnp.array([x[1], stiffness * (u[0] - x[0]) - 2 * damping * x[1]])


@pytest.mark.slow
def test_two_faults_that_change_the_dynamics_a_great_deal_are_told_apart():
    """The blade pitch actuator of Odgaard, Stoustrup and Kinnaert (2013). Their signatures are much alike."""
    pitch = fdd.Plant(
        **{"states": ("angle", "rate"), "inputs": "reference", "outputs": ("first", "second"), "dt": 0.01},
        **{"params": {"pressure": 0.0, "air": 0.0}, "x0": [0, 0], "P0": 0.01, "Q": 1e-8, "R": 0.2},
        derivative=pitching,
        measure=lambda x, u, p, t: x[jnp.array([0, 0])],
        integrator=fdd.RK4(1),
        faults=[fdd.ParameterFault(name, 1.0, bounds=(0, 1)) for name in ("pressure", "air")],
    )
    scenario = fdd.Scenario(duration=14, onset=4, inputs={"reference": lambda t: 4 * jnp.sin(1.5 * t) + jnp.sin(5 * t)})
    faults = [fdd.Step(name, 1.0) for name in pitch.fault_names]
    runs = fdd.campaign(pitch, scenario, runs=600, healthy=False, faults=faults).to_frame()
    assert np.mean(runs.wrong_name >= 0) <= 0.01
    assert runs.right_at_end.mean() >= 0.95


@pytest.mark.slow
def test_a_fault_far_above_its_typical_size_is_not_blamed_on_one_of_ordinary_size():
    rig, scenario = large_faults.extended(seed=8, noise=1)
    faults = [fdd.Step("parameter:decay", 4), fdd.Step("parameter:load", 1.5)]
    runs = fdd.campaign(rig, scenario, runs=256, healthy=False, faults=faults).to_frame()
    assert np.mean(runs.wrong_name >= 0) <= 0.01
    assert runs.right_at_end.mean() >= 0.95


@pytest.mark.slow
def test_a_hypothesis_that_fails_is_dropped_and_the_rest_go_on():
    """A sensor reads far too low. The hypotheses that blame the plant take the root of a negative number."""
    rooted = fdd.Plant(
        **{"states": "level", "inputs": "pump", "outputs": "level", "dt": 1.0, "x0": 1.0, "u0": 0.1},
        **{"P0": 1e-4, "Q": 1e-6, "R": 1e-4},
        transition=lambda x, u, p, t: x + u - 0.1 * jnp.sqrt(x),
        measure=lambda x, u, p, t: x,
        faults=(fdd.SensorFault("level", 0.05), fdd.ActuatorFault("pump", 1.0)),
    )
    y = 1 + np.random.default_rng(0).normal(0, 0.01, ROWS) + during(-3.0, 100, 300)
    found = findings(rooted, fdd.Log(y=y, u=np.full(ROWS, 0.1)))
    assert not found.status.any()
    assert found.named[120:300, 0].all() and not found.alarm[320:].any()


@pytest.mark.slow
def test_a_long_disturbance_does_not_break_the_monitor_of_an_unstable_model():
    """A filter that is shielded from all those rows would run away."""
    unstable = fdd.Plant(
        **{"states": ("a", "b"), "outputs": ("a", "b"), "dt": 1.0, "x0": [0, 0], "P0": 1.0, "Q": 1.0, "R": 1.0},
        params={"growth": 1.0},
        transition=lambda x, u, p, t: p["growth"] * jnp.array([[0.5, 0.5], [0.4, 0.6]]) @ x,
        measure=lambda x, u, p, t: x,
        faults=(fdd.SensorFault("a", 30.0), fdd.SensorFault("b", 30.0)),
    )
    random = np.random.default_rng(0)
    log = fdd.Log(y=random.normal(size=(ROWS, 2)) + random.standard_cauchy((ROWS, 2)) * during(100, 100, 300)[:, None])
    assert not findings(unstable.replace(params={"growth": 10.0}), log).status.any()
    found = findings(unstable.replace(params={"growth": 1.2}), log)
    assert found.alarm[110:300].mean() > 0.9 and not found.alarm[500:].any()


@pytest.mark.slow
def test_over_a_long_life_the_alarm_follows_the_faults():
    network, _ = generated(0)
    table, changes = life.judged(network, *life.life_of(network, 100_000, seed=0))
    assert changes > 50 and not table.failed.any()
    assert np.mean(table.alarm == (table.faults > 0)) > 0.99
    assert table["all names right"].mean() > 0.95
