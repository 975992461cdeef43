"""Which values are real readings, against the rows that each historian has truly stored."""

import json

import numpy as np
import pytest
from historians import HISTORIANS, NOISE, at_random, beyond, every, interpolated, lag, readings, repeated, swinging_door

from jaxfdd.model.logs.filling.live import Trace
from jaxfdd.model.logs.filling.whole import real_readings

PLANT = lag()
ROWS = 1000
STORED = {
    "each tenth": (repeated, lambda y: every(y, 10), "repeats"),
    "at random": (repeated, lambda y: at_random(y, 1, 12), "repeats"),
    "lines": (interpolated, lambda y: every(y, 20), "lines"),
    "lines at random": (interpolated, lambda y: at_random(y, 2, 30), "lines"),
    "swinging door": (interpolated, lambda y: swinging_door(y, 4 * NOISE), "lines"),
    "deadband": (repeated, lambda y: beyond(y, 5 * NOISE), "deadband"),
}


def of_file(y):
    return real_readings(PLANT, y[:, None], np.arange(len(y), dtype=float))


def of_stream(y):
    """The rows that count, the last trace, and each band."""
    trace, counted, bands = Trace(), set(), np.zeros(len(y))
    for row, value in enumerate(y.tolist()):
        trace, taken = trace.after(float(row), value, NOISE)
        if taken.disowns_start:
            counted.clear()
        if taken.earlier is not None:
            counted.add(round(taken.earlier.t))
        if not np.isnan(taken.reading) and not taken.band:
            counted.add(row)
        bands[row] = taken.band
    return counted, trace, bands


@pytest.mark.parametrize("name", STORED)
@pytest.mark.parametrize("seed", range(3))
def test_the_rows_that_count_are_those_that_were_stored(name, seed):
    fill, choose, kind = STORED[name]
    true = readings(seed, rows=ROWS)[1]
    stored = choose(true)
    first = 5 * seed  # A log seldom begins at a stored value.
    y = fill(true, stored)[first:]
    expected = set((stored - first).tolist())
    inner = {row for row in expected if 2 < row < len(y) - 1}

    found = of_file(y)
    assert found.habits["y"].kind == kind
    assert inner <= set(np.flatnonzero(~np.isnan(found.y)).tolist()) <= expected

    counted, trace, bands = of_stream(y)
    assert trace.habit.kind == kind
    assert {row for row in counted if row > 2} <= expected and len(inner - counted) <= 2
    if kind == "deadband":
        for band in (found.bands[:, 0], bands):
            assert np.all(np.abs(y - true[first:])[band > 0] < band[band > 0]) and np.median(band) < 6 * NOISE


@pytest.mark.parametrize("step", [1e-6, 0.002, 0.01, 0.0322, 0.1])
@pytest.mark.parametrize("noise", [0.0, 0.001, 0.01])
@pytest.mark.parametrize("hold", [50, 400])
def test_a_sensor_of_any_step_and_noise_keeps_all_its_readings(step, noise, hold):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        command = np.repeat(rng.uniform(-1, 1, ROWS // hold + 1), hold)[:ROWS]
        level = np.zeros(ROWS)
        for row in range(1, ROWS):
            level[row] = 0.97 * level[row - 1] + 0.03 * command[row]
        y = (step * np.round((level + noise * rng.normal(size=ROWS)) / step)).round(6)
        assert not of_file(y).habits


def test_a_coarse_sensor_on_a_ramp_and_a_flow_that_rests_at_zero_are_not_filled_in():
    rng = np.random.default_rng(0)
    ramp = (0.0102 * np.round(1.2 * np.arange(300) + 0.3 * rng.normal(size=300))).round(6)
    flow = np.where(np.arange(ROWS) // 4 % 2, 30 + rng.normal(size=ROWS), 0)
    assert not of_file(ramp).habits and not of_file(flow).habits


@pytest.mark.parametrize("name", ["repeated for 10 rows", "repeated for 1 to 12 rows", "lines over 20 rows"])
def test_a_stuck_sensor_gives_readings_again(name):
    y = HISTORIANS[name](readings(0, "stuck:y")[1])
    assert np.sum(~np.isnan(of_file(y).y[1300:])) >= 30
    assert sum(row >= 1300 for row in of_stream(y)[0]) >= 30


@pytest.mark.parametrize("name", ["lines over 20 rows", "deadband of 5 deviations"])
def test_a_trace_comes_back_from_json(name):
    trace = of_stream(HISTORIANS[name](readings(0, rows=300)[1]))[1]
    assert trace.habit and Trace.from_plain(json.loads(json.dumps(trace._asdict()))) == trace
