"""What the equations close over, and what they may contain."""

import copy
import pickle
import types

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir
from scipy import special
from support import assert_close, assert_same_fields, central_difference, compilations, every_filter, walk

import jaxfdd as fdd

UNREAD = np.full((2, 1), np.nan)
Y = np.random.default_rng(0).normal(size=(6, 1))


def moved(plant):
    """One step from x = 1 by each route."""
    still = fdd.Scenario(duration=1, P0=0.0, Q=0.0, inputs={"u": 0.0})
    direct = plant.advance(np.ones(len(plant.states)), np.zeros(1), 0.0)
    return [direct[0], fdd.run(fdd.EKF(plant), UNREAD).mean[1, 0], fdd.simulate(plant, still).x[1, 0]]


class Decay:
    def __init__(self):
        self.rate, self.table = 0.5, np.array([[1.0, 9.0]])

    def step(self, x, u, p, t):
        return self.rate * (self.table[:, :1] @ x)

    def slope(self, x, u, p, t):
        return jnp.log(self.rate) * x


def test_each_plant_runs_its_functions_as_they_were_when_it_was_made():
    model = Decay()
    first = walk(transition=model.step, x0=[1.0])
    model.rate = 0.25
    second = walk(transition=model.step, x0=[1.0])
    model.table[0, 0] = 3.0
    third = first.replace()
    model.rate = 99.0
    for plant, expected in ((first, 0.5), (second, 0.25), (third, 0.75), (copy.deepcopy(first), 0.5)):
        assert_close(moved(plant), [expected] * 3)
    assert first.transition == model.step


def test_plants_derived_from_one_follow_a_change_too():
    model = Decay()
    plant = walk(transition=None, derivative=model.slope, x0=[1.0], integrator=fdd.RK4(32))
    wide, discrete = fdd.augment(plant, fdd.SensorFault("y", 1.0)), fdd.discretise(plant)
    model.rate = 0.8
    for old in (wide, discrete):
        assert_close([fdd.run(fdd.EKF(new), UNREAD).mean[1, 0] for new in (old, old.replace())], [0.5, 0.8], 1e-8)


def test_equal_equations_share_their_compiled_code():
    fdd.run(fdd.EKF(walk(transition=lambda x, u, p, t: 0.37 * x)), Y)
    with compilations() as seen:
        fdd.run(fdd.EKF(walk(transition=lambda x, u, p, t: 0.37 * x)), Y)
    assert not seen


def test_a_plant_can_be_sent_to_another_process():
    assert_close(moved(pickle.loads(pickle.dumps(walk(x0=[1.0])))), [1.0] * 3)


def test_signals_and_controllers_follow_a_change():
    settings = types.SimpleNamespace()

    class Constant(fdd.Controller):
        measures, drives = ("y",), ("u",)

        def init(self):
            return ()

        def step(self, state, y, setpoint, feedforward, dt):
            return state, feedforward + settings.push

    scenario = fdd.Scenario(duration=1, inputs={"u": lambda t: settings.level + t}, controller=Constant())
    for settings.level, settings.push in ((1.0, 0.0), (2.0, 0.0), (2.0, 5.0)):
        assert_close(fdd.simulate(walk(), scenario).u[:, 0], settings.level + settings.push + np.arange(2))


@pytest.mark.parametrize("batch", [False, True])
def test_a_gradient_reaches_a_network_that_the_equations_close_over(batch):
    network = eqx.nn.Linear(1, 1, key=jax.random.key(0))

    def likelihood(numbers):
        layer = eqx.tree_at(lambda own: own.weight, network, numbers[:1, None])
        ekf = fdd.EKF(walk(transition=lambda x, u, p, t: jnp.tanh(layer(x)), measure=lambda x, u, p, t: numbers[1] * x))
        return jnp.sum((fdd.run_batch(ekf, Y[None]) if batch else fdd.run(ekf, Y)).log_likelihood)

    at = jnp.array([0.7, 1.3])
    assert_close(jax.grad(likelihood)(at), central_difference(jax.jit(likelihood), at), 1e-7)


