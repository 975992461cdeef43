"""The references are those of a separate NumPy implementation; see docs/papers/fusion.md."""

import numpy as np
import pytest

import jaxfdd as fdd
from benchmarks.papers.fusion import SECTIONS


@pytest.mark.parametrize("section", ["tank_checks", "observability", "boiler_checks"])
@pytest.mark.slow
def test_check_values(section):
    assert [figure for figure in SECTIONS[section]() if not figure.passed] == []


def test_suites_repeat_the_sensors_with_more_noise():
    plant = fdd.plants.quadruple_tank(suites=3)
    assert plant.outputs[::4] == ("h1_a", "h1_b", "h1_c") and "sensor:h4_c" in plant.fault_names
    np.testing.assert_allclose(np.sqrt(np.diag(plant.R)), np.repeat([0.1, 0.15, 0.2], 4))


def test_unknown_variants_are_refused():
    with pytest.raises(fdd.InputError, match="1, 2 or 3"):
        fdd.plants.quadruple_tank(suites=4)
    with pytest.raises(fdd.InputError, match="low, normal, high"):
        fdd.plants.boiler("full")
