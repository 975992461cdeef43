"""Whatever a user can give changes the fingerprint, and nothing else does."""

import dataclasses
import inspect
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from two_tanks import plant

import jaxfdd as fdd
from jaxfdd.campaigns.fingerprint import difference, fingerprint

LIMITED = plant.replace(limits={"lower": (None, 3.0)})


def stored(block, **operation):
    return json.loads(json.dumps(fingerprint(block, 100, operation), allow_nan=False))


def assert_all_differ(make, changes):
    """`changes` must hold another value for each argument, so that a new argument needs a line there."""
    usual = stored(**make())
    assert difference(usual, stored(**make())) is None
    for name, value in changes.items():
        assert difference(usual, stored(**make(**{name: value}))), name


def arguments(kind):
    return set(inspect.signature(kind.__init__).parameters) - {"self"}


def test_every_argument_of_a_monitor_counts():
    changes = {
        "plant": plant.replace(faults=[fdd.SensorFault("upper", 0.08, kind="gain"), *plant.faults[1:]]),
        "false_alarm_time": 1e5,
        "filter": fdd.CKF,
        "window": 64,
        "confidence": 0.9,
        "threshold": 9.0,
        "priors": fdd.Priors(caution=0.4),
    }
    assert set(changes) == arguments(fdd.Monitor)
    assert_all_differ(lambda **given: {"block": fdd.Monitor(**{"plant": plant} | given)}, changes)


def test_every_argument_of_a_forecaster_counts():
    changes = {
        "plant": fdd.Monitor(LIMITED, confidence=0.9),
        "horizon": 21,
        "every": 5,
        "probability": 0.3,
        "scenario": fdd.Scenario(inputs={"pump": lambda t: jnp.sin(t)}),
        "paths": 9,
    }
    assert set(changes) == arguments(fdd.Forecaster)
    assert_all_differ(lambda **given: {"block": fdd.Forecaster(**{"plant": LIMITED, "horizon": 20} | given)}, changes)


def test_whatever_a_forecaster_foresees_counts():
    monitor = fdd.Monitor(LIMITED, threshold=9.0)

    def make(**given):
        usual = {"faults": fdd.Step("actuator:pump", 0.1, onset=5), "params": {"gain": fdd.Uniform(1, 2)}}
        return {"block": fdd.Forecaster(monitor, 20, scenario=fdd.Scenario(**usual | given))}

    changes = {"faults": fdd.Step("actuator:pump", 0.2, onset=5), "params": {"gain": fdd.Uniform(1, 3)}, "Q": 0, "R": 0}
    assert_all_differ(make, changes)


def test_signals_and_controllers_count_by_what_they_compute():
    def relay(level):
        class Relay(fdd.Controller):
            measures, drives = ("upper",), ("pump",)

            def init(self):
                return None

            def step(self, state, y, setpoint, feedforward, dt):
                return state, jnp.where(y < setpoint, level, 0.0)

        return Relay()

    def make(**given):
        usual = {"inputs": {"pump": lambda t: jnp.sin(t)}, "controller": relay(1.0)}
        return {"block": fdd.ChiSquare(fdd.EKF(plant)), "scenario": fdd.Scenario(**usual | given)}

    changes = {"inputs": {"pump": lambda t: jnp.cos(t)}, "controller": relay(2.0), "setpoints": {"upper": 2.0}, "R": 0}
    assert_all_differ(make, changes)


@pytest.mark.parametrize(
    "change",
    [
        lambda wide, factor: fdd.UKF(wide, alpha=factor),
        lambda wide, factor: fdd.EKF(wide.replace(Q=factor * wide.Q)),
        lambda wide, factor: fdd.EKF(wide.replace(params={"gain": factor})),
    ],
)
def test_whatever_a_filter_is_made_with_counts(change):
    first, same, other = (stored(fdd.Monitor(plant, filter=lambda wide, k=k: change(wide, k))) for k in (0.5, 0.5, 0.7))
    assert difference(first, same) is None
    assert "monitor.filter" in difference(first, other)


def test_a_users_integrator_counts_by_its_steps_and_needs_no_trace_of_the_monitor():
    def monitor(share):
        @dataclasses.dataclass(frozen=True)
        class Short(fdd.Integrator):
            def integrate(self, field, x, start, span):
                return x + share * span * field(x, start)

        flowing = plant.replace(transition=None, derivative=lambda x, u, p, t: u - x, integrator=Short())
        return stored(fdd.Monitor(flowing))

    assert "code" not in monitor(1.0) and difference(monitor(1.0), monitor(1.0)) is None
    assert "other equations" in difference(monitor(1.0), monitor(0.5))


def test_a_network_among_the_parameters_counts_and_needs_no_trace_of_the_monitor():
    def monitor(seed, activation):
        network = eqx.nn.MLP(2, 2, 3, 1, activation, key=jax.random.key(seed))
        given = fdd.Plant(
            **{"states": ["a", "b"], "outputs": ["a", "b"], "dt": 1, "x0": [1, 1], "P0": 1, "Q": 1, "R": 1},
            params={"network": network},
            transition=lambda x, u, p, t: 0.5 * x,
            measure=lambda x, u, p, t: x + p["network"](x),
            faults=fdd.SensorFault("a", 1.0),
        )
        return stored(fdd.Monitor(given, threshold=9.0))

    usual = monitor(0, jnp.tanh)
    assert "code" not in usual
    assert "other parameters" in difference(usual, monitor(1, jnp.tanh))
    assert "other equations" in difference(usual, monitor(0, jnp.sin))


def test_the_kind_of_an_appended_fault_counts_in_float32_too():
    def detector(kind):
        return stored(fdd.ChiSquare(fdd.EKF(fdd.augment(plant.replace(), fdd.SensorFault("upper", 0.1, kind=kind)))))

    with jax.enable_x64(False):
        assert "kind" in difference(detector("additive"), detector("gain"))


def test_labels_do_not_count():
    faults = [fdd.SensorFault("upper", 0.08, description="the gauge"), *plant.faults[1:]]
    assert stored(fdd.Monitor(plant.replace(units={"upper": "m"}, faults=faults))) == stored(fdd.Monitor(plant))


def test_a_monitor_is_stored_under_public_names_alone():
    """A folder of this format is locked if this changes."""
    settings = stored(fdd.Monitor(plant.replace(faults=plant.faults[0])))
    assert {path: entry for path, entry in settings.items() if path.startswith("monitor")} == {
        "monitor": "Monitor",
        "monitor.false_alarm_time": "10000000",
        "monitor.window": "1024",
        "monitor.priors": "Priors",
    }
    assert {path.split(".")[1].partition("[")[0] for path in settings if path.startswith("plant.")} <= {
        "equations",
        *arguments(fdd.Plant),
    }
