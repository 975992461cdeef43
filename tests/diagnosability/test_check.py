import functools
import json

import jax
import numpy as np
import pytest
import two_tanks
from support import assert_close, linear_plant, walk

import jaxfdd as fdd

TIMES = (8, 30, 60, 125, 250)


@functools.cache
def tanks(Q=0.0):
    return fdd.check(fdd.plants.three_tank().replace(Q=Q), times=TIMES)


def test_three_tanks_have_rank_six_of_eight():
    result = tanks()
    assert (result.rank, result.dimension, result.state_rank) == (6, 8, 3)
    gains = {"actuator:q1": (17405.782, 5983.037, 11694.410), "actuator:q2": (5983.037,) * 3}
    for direction, (pump, gain) in zip(result.invisible, gains.items(), strict=True):
        levels = dict(zip(("L1", "L2", "L3"), gain, strict=True))
        assert direction.states == pytest.approx(levels)
        assert direction.faults == pytest.approx({pump: 1, **{f"sensor:{name}": -g for name, g in levels.items()}})
    assert all(fault.observable_alone and not fault.observable_together for fault in result.faults.values())
    assert result.pairs[0].faults == tuple(gains) and result.pairs[0].long_run_angle == pytest.approx(21.7, abs=0.05)
    assert any("actuator:q1 and actuator:q2 look alike" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("Q", "fault", "size", "field", "percent"),
    [
        (0.0, "actuator:q1", 1.75e-5, "size_std", (21.8, 3.26, 1.25, 0.468, 0.192)),
        (0.0, "actuator:q1", 1.75e-5, "size_std_unknown_onset", (41.8, 5.90, 2.14, 0.755, 0.292)),
        (0.0, "actuator:q1", 1.75e-5, "size_std_together", (43.6, 6.72, 2.66, 1.12, 0.631)),
        (1e-9, "actuator:q1", 1.75e-5, "size_std", (23.4, 4.18, 1.98, 1.06, 0.665)),
        (0.0, "actuator:q2", 7.5e-6, "size_std_unknown_onset", (97.7, 14.0, 5.25, 2.04, 0.923)),
        (0.0, "sensor:L1", 0.05, "size_std", (2.22, 1.15, 0.816, 0.565, 0.400)),
    ],
)
def test_bounds_equal_the_check_values(Q, fault, size, field, percent):
    np.testing.assert_allclose(100 * np.array(getattr(tanks(Q).faults[fault], field)) / size, percent, rtol=5e-3)


def test_a_bias_without_process_noise_is_the_mean_of_its_rows():
    result = tanks()
    fault, h, std = result.faults["sensor:L1"], result.threshold, 0.01 / np.sqrt(10 * np.array(TIMES) + 1)
    assert h == fdd.Monitor(fdd.plants.three_tank().replace(Q=0.0)).threshold
    # No onset is older than the window of 1,024 rows.
    assert result.window == pytest.approx(102.4) and result.noise == pytest.approx(dict.fromkeys(result.noise, 0.01))
    assert_close(fault.detectable_size, np.sqrt(2 * h) * np.maximum(std, 0.01 / 32))
    assert_close(fault.alarming_size, np.maximum(fault.detectable_size, 0.006 + std / 2))
    assert fault.detection_time == pytest.approx(0.1 * (np.ceil(2 * h / 9) - 1))


def test_a_tuned_alarm_level_is_heeded():
    result = fdd.check(fdd.plants.three_tank().replace(Q=0.0, alarm_level=50), times=8)
    assert result.faults["sensor:L1"].detectable_size == pytest.approx([10 * 0.01 / 9])


def test_float32_gives_the_same_answer():
    with jax.enable_x64(False):
        result = fdd.check(fdd.plants.three_tank().replace(Q=0.0), times=TIMES)
    assert result.rank == 6
    assert_close(result.faults["actuator:q1"].size_std, tanks().faults["actuator:q1"].size_std, 1e-5)


