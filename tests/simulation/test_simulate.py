import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import ROWS, assert_close, compilations, linear_plant, walk

import jaxfdd as fdd
from jaxfdd.simulation.injections import injected_fault
from jaxfdd.simulation.signals import signals
from jaxfdd.simulation.simulate import all_rows, bind, seed_key

K = np.arange(ROWS)


def _fill(x, u, p, t):
    return p["gain"] * u


def tank(**changes):
    """dx/dt = gain u, with a dt that floats cannot hold exactly."""
    declared = {"params": {"gain": 10.0}, "u0": [0.0], "faults": [fdd.SensorFault("y", 2.0)], "dt": 0.1}
    return walk(transition=None, derivative=_fill, integrator=fdd.RK4(1), **{**declared, **changes})


def quiet(*faults, **changes):
    """A scenario without noise, in which `tank` rises by one each row."""
    return fdd.Scenario(**{"duration": 1.1, "inputs": {"u": 1.0}, "faults": faults, "P0": 0, "Q": 0, "R": 0, **changes})


def test_an_input_first_moves_the_next_row():
    log = fdd.simulate(tank(), quiet(inputs={"u": {0.5: 1.0}}))
    assert_close(log.t, 0.1 * K)
    assert_close(log.u[:, 0], K >= 5)
    assert_close(log.x[:, 0], np.maximum(K - 5, 0))
    assert np.array_equal(log.y, log.x)
    assert not log.status.any()


def test_schedules_may_be_unsorted_and_signals_may_be_functions():
    log = fdd.simulate(tank(u0=[7.0]), quiet(inputs={"u": {0.6: -1, 0.25: 2}}))
    assert log.u[:, 0].tolist() == [7] * 3 + [2] * 3 + [-1] * 6
    assert_close(fdd.simulate(tank(), quiet(inputs={"u": jnp.sin})).u[:, 0], np.sin(0.1 * K))


@pytest.mark.parametrize("dt", [0.01, 0.7])
def test_late_steps_of_a_schedule_keep_their_row_in_float32(dt):
    rows = np.arange(100_000, 100_200)
    with jax.enable_x64(False):
        [schedule] = signals({"u": {row * dt: row for row in rows}}, ["u"], np.zeros(1), dt, "input")
        values = jax.jit(jax.vmap(lambda row: schedule(row.astype(float) * dt)))(rows)
    assert values.tolist() == rows.tolist()


def test_a_parameter_may_follow_a_schedule_or_a_function_of_time():
    stepped = fdd.simulate(tank(), quiet(params={"gain": {0.3: 20.0, 0.6: 0.0}}))
    assert_close(stepped.x[:, 0], K.clip(0, 3) + 2 * (K - 3).clip(0, 3))
    # It is held over each row, as an input is.
    assert_close(fdd.simulate(tank(), quiet(params={"gain": lambda t: 100 * t})).x[:, 0], K * (K - 1) / 2)


