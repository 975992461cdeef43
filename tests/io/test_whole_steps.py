"""Signals at their own times, for a plant that takes only whole steps."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import jaxfdd as fdd
from jaxfdd.io.whole_steps import on_whole_steps
from jaxfdd.model.logs.log import as_read, held_by_reader
from jaxfdd.tuning.identification import blank_plant

PLANT = blank_plant(("slow", "fast"), ("switch", "level"), 1.0, "s", "plant")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_outputs_are_interpolated_and_inputs_averaged():
    t = np.arange(41) / 4
    slow = np.where((t % 1 == 0) & ((t < 4) | (t > 6)), t**2, np.nan)  # Out from 4 to 6.
    fast = np.where(t % 0.5 == 0.25, 3 * t, np.nan)
    log = fdd.Log(t=t, y=np.column_stack([slow, fast]), u=np.column_stack([t >= 2.25, np.full(41, 0.1)]))
    log = as_read(log, [], np.column_stack([t == 7.5, np.zeros(41, bool)]))
    with pytest.warns(UserWarning, match="run.mf4 has signals at times of their own.*rows 1 apart"):
        whole = on_whole_steps(log, PLANT, "run.mf4")
    assert whole.t.tolist() == list(range(11))
    assert np.argwhere(held_by_reader(PLANT, whole)).tolist() == [[7, 0]]
    np.testing.assert_array_equal(whole.y[:, 0], slow[::4])
    assert whole.y[:, 1].tolist() == [0.75, *range(3, 30, 3), 29.25]
    assert whole.u.T.tolist() == [[0, 0, 0.75, *[1] * 8], [0.1] * 11]


def test_jitter_and_gaps_are_left_as_they_are():
    log = fdd.Log(t=[0, 1, 1.6, 3, 4, 5, 9], y=[[1, 2], [1, np.nan], *[[1, 2]] * 5], u=np.ones(7))
    assert on_whole_steps(log, PLANT, "run.csv") is log


def topics(seed):
    """A lag of 0.1 s, whose input is set at 200 Hz and whose output is read at 100 Hz, out of step with it."""
    random = np.random.default_rng(seed)
    heat = np.repeat(random.normal(size=2000), 5)
    decay = np.exp(-0.001 / 0.1)
    temperature = scipy.signal.lfilter([0, 1 - decay], [1, -decay], heat) + 0.005 * random.normal(size=len(heat))
    t = np.arange(len(heat)) / 1000
    parts = {"heat": (t[::5], heat[::5]), "temperature": (t[2::10], temperature[2::10])}
    return pd.concat(pd.DataFrame({"time (s)": t, "tag": tag, "value": own}) for tag, (t, own) in parts.items())


@pytest.mark.slow
def test_a_plant_is_identified_from_signals_that_are_out_of_step():
    with pytest.warns(UserWarning, match="times of their own"):
        found = fdd.identify(topics(0), outputs=["temperature"], inputs=["heat"], order=1)
    assert found.plant.dt == pytest.approx(0.01) and found.poles.real == pytest.approx([np.exp(-0.1)], abs=0.01)
    with pytest.warns(UserWarning, match="times of their own"):
        log = fdd.read_log(topics(1), found.plant)
    assert np.diff(log.t) == pytest.approx(np.full(999, 0.01))
