import jax
import jax.numpy as jnp
import numpy as np
import pytest
import two_tanks
from scipy import stats

import jaxfdd as fdd
from jaxfdd.model.variants.augment import append_faults
from jaxfdd.prognosis.limits import true_outputs
from jaxfdd.prognosis.origin import Origin
from jaxfdd.prognosis.paths import Future

PATHS = 4000
INTEGRATOR = fdd.Plant(
    states="x",
    inputs="u",
    outputs="y",
    transition=lambda x, u, p, t: x + u,
    measure=lambda x, u, p, t: x,
    **{"dt": 1.0, "x0": 0, "P0": 1, "Q": 0, "R": 1, "limits": {"y": (-50, 10)}},
)


def ahead(plant=INTEGRATOR, start=(0.0, 4.0), **settings):
    return fdd.forecast(plant, start, **{"horizon": 20, "t": 100, "u": 0.5, "paths": PATHS, **settings})


def test_the_band_is_the_gaussian_one():
    result, steps = ahead(INTEGRATOR.replace(Q=0.25)), np.arange(21)
    spread = np.sqrt(4 + 0.25 * steps)
    np.testing.assert_allclose(result.t, 100 + steps)
    # Four standard errors of a mean, and of a 5 % quantile.
    assert np.all(np.abs(result.mean[:, 0] - 0.5 * steps) < 4 * spread / np.sqrt(PATHS))
    assert np.all(np.abs(result.high[:, 0] - 0.5 * steps - 1.645 * spread) < 4 * 2.11 * spread / np.sqrt(PATHS))


def test_quantiles_are_censored_when_only_some_paths_cross():
    # The crossing is at the first whole row after (10 - x0) / 0.5, with x0 ~ N(0.75, 4).
    never, some = ahead(start=(0.75, 4.0)).crossings
    assert (never.limit, never.probability, never.time_median, never.time_interval) == (-50, 0, None, (None, None))
    assert some.probability == pytest.approx(stats.norm.cdf(0.75 / 2), abs=4 * 0.5 / np.sqrt(PATHS))
    assert (some.time_median, some.time_interval[1]) == (119, None)
    assert some.time_interval[0] in (112, 113)  # The exact quantile, 111.92, lies at the edge of a row.


def test_planned_inputs_take_over_from_the_held_one():
    result = ahead(start=(0.0, 0.0), scenario=fdd.Scenario(inputs={"u": {104: -1.0}}))
    np.testing.assert_allclose(result.mean[:8, 0], [0, 0.5, 1, 1.5, 2, 1, 0, -1])


def test_a_controller_keeps_the_output_from_its_limit():
    loop = fdd.Scenario(controller=fdd.PID("y", "u", kp=0.5), setpoints={"y": 3.0})
    result = ahead(INTEGRATOR.replace(R=1e-12), scenario=loop, u=2.0)
    assert result.crossings[1].probability == 0
    assert result.mean[-1, 0] == pytest.approx(3 + 2.0 / 0.5, abs=1e-4)


def test_a_sensor_bias_is_not_forecast_as_real():
    biased = fdd.EKF(append_faults(INTEGRATOR, [fdd.SensorFault("y", 1.0)]))
    result = ahead(biased, (jnp.array([1.0, 20.0]), jnp.zeros((2, 2))), u=0.0)
    assert result.crossings[1].probability == 0 and result.mean[-1, 0] == 1


@pytest.mark.slow
def test_diagnose_forecasts_a_drift_to_its_limit():
    pump = 0.002 * np.maximum(np.arange(two_tanks.ROWS) - 100, 0)
    log, plant = two_tanks.recording(pump=pump), two_tanks.plant.replace(limits={"lower": (None, 3.0)})
    # The lower tank follows twice the inflow, 30 rows late: it reaches 3 at row 100 + 30 + 250.
    [crossing] = fdd.diagnose(plant, log[:300], horizon=120).forecasts
    assert crossing.probability > 0.99
    assert crossing.time_interval[0] <= 380 <= crossing.time_interval[1] < crossing.time_interval[0] + 15


@pytest.mark.slow
def test_a_campaign_scores_the_warnings():
    plant = two_tanks.plant.replace(limits={"lower": (None, 2.5)})
    scenario, drift = two_tanks.scenario.replace(duration=300), fdd.Ramp("actuator:pump", 0.002, onset=50)
    result = fdd.campaign(fdd.Forecaster(plant, 40), scenario, runs=32, faults=[drift]).to_dict()
    case, healthy = result["faults"]["actuator:pump"], result["healthy"]
    assert (healthy["crossed"], healthy["false_warnings"], case["crossed"], case["warned"]) == (0, 0, 16, 16)
    assert 33 <= case["lead_time_median"] <= 43 and case["coverage_interval"][1] > 0.9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0.2}, "horizon must be from 1"),
        ({"start": ([0, 0], [1, 1])}, "Pass the filter"),
        ({"start": 3}, "live state"),
    ],
)
def test_bad_forecasts_are_refused(settings, message):
    with pytest.raises(fdd.InputError, match=message):
        ahead(**settings)


