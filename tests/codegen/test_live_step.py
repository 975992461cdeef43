"""A step that is called from Python: its shortcuts must never give a stale or a shared result."""

import copy
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import two_tanks
from support import assert_close, assert_same_fields, linear_plant, random_log

import jaxfdd as fdd

EKF = fdd.EKF(linear_plant())
YS, US = random_log(EKF.plant, runs=(4,))


def last_output(y, u, between=lambda state: state):
    state = EKF.init()
    for row in zip(y, u, strict=True):
        state, output = EKF.step(between(state), *row)
    return output


def expected(run):
    with fdd.engine("jax"):
        return jax.tree.map(lambda leaf: leaf[-1], fdd.run(EKF, YS[run], US[run]))


@pytest.mark.parametrize("between", [lambda state: state, copy.deepcopy, jax.device_put, jax.jit(lambda state: state)])
def test_a_state_may_be_copied_or_pass_through_jax(between):
    assert_same_fields(last_output(YS[0], US[0], between), expected(0))


def test_streams_on_several_threads_share_a_block():
    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(last_output, np.tile(YS, (8, 1, 1)), np.tile(US, (8, 1, 1))))
    for run, output in enumerate(outputs):
        assert_same_fields(output, expected(run % 4))


def test_an_earlier_state_and_its_output_stay_as_they_were():
    state, output = EKF.step(EKF.init(), YS[0, 0], US[0, 0])
    kept = copy.deepcopy(output)
    first, again = (EKF.step(state, YS[0, 1], US[0, 1])[1] for _ in range(2))
    assert_same_fields(again, first, 0)
    assert_same_fields(output, kept, 0)


@pytest.mark.usefixtures("generated_code")
def test_results_behave_as_the_arrays_of_jax_do():
    output = last_output(YS[0], US[0])
    mean, total = np.array(output.mean), output.nis
    total += 1
    assert total == output.nis + 1
    assert_close((2 * output.mean).at[0].set(0).block_until_ready(), [0, *2 * mean[1:]])
    assert_close(jax.grad(lambda x: jnp.sum(x * output.mean))(output.mean), mean)
    assert f"{output.nis:.3f}" == f"{float(output.nis):.3f}" and not output.status
    with pytest.raises(ValueError, match="read-only"):
        output.mean[0] = 1


def test_a_parameter_that_is_changed_in_place_counts():
    ekf, row = fdd.EKF(linear_plant()), (YS[0, 0], US[0, 0])
    before = ekf.step(ekf.init(), *row)[1].innovation
    ekf.plant.params["D"] = np.zeros((3, 2))
    without = ekf.step(ekf.init(), *row)[1].innovation
    assert_close(without - before, EKF.plant.params["D"] @ row[1])
    ekf.plant.params["D"][:] = EKF.plant.params["D"]
    assert_close(ekf.step(ekf.init(), *row)[1].innovation, before)


def test_a_row_or_a_state_of_another_shape_is_refused():
    state, _ = EKF.step(EKF.init(), YS[0, 0], US[0, 0])
    for y in (np.zeros(2), np.zeros(1), np.zeros((3, 3)), np.zeros(400)):
        with pytest.raises(fdd.InputError, match="y"):
            EKF.step(state, y, US[0, 0])
    with pytest.raises((TypeError, ValueError)):
        EKF.step(fdd.EKF(linear_plant(states=2)).init(), YS[0, 0], US[0, 0])


def test_a_step_can_be_transformed_after_it_has_been_generated():
    state, output = EKF.step(EKF.init(), jnp.asarray(YS[0, 0]), US[0, 0])
    batch = jax.vmap(lambda y: EKF.step(EKF.init(), y, US[0, 0])[1].mean)(YS[:, 0])
    assert_close(batch[0], output.mean)
    moved = jax.jit(lambda state: EKF.step(state, jnp.asarray(YS[0, 1]), US[0, 1])[1])(state)
    assert_same_fields(moved, EKF.step(state, YS[0, 1], US[0, 1])[1])


@pytest.mark.parametrize("coarse", [jnp.ones(3, int), np.ones(3, np.float32)])
def test_a_row_is_not_rounded_to_the_type_of_the_one_before(coarse):
    ekf, fine = fdd.EKF(linear_plant()), YS[0, 0] if isinstance(coarse, np.ndarray) else jnp.asarray(YS[0, 0])
    ekf.step(ekf.init(), coarse, US[0, 0], np.array(0))
    state, output = ekf.step(ekf.init(), fine, US[0, 0], np.array(0.5))
    assert_same_fields(output, EKF.step(EKF.init(), YS[0, 0], US[0, 0], 0.5)[1], 0)
    assert state.tick.t == 0.5


@pytest.mark.slow
def test_a_dict_of_the_state_that_is_changed_in_place_counts():
    monitor, row = fdd.Monitor(two_tanks.plant), (np.array([1.0, 2.0]), np.ones(1))
    state, _ = monitor.step(monitor.init(), *row)
    sums = state.detection.tests["disturbance"]
    state.detection.tests["disturbance"] = sums._replace(scores=sums.scores + 50)
    assert np.all(monitor.step(state, *row)[0].detection.tests["disturbance"].earlier >= 50)


@pytest.mark.slow
@pytest.mark.parametrize("passed_on", [lambda state: state, copy.deepcopy, jax.jit(lambda state: state)])
def test_a_monitors_state_that_is_first_read_after_later_steps_is_still_its_own(passed_on):
    monitor = fdd.Monitor(two_tanks.plant)
    log = two_tanks.recording(upper=two_tanks.during(0.15, 10))[:30]
    states = [monitor.init()]
    for row in zip(log.y, log.u, strict=True):
        states.append(monitor.step(states[-1], *row)[0])
    whole = fdd.run(monitor, log.y, log.u)
    assert whole.named[-1, 0] and not whole.named[5].any()
    for row in (5, 12, 29):
        _, finding = monitor.step(passed_on(states[row]), log.y[row], log.u[row])
        assert_close(finding.mean, whole.mean[row])
        assert_close(finding.probability, whole.probability[row])
