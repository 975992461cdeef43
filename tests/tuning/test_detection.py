"""Tuning as the monitor needs it: levels from unseen rows, no blindness bought with Q, and what can be seen."""

import numpy as np
import pytest

import jaxfdd as fdd
from jaxfdd.tuning import later_steps

ROWS = 1000
TANK = fdd.Plant(
    **{"states": "level", "inputs": "pump", "outputs": "level", "dt": 1, "x0": 5, "u0": 0.1, "P0": 1e-2},
    params={"gain": 1.0},
    transition=lambda x, u, p, t: 0.98 * x + p["gain"] * u,
    measure=lambda x, u, p, t: x,
    Q=1e-3,
    R=1e-4,
    faults=(fdd.SensorFault("level", 1.0), fdd.ActuatorFault("pump", 0.3, kind="gain")),
)


def log(seed, loss=0.0, splashes=(), noise=None):
    """The tank without the library. Its pump loses a share of its gain from row 300."""
    random, x, y = np.random.default_rng(seed), 5.0, np.empty(ROWS)
    for k in range(ROWS):
        y[k], x = x, 0.98 * x + 0.1 * (1 - loss * (k >= 300)) + random.normal(0, 1e-3**0.5)
    for start in splashes:
        y[start : start + 6] += [0.3, 0.6, 0.6, 0.45, 0.3, 0.1]
    return fdd.Log(y=y + (random.normal(0, 0.01, ROWS) if noise is None else noise), u=np.full(ROWS, 0.1))


def names(plant, log):
    return [event.fault for event in fdd.diagnose(plant, log).events]


@pytest.mark.slow
def test_brief_misfits_do_not_hide_a_lasting_fault():
    splashes = (150, 450, 750)
    tuned = fdd.tune(TANK, log(0, splashes=splashes), sensitivity=False).plant
    assert tuned.levels.heavy_tails
    assert names(tuned, log(1, splashes=splashes)) == []
    assert names(tuned, log(1, 0.5, splashes)) == ["actuator:pump"]
    limits = fdd.check(tuned).faults["actuator:pump"]
    assert limits.detection_time < 300 and limits.level < tuned.alarm_level


def test_tails_are_called_heavy_only_if_they_are():
    assert not fdd.tune(TANK, log(0), sensitivity=False).plant.levels.heavy_tails
    spiky = 0.03 * np.random.default_rng(0).standard_t(2, ROWS)
    assert fdd.tune(TANK, log(0, noise=spiky), sensitivity=False).plant.levels.heavy_tails


def test_levels_come_from_logs_that_the_fit_did_not_see():
    """Each day has its own gain. The fit splits the difference, but a day that is left out is off by all of it."""
    days = [fdd.Log(y=log(day).y, u=np.full(ROWS, u)) for day, u in enumerate((0.1, 0.115))]
    gains = [np.mean(day.y[1:] - 0.98 * day.y[:-1]) / day.u[0, 0] for day in days]
    result = fdd.tune(TANK, days, fit="gain", sensitivity=False)
    assert min(gains) < result.estimates["gain"] < max(gains)
    # A gain that is off by g scores (u g)² / 2Q a row. On the fitted logs the peak would be a quarter of this.
    assert result.healthy_peak == pytest.approx(ROWS * (0.115 * np.ptp(gains)) ** 2 / 2e-3, rel=0.25)


@pytest.mark.slow
def test_tuning_ends_with_what_is_found_and_warns_first_of_what_is_not(tmp_path):
    faint = TANK.replace(faults=(TANK.faults[0], fdd.ActuatorFault("pump", 0.02, kind="gain")))
    result = fdd.tune(faint, [log(0), log(1)])
    sensor, pump = result.sensitivity.values()
    assert (sensor.detection_rate, sensor.isolation_rate) == (1, 1) and sensor.smallest_size <= 0.5
    assert pump.detection_rate < 0.5 and result.warnings[0].startswith("actuator:pump is missed")
    assert "finds 1 of 2 faults" in str(result)
    fdd.save_tuning(tmp_path / "tuned.json", result)
    quiet = fdd.diagnose(fdd.load_tuning(tmp_path / "tuned.json", faint), log(2))
    assert not quiet.events and "does not rule out actuator:pump" in str(quiet)


@pytest.mark.slow
def test_a_wrong_input_gain_is_pointed_to_and_does_not_blind_the_monitor():
    board, heats = fdd.plants.tclab(), {"Q1": {0: 0, 10: 100, 200: 5, 400: 70}, "Q2": {0: 0, 100: 25, 300: 40, 500: 5}}

    def run(seed, *faults):  # The second heater has half the power that the model assumes.
        noise = {"P0": 0.0, "Q": np.array([4e-4, 4e-4, 6e-4, 6e-4, 0]), "R": 0.01}
        real = fdd.simulate(board, fdd.Scenario(duration=600, inputs=heats, faults=faults, **noise), seed=seed)
        return fdd.Log(t=real.t, y=real.y, u=np.asarray(real.u) * [1, 2])

    result = fdd.tune(board, run(0), fit=("Q", "R", "Ua", "Uc", "CH", "CS"), sensitivity=False)
    assert any("A lower gain on the input Q2" in warning for warning in result.warnings)
    assert names(result.plant, run(1, fdd.Step("actuator:Q2", -40.0, onset=320))) == ["actuator:Q2"]


def test_an_interruption_after_the_fit_keeps_it_and_says_what_is_missing(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(later_steps, "held_out_levels", interrupt)
    result = fdd.tune(TANK, log(0))
    assert result.converged and result.plant.alarm_level is None
    assert "Interrupted" in result.warnings[0] and "no alarm levels" in result.warnings[0]
