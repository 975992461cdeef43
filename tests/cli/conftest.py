import json
import sys
from typing import NamedTuple

import pytest

from jaxfdd.cli import loading
from jaxfdd.cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def jaxfdd(capsys, monkeypatch):
    """Runs the command in this process, where compiled code is shared between tests."""
    monkeypatch.setattr(loading, "keep_compiled_code", lambda: None)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return Outcome(stop.value.code, *capsys.readouterr())

    return call
