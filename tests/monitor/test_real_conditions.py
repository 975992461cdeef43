"""What real plants do to a monitor: model error, moving noise, bounds, look-alikes, tables and undeclared causes."""

import jax.numpy as jnp
import numpy as np
import pytest
from two_tanks import ROWS, during, plant, recording

import jaxfdd as fdd


def names(watched, log):
    return [event.fault for event in fdd.diagnose(watched, log).events]


@pytest.mark.parametrize("seed", range(8))
def test_a_sensor_that_grows_twice_as_noisy_is_pointed_out_and_not_called_biased(seed):
    extra = during(0.01 * 3**0.5, 300) * np.random.default_rng(seed + 10).normal(size=ROWS)
    result = fdd.diagnose(plant, recording(seed, lower=extra))
    assert not result.findings.named.any()
    assert len(result.warnings) == 1 and "lower" in result.warnings[0]
    np.testing.assert_allclose(np.median(result.findings.noise_level[400:], axis=0), [1, 4], rtol=0.3)


def test_a_higher_level_delays_a_name_and_never_changes_it():
    for fault, log in (
        ("actuator:pump", recording(pump=during(0.2, 100))),
        ("sensor:upper", recording(upper=during(0.1, 100))),
    ):
        found = [fdd.diagnose(plant.replace(alarm_level=level), log).events for level in (20, 200, 2000)]
        assert [[event.fault for event in events] for events in found] == [[fault]] * 3
        assert found[0][0].named_time <= found[1][0].named_time < found[2][0].named_time


def test_under_a_high_level_each_return_of_a_fault_has_its_own_onset():
    log = recording(pump=sum(during(0.3, start, start + 80) for start in (50, 230, 410)))
    events = fdd.diagnose(plant.replace(alarm_level=1000), log).events
    assert [event.fault for event in events] == ["actuator:pump"] * 3
    np.testing.assert_allclose([event.onset_time for event in events], [50, 230, 410], atol=3)


def test_no_fault_found_says_what_could_have_been_and_that_is_so():
    result = fdd.diagnose(plant, recording())
    sizes = result.detectable
    assert "could have been found: sensor:upper from" in str(result) and result.to_dict()["detectable"] == sizes
    for name, size in sizes.items():
        step = {name.split(":")[1]: during(size, 300)}
        assert sum(bool(names(plant, recording(seed, **step))) for seed in range(8)) >= 7
    assert "does not rule out sensor:upper" in str(fdd.diagnose(plant.replace(alarm_level=1e6), recording()))


@pytest.mark.slow
def test_a_fault_is_found_only_within_its_bounds():
    losing = plant.replace(faults=[fdd.ActuatorFault("pump", 0.3, kind="gain", bounds=(-1, 0)), *plant.faults[:2]])
    dead = fdd.diagnose(losing, recording(pump=during(-1.0, 200)))
    [event] = dead.events
    assert event.fault == "actuator:pump" and -1 <= event.size < -0.99
    stronger = fdd.diagnose(losing, recording(pump=during(0.3, 200)))
    assert stronger.events and "actuator:pump" not in [event.fault for event in stronger.events]
    for result in (dead, stronger):
        assert np.all((result.findings.size[:, 0] >= -1) & (result.findings.size[:, 0] <= 0))


@pytest.mark.slow
def test_a_step_alarms_although_two_declared_faults_could_share_it():
    twins = fdd.Plant(
        **{"states": "x", "inputs": "u", "outputs": "y", "dt": 1, "x0": 0, "u0": 0, "P0": 1, "Q": 1, "R": 0.01},
        derivative=lambda x, u, p, t: 1e-4 * u,
        measure=lambda x, u, p, t: x + u,
        faults=(fdd.SensorFault("y", 10.0), fdd.ActuatorFault("u", 10.0)),
    )
    scenario = fdd.Scenario(duration=200, faults=fdd.Step("sensor:y", 12.0, onset=100))
    for seed in range(6):
        assert names(twins, fdd.simulate(twins, scenario, seed=seed)) == [None]


@pytest.mark.slow
def test_an_unknown_start_is_no_fault_through_a_table():
    charges, volts = np.linspace(0, 1, 6), np.array([3.0, 3.5, 3.6, 3.75, 3.95, 4.2])
    cell = fdd.Plant(
        **{"states": "charge", "outputs": "v", "dt": 1, "x0": 0.5, "P0": 0.1, "Q": 1e-10, "R": 2e-5},
        derivative=lambda x, u, p, t: jnp.full(1, -5e-5),
        measure=lambda x, u, p, t: jnp.interp(x, charges, volts),
        bounds={"charge": (0, 1)},
        faults=fdd.SensorFault("v", 0.05),
    )
    for start in (0.08, 0.15, 0.3, 0.7, 0.95):
        y = np.interp(start - 5e-5 * np.arange(ROWS), charges, volts) + np.random.default_rng(0).normal(0, 0.0045, ROWS)
        assert names(cell, fdd.Log(y=y)) == []
        assert names(cell, fdd.Log(y=y + during(0.05, 300))) == ["sensor:v"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_leak_that_is_not_declared_is_one_unexplained_event_at_its_tank(seed):
    tanks, scenario = fdd.plants.three_tank(), fdd.plants.three_tank_scenario()
    log = fdd.simulate(tanks, scenario.replace(faults=fdd.Step("state:L3", -1e-3, onset=250)), seed=seed)
    [event] = fdd.diagnose(tanks, log).events
    assert (event.fault, event.candidates, event.states, event.outputs) == (None, {}, ("L3",), ("L3",))
    assert 240 <= event.onset_time <= event.alarm_time < 280


def share_found(watched, y, size, u=None):
    """Of steps of either sign in the first sensor, at onsets all through the readings `y`."""
    monitor = fdd.Monitor(watched)
    first = np.arange(y.shape[1]) == 0
    steps = [during(sign * size, onset)[:, None] * first for onset in range(120, 500, 40) for sign in (1, -1)]
    return np.mean([fdd.run(monitor, y + step, u, save=("alarm",)).alarm.any() for step in steps])


@pytest.mark.slow
def test_the_stated_size_allows_for_heavy_tails_when_a_step_shows_in_a_single_row():
    levels = {"peaks": {}, "undeclared": {}, "noise": {}, "heavy_tails": True, "smallest": {}}
    wandering = fdd.Plant(
        **{"states": "x", "outputs": "y", "dt": 1.0, "x0": 0, "P0": 1.0, "Q": 1.0, "R": 0.01, "levels": levels},
        transition=lambda x, u, p, t: x,
        measure=lambda x, u, p, t: x,
        faults=[fdd.SensorFault("y", 30.0, min_size=1.0)],
    )
    y = np.cumsum(np.random.default_rng(0).normal(size=(ROWS, 1)), axis=0)
    size = fdd.diagnose(wandering, fdd.Log(y=y)).detectable["sensor:y"]
    assert share_found(wandering, y, size) >= 0.9
    assert share_found(wandering, y, size / 2) < 0.5


def test_the_stated_size_allows_for_an_offset_that_was_absorbed():
    wide = plant.replace(faults=[fdd.SensorFault("upper", 0.08, min_size=0.05), *plant.faults[1:]])
    log = recording(upper=during(-0.04, 30))
    result = fdd.diagnose(wide, log)
    assert not result.events
    assert share_found(wide, log.y, result.detectable["sensor:upper"], log.u) >= 0.9
    assert result.detectable["sensor:upper"] < 0.11
