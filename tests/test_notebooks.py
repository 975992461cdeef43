"""Every notebook runs at its small size, draws pictures, and shows what its text claims."""

import json
import sys
from pathlib import Path

import nbformat
import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"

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
    assert {path.stem for path in FOLDER.glob("*.ipynb")} == set(CLAIMS)
    for name in CLAIMS:
        notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
        nbformat.validate(notebook)
        assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells), name


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """The name of a kernel on this interpreter, whatever kernels and settings the user has."""
    folder = tmp_path / "kernels" / "tested"
    folder.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (folder / "kernel.json").write_text(json.dumps({"argv": command, "display_name": "tested", "language": "python"}))
    for name in ("JUPYTER_PATH", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    for name in ("JAXFDD_DATA", "MPLBACKEND"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("JAXFDD_SMALL", "1")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # As in conftest.py.
    return folder.name


@pytest.mark.slow
@pytest.mark.parametrize("name", CLAIMS)
def test_notebook(name, kernel, tmp_path):
    from nbclient import NotebookClient

    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[name]))
    try:
        # The kernel listens on the loopback address only, which is jupyter_client's default.
        NotebookClient(notebook, kernel_name=kernel, startup_timeout=300).execute(cwd=str(FOLDER))
    finally:
        nbformat.write(notebook, tmp_path / f"{name}.ipynb")  # To look at after a failure.
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