def test_no_sensor_fault_counts_as_real_however_it_was_appended():
    drifting = fdd.augment_drift(INTEGRATOR, fdd.SensorFault("y", 1.0), onset=2.0)
    wide, x = append_faults(drifting, [fdd.ActuatorFault("u", 1.0)]), jnp.array([1.0, 20.0, 3.0, 0.5])
    assert wide.observe(x, jnp.zeros(1), 4.0) == 27 and true_outputs(wide, x, jnp.zeros(1), 4.0) == 1


def test_a_fusion_filter_forecasts_from_its_live_state():
    twice = INTEGRATOR.replace(outputs=("a", "b"), measure=lambda x, u, p, t: jnp.tile(x, 2), R=1.0, limits=None, x0=3)
    fused = fdd.Federated(fdd.EKF(twice), {"a": "a", "b": "b"})
    result = fdd.forecast(fused, fused.init(), horizon=2, u=1.0, paths=2)
    np.testing.assert_allclose(result.mean[:, 0], [3, 4, 5])


@pytest.mark.slow
def test_a_forecaster_counts_in_time_and_its_live_state_can_be_forecast_from():
    plant = INTEGRATOR.replace(dt=0.5, P0=0.0, x0=3, faults=fdd.SensorFault("y", 1.0))
    forecaster = fdd.Forecaster(plant, 20, every=2.0)
    assert forecaster.stride == 4
    result = fdd.forecast(forecaster, forecaster.init(), horizon=1, u=1.0, paths=2)
    np.testing.assert_allclose(result.mean[:, 0], [3, 4, 5])


CELL = fdd.Plant(
    states="charge",
    inputs="load",
    outputs="voltage",
    params={"capacity": 100.0},
    transition=lambda x, u, p, t: x - u / p["capacity"],
    measure=lambda x, u, p, t: 3 + x,
    faults=[fdd.ActuatorFault("load", 0.5, bounds=(-1, 1)), fdd.ParameterFault("capacity", 20.0)],
    **{"dt": 1.0, "x0": 1, "P0": 0, "Q": 0, "R": 1e-4, "limits": {"charge": (0.595, None)}},
)
ESTIMATING = append_faults(CELL, CELL.faults, as_declared=True)
ROWS = np.arange(101)


def discharge(source=CELL, mean=(1.0,), t=100, paths=2, **scenario):
    """From a full cell under a load of 1, which takes 41 rows to its limit."""
    start = np.array(mean), np.zeros((len(mean),) * 2)
    return fdd.forecast(source, start, horizon=100, t=t, u=1.0, paths=paths, scenario=fdd.Scenario(**scenario))


def used(result):
    """The charge that is gone by each row, in hundredths."""
    return 100 * (4 - result.mean[:, 0])


@pytest.mark.slow
def test_a_limit_may_be_on_a_state():
    result = discharge()
    [crossing] = result.crossings
    assert (crossing.output, crossing.limit, crossing.time_median) == ("charge", 0.595, 141)
    assert result.mean.shape == (101, 1) and "charge crosses 0.595" in str(result)


def test_the_scenarios_parameters_and_faults_are_forecast():
    np.testing.assert_allclose(used(discharge(params={"capacity": 50.0})), 2 * ROWS, atol=1e-9)
    later = discharge(params={"capacity": {110: 50.0}}, faults=fdd.Step("actuator:load", 1.0, onset=120), duration=5)
    np.testing.assert_allclose(used(later), ROWS + (ROWS - 10).clip(0) + 2 * (ROWS - 20).clip(0), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "rows"),
    [
        ({"params": {"capacity": fdd.Uniform(50, 150)}}, lambda share: 0.405 * (50 + 100 * share)),
        ({"inputs": {"load": fdd.Uniform(0.5, 1.5)}}, lambda share: 40.5 / (1.5 - share)),
    ],
)
def test_each_path_draws_its_own_parameters_and_inputs(scenario, rows):
    [crossing] = discharge(paths=PATHS, **scenario).crossings
    times = np.array([crossing.time_interval[0], crossing.time_median, crossing.time_interval[1]])
    # A crossing is at the next whole row. Four standard errors of these quantiles are up to 1.9 rows.
    np.testing.assert_allclose(times - 100.5, rows(np.array([0.05, 0.5, 0.95])), atol=0.5 + 1.9)


@pytest.mark.parametrize(
    ("injection", "load"),
    [
        (fdd.Step("actuator:load", 0.25, onset=50), 1.25),  # It has been estimated, and does not count twice.
        (fdd.Step("actuator:load", onset=50), 1.5),  # The estimate knows its size better.
        (fdd.Step("actuator:load", 0.25, onset=100), 1.75),  # It is new.
        (fdd.Step("actuator:load", 0.25, onset=50, duration=10), 1.5),  # It is over.
    ],
)
def test_an_injection_and_the_estimate_of_the_same_fault(injection, load):
    result = discharge(ESTIMATING, (1.0, 0.5, 0.0), faults=injection)
    np.testing.assert_allclose(used(result), load * ROWS, atol=1e-9)


