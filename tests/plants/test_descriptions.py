import pytest

import jaxfdd as fdd
from jaxfdd.plants import CATALOGUE


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_fault_has_a_description_of_its_own(name):
    descriptions = [fault.description for fault in CATALOGUE[name][0]().faults]
    assert all(descriptions) and len(set(descriptions)) == len(descriptions)


def test_a_repeated_sensor_is_described_with_its_suite():
    plant = fdd.plants.quadruple_tank(suites=2)
    assert plant.fault("sensor:h3_b").description == "the level sensor of tank 3 is biased (suite b)"
    assert plant.fault("parameter:leak2").description == "tank 2 leaks"


@pytest.mark.slow
def test_a_folder_made_without_descriptions_goes_on_with_them(tmp_path):
    plant, scenario = fdd.plants.second_order(), fdd.plants.second_order_scenario().replace(duration=0.05, onset=0.02)
    before = fdd.campaign(plant.replace(faults=[fdd.SensorFault("y", size=0.1)]), scenario, runs=2, out=tmp_path)
    after = fdd.campaign(plant, scenario, runs=2, out=tmp_path)
    assert after.to_frame().equals(before.to_frame())