def _callback(x, rate, **settings):
    return jax.pure_callback(lambda x, rate: np.tanh(x * rate[..., None]), jax.typeof(x), x, rate, **settings)


def _by_root(x, rate):
    def residual(y, _):
        return jnp.arctanh(y) - rate * x

    return optimistix.root_find(residual, optimistix.Newton(1e-12, 1e-12), 0.9 * jnp.tanh(rate * x)).value


def _by_diffrax(x, rate):
    term = diffrax.ODETerm(lambda t, y, _: rate * x * (1 - y**2))
    return diffrax.diffeqsolve(term, diffrax.Dopri5(), 0.0, 1.0, 1 / 64, jnp.zeros(1)).ys[0]


def _by_loop(x, rate):
    return jax.lax.while_loop(lambda at: at[0] < 1, lambda at: (at[0] + 1, jnp.tanh(at[1])), (0, rate * x))[1]


# Each computes tanh(rate x).
FOREIGN = {
    "callback": lambda x, rate: _callback(x, rate, vmap_method="broadcast_all"),
    "callback for one run": _callback,
    "error_if": lambda x, rate: jnp.tanh(rate * eqx.error_if(x, x[0] > 1e6, "too large")),
    "while_loop": _by_loop,
    "optimistix": _by_root,
    "diffrax": _by_diffrax,
}


def with_tanh(function):
    return walk(transition=lambda x, u, p, t: function(x, p["rate"]), params={"rate": 0.8}, Q=0.1, P0=0.1)


PLAIN = with_tanh(lambda x, rate: jnp.tanh(rate * x))


@every_filter
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "callback" else pytest.mark.slow) for name in FOREIGN]
)
def test_any_jax_code_can_be_filtered(kind, name):
    block, expected = kind(with_tanh(FOREIGN[name])), fdd.run(kind(PLAIN), Y)
    assert_same_fields(fdd.run(block, Y), expected, 1e-8)
    assert_close(fdd.run_batch(block, np.stack([-Y, Y])).mean[1], expected.mean, 1e-8)


