import json

import numpy as np
import pytest
from two_tanks import plant

import jaxfdd as fdd


def stored(*, made_for=None, values=None, **changes):
    signals = {"states": ["upper", "lower"], "inputs": ["pump"], "outputs": ["upper", "lower"]}
    return json.dumps(
        {
            "format": "jaxfdd-tuning",
            "version": 1,
            "plant": {"name": "plant", **signals, "dt": 1.0, **(made_for or {})},
            "values": {"Q": [1, 2], "R": [3, 4], "params": {"gain": 5}, "alarm_level": 60, **(values or {})},
            **changes,
        }
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_of_version_1_is_read_however_an_editor_saved_it(tmp_path, encoding):
    (tmp_path / "tuned.json").write_text(stored(), encoding=encoding)
    tuned = fdd.load_tuning(tmp_path / "tuned.json", plant)
    assert (np.diag(tuned.R).tolist(), tuned.params["gain"], tuned.alarm_level) == ([3, 4], 5, 60)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not valid JSON"),
        (stored()[:90], "not valid JSON"),
        ("[1, 2]", "is not a tuning"),
        (stored(format="jaxfdd-diagnosis"), "is not a tuning"),
        (stored(version=4), "version 4, but this jaxfdd reads up to 3"),
        (stored(version=None), "damaged: its version is None"),
        (stored(plant=3), "damaged: 'plant' lacks name"),
        (stored().replace('"R"', '"r"'), "damaged: 'values' lacks R"),
        (stored(values={"gain": 2}), "'values' has 'gain'"),
        (stored(values={"params": [5]}), "each parameter by name"),
        (stored(values={"params": {"gian": 5}}), "Did you mean 'gain'"),
        (stored(values={"params": {"gain": None}}), "gain"),
        (stored(values={"params": {"gain": float("nan")}}), "gain"),
        (stored(values={"params": {"gain": [1, 2]}}), "made for"),
        (stored(values={"R": [1, -1]}), "R"),
        (stored(values={"R": None}), "R"),
        (stored(values={"Q": "small"}), "Q"),
        (stored(values={"alarm_level": "high"}), "alarm_level"),
        (stored(made_for={"dt": 2.0}), "with dt 2.0"),
        (stored(made_for={"outputs": ["T1"]}), "Tune this plant itself"),
    ],
)
def test_a_damaged_foreign_or_newer_file_is_refused_by_name(tmp_path, content, message):
    (tmp_path / "tuned.json").write_text(content)
    with pytest.raises(fdd.InputError, match=rf"tuned\.json.*{message}"):
        fdd.load_tuning(tmp_path / "tuned.json", plant)
