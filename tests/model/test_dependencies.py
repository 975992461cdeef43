"""The graph of what depends on what, against plants whose links can be read off their equations."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_array_equal

import jaxfdd as fdd
from jaxfdd.model.calibration.patterns import LearntFault
from jaxfdd.model.dependencies import dependencies_of


def transition(x, u, p, t):
    # At x0 and u0, every link between two states is hidden: by an input, a parameter, and a valve that is shut.
    return jnp.array([0.9 * x[0] + u[0] * x[1], 0.9 * x[1] + p["leak"] * x[2], 0.9 * x[2] + jnp.maximum(-x[0], 0)])


def ring(**changes):
    plant = fdd.Plant(
        states=["a", "b", "c"], inputs=["u"], outputs=["ya", "yc"], params={"leak": 0.0},
        transition=transition, measure=lambda x, u, p, t: x[::2], dt=1.0, x0=[0, 1, 1], u0=[0], P0=1, Q=1, R=1,
        faults=[
            fdd.ParameterFault("leak", 0.1, bounds=(0, None)),
            fdd.ActuatorFault("u", 2.0, kind="gain", bounds=(-1, 0)),
            fdd.SensorFault("ya", 0.1, kind="gain"),
            fdd.SensorFault("yc", kind="stuck"),
            fdd.StateFault("c", 0.1),
        ],
    )  # fmt: skip
    return plant.replace(**changes)


def test_links_that_vanish_at_the_operating_point_are_found():
    graph = dependencies_of(ring())
    assert_array_equal(graph.states, [[1, 1, 0], [0, 1, 1], [1, 0, 1]])
    assert_array_equal(graph.outputs, [[1, 0, 0], [0, 0, 1]])
    assert_array_equal(graph.fault_states, [[0, 1, 0, 0, 0], [1, 0, 0, 0, 0], [0, 0, 0, 0, 1]])
    assert_array_equal(graph.fault_outputs, [[0, 0, 1, 0, 0], [0, 0, 0, 1, 0]])
    assert all(isinstance(part, np.ndarray) and part.dtype == bool for part in graph)


def test_delay_lines_are_states_and_learnt_faults_are_left_out():
    learnt = LearntFault("wear", np.zeros((2, 2)), np.stack([np.eye(2)] * 2), np.zeros(2))
    graph = dependencies_of(ring(delays={"yc": 2.0}, faults=[learnt]))
    assert_array_equal(graph.states[3:], [[0, 0, 1, 0, 0], [0, 0, 0, 1, 0]])
    assert not graph.outputs[1, :3].any()
    assert graph.outputs[1, 4]
    assert graph.fault_states.shape == (5, 0)


def test_a_row_that_is_never_finite_depends_on_everything_but_one_that_sometimes_is_does_not():
    plant = ring(measure=lambda x, u, p, t: jnp.array([jnp.sqrt(x[0]), jnp.sqrt(-x[1])]), faults=[])
    assert_array_equal(dependencies_of(plant).outputs, [[1, 0, 0], [1, 1, 1]])


def test_a_traced_plant_has_no_graph():
    assert jax.jit(dependencies_of)(ring()) is None


def test_a_plain_plant_has_its_graph_inside_jit_too():
    plant = ring()
    assert np.array_equal(jax.jit(lambda: dependencies_of(plant).states)(), dependencies_of(plant).states)