@pytest.mark.slow
def test_an_injection_under_way_rules_out_a_rival_explanation():
    # The charge falls twice as fast: by more load, or as likely by less capacity.
    means = jnp.array([[1.0, 1.0, 0.0], [1.0, 0.0, -50.0]])
    origin = Origin(means, jnp.zeros((2, 3, 3)), jnp.zeros(2), jnp.array(100.0), jnp.ones(1))
    future = Future(ESTIMATING, 10, fdd.Scenario(faults=fdd.Step("actuator:load", 1.0, onset=50)))
    paths = jax.jit(jax.vmap(lambda number: future.path(origin, jax.random.key(0), number, 2)))(jnp.arange(2))
    np.testing.assert_allclose(paths[:, -1, 1], 0.8)


def test_a_stated_parameter_takes_the_place_of_its_estimate_from_its_first_time():
    result = discharge(ESTIMATING, (1.0, 0.0, -50.0), params={"capacity": {110: 25.0}})
    np.testing.assert_allclose(used(result), 2 * ROWS + 2 * (ROWS - 10).clip(0), atol=1e-9)


@pytest.mark.slow
def test_the_scenarios_noise_is_that_of_the_paths():
    spread = np.sqrt(0.25 * np.arange(21))
    result = ahead(start=(0.0, 0.0), u=0.0, scenario=fdd.Scenario(Q=0.25))
    assert np.all(np.abs(result.high[:, 0] - 1.645 * spread) <= 4 * 2.11 * spread / np.sqrt(PATHS))
    # A deadbeat loop passes each reading's error on to the state.
    loop = fdd.Scenario(controller=fdd.PID("y", "u", kp=1.0), setpoints={"y": 0.0}, R=9.0)
    assert ahead(u=0.0, scenario=loop).high[-1, 0] == pytest.approx(1.645 * 3, abs=4 * 2.11 * 3 / np.sqrt(PATHS))


@pytest.mark.slow
def test_a_planned_change_in_the_feedforward_is_added_to_the_last_command():
    idle = fdd.Scenario(controller=fdd.PID("y", "u", kp=0.0), inputs={"u": {0: 7.0, 102: 8.0}})
    np.testing.assert_allclose(ahead(start=(0.0, 0.0), scenario=idle).mean[:5, 0], [0, 0.5, 1, 2.5, 4])


def test_what_a_forecast_cannot_use_is_warned_of():
    with pytest.warns(UserWarning, match="not from the scenario's x0 and P0"):
        discharge(t=0, x0=[0.8])
    with pytest.warns(UserWarning, match="half way through the scenario, at 500.*such as onset=100"):
        discharge(ESTIMATING, (1.0, 0.0, 0.0), faults=fdd.Step("actuator:load", 1.0))
    with pytest.raises(fdd.InputError, match="scenario must be a Scenario"):
        ahead(scenario={"u": 1.0})


@pytest.mark.slow
def test_noise_that_only_the_filter_knows_is_warned_of():
    with pytest.warns(UserWarning, match="noise that NonAdditive puts on u"):
        ahead(fdd.NonAdditive(fdd.EKF(INTEGRATOR), process={"u": 0.25}))
    declared = INTEGRATOR.replace(uncertainty=fdd.Uncertainty("actuator:u", 0.5, time_constant=0))
    spread = np.sqrt(4 + 0.25 * 20)
    assert ahead(declared, u=0.0).high[-1, 0] == pytest.approx(1.645 * spread, abs=4 * 2.11 * spread / np.sqrt(PATHS))


@pytest.mark.slow
def test_a_monitors_forecasts_follow_the_scenario_and_the_bounds_of_its_faults():
    plant = CELL.replace(P0=1e-6, Q=1e-10, R=1e-8, faults=fdd.ActuatorFault("load", 0.5, bounds=(-1, 0), rate=0.02))
    fading = fdd.Scenario(duration=30, inputs={"load": 1.0}, faults=fdd.Ramp("actuator:load", -0.02, onset=10))
    log = fdd.simulate(plant, fading)
    # The load is gone at row 60, when 0.355 of the charge has been used. It does not turn into a charger.
    assert fdd.diagnose(plant, log, horizon=100).outlook.mean[-1, 0] == pytest.approx(3.645, abs=0.005)

    half = fdd.Scenario(params={"capacity": 50.0}, faults=fdd.Step("actuator:load", -0.5, onset=10))
    forecaster = fdd.Forecaster(plant, 100, scenario=half, every=1, paths=8)
    _, outlook = forecaster.step(forecaster.init(), np.array([4.0]), np.ones(1), 0.0)
    assert outlook.crossing_time[0, 1] == 10 + 21
    again = forecaster.future.on(forecaster.monitor)
    assert again.truth.plant.params == {"capacity": 50} and again.truth.fault_names == ("injected actuator:load",)
