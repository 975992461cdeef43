"""Every notebook runs at its small size, draws pictures, and shows what its text claims."""

import nbformat
import pytest
from nbclient.exceptions import CellExecutionError

from docs.hooks import notebook_pages

# Run in the notebook's kernel, after its last cell.
CLAIMS = {
    "1-your-own-plant": """
[event], [crossing] = result.events, result.forecasts
assert event.fault == "parameter:cooling" and 2400 < event.alarm_time < 2700, event
assert abs(event.size + 0.8) < 4 * event.size_std, event
crossed = future.t[(future.x[:, 0] > 115).argmax()]
assert crossing.probability > 0.9 and abs(crossing.time_median - crossed) < 200, (crossing, crossed)
""",
    "2-tuning": """
assert tuning.converged and fitted["errors off"].abs().max() < 3, fitted
assert best.converged and 3 < best.time_constants[fault] < 60 and 0 < errors.argmin() < len(errors) - 1, best
""",
    "3-campaign-and-sweep": """
assert (runs["verdict"].astype(str) == runs["case"].astype(str).replace("healthy", "quiet")).mean() > 0.9
assert sizes["detection_rate"].iloc[[0, -1]].tolist() == [0, 1], sizes
assert trade["delay_median"].iloc[0] < trade["delay_median"].iloc[-1], trade
assert trade["healthy_false_alarms"].iloc[0] > trade["healthy_false_alarms"].iloc[-1] == 0, trade
""",
    "4-identification": """
assert not quiet.events and [event.fault for event in biased.events] == ["sensor:T2"], (quiet, biased)
assert unknown.events[-1].fault is None and known.events[-1].fault == "loose contact", (unknown, known)
""",
    "5-grey-box": """
errors, false_alarms, leaks = comparison.to_numpy()
assert errors[1] < errors[0] and false_alarms.tolist() == [0, 0] and leaks.tolist() == [0, 1], comparison
""",
    "paper-three-tank": """
assert report.rank == 6 and all(abs(shares[-1] - 1) > 0.3 for shares in printed.values())
np.testing.assert_allclose(list(rise.values()), [BETAS] * 2, rtol=0.07)
""",
    "paper-prognosis": """
tracking, warning, false_warning = comparison.to_numpy().T
assert tracking[0] < tracking[2] < tracking[1] and warning.min() > 90, comparison
assert false_warning[1] > false_warning[2] == 0, comparison
""",
    "paper-ckf-bank": """
assert matrix.argmin(axis=1).tolist() == list(range(8))
assert [share[-1] == 1 for share in cases["onset at row 75"].values()] == [False, False, True]
assert all(share[-1] < 0.5 for share in cases["size 0.2"].values())
""",
    "paper-deaerator": """
assert len(verdicts) == 7 and all(verdict.fault == fault for fault, verdict in verdicts.items()), verdicts
assert abs(gain[52] - 0.05) < 1e-3 and abs(gain[99] - 0.1) < 1e-3
assert times.gt(1.5 * times.index, axis=0).all(axis=None), times
""",
    "paper-fusion": """
assert difference < 1e-5 and alarms[:, -1].tolist() == [[False, True, True, False]] * seeds
levels = errors.iloc[:, 0]
assert 20 * levels["central with exclusion"] < min(levels["central"], levels["federated"]), errors
""",
}


def test_notebooks_are_valid_have_claims_and_hold_no_outputs():
    assert set(notebook_pages.names()) == set(CLAIMS)
    for name in CLAIMS:
        notebook = notebook_pages.read(name)
        nbformat.validate(notebook)
        assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells), name


@pytest.mark.slow
def test_an_executed_notebook_is_current_until_it_fails_or_it_or_the_code_changes(tmp_path, monkeypatch):
    for name, folder in {"ROOT": tmp_path, "SOURCES": tmp_path, "EXECUTED": tmp_path / "executed"}.items():
        monkeypatch.setattr(notebook_pages, name, folder)
    source, code = tmp_path / "sum.ipynb", tmp_path / "jaxfdd" / "new.py"
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell("print(40 + 2, '<b>')")]), source)
    assert not notebook_pages.is_current("sum")

    notebook_pages.execute("sum", then="print('a claim')")
    text, _ = notebook_pages.page("sum")
    assert notebook_pages.is_current("sum") and "42 &lt;b&gt;" in text and "a claim" not in text

    code.parent.mkdir()
    for path in (code, source):
        before = path.read_bytes() if path.exists() else b""
        path.write_bytes(before + b"\n")
        assert not notebook_pages.is_current("sum")
        path.write_bytes(before)
        assert notebook_pages.is_current("sum")

    with pytest.raises(CellExecutionError):
        notebook_pages.execute("sum", then="assert False")
    assert not notebook_pages.is_current("sum")


@pytest.mark.slow
@pytest.mark.parametrize("name", CLAIMS)
def test_notebook(name):
    # The result stays in build/notebooks, for the site and to look at after a failure.
    notebook = notebook_pages.execute(name, then=CLAIMS[name])
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
