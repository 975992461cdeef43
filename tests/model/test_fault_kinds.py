"""What the table says of each kind of fault."""

import jax.numpy as jnp
import pytest
from support import assert_close, walk

import jaxfdd as fdd
from jaxfdd.diagnosis.wording import describe_event
from jaxfdd.model.fault_kinds import kind_of, kinds_on

KINDS = [*kinds_on("sensor").values(), kinds_on("actuator")["stuck"]]


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_a_size_of_zero_changes_nothing_and_a_shift_can_be_undone(kind):
    values = jnp.array([-2.0, 0.0, 3.0])
    assert_close(kind.apply(values, 0.0), values)
    if kind.is_shift:
        assert_close(kind.undo(kind.apply(values, -0.4), -0.4), values)


def test_sticking_is_another_kind_in_a_sensor_than_in_an_actuator():
    assert not kind_of(fdd.SensorFault("y", kind="stuck")).has_size
    assert kind_of(fdd.ActuatorFault("u", 1.0, kind="stuck")).has_size
    with pytest.raises(fdd.InputError, match="kind of parameter:a must be 'additive' or 'gain', not 'stuck'"):
        fdd.ParameterFault("a", 1.0, kind="stuck")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (fdd.SensorFault("y", 1.0), "size 2.00 ± 0.25 m. "),
        (fdd.SensorFault("y", 1.0, kind="gain"), "size 2.00 ± 0.25. "),
        (fdd.SensorFault("y", kind="noise"), "3.00 ± 0.25 times as noisy. "),
        (fdd.SensorFault("y", kind="stuck"), "repeating its reading. "),
        (fdd.ActuatorFault("u", 1.0, kind="stuck"), "2.00 ± 0.25 V off its command. "),
        (fdd.StateFault("x", 1.0), "size 2.00 ± 0.25. "),
    ],
)
def test_each_kind_has_its_own_words_for_a_size(fault, words):
    plant = walk(faults=[fault], units={"x": "m", "y": "m", "u": "V"})
    event = fdd.Event(
        fault=fault.name, candidates={fault.name: 1.0}, size=2.0, size_std=0.25, rate=None,
        onset_time=1.0, alarm_time=2.0, named_time=2.0, end_time=None,
    )  # fmt: skip
    assert f"s, {words}" in describe_event(event, plant)
