"""The command itself, and its output on streams that lack some letters."""

import io
import json
import sys

import pytest

import jaxfdd as fdd

PLANT = """
import jaxfdd as fdd
same = lambda x, u, p, t: x
faults = [fdd.SensorFault("Δp", 1.0)]
plant = fdd.Plant(states="x", outputs="Δp", transition=same, measure=same, dt=1, x0=[0], P0=1, Q=1, R=1, faults=faults)
"""


def test_version(jaxfdd):
    assert jaxfdd("--version") == (0, f"jaxfdd {fdd.__version__}\n", "")


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "\\u0394p"), ("ascii", "\\u0394p"), ("utf-8", "Δp")])
def test_letters_that_the_encoding_lacks_are_escaped(jaxfdd, tmp_path, monkeypatch, encoding, name):
    (tmp_path / "plant.py").write_text(PLANT, encoding="utf-8")

    def printed(stream, *arguments):
        with monkeypatch.context() as patch:
            patch.setattr(sys, stream, io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
            status = jaxfdd(*arguments).status
            return status, getattr(sys, stream).buffer.getvalue().decode(encoding)

    status, text = printed("stdout", "check", tmp_path / "plant.py")
    assert status == 0 and f"sensor:{name}" in text
    status, text = printed("stdout", "check", tmp_path / "plant.py", "--json")
    assert status == 0 and "sensor:Δp" in str(json.loads(text))
    status, text = printed("stderr", "check", "Δp")
    assert status == 2 and name in text
