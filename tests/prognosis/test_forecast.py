import jax.numpy as jnp
import numpy as np
import pytest
import two_tanks
from scipy import stats

import jaxfdd as fdd
from jaxfdd.model.variants.augment import append_faults
from jaxfdd.prognosis.paths import true_outputs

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
