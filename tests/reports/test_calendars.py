"""Times as the log's own dates: between its rows, beyond them, and on an axis."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from two_tanks import plant

import jaxfdd as fdd
from jaxfdd.model.logs.calendars import Calendar, StreamCalendar
from jaxfdd.prognosis.results import describe_crossing
from jaxfdd.reports.time_axis import set_time_axis


@pytest.mark.parametrize(
    "form", ["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M:%S,%f", "%m/%d/%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S UTC"]
)
def test_any_time_is_written_as_the_logger_would_have(form):
    start = pd.Timestamp("2028-02-27 23:59:58-05:00")
    calendar = Calendar(plant, [0.0], [start.strftime(form)])
    for t in [0, 1, 2, -86400, 2 * 86400, *np.random.default_rng(0).integers(0, 4e7, 20)]:
        assert calendar.stamp(float(t)) == (start + pd.Timedelta(seconds=t)).strftime(form)


@pytest.mark.parametrize(
    ("stamp", "later", "text"),
    [
        ("1/31/26 11:59:00 AM", 90, "1/31/26 12:00:30 PM"),
        ("2026-01-31 10:00", 170, "2026-01-31 10:03"),
        ("2026-01-31", 86400, "2026-02-01"),
        ("2026-01-31", 5400, "2026-01-31 01:30"),
        ("01/02/2026 23:00:00", 7200, "01/02/2026 01:00:00 (+1 day)"),
        ("31 janv. 2026 23:59:59", 2, "31 janv. 2026 00:00:01 (+1 day)"),
        ("23:59:59.5", 1, "00:00:00.5 (+1 day)"),
        ("12:34", 30, "12:34 + 30 s"),
        ("20260131T100000+01:00", 30, "20260131T100000+01:00 + 30 s"),
    ],
)
def test_what_a_stamp_leaves_open_is_not_guessed(stamp, later, text):
    assert Calendar(plant, [0.0], [stamp]).stamp(later) == text


def test_a_log_over_midnight_shows_which_number_is_the_day():
    calendar = Calendar(plant, [0.0, 7200.0], ["01/02/2026 23:00:00", "02/02/2026 01:00:00"])
    assert calendar.stamp(7200 + 86400) == "03/02/2026 01:00:00"


def test_times_without_dates_hide_the_rounding_of_floats():
    calendar = Calendar(plant.replace(dt=0.1))
    assert [calendar.moment(t) for t in (250.30000001, 1200.0, 1_700_000_000.25)] == [
        "t = 250.3 s",
        "t = 1200 s",
        "t = 1700000000.25 s",
    ]


def test_a_vague_crossing_has_no_seconds():
    calendar = Calendar(plant, [0.0], ["2026-01-31 10:00:00"])
    sharp, vague = (fdd.Crossing("upper", 2.0, 0.6, 3610.0, (early, None)) for early in (3590.0, 1000.0))
    assert "median 2026-01-31 11:00:10, 90 % from 2026-01-31 10:59:50" in describe_crossing(sharp, plant, calendar)
    assert "median 2026-01-31 11:00, 90 % from 2026-01-31 10:17 to" in describe_crossing(vague, plant, calendar)


def test_a_stream_remembers_its_dates_from_before_its_clock_was_set():
    calendar, stamps = StreamCalendar(plant), pd.date_range("2026-01-31 23:30", periods=3000, freq="s")
    stamps = stamps.where(np.arange(3000) < 500, stamps - pd.Timedelta(seconds=90)).strftime("%d.%m.%Y %H:%M:%S")
    for t, stamp in enumerate(stamps):
        calendar.note(float(t), stamp)
    assert [calendar.stamp(float(t)) for t in range(0, 3000, 7)] == list(stamps[::7])


@pytest.mark.parametrize("start", ["2026-03-28 19:07", "2026-10-24 19:07"])
@pytest.mark.parametrize("step", ["10ms", "1s", "1min", "7min", "1h", "1D"])
def test_ticks_are_round_and_true_across_a_change_of_the_clocks(start, step):
    dates = pd.date_range(start, periods=700, freq=step, tz="Europe/Berlin")
    log, ax = fdd.Log(t=dates, y=np.zeros(700)), Figure(figsize=(10, 2)).add_subplot()
    set_time_axis(ax, Calendar.of(plant.replace(dt=1e-3), log), 0, log.t[-1])
    ticks = ax.get_xticks()
    labels = ax.xaxis.get_major_formatter().format_ticks(ticks)
    assert 3 <= len(ticks) <= 10 and np.diff(ticks).max() <= 2.01 * np.diff(ticks).min()
    day = ""
    for t, text in zip(ticks, labels, strict=True):
        clock, _, date = text.partition("\n") if ":" in text else ("", "", text)
        day = date or day
        assert pd.Timestamp(f"{day} {clock}") == (dates[0] + pd.Timedelta(seconds=round(t, 6))).tz_localize(None)


@pytest.mark.parametrize(("step", "zone"), [("1D", None), ("12h", None), ("250ms", None), ("1h", "Europe/Berlin")])
def test_a_log_writes_out_its_dates_only_when_asked(step, zone):
    dates = pd.date_range("2026-03-29", periods=9, freq=step, tz=zone)
    log, texts = fdd.Log(y=pd.Series(0.0, dates)), list(dates.astype(str))
    assert [log.stamp(t) for t in log.t] == texts and texts[0] in repr(log)
    assert log[::4].stamps.tolist() == texts[::4]
    assert not any(isinstance(part, np.ndarray) and part.dtype.kind == "U" for part in vars(log).values())
    assert log.stamps.tolist() == texts and log.stamps is log.stamps


def test_a_time_that_is_good_to_minutes_has_no_seconds_in_any_unit():
    calendar = Calendar(plant.replace(time_unit="h"), [0.0], ["2026-01-31 10:00:20"])
    assert [calendar.stamp(0.5, within) for within in (0.01, 0.1)] == ["2026-01-31 10:30:20", "2026-01-31 10:30"]
