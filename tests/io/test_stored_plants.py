import json

import pytest

import jaxfdd as fdd

TEXT = "the level gauge <LT-1> reads “off”"


@pytest.fixture
def path(tmp_path):
    faults = [
        fdd.SensorFault("y1", 0.5, description=TEXT),
        fdd.SensorFault("y1", kind="stuck", description="it is frozen"),
        fdd.ActuatorFault("u1", 0.1),
    ]
    plant = fdd.from_system(([[-0.1]], [[1.0]], [[1.0]], [[0.0]]), Q=1e-3, R=1e-2, dt=1.0, faults=faults)
    fdd.save_plant(tmp_path / "plant.json", plant)
    return tmp_path / "plant.json"


def edit(path, change):
    stored = json.loads(path.read_bytes())
    change(stored)
    path.write_text(json.dumps(stored))


def test_faults_keep_their_descriptions(path):
    assert [fault.description for fault in fdd.load_plant(path).faults] == [TEXT, "it is frozen", None]


def test_a_file_without_descriptions_opens(path):
    edit(path, lambda stored: [fault.pop("description") for fault in stored["plant"]["faults"][:2]])
    assert "description" not in path.read_text()
    assert [fault.description for fault in fdd.load_plant(path).faults] == [None] * 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: stored.update(version="1"), "its version is '1'"),
        (lambda stored: stored["plant"].pop("R"), "'plant' lacks R"),
        (lambda stored: stored["plant"].update(comment="mine"), "'plant' has 'comment'"),
        (lambda stored: stored["plant"]["faults"][0].update(description=7), "description of sensor:y1 must be text"),
    ],
)
def test_a_wrong_edit_is_named(path, change, message):
    edit(path, change)
    with pytest.raises(fdd.InputError, match=f"is damaged: .*{message}"):
        fdd.load_plant(path)
