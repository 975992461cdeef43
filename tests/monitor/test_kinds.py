"""A new kind of change is one class: that of the contributors' guide."""

import re
from pathlib import Path

import pytest
from two_tanks import during, plant, recording

import jaxfdd as fdd
from jaxfdd.monitor import detection


@pytest.mark.slow
def test_the_kind_in_the_guide_takes_a_burst_for_no_fault(monkeypatch):
    guide = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text()
    [source] = [block for block in re.findall(r"```python\n(.*?)```", guide, re.DOTALL) if "class Burst" in block]
    exec(source, example := {"__name__": __name__})
    burst = recording(lower=during(0.2, 100, 103))
    step = recording(lower=during(0.2, 100))
    assert fdd.run(fdd.Monitor(plant), burst.y, burst.u).alarm.any()

    built_in = detection.kinds_of
    monkeypatch.setattr(detection, "kinds_of", lambda *given: (*built_in(*given), example["Burst"]()))
    monitor = fdd.Monitor(plant)
    assert not fdd.run(monitor, burst.y, burst.u).alarm.any()
    assert fdd.run(monitor, step.y, step.u).named[105:, 1].all()
