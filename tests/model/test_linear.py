"""Plants from the systems of SciPy and python-control."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal
from support import assert_close

import jaxfdd as fdd

LAG = signal.TransferFunction([2, 1], [1, 1.2, 4])
MATRICES = tuple(getattr(LAG.to_ss(), name) for name in "ABCD")


@pytest.mark.parametrize("system", [LAG, LAG.to_zpk(), LAG.to_ss().to_discrete(0.25), MATRICES])
def test_the_step_response_is_that_of_scipy(system):
    plant = fdd.from_system(system, Q=0, R=1, P0=0, dt=0.25)
    log = fdd.simulate(plant, fdd.Scenario(duration=5, inputs={"u1": 1.0}, R=0))
    assert_close(log.y[:, 0], signal.step(LAG, T=log.t)[1])
    assert plant.fault_names == ("sensor:y1",)


def test_a_system_with_labels_keeps_them():
    """As python-control has it: a step of zero means continuous."""
    labels = {"state_labels": ["a", "b"], "input_labels": ["force"], "output_labels": ["place"]}
    plant = fdd.from_system(SimpleNamespace(**dict(zip("ABCD", MATRICES, strict=True)), dt=0, **labels), Q=1, R=1, dt=1)
    assert (plant.states, plant.inputs, plant.outputs) == (("a", "b"), ("force",), ("place",))
    assert_close(np.sort(np.linalg.eigvals(plant.params["A"]).imag), np.sort(np.exp(LAG.poles).imag))


@pytest.mark.parametrize(
    ("system", "settings", "message"),
    [
        (LAG, {}, "Give dt"),
        (LAG.to_discrete(0.5), {"dt": 1}, "Leave out dt"),
        ("tank", {"dt": 1}, "state-space system"),
        ((np.eye(2), np.ones((3, 1)), np.eye(2), 0), {"dt": 1}, "shapes"),
        (LAG, {"dt": 1, "outputs": ("a", "b")}, "has 1 outputs"),
    ],
)
def test_what_is_no_such_system_is_refused(system, settings, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.from_system(system, Q=1, R=1, **settings)
