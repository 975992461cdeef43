import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_close, linear_plant, pendulum, walk

import jaxfdd as fdd
from jaxfdd.model.analysis.linearise import linearise, operating_inputs

REFUSALS = [
    ({"states": ()}, "at least one state"),
    ({"states": ("a", "a")}, "'a' appears twice among the states"),
    ({"states": (1, 2)}, "states must be names"),
    ({"inputs": ("rate",)}, "'rate' appears twice among the inputs and outputs"),
    ({"dt": 0}, "dt must be positive"),
    ({"x0": [1.0]}, "x0 needs 2 values, for angle, speed"),
    ({"x0": [1.0, np.nan]}, "x0 must be finite"),
    ({"u0": [1.0, 2.0]}, "u0 needs 1 values"),
    ({"P0": [1, 2, 3]}, "P0 must be one variance, 2 variances"),
    ({"Q": [1, -1]}, "Q gives 'speed' a variance of -1"),
    ({"Q": [[1, 0.5], [0, 1]]}, "Q is not symmetric"),
    ({"Q": [[1e-20, 2e-20], [2e-20, 1e-20]]}, "Q is not positive semi-definite"),
    ({"P0": [[0, 1e-9], [1e-9, 1]]}, "P0 is not positive semi-definite"),
    ({"R": np.ones((2, 2))}, "R is not positive definite"),
    ({"R": None}, "R must be real numbers"),
    ({"params": {"gravity": "high"}}, "'gravity' must be real numbers"),
    ({"params": {"gravty": 1.0}}, "Did you mean 'gravity'"),
    ({"noise": 1.0}, "Unknown argument of Plant 'noise'"),
    ({"derivative": None}, "exactly one of derivative"),
    ({"transition": lambda x, u, p, t: x}, "exactly one of derivative"),
    ({"measure": "x"}, "measure must be a function"),
    ({"measure": lambda x, u, p, t: x[:1]}, "measure must return 2 value.*offset, rate"),
    ({"measure": lambda x, u, p, t: x[0]}, "measure must return 2 value"),
    ({"measure": lambda x: x}, "measure.*TypeError"),
    ({"derivative": lambda x, u, p, t: x[:, None]}, r"derivative must return 2 value.*shape \(2, 1\)"),
    ({"derivative": lambda x, u, p, t: x * x[2]}, "IndexError.*x has 2 entries"),
    ({"derivative": lambda x, u, p, t: x * p["mass"]}, r"KeyError.*p has \['gravity'\]"),
    ({"derivative": lambda x, u, p, t: np.sin(x)}, "cannot be traced by JAX at .*test_plant.py, line"),
    ({"derivative": lambda x, u, p, t: x if t > 0 else -x}, "jnp.where instead of `if`"),
    ({"integrator": "rk45"}, "Unknown integrator"),
    ({"limits": {"depth": (0, 1)}}, "Unknown output in limits"),
    ({"limits": {"rate": (1, 0)}}, "low < high"),
    ({"bounds": {"angle": 1.0}}, r"must be \(low, high\)"),
    ({"bounds": {"angle": (None, 0.5)}}, "x0 puts 'angle' at 0.6"),
    ({"faults": ["sensor:rate"]}, "faults must be like"),
    ({"faults": [fdd.SensorFault("angle", 1.0)]}, "Unknown output 'angle'"),
    ({"faults": [fdd.SensorFault("rate", 1.0), fdd.SensorFault("rate", 1.0, kind="gain")]}, "need name="),
]


@pytest.mark.parametrize(("changes", "message"), REFUSALS, ids=[message[:30] for _, message in REFUSALS])
def test_bad_declarations_are_refused(changes, message):
    with pytest.raises(fdd.InputError, match=message):
        pendulum(**changes)


def test_a_variance_that_float32_cannot_hold_is_refused():
    with jax.enable_x64(False), pytest.raises(fdd.InputError, match="float32 cannot hold"):
        walk(Q=1e-50)


def test_variances_may_be_scalars_diagonals_or_matrices():
    plant = pendulum(P0=2, Q=[0, 3], R=[[2, 1], [1, 2]])
    assert [m.tolist() for m in (plant.P0, plant.Q, plant.R)] == [[[2, 0], [0, 2]], [[0, 0], [0, 3]], [[2, 1], [1, 2]]]


def test_replace_changes_only_what_it_names():
    plant = linear_plant()
    changed = plant.replace(params={"A": np.eye(3)})
    assert np.array_equal(changed.params["A"], np.eye(3))
    assert np.array_equal(changed.params["B"], plant.params["B"])
    assert not np.array_equal(plant.params["A"], np.eye(3))
    assert jax.tree.structure(changed) == jax.tree.structure(plant)


