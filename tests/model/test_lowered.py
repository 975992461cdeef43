"""The stages from a declaration to the model that blocks run."""

import json

import numpy as np
import pytest
from support import walk

import jaxfdd as fdd
from jaxfdd.model.calibration.patterns import HealthyFit, LearntFault
from jaxfdd.model.core.structure import layout_of
from jaxfdd.model.lowered import lower

WEAR = LearntFault("wear", np.zeros((2, 1)), np.ones((2, 1, 1)), [0])
PLANT = walk(
    faults=[WEAR, fdd.SensorFault("y", 1.0)], delays={"y": 2.0}, alarm_level=30, healthy_fit=HealthyFit(2, [5])
)


def test_the_stages_agree_on_the_states_and_the_faults():
    lowered = lower(PLANT)
    assert lowered.plant.states == lowered.model.states == ("x", "y[-1]", "y[-2]")
    assert lowered.plant.fault_names == ("sensor:y", "wear")
    assert lowered.model.fault_names == ("sensor:y",)
    layout = layout_of(lowered.augmented)
    assert layout.size == len(lowered.plant.states) + 2 * len(lowered.model.faults)
    assert lowered.dependencies.fault_states.shape == (layout.physical, layout.faults)


def test_lowering_again_changes_nothing():
    model = lower(PLANT).model
    assert lower(model).model is model


def test_the_calibration_holds_what_was_learnt_from_logs():
    calibration = lower(PLANT).calibration
    assert [fault.name for fault in calibration.faults] == ["wear"]
    stored = json.loads(json.dumps(calibration.to_dict()))
    assert stored == {"alarm_level": 30, "levels": None, "healthy_fit": {"misfit": 2, "repeats": [5]}}


@pytest.mark.parametrize(
    ("learnt", "message"),
    [({"faults": [WEAR]}, "wear was learnt for other outputs"), ({"healthy_fit": PLANT.healthy_fit}, "same outputs")],
)
def test_a_calibration_for_other_outputs_is_refused(learnt, message):
    with pytest.raises(fdd.InputError, match=message):
        walk(states=["a", "b"], outputs=["ya", "yb"], x0=[0, 0], **learnt)
