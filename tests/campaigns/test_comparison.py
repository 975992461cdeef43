import json

import numpy as np
import pytest
from campaigns.test_blocks import BIAS, NOISE, SCENARIO, Flagged, Limit, within
from matplotlib.figure import Figure
from scipy import stats

import jaxfdd as fdd
from jaxfdd.campaigns import metrics

RUNS = 2048


class Fixed(Limit):
    def step(self, state, y, u=None, t=None):
        return state, Flagged(y[0] > 3)


@pytest.fixture(scope="module")
def result():
    # The second has a wrong model, which must not change what it is shown.
    methods = {"_$limit$": Limit(NOISE, 3.0), "fixed": Fixed(NOISE.replace(R=9.0), None)}
    return fdd.compare(methods, SCENARIO, runs=RUNS, faults=[BIAS])


def test_all_methods_see_the_runs_of_a_campaign_on_the_first(result):
    first, second = result.campaigns.values()
    assert first.to_frame().equals(second.to_frame()) and np.array_equal(first.replay(5).y, second.replay(5).y)
    assert first.to_frame().equals(fdd.campaign(Limit(NOISE, 3.0), SCENARIO, runs=RUNS, faults=[BIAS]).to_frame())


def test_the_curve_spans_the_false_alarms_and_follows_the_normal_distribution(result):
    curves = json.loads(json.dumps(result.to_dict(), allow_nan=False))["curves"]
    points, [single] = curves.values()
    assert single["threshold"] is None and points[0]["false_alarm_rate"] > 0.9 and points[-1]["false_alarms"] == 0
    assert len(points) == 8
    for point in points:
        chance, power = stats.norm.sf([point["threshold"], point["threshold"] - 2])
        assert stats.binomtest(point["false_alarms"], RUNS // 2, 1 - (1 - chance) ** 60).pvalue > 0.001
        if (median := stats.geom.median(power) - 1) < 30:
            assert within(point["delay_interval"], median)


def test_given_thresholds_are_tried_beside_the_blocks_own():
    result = fdd.compare({"limit": Limit(NOISE, 3.0)}, SCENARIO, runs=RUNS, faults=[BIAS], thresholds={"limit": [4, 2]})
    assert [point["threshold"] for point in result.to_dict()["curves"]["limit"]] == [2, 3, 4]


def test_the_table_has_a_row_per_method_and_fault(result):
    table = result.summary()
    assert table.index.tolist() == [("_$limit$", "sensor:y"), ("fixed", "sensor:y")]
    assert table["isolation_rate"].isna().all() and table["false_alarm_time"].notna().all()
    assert "_$limit$" in str(result) and "same runs" in result._repr_html_()


def test_the_picture_has_each_method_by_its_plain_name(result):
    ax = fdd.plots.comparison(result, Figure().add_subplot())
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names[:2] == [r" _\$limit\$", "fixed"]
    points = [point for point in result.to_dict()["curves"]["_$limit$"] if point["false_alarms"]]
    drawn = [
        [point["false_alarm_time"], point["delay_median"]] for point in points if point["delay_median"] is not None
    ]
    assert ax.lines[0].get_xydata().tolist() == drawn


@pytest.mark.parametrize(("count", "expected"), [(5, [0, None]), (6, [1, 6]), (20, [6, 15]), (100, [40, 61])])
def test_the_interval_of_a_median_is_that_of_the_sign_tests_tables(count, expected):
    assert metrics.median_interval(np.arange(count, 0.0, -1)) == expected


@pytest.mark.parametrize(
    ("methods", "thresholds", "message"),
    [
        ({}, None, "no method"),
        ([Limit(NOISE, 3.0)], None, "must be a dict"),
        ({"a": Limit(NOISE, 3.0), "b": Limit(NOISE.replace(dt=2.0), 3.0)}, None, "b has dt = 2"),
        ({"a": Limit(NOISE, 3.0), "b": fdd.EKF(NOISE)}, None, "reports no alarm"),
        ({"a": Limit(NOISE, 3.0)}, {"b": [1]}, "Unknown method"),
        ({"a": Fixed(NOISE, None)}, {"a": [1]}, "block with a threshold"),
    ],
)
def test_bad_comparisons_are_refused(methods, thresholds, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.compare(methods, SCENARIO, thresholds=thresholds)