def test_a_plant_with_limits_and_bounds_can_be_changed_inside_jit():
    plant = walk(limits={"y": (None, 2.0)}, bounds={"x": (-1.0, None)})
    changed = jax.jit(lambda q: plant.replace(Q=q))(3.0)
    assert (changed.Q.tolist(), changed.limits, changed.bounds) == ([[3]], {"y": (None, 2)}, {"x": (-1, None)})


def test_clipping_leaves_open_sides_and_a_unit_slope_on_the_bound():
    plant = pendulum(bounds={"angle": (0, 1), "speed": (-np.inf, 2)})
    points = np.array([[-1.0, -9.0], [3.0, 3.0], [0.0, 2.0]])
    assert jax.jit(jax.vmap(plant.clip))(points).tolist() == [[0, -9], [1, 2], [0, 2]]
    assert np.array_equal(jax.jit(jax.jacfwd(plant.clip))(points[2]), np.eye(2))


def move(plant, x, u, t, spans):
    """The mean after two rows that measure nothing."""
    unread = np.full((2, len(plant.outputs)), np.nan)
    return fdd.run(fdd.EKF(plant.replace(x0=x)), unread, [u, u], [t, t + spans * plant.dt]).mean[1]


@pytest.mark.parametrize("spans", [0.3, 1.0, 47.5])
def test_a_continuous_plant_follows_scipy_over_any_gap(spans):
    def field(t, x):
        return [x[1], -2 * np.sin(x[0]) - 0.3 * x[1] + 0.4 + 0.2 * t]

    exact = solve_ivp(field, (1, 1 + 0.1 * spans), [0.6, -0.2], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    # Steps of 0.025 leave a fourth-order method an error of about 0.025⁴.
    assert_close(move(pendulum(integrator="rk4"), np.array([0.6, -0.2]), np.array([0.4]), 1.0, spans), exact, 4e-7)


@pytest.mark.parametrize(("spans", "expected"), [(0.0, 1), (0.5, 1.5), (1.0, 2), (3.0, 12), (2.5, 8.5)])
def test_a_discrete_plant_takes_whole_steps_and_interpolates_the_last(spans, expected):
    # From 1 at t = 0 the steps give 2, 5 and 12.
    assert move(walk(transition=_double_and_add_time), np.ones(1), np.zeros(1), 0.0, spans)[0] == expected


def _double_and_add_time(x, u, p, t):
    return 2 * x + t


def test_linearising_a_linear_plant_returns_its_matrices():
    plant = linear_plant().replace(u0=[0, 0])
    linear = jax.jit(linearise)(plant)
    assert_close(linear.F, plant.params["A"])
    assert_close(linear.H, plant.params["C"])


def test_without_u0_the_operating_inputs_hold_the_state():
    plant = fdd.plants.three_tank()
    assert_close(operating_inputs(plant.replace(u0=None)), [3.501785259e-5, 3.183782219e-5], 1e-8)


def test_a_log_checks_and_slices_its_rows():
    log = fdd.Log(y=[1, 2, 3], u=jnp.ones((3, 2)), t=[0, 1, 4])
    assert (len(log), log.y.shape, log[1:].t.tolist(), log[1:].u.shape) == (3, (3, 1), [1, 4], (2, 2))
    with pytest.raises(fdd.InputError, match="t has 2 rows but y has 3"):
        fdd.Log(y=[1, 2, 3], t=[0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: walk(inputs={"u", "v"}), "inputs must be in order"),
        (lambda: fdd.augment(fdd.plants.three_tank), "augment needs a Plant"),
        (lambda: fdd.tune(walk(), fdd.Log(y=np.zeros(9)), filter=fdd.EKF(walk())), "filter must be EKF"),
        (lambda: fdd.Ramp("sensor:y", None), "rate of sensor:y"),
        (lambda: fdd.Intermittent("sensor:y", period=fdd.Uniform(1, 2)), "period of sensor:y"),
    ],
)
def test_a_slip_is_named_at_once(call, message):
    with pytest.raises(fdd.InputError, match=message):
        call()


def test_a_traced_parameter_does_not_change_the_steps_of_the_differences_in_the_state():
    def cubed(x, u, p, t):
        return p["gain"] * jax.pure_callback(lambda x: 1e12 * x**3, jax.typeof(x), x, vmap_method="broadcast_all")

    def slope(gain):
        plant = fdd.Plant(
            **{"states": "x", "outputs": "y", "dt": 1.0, "x0": 1e-6, "P0": 0, "Q": 0, "R": 1},
            params={"gain": gain},
            transition=lambda x, u, p, t: x,
            measure=cubed,
        )
        return jax.jacfwd(plant.observe)(plant.x0, jnp.zeros(0), 0.0)

    np.testing.assert_allclose(jax.jit(slope)(1.0), 3, rtol=1e-6)