# An operation of a user's own, with no rule for derivatives or for batches.
_OWN_TANH = Primitive("own_tanh")
_OWN_TANH.def_abstract_eval(lambda x: x)
_OWN_TANH.def_impl(jnp.tanh)
mlir.register_lowering(_OWN_TANH, mlir.lower_fun(jnp.tanh, multiple_results=False))


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda x: jax.scipy.special.betainc(x, 2.0, 0.4), lambda x: special.betainc(x, 2.0, 0.4)),
        (lambda x: jax.scipy.special.gammainc(x, 2.0), lambda x: special.gammainc(x, 2.0)),
        (_OWN_TANH.bind, np.tanh),
    ],
    ids=["no rule for one operand", "no second derivative", "no rule at all"],
)
def test_an_operation_that_jax_cannot_differentiate_gets_differences(function, exact):
    plant = walk(measure=lambda x, u, p, t: function(x))
    slope = jax.jacfwd(lambda x: plant.observe(x[None], jnp.zeros(1), 0.0)[0])
    first, second = jax.jit(jax.value_and_grad(slope))(1.5)
    below, at, above = exact(1.5 + np.array([-1e-4, 0, 1e-4]))
    assert_close(first, (above - below) / 2e-4, 1e-7)
    assert_close(second, (above - 2 * at + below) / 1e-8, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", FOREIGN)
def test_any_jax_code_can_be_differentiated_and_monitored(name):
    def likelihood(rate, plant):
        return jnp.sum(fdd.run(fdd.EKF(plant.replace(params={"rate": rate})), Y).log_likelihood)

    plant = with_tanh(FOREIGN[name])
    assert_close(jax.grad(likelihood)(0.8, plant), jax.grad(likelihood)(0.8, PLAIN), 1e-4)
    faults = fdd.SensorFault("y", 3.0), fdd.ParameterFault("rate", 0.5)
    ours, expected = (
        fdd.run(fdd.Monitor(each.replace(faults=faults), threshold=9.0), Y + 2) for each in (plant, PLAIN)
    )
    assert_close(ours.statistic, expected.statistic, 1e-7)


def _filled(x, u, p, t):
    result = np.zeros(1)
    result[0] = 0.9 * x[0]
    return result


def _assigned(x, u, p, t):
    x[0] = 0.0
    return x


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": _filled}, r"line \d+, .* Build the result with jnp.array"),
        ({"transition": _assigned}, "Build the result with jnp.array"),
        ({"R": lambda x, u, p, t: 1 + x**2}, "an input.*NonAdditive"),
        ({"Q": np.ones((9, 1, 1))}, "an input.*NonAdditive"),
        ({"transition": lambda x, u, p, t: x + np.random.default_rng().normal()}, "draws random numbers"),
        ({"measure": lambda x, u, p, t: x + jax.random.normal(jax.random.key(0), (1,))}, "draws random numbers"),
        ({"measure": lambda x, u, p, t: x + jax.random.gamma(jax.random.PRNGKey(0), 2.0)}, "draws random numbers"),
        (
            {"measure": lambda x, u, p, t: jax.pure_callback(np.random.default_rng(0).normal, jax.typeof(x), x)},
            "same result for the same arguments",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_its_cure(change, message):
    with pytest.raises(fdd.InputError, match=message):
        walk(**change)


def test_a_sensor_may_report_its_own_accuracy():
    plant = walk(transition=lambda x, u, p, t: x, measure=lambda x, u, p, t: x + u * p["v"], params={"v": 0.0}, Q=0.0)
    out = fdd.run(fdd.NonAdditive(fdd.UKF(plant), measurement={"v": 1.0}), [0.0, 0.0], [2.0, 3.0])
    assert_close(out.cov[-1], [[1 / (1 + 1 / 5 + 1 / 10)]])


def test_a_rule_for_a_derivative_counts_as_it_now_is():
    slopes = [2.0]
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda given, moved: (given[0], slopes[-1] * moved[0]))

    def transition(x, u, p, t):
        return same(x)

    for slope in (2.0, 3.0):
        slopes.append(slope)
        found = fdd.run(fdd.EKF(walk(transition=transition)), [np.nan, np.nan])
        assert found.cov[1, 0, 0] == slope**2 + 1


@pytest.mark.parametrize("engine", ["generated", "jax"])
def test_a_rule_for_reverse_mode_counts_as_it_was_when_the_plant_was_made(engine):
    rule = types.SimpleNamespace()
    half = jax.custom_vjp(lambda x: 0.5 * x)
    half.defvjp(lambda x: (0.5 * x, None), lambda _, cotangent: (rule.slope * cotangent,))

    def transition(x, u, p, t):
        return half(x)

    plants = []
    for rule.slope in (0.5, 0.9, 0.5):
        plants.append(walk(transition=transition, Q=0.0, params={"table": {"rows": np.arange(2)}}))
    rule.slope = 7.0
    with fdd.engine(engine):
        variances = [fdd.run(fdd.EKF(plant), UNREAD).cov[1, 0, 0] for plant in plants]
    assert_close(variances, [0.25, 0.81, 0.25])
    assert jax.tree.structure(plants[0]) == jax.tree.structure(plants[2])  # So they share their compiled code.


def test_a_rule_for_a_derivative_counts_beside_a_callback_too():
    rule = types.SimpleNamespace()
    same = jax.custom_jvp(lambda x: jax.pure_callback(np.copy, jax.typeof(x), x, vmap_method="broadcast_all"))
    same.defjvp(lambda given, moved: (given[0], rule.slope * moved[0]))

    def transition(x, u, p, t):
        return same(x)

    for rule.slope in (2.0, 3.0):
        assert fdd.run(fdd.EKF(walk(transition=transition)), UNREAD).cov[1, 0, 0] == rule.slope**2 + 1