def in_units(x, u, y):
    plant, x, u, y = linear_plant(), *map(np.array, (x, u, y))
    A, B, C, D = (np.asarray(plant.params[name]) for name in "ABCD")
    sizes = (0.5 * y[0], 0.5 * y[1], 0.5 * u[0], 0.5 * x[2])
    kinds = ((fdd.SensorFault, "y0"), (fdd.SensorFault, "y1"), (fdd.ActuatorFault, "u0"), (fdd.StateFault, "x2"))
    plant = plant.replace(
        params={"A": x[:, None] * A / x, "B": x[:, None] * B / u, "C": y[:, None] * C / x, "D": y[:, None] * D / u},
        x0=x * np.asarray(plant.x0),
        u0=u,
        P0=np.outer(x, x) * plant.P0,
        Q=np.outer(x, x) * plant.Q,
        R=np.outer(y, y) * plant.R,
        faults=[kind(target, size) for (kind, target), size in zip(kinds, sizes, strict=True)],
    )
    return fdd.check(plant)


def test_units_change_nothing():
    plain, scaled = in_units([1, 1, 1], [1, 1], [1, 1, 1]), in_units([1e8, 1, 1e-8], [1e-8, 1], [1e-8, 1e8, 1])
    assert (scaled.rank, scaled.times, scaled.warnings) == (6, plain.times, plain.warnings)
    for one, other in zip(plain.faults.values(), scaled.faults.values(), strict=True):
        assert one.detection_time == other.detection_time
        for field in ("alarming_size", "size_std", "size_std_unknown_onset", "size_std_together"):
            assert_close(np.array(getattr(other, field)) / other.size, np.array(getattr(one, field)) / one.size, 1e-7)
    for one, other in zip(plain.pairs, scaled.pairs, strict=True):
        assert (one.faults, one.separation_time) == (other.faults, other.separation_time)
        assert (one.transient_angle, one.long_run_angle) == pytest.approx((other.transient_angle, other.long_run_angle))


def test_an_unstable_plant_without_process_noise_has_finite_bounds():
    plant = linear_plant(states=1, outputs=1)
    params = {"A": [[2.0]], "C": [[1.0]]}
    result = fdd.check(plant.replace(params=params, Q=0.0, R=1.0, u0=[0, 0], faults=fdd.SensorFault("y0", 1)), times=0)
    # The Riccati equation P = 4 P / (P + 1) gives P = 3, so S = 4.
    assert result.faults["sensor:y0"].size_std == pytest.approx([2.0])


def test_a_bias_on_an_integrator_shows_only_at_its_onset():
    result = fdd.check(walk(u0=[0.0], faults=(fdd.SensorFault("y", 1.0), fdd.ActuatorFault("u", 1.0))))
    bias, pump = result.faults.values()
    assert not bias.observable_alone and bias.detection_time is None and pump.observable_together
    assert result.pairs[0].long_run_angle is None
    assert "sensor:y cannot be told from a shift of x" in result.warnings[0]
    assert "lost in the noise" in result.warnings[1]
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_gain_on_a_zero_input_is_explained_and_a_scenario_mends_it():
    plant = walk(u0=[0.0], faults=fdd.ActuatorFault("u", 1.0, kind="gain"))
    result = fdd.check(plant)
    assert not result.faults["actuator:u"].has_effect and not any(result.faults["actuator:u"].size_std)
    assert len(result.warnings) == 1 and "no effect at the operating point" in result.warnings[0]
    working = fdd.check(plant, fdd.Scenario(duration=10, inputs={"u": {2: 3.0}}))
    assert (working.state, working.inputs, working.rank, working.warnings) == ({"x": 9.0}, {"u": 3.0}, 2, [])


PUMP = walk(
    transition=lambda x, u, p, t: p["flow"] * u,
    params={"flow": 1.0},
    faults=[fdd.ActuatorFault("u", 1.0, kind="gain", name="gain"), fdd.ActuatorFault("u", 1.0, name="offset")],
    **{"P0": 0.0, "Q": 0.0, "u0": [1.0]},
)


