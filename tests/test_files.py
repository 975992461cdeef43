"""Replacing a file as Windows does it: not while another program has it open."""

from pathlib import Path

import pytest

from jaxfdd import files


@pytest.mark.parametrize(("refusals", "content"), [(2, "{}\n"), (3, "old")])
def test_replacing_waits_a_little_for_a_reader(tmp_path, monkeypatch, refusals, content):
    path, replace, attempts = tmp_path / "state.json", Path.replace, []
    path.write_text("old")

    def replace_unless_open(draft, target):
        attempts.append(target)
        if len(attempts) <= refusals:
            raise PermissionError("Access is denied")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", replace_unless_open)
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    if content == "old":
        with pytest.raises(PermissionError):
            files.write_json(path, {})
    else:
        files.write_json(path, {})
    assert path.read_text() == content
    assert list(tmp_path.iterdir()) == [path]
