"""Declared uncertainty, against plants in which the same states are written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, central_difference, kalman_filter, linear_plant, pendulum, random_log, walk

import jaxfdd as fdd

WIND = fdd.Uncertainty("state:x1", 0.4, time_constant=5.0)
EVERY_KIND = (
    fdd.Uncertainty("parameter:gravity", 0.1, time_constant=2.0, kind="gain"),
    fdd.Uncertainty("timing:torque", 0.3),
    fdd.Uncertainty(["state:speed", "sensor:rate"], [0.1, -0.05]),
)
FAULTS = (fdd.SensorFault("offset", 1.0), fdd.ActuatorFault("torque", 1.0))
GROUPS = {"a": ("offset",), "b": ("rate",)}


def with_wind_as_state(plant):
    """The matrices of `plant` with a fourth state for `WIND`."""
    kept = np.exp(-1 / 5)
    A = np.pad(plant.params["A"], (0, 1))
    A[1, 3] = 0.4
    A[3, 3] = kept
    wide = linear_plant(states=4).replace(
        x0=np.append(plant.x0, 0),
        P0=np.pad(plant.P0, (0, 1)) + np.diag([0, 0, 0, 1]),
        Q=np.pad(plant.Q, (0, 1)) + np.diag([0, 0, 0, 1 - kept**2]),
        R=plant.R,
    )
    B = np.pad(plant.params["B"], ((0, 1), (0, 0)))
    C = np.pad(plant.params["C"], ((0, 0), (0, 1)))
    return wide.replace(params={"A": A, "B": B, "C": C, "D": plant.params["D"]})


@pytest.mark.parametrize("kind", [fdd.EKF, fdd.CKF])
def test_a_disturbance_is_filtered_as_a_state_that_no_result_shows(kind):
    plant = linear_plant()
    y, u = random_log(plant)
    expected = kalman_filter(with_wind_as_state(plant), y, u)
    filter = kind(plant.replace(uncertainty=WIND))
    found = fdd.run(filter, y, u)
    assert filter.plant.states == plant.states
    assert_close(found.mean, expected.mean[:, :3])
    assert_close(found.cov, expected.cov[:, :3, :3])
    assert_close(found.log_likelihood, expected.log_likelihood)


def test_the_smoother_allows_for_it():
    plant = linear_plant()
    y, u = random_log(plant)
    found = fdd.smooth(fdd.EKF(plant.replace(uncertainty=WIND)), y, u)
    expected = fdd.smooth(fdd.EKF(with_wind_as_state(plant)), y, u)
    assert_close(found.mean, expected.mean[:, :3])
    assert_close(found.cov, expected.cov[:, :3, :3])


@pytest.mark.slow
def test_appended_faults_stay_the_last_states():
    plant = linear_plant()
    y, u = random_log(plant)
    fault = fdd.SensorFault("y0", 1.0)
    wide = fdd.augment(plant.replace(uncertainty=WIND), fault, time_constant=4.0)
    by_hand = fdd.augment(with_wind_as_state(plant), fault, time_constant=4.0)
    assert wide.states == (*plant.states, "sensor:y0")
    assert_close(fdd.run(fdd.EKF(wide), y, u).mean, fdd.run(fdd.EKF(by_hand), y, u).mean[:, np.array([0, 1, 2, 4])])


def test_an_uncertain_timing_widens_the_prediction_after_a_move_alone():
    timing = fdd.Uncertainty("timing:u", 0.2, time_constant=2.0)
    plant = walk(measure=lambda x, u, p, t: x + 3 * u, transition=lambda x, u, p, t: x, P0=0, Q=0, uncertainty=timing)
    u = np.array([0.0, 0, 5, 5, 5])
    moves = np.array([0, 0, 5, 5 * np.exp(-1 / 2), 5 * np.exp(-1)])
    assert_close(fdd.run(fdd.EKF(plant), np.zeros(5), u).innovation_cov[:, 0, 0], 1 + (3 * 0.2 * moves) ** 2)


def gauge(uncertainty, **changes):
    """A continuous plant that stands still, and shows its one parameter."""
    declared = {"derivative": lambda x, u, p, t: 0 * x, "measure": lambda x, u, p, t: x + p["k"], "params": {"k": 2.0}}
    return walk(transition=None, dt=0.5, P0=0, Q=0, R=1e-12, uncertainty=uncertainty, **declared | changes)


@pytest.mark.parametrize(("time_constant", "kept"), [(0.0, 0.0), (2.0, np.exp(-1 / 4))])
def test_a_simulated_parameter_has_its_spread_and_its_memory(time_constant, kept):
    plant = gauge(fdd.Uncertainty("parameter:k", 0.1, time_constant=time_constant, kind="gain"))
    log = fdd.simulate(plant, fdd.Scenario(duration=10_000))
    z = np.log(log.y[:, 0] / 2)
    assert log.x.shape == (len(log), 1)
    assert z.std() == pytest.approx(0.1, rel=0.04)
    assert np.corrcoef(z[1:], z[:-1])[0, 1] == pytest.approx(kept, abs=0.02)


@pytest.mark.slow
def test_one_without_a_time_constant_differs_from_run_to_run_unless_there_is_no_noise():
    plant = gauge(fdd.Uncertainty("parameter:k", 0.5))
    runs = np.array([fdd.simulate(plant, fdd.Scenario(duration=2), run=run).y[:, 0] for run in range(100)])
    assert np.ptp(runs, axis=1).max() < 1e-4
    assert runs[:, 0].std() == pytest.approx(0.5, rel=0.2)
    assert_close(fdd.simulate(plant, fdd.Scenario(duration=2, Q=0, R=0)).y, np.full((5, 1), 2.0))


def test_a_forecast_starts_from_what_a_live_state_has_learnt_and_else_from_the_prior():
    filter = fdd.EKF(gauge(fdd.Uncertainty("parameter:k", 0.5, time_constant=5.0)))
    state, estimate = filter.step(filter.init(), [3.0], [0.0])
    live = fdd.forecast(filter, state, horizon=5, paths=4000)
    shown = fdd.forecast(filter, estimate, horizon=5, paths=4000)
    assert live.mean[-1, 0] == pytest.approx(2 + np.exp(-1), abs=0.03)
    assert (live.high - live.low)[-1, 0] == pytest.approx(2 * 1.645 * 0.5 * np.sqrt(1 - np.exp(-2)), rel=0.06)
    assert shown.mean[-1, 0] == pytest.approx(2, abs=0.03)


def test_gradients_reach_the_spread():
    plant = linear_plant()
    y, u = random_log(plant)

    def likelihood(spread):
        uncertainty = fdd.Uncertainty("state:x1", spread, time_constant=5.0)
        return jnp.sum(fdd.run(fdd.EKF(plant.replace(uncertainty=uncertainty)), y, u).log_likelihood)

    assert jax.grad(likelihood)(0.4) == pytest.approx(
        central_difference(lambda at: likelihood(at[0]), np.array([0.4]))[0], rel=1e-5
    )


BLOCKS = {
    "UKF": fdd.UKF,
    "known onset": lambda plant: fdd.EKF(fdd.augment_drift(plant, "sensor:offset", onset=0.2)),
    "NonAdditive": lambda plant: fdd.NonAdditive(fdd.EKF(plant), process={"gravity": 0.5}),
    "StrongTracking": lambda plant: fdd.StrongTracking(fdd.EKF(plant)),
    "ParameterEstimator": lambda plant: fdd.ParameterEstimator(fdd.EKF(fdd.augment(plant, FAULTS[1])), "forgetting"),
    "Observer": lambda plant: fdd.Observer(plant, 0.3 * np.eye(2)),
    "Federated": lambda plant: fdd.Federated(fdd.EKF(plant), GROUPS),
    "Exclusion": lambda plant: fdd.Exclusion(fdd.Federated(fdd.EKF(plant), GROUPS), trust_model=True),
    "WeightedFusion": lambda plant: fdd.WeightedFusion(fdd.EKF(plant), {"both": ("offset", "rate")}),
    "ParticleFilter": lambda plant: fdd.ParticleFilter(plant, particles=16),
    "RMSEBank": fdd.RMSEBank,
    "IMM": fdd.IMM,
    "delayed": lambda plant: fdd.EKF(plant.replace(delays={"torque": 0.15, "rate": 0.2})),
    "discretised": lambda plant: fdd.EKF(fdd.discretise(plant)),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_a_blocks_rows_keep_their_shapes(name):
    plain = pendulum(u0=[0.0], R=0.1, faults=FAULTS)

    def shapes(plant):
        block = BLOCKS[name](plant)
        row = jax.eval_shape(lambda: block.step(block.init(), jnp.zeros(2), jnp.zeros(1))[1])
        return block.plant.states, jax.tree.map(jnp.shape, row)

    assert shapes(plain.replace(uncertainty=EVERY_KIND)) == shapes(plain)


def test_a_filter_with_a_field_of_its_own_for_each_state_says_that_it_leaves_them_out():
    class Scaled(fdd.ParticleFilter):
        scales: jax.Array

        def __init__(self, plant):
            super().__init__(plant)
            self.scales = jnp.ones(len(self.plant.states))

    with pytest.warns(UserWarning, match="Scaled.scales may be laid out by state"):
        assert not Scaled(linear_plant().replace(uncertainty=WIND)).plant.uncertainty


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fdd.Uncertainty("gravity", 0.1), "must be like 'parameter:R0'"),
        (lambda: fdd.Uncertainty("state:speed", -0.1), "spread of state:speed"),
        (lambda: fdd.Uncertainty("state:speed", [0.1, 0.2]), "one number for each target"),
        (lambda: fdd.Uncertainty("state:speed", 0.1, time_constant=-1), "time_constant"),
        (lambda: fdd.Uncertainty("timing:torque", 0.1, kind="gain"), "no kind"),
        (lambda: pendulum(uncertainty=fdd.Uncertainty("parameter:gravty", 0.1)), "gravity"),
        (lambda: pendulum(uncertainty="wind"), "uncertainty must be like"),
        (lambda: pendulum(running="on"), "input for running"),
    ],
)
def test_what_has_no_meaning_is_refused(make, message):
    with pytest.raises(fdd.InputError, match=message):
        make()