@pytest.mark.slow
def test_faults_that_are_alike_at_one_point_are_told_apart_when_the_input_moves():
    def lead(age):
        """Of the offset over the gain that imitates it best. Both act from age 1, and the input is 3 from age 41."""
        gain, offset = np.r_[np.ones(40), np.full(age - 40, 3)], np.ones(age)
        return (offset @ offset - (gain @ offset) ** 2 / (gain @ gain)) / 2

    expected = next(age for age in range(41, 100) if lead(age) >= np.log(99))
    stepped = fdd.Scenario(duration=200, inputs={"u": {0: 1.0, 90: 3.0}}, faults=fdd.Step("gain", onset=50))
    result = fdd.check(PUMP, stepped)
    assert result.pairs[0].separation_time == expected
    assert any(f"telling them apart takes {expected} s" in warning for warning in result.warnings)
    log = fdd.Log(y=np.zeros(201), u=np.where(np.arange(201) < 140, 1.0, 3.0))
    assert fdd.check(PUMP, log=log).pairs[0].separation_time == expected
    assert fdd.check(PUMP, stepped.replace(inputs={"u": 3.0})).pairs[0].separation_time is None


@pytest.mark.slow
def test_a_gain_on_an_input_that_starts_later_is_detected_then():
    late = fdd.Scenario(duration=200, inputs={"u": {0: 0.0, 90: 2.0}}, onset=50)
    result = fdd.check(PUMP, late, times=[40, 65])
    gain = result.faults["gain"]
    # From age 41, each row adds 2² / 2 to the score.
    assert not gain.has_effect and gain.detection_time == 40 + np.ceil(result.threshold / 2)
    assert gain.size_std == [None, pytest.approx(1 / (2 * 5))]


@pytest.mark.slow
def test_the_scenarios_parameters_are_used_and_its_greater_noise_is_warned_of():
    real = fdd.Scenario(duration=200, inputs={"u": 1.0}, params={"flow": 2.0}, R=4.0)
    result = fdd.check(PUMP, real, times=[25])
    assert result.state == {"x": 2} and result.faults["offset"].size_std == [pytest.approx(1 / (2 * 5))]
    assert "The scenario's R for y is above" in result.warnings[-1]
    advised = fdd.check(PUMP.replace(R=real.R), real, times=[25])
    assert advised.faults["offset"].size_std == [pytest.approx(2 / (2 * 5))] and "above" not in advised.warnings[-1]


def test_the_operating_point_can_come_from_a_log():
    log = fdd.simulate(two_tanks.plant, fdd.Scenario(duration=399, inputs={"pump": {0: 1.0, 10: 2.0}}))
    result = fdd.check(two_tanks.plant, log=log)
    assert result.inputs == {"pump": 2.0} and result.state == pytest.approx({"upper": 2, "lower": 4}, abs=0.02)


def test_a_plant_without_faults_has_its_states_checked():
    result = fdd.check(linear_plant().replace(u0=[0, 0], params={"A": 0.5 * np.eye(3), "C": np.diag([1.0, 1, 0])}))
    assert (result.rank, result.state_rank, result.faults, result.threshold) == (2, 2, {}, None)
    assert "do not reveal the state x2" in result.warnings[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fdd.check("three-tank"), "needs a Plant"),
        (lambda: fdd.check(two_tanks.plant, [1, 2]), "must be a Scenario"),
        (lambda: fdd.check(two_tanks.plant, log="run.csv"), "must be a Log"),
        (lambda: fdd.check(two_tanks.plant, two_tanks.scenario, log=two_tanks.recording()), "not both"),
        (lambda: fdd.check(two_tanks.plant, times=[-1]), "times must be"),
        (lambda: fdd.check(walk(u0=[0.0], measure=lambda x, u, p, t: x**0.5)), "not finite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fdd.InputError, match=message):
        call()
