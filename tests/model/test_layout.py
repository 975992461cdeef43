"""The order of the augmented state, against names written out by hand."""

import numpy as np
from support import walk

import jaxfdd as fdd
from jaxfdd.model.core.structure import layout_of, sensor_fault_states
from jaxfdd.model.variants.augment import append_faults, with_some_faults

FAULTS = [fdd.ActuatorFault("u", 1.0), fdd.SensorFault("y", 1.0)]


def test_the_slices_find_their_states():
    wide = append_faults(walk(), FAULTS, drifting=True)
    layout = layout_of(wide)
    assert wide.states[layout.levels] == ("actuator:u", "sensor:y")
    assert wide.states[layout.slopes] == ("actuator:u:rate", "sensor:y:rate")
    carried = np.arange(5.0)[layout.carried]
    assert (layout.levels_of(carried).tolist(), layout.slopes_of(carried).tolist()) == ([1, 2], [3, 4])
    assert layout.carry(carried, 10.0).tolist() == [31, 42, 3, 4]
    assert with_some_faults(wide, [1])[1].tolist() == [0, 2, 4]


def test_sensor_faults_are_found_in_every_layer():
    inner = append_faults(walk(), FAULTS, drifting=True)
    wide = append_faults(inner, [fdd.SensorFault("y", 1.0, kind="gain", name="scale")])
    assert {wide.states[i] for i in sensor_fault_states(wide)} == {"sensor:y", "sensor:y:rate", "scale"}