def test_each_run_draws_its_parameters_and_inputs_once():
    drawn = {
        "params": {"gain": fdd.Uniform(10, 30)},
        "inputs": {"u": {0: 1.0, 0.5: fdd.Uniform(2, 3, either_sign=True)}},
    }
    [truth] = bind(tank(), quiet(**drawn), [()])
    rows = jax.device_get(jax.jit(jax.vmap(lambda run: all_rows(truth, ROWS, seed_key(0), run)))(np.arange(500)))
    gains, later = rows.x[:, 1, 0], rows.u[:, -1, 0]
    assert_close(np.diff(rows.x[..., 0]), gains[:, None] * np.where(K[:-1] < 5, 1, later[:, None]))
    assert stats.kstest(gains, "uniform", (1, 2)).pvalue > 0.01
    assert stats.kstest(np.abs(later), "uniform", (2, 1)).pvalue > 0.01
    assert abs(np.mean(later > 0) - 0.5) < 0.1 and abs(np.corrcoef(gains, np.abs(later))[0, 1]) < 0.15


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"gain": [1.0, 2.0]}, "The scenario's parameter 'gain' must have the form of the plant's"),
        ({"gain": {"low": 1.0}}, "A time in the schedule of the parameter gain"),
        ({"gain": lambda t: float(t)}, "The parameter gain must be a function from a time to one number"),
        ({"table": {0: 1.0}}, "varies the parameter 'table', which is not one number"),
    ],
)
def test_a_bad_parameter_is_blamed_on_the_scenario(params, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.simulate(tank(params={"gain": 10.0, "table": [1.0, 2.0]}), quiet(params=params))


@pytest.mark.parametrize(
    ("injection", "message"),
    [(fdd.Step("stuck:y", 0.3), "has no size"), (fdd.Ramp("sensor:y", fdd.Uniform(1, 2)), "no room in the direction")],
)
def test_a_number_that_an_injection_cannot_use_is_warned_of(injection, message):
    plant = tank(faults=[fdd.SensorFault("y", 2.0, bounds=(-1, 0))])
    with pytest.warns(UserWarning, match=message):
        injected_fault(plant, injection)
    # These warnings would be errors.
    injected_fault(plant, fdd.Stuck("stuck:y", at=0.3))
    injected_fault(plant, fdd.Ramp("sensor:y", -1.0))


def test_the_truth_may_differ_from_the_model():
    assert_close(fdd.simulate(tank(), quiet(params={"gain": 20.0}, x0=[3.0])).x[:, 0], 3 + 2 * K)


def test_bounds_hold_the_true_state():
    assert_close(fdd.simulate(tank(bounds={"x": (None, 4.5)}), quiet()).x[:, 0], np.minimum(K, 4.5))


def test_a_model_that_breaks_is_flagged_from_that_row_on():
    log = fdd.simulate(tank(), quiet(inputs={"u": {0.3: 1e308}}))
    assert log.status.tolist() == [0] * 4 + [fdd.Status.MODEL] * (ROWS - 4)


@pytest.mark.parametrize(
    ("injection", "error"),
    [
        (fdd.Step("sensor:y", 2.0, onset=0.3), 2 * (K >= 3)),
        (fdd.Step("sensor:y", 2.0, onset=0.25), 2 * (K >= 3)),
        (fdd.Step("sensor:y", -1.0, onset=0.0, duration=0.3), -1 * (K < 3)),
        (fdd.Step("sensor:y", 2.0), 2 * (K >= 5)),
        (fdd.Ramp("sensor:y", 10.0, onset=0.45), np.maximum(K - 4.5, 0)),
        (fdd.Intermittent("sensor:y", 1.0, onset=0.1, period=0.4), np.isin(K, [1, 2, 5, 6, 9, 10])),
        (fdd.Intermittent("sensor:y", 1.0, onset=0.0, period=0.5, duty=0.2), K % 5 == 0),
        (fdd.Intermittent("sensor:y", 1.0, onset=0.2, period=0.3, duty=1.0), K >= 2),
        (fdd.Stuck("sensor:y", onset=0.4, duration=0.3), np.where((K >= 4) & (K < 7), 3 - K, 0)),
        (fdd.Stuck("sensor:y", onset=0.0), -K),
        (fdd.Stuck("sensor:y", onset=0.4, duration=0.3, at=-2.5), np.where((K >= 4) & (K < 7), -2.5 - K, 0)),
        (fdd.Stuck("sensor:y", onset=0.0, at=7.0), 7 - K),
        (fdd.Dropout("sensor:y", onset=0.4, duration=0.2), np.where(np.isin(K, [4, 5]), np.nan, 0)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_shape_of_sensor_fault(injection, error):
    log = fdd.simulate(tank(), quiet(injection))
    assert_close(log.y[:, 0], K + error)
    assert not log.status.any()
    if not isinstance(injection, fdd.Stuck | fdd.Dropout):
        assert_close(log.faults["sensor:y"], error)


def test_a_sensor_sticks_at_a_value_that_each_run_draws():
    scenario = quiet(fdd.Stuck("stuck:y", onset=0.4, at=fdd.Uniform(20, 30)))
    logs = [fdd.simulate(tank(), scenario, run=run) for run in range(3)]
    for log in logs:
        assert 20 <= log.y[4, 0] <= 30
        assert_close(log.y[:, 0], np.where(K < 4, K, log.y[4, 0]))
        assert_close(log.faults["stuck:y"], K >= 4)
    assert len({log.y[4, 0] for log in logs}) == 3


def test_simultaneous_faults_add_and_a_ramp_grows_between_rows():
    faults = (
        fdd.Ramp("actuator:u", 2.0, onset=0.3),
        fdd.Step("sensor:y", 1, onset=0),
        fdd.Step("sensor:y", 2, onset=0.6),
    )
    log = fdd.simulate(tank(), quiet(*faults))
    assert_close(log.x[:, 0], K + 10 * np.maximum(0.1 * K - 0.3, 0) ** 2)
    assert_close((log.y - log.x)[:, 0], 1 + 2 * (K >= 6))
    assert (log.u == 1).all()


def test_a_controller_follows_its_set_points_through_the_faulty_sensor():
    # This gain removes the whole measured error in one row.
    loop = {"controller": fdd.PID("y", "u", kp=1.0), "setpoints": {"y": {0.2: 5.0}}, "inputs": {}}
    log = fdd.simulate(tank(x0=[1.0]), quiet(fdd.Step("sensor:y", 2.0, onset=0.6), **loop))
    assert_close(log.x[:, 0], [1] * 3 + [5] * 4 + [3] * 5)


def test_noise_has_the_scenarios_covariances_and_the_models_otherwise():
    plant = linear_plant().replace(u0=[0, 0])
    R = np.array([[4.0, 1.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 0.0]])
    [truth] = bind(plant, fdd.Scenario(R=R), [()])
    runs = 20_000
    rows = jax.device_get(jax.jit(jax.vmap(lambda run: all_rows(truth, 2, seed_key(0), run)))(np.arange(runs)))
    A, C = (np.asarray(plant.params[name]) for name in "AC")
    start, process = rows.x[:, 0] - np.asarray(plant.x0), rows.x[:, 1] - rows.x[:, 0] @ A.T
    draws = np.hstack([start, process, (rows.y - rows.x @ C.T).reshape(runs, 6)])
    expected = np.asarray(jax.scipy.linalg.block_diag(plant.P0, plant.Q, R, R))
    spread = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    # Four standard errors of a sample variance.
    assert (np.abs(draws.T @ draws / runs - expected) <= 4 * np.sqrt(2 / runs) * spread + 1e-12).all()


@jax.jit
def drawings(truth):
    return jax.vmap(lambda run: truth.init(seed_key(0), run).drawing)(np.arange(2000))


def test_sizes_and_times_are_drawn_from_their_ranges():
    from scipy.stats import kstest

    plant = tank(params={"gain": 0.0}, faults=[fdd.SensorFault("y", 2.0), fdd.ParameterFault("gain", 4.0)])
    case = [
        fdd.Step("sensor:y", fdd.Uniform(5, 6), onset=fdd.Uniform(0.2, 0.8), duration=fdd.Uniform(1, 3)),
        fdd.Step("sensor:y"),
        fdd.Step("parameter:gain"),
    ]
    drawn = jax.device_get(drawings(*bind(plant, quiet(), [case])))
    size, onset, duration = drawn.size, drawn.onset, drawn.duration
    ranges = [(size[:, 0], 5, 6), (onset[:, 0], 0.2, 0.8), (duration[:, 0], 1, 3), (abs(size[:, 1]), 1, 3)]
    ranges.append((size[:, 2], 2, 6))  # A parameter that is zero when healthy is only raised.
    for values, low, high in ranges:
        assert low <= values.min() < values.max() <= high
        assert kstest(values, "uniform", (low, high - low)).pvalue > 1e-3
    assert np.mean(size[:, 1] < 0) == pytest.approx(0.5, abs=0.04)
    assert np.abs(np.corrcoef([values for values, _, _ in ranges]) - np.eye(5)).max() < 0.08


def test_a_run_depends_only_on_its_seed_and_index():
    step = fdd.Step("sensor:y", onset=fdd.Uniform(0.2, 0.8))
    scenario = fdd.Scenario(duration=1.1, inputs={"u": 1.0}, faults=step)
    log = fdd.simulate(tank(), scenario, seed=3, run=7)
    with compilations() as compiled:
        again, *others = (fdd.simulate(tank(), scenario, seed=s, run=r) for s, r in [(3, 7), (3, 8), (4, 7), (7, 3)])
    assert not compiled
    assert np.array_equal(again.y, log.y)
    assert not any(np.isin(other.y, log.y).any() for other in others)

    # The same run, but longer, among other runs, and bound together with a larger case.
    truth = bind(tank(), scenario, [[step], [fdd.Step("actuator:u", 1.0), step]])[0]
    rows = jax.jit(jax.vmap(lambda run: all_rows(truth, 2 * ROWS, seed_key(3), run)))(np.array([2, 7]))
    assert_close(np.asarray(rows.y)[1, :ROWS], log.y, 1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fdd.Scenario(duration=0), "duration must be positive"),
        (lambda: fdd.Scenario(setpoints={"y": 1}), "need a controller"),
        (lambda: fdd.Scenario(controller="pid"), "controller must be"),
        (lambda: fdd.Scenario().replace(durations=1), "Did you mean 'duration'"),
        (lambda: fdd.Uniform(2, 1), "low ≤ high"),
        (lambda: fdd.Step("sensor:y", np.nan), "size of sensor:y must be finite"),
        (lambda: fdd.Step("sensor:y", onset=fdd.Uniform(-1, 1)), "onset of sensor:y"),
        (lambda: fdd.Intermittent("sensor:y", period=1, duty=2), "at most 1"),
        (lambda: fdd.simulate(tank(), quiet(fdd.Step("sensor:z", 1))), "Unknown output 'z'"),
        (lambda: fdd.simulate(tank(), quiet(fdd.Step("actuator:u"))), "give the size"),
        (lambda: fdd.simulate(tank(), quiet(fdd.Dropout("actuator:u"))), "Only a sensor"),
        (lambda: fdd.simulate(tank(), quiet("sensor:y")), "must be like Step"),
        (lambda: fdd.simulate(tank(), quiet(fdd.Step("sensor:y", onset=5))), "after the run ends"),
        (lambda: fdd.simulate(tank(), quiet(inputs={"v": 1})), "Unknown input 'v'"),
        (lambda: fdd.simulate(tank(), quiet(controller=fdd.PID("z", "u", kp=1))), "output of the controller"),
        (lambda: fdd.simulate(tank(), quiet(duration=1e7)), "more than a log may hold"),
        (lambda: fdd.simulate(tank(), quiet(), seed=-1), "seed must be"),
        (lambda: fdd.simulate(tank(), quiet(), seed=2**32), "seed must be"),
        (lambda: fdd.simulate(tank(), quiet(), run=2**32), "run must be"),
    ],
)
def test_bad_scenarios_are_refused(call, message):
    with pytest.raises(fdd.InputError, match=message):
        call()
