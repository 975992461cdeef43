"""Pictures, printed results and reports, of a plant whose names are markup in HTML and in matplotlib."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import two_tanks
from matplotlib.figure import Figure
from two_tanks import during, recording

import jaxfdd as fdd
from jaxfdd import plots

NAME, FAULT = "</title><i>tanks</i>", '_<img src="x.png"> $^$ & <script>document.title = "ran"</script>'
plant = two_tanks.plant.replace(
    name=NAME,
    faults=[fdd.SensorFault("upper", 0.08, name=FAULT), fdd.ActuatorFault("pump", 0.15)],
    units={"upper": "m", "pump": "L/s"},
    limits={"lower": (None, 2.2)},
    time_unit="min",
)
LOG = recording(upper=during(0.1, 200, 300), pump=during(0.2, 590))


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def diagnosis():
    return fdd.diagnose(plant, LOG, horizon=50)


@pytest.fixture(scope="module")
def campaign():
    cases = [fdd.Step(FAULT, 1e-4), fdd.Step("actuator:pump", 0.15)]
    return fdd.campaign(plant, two_tanks.scenario, runs=24, faults=cases)


@pytest.fixture(scope="module")
def tuning():
    return fdd.tune(plant.replace(R=1e-3, faults=()), recording(), fit="R")


def drawn(ax):
    """The points of each line, by label, once the picture has been rendered."""
    ax.figure.draw_without_rendering()
    return {line.get_label(): np.array(line.get_xydata()) for line in ax.lines}


def sweep_table():
    columns = {
        "detection_rate": [0.5, 1.0, None],
        "detection_interval": [[0.2, 0.8], [0.7, 1.0], [0.0, 1.0]],
        "delay_p05": [1.0, 2.0, 3.0],
        "delay_median": [2.0, 3.0, 4.0],
        "delay_p95": [3.0, 5.0, None],
        "healthy_false_alarm_time": [12.0, 900.0, None],
        "healthy_false_alarm_time_interval": [[8.0, 20.0], [200.0, 9e3], [2e3, None]],
    }
    table = pd.DataFrame(columns, index=pd.Index([10.0, 1e3, 1e5], name="false_alarm_time"))
    table.attrs["units"] = {"false_alarm_time": "s", "delay_median": "s"}
    return table


def test_a_sweep_is_drawn_against_its_setting(ax):
    assert plots.sweep(sweep_table(), ax=ax) is ax
    [points] = drawn(ax).values()
    np.testing.assert_array_equal(points, [[10, 0.5], [1e3, 1], [1e5, np.nan]])
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_yscale()) == ("false alarm time (s)", "log", "linear")
    assert ax.get_xlim()[1] > 1e5
    assert {y for x, y in ax.collections[0].get_paths()[0].vertices if x == 10} == {0.2, 0.8}


def test_delay_against_false_alarms_shows_a_bound_where_none_was_seen(ax):
    plots.sweep(sweep_table(), "delay_median", ax, against="healthy_false_alarm_time")
    curve, _ = drawn(ax).values()
    assert ax.collections[-1].get_segments()[0][0].tolist() == [2e3, 4] and curve[:2].tolist() == [[12, 2], [900, 3]]
    assert ax.get_ylabel() == "median delay (s)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ax: plots.sweep(sweep_table(), "detection_interval", ax), "Did you mean 'detection_rate'"),
        (lambda ax: plots.sweep(LOG, ax=ax), "the table that sweep returns, not Log"),
        (lambda ax: plots.measurements(LOG, "upper", ax), "needs a Diagnosis"),
        (lambda ax: plots.delays(plant, ax), "needs a Campaign"),
        (lambda ax: fdd.save_report("unwritten.html", LOG), "diagnose, campaign or tune, not Log"),
    ],
)
def test_the_wrong_thing_to_draw_is_refused(ax, call, message):
    with pytest.raises(fdd.InputError, match=message):
        call(ax)


@pytest.mark.slow
def test_the_pictures_of_a_diagnosis_show_the_log_and_the_truth(diagnosis):
    left, middle, right, last = Figure().subplots(4)
    lines = drawn(plots.measurements(diagnosis, "upper", left))
    np.testing.assert_array_equal(lines["measured"][:, 1], LOG.y[:, 0])
    np.testing.assert_allclose(lines["predicted, 95 % band"][[100, 250], 1], [1.0, 1.1], atol=0.01)
    assert (left.get_xlabel(), left.get_ylabel()) == ("time (min)", "upper (m)")
    size = drawn(plots.fault_size(diagnosis, FAULT, middle))["estimate, 95 % band"]
    np.testing.assert_allclose(size[[100, 250, 400], 1], [0, 0.1, 0], atol=0.01)
    lines = drawn(plots.statistic(diagnosis, right))
    [threshold] = (points[0, 1] for name, points in lines.items() if name.startswith("threshold"))
    assert lines["evidence of a change"][:200, 1].max() < threshold < lines["passed"][:, 1].min()
    assert lines["passed"][:, 0].tolist() == pytest.approx([200, 300, 593], abs=3)
    assert np.std(drawn(plots.innovations(diagnosis, last))["lower"][:200, 1]) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_whiteness_shows_a_ripple_that_the_model_lacks(ax):
    # A ripple of the noise's own variance that alternates in sign has an autocorrelation of ∓ 1/2.
    plots.whiteness(fdd.diagnose(plant, recording(lower=0.01 * (-1) ** np.arange(two_tanks.ROWS))), ax)
    upper, lower = (np.array([bar.get_height() for bar in bars]) for bars in ax.containers)
    assert np.abs(upper).max() < 0.15
    np.testing.assert_allclose(lower, [-0.5, 0.5] * 5, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("bare", [False, True])
def test_the_fan_meets_its_limit_where_the_forecast_says(diagnosis, ax, bare):
    lines = drawn(plots.forecast(diagnosis.outlook if bare else diagnosis, "lower", ax))
    (t, mean), [(early, limit), (late, _)] = lines["forecast, 90 % band"].T, lines["crossing, 90 % interval"]
    assert limit == 2.2 and early <= t[np.argmax(mean > limit)] <= late
    assert ("measured" in lines) != bare


@pytest.mark.slow
def test_the_pictures_of_a_campaign_count_missed_faults(campaign):
    left, right = Figure().subplots(2)
    missed, found = drawn(plots.delays(campaign, left)).values()
    assert (missed[-1, 1], found[-1, 1]) == (0, 100) and len(left.get_legend().texts) == 2
    drawn(plots.confusion(campaign, right))
    columns = [tick.get_text() for tick in right.get_xticklabels()]
    cells = [(columns[text.get_position()[0]], text.get_text()) for text in right.texts]
    assert cells == [("missed", "8"), ("actuator:pump", "8")]


@pytest.mark.slow
def test_a_campaign_without_names_shows_how_soon_it_detects(ax, tmp_path):
    result = fdd.campaign(fdd.ChiSquare(fdd.EKF(plant)), two_tanks.scenario, runs=16, faults=[fdd.Step(FAULT, 0.035)])
    told, [curve] = result.to_dict()["faults"].popitem()[1], drawn(plots.delays(result, ax)).values()
    assert ax.get_ylabel() == "detected (%)" and curve[-1, 1] == pytest.approx(100 * told["detection_rate"])
    assert curve[np.argmax(curve[:, 1] >= 50), 0] == told["delay_median"]
    with pytest.raises(fdd.InputError, match="gives no names"):
        plots.confusion(result, ax)
    fdd.save_report(tmp_path / "report.html", result)
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img ") == 1


@pytest.mark.slow
def test_the_progress_of_a_tuning_falls_to_zero(tuning, ax):
    [points] = drawn(plots.tuning(tuning, ax)).values()
    assert points[0, 1] > 100 and points[-1, 1] == 0 and (np.diff(points[:, 1]) <= 0).all()


# The report allows no script of its own, so a second page frames it and writes down what the browser made of it.
INSPECTOR = """<!doctype html><pre id="found"></pre><script>
function inspect(frame) {
  const page = frame.contentDocument, top = element => element.getBoundingClientRect().top;
  const verdict = page.querySelector(".verdict"), all = selector => [...page.querySelectorAll(selector)];
  document.getElementById("found").textContent = JSON.stringify({
    title: page.title,
    text: page.body.innerText,
    above: all("li, table, img").filter(element => top(element) <= top(verdict)).length,
    images: all("img").map(image => image.complete ? image.naturalWidth : 0),
    sources: all("[src], [href]").map(element => (element.src || element.href).slice(0, 14)),
    fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
    injected: all("script, i").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
}
</script><iframe src="report.html" width="900" height="700" onload="inspect(this)"></iframe>"""


def rendered(folder):
    names = ("chromium", "chromium-browser", "google-chrome")
    if (browser := next(filter(None, map(shutil.which, names)), None)) is None:
        pytest.skip(f"needs one of {', '.join(names)} on PATH")
    (folder / "inspector.html").write_text(INSPECTOR)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    # Chromium refuses to start as root with its sandbox. Everyone else keeps it.
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={folder / 'profile'}", (folder / "inspector.html").as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)
    found = re.search(r'<pre id="found">(.+?)</pre>', done.stdout, re.DOTALL)
    assert found, done.stderr
    return json.loads(html.unescape(found[1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "title", "verdict", "pictures"),
    [
        ("diagnosis", "Diagnosis of", f"2 events in 600 rows: {FAULT}, actuator:pump. By t = 649 min, it is likely", 9),
        ("campaign", "Campaign on", "Of 16 runs with a fault, 8 raised an alarm and 8 named it right first time.", 2),
        ("tuning", "Tuning of", "Converged in", 1),
    ],
)
def test_a_report_in_a_browser(request, tmp_path, kind, title, verdict, pictures):
    result = request.getfixturevalue(kind)
    assert str(result).startswith(verdict)
    fdd.save_report(tmp_path / "report.html", result)
    page = rendered(tmp_path)
    heading, first, *_ = filter(None, page["text"].splitlines())
    assert page["title"] == heading == f"{title} {NAME}"
    assert first == str(result).splitlines()[0] and page["above"] == 0
    assert len(page["images"]) == pictures and min(page["images"]) > 1000
    assert page["sources"] == ["data:image/png"] * pictures
    assert (page["fetched"], page["injected"], page["overflow"]) == (0, 0, 0)
    assert kind == "tuning" or FAULT in page["text"]
