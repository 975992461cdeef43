"""What `tune` finds beyond white noise, on logs whose truth is known."""

import json

import equinox as eqx
import heater
import numpy as np
import pytest
from heater import powers, recording, wander

import jaxfdd as fdd
from jaxfdd.reports.folders import save_tuning_report

ROWS = 4000
BARE = heater.plant.replace(faults=())


def wandering(seed, rows=ROWS, **powers_within):
    return recording(powers(rows, seed, **powers_within), seed, gain=2 * wander(rows, 0.05, 100, seed))


@pytest.fixture(scope="module")
def tuning():
    return fdd.tune(heater.plant, wandering(0), sensitivity=False)


def test_a_wander_is_found_with_its_size_and_told_in_words():
    result = fdd.tune(BARE, [wandering(seed) for seed in range(5)])
    [found] = result.plant.uncertainty
    assert (found.targets, found.kind, found.cause) == (("parameter:gain",), "gain", "logs")
    assert float(found.spread[0]) == pytest.approx(0.05, rel=0.2)
    assert float(found.time_constant) == pytest.approx(100, rel=0.35)
    assert list(result.estimates) == ["Q[heat]", "R[probe]"]
    for label, truth in zip(result.estimates, (0.002**2, 0.01**2), strict=True):
        assert result.estimates[label] == pytest.approx(truth, abs=3 * result.standard_errors[label])
    assert result.innovations.consistent
    assert result.plant.states == BARE.states
    assert f"gain wanders by {100 * found.spread[0]:.1f} % in " in str(result)


def test_a_variance_that_the_error_had_driven_to_nothing_comes_back():
    assert fdd.tune(BARE, wandering(0), uncertainty=False).estimates["R[probe]"] < 1e-8
    assert fdd.tune(BARE, wandering(0)).estimates["R[probe]"] == pytest.approx(0.01**2, rel=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_a_plant_that_matches_its_model_gets_none(seed):
    assert fdd.tune(BARE, recording(powers(ROWS, seed), seed)).plant.uncertainty == ()


def test_it_can_be_turned_off_and_the_next_tuning_replaces_what_the_last_found():
    found = fdd.tune(BARE, wandering(0)).plant
    assert found.uncertainty
    assert fdd.tune(found, wandering(0), uncertainty=False).plant.uncertainty == ()


def test_a_variance_that_model_error_had_pressed_against_its_bound_comes_back():
    result = fdd.tune(BARE, wandering(0), bounds={"Q": (None, 1e-5)})
    assert result.estimates["Q[heat]"] == pytest.approx(0.002**2, abs=3 * result.standard_errors["Q[heat]"])
    assert result.estimates["Q[heat]"] < 0.8e-5


def test_a_failed_search_for_what_varies_is_told(monkeypatch):
    def breaks_down(*_):
        raise fdd.RunError("The filter broke down.")

    monkeypatch.setattr("jaxfdd.tuning.variation.solve", breaks_down)
    result = fdd.tune(BARE, wandering(0))
    assert all(entry.cause != "logs" for entry in result.plant.uncertainty)
    assert any("could not be fitted" in warning and "broke down" in warning for warning in result.warnings)


def test_a_declared_one_is_kept_and_can_be_fitted():
    guess = fdd.Uncertainty("parameter:gain", 0.02, time_constant=30, kind="gain")
    result = fdd.tune(BARE.replace(uncertainty=guess), [wandering(seed) for seed in range(5)], fit="uncertainty")
    assert [entry.cause for entry in result.plant.uncertainty] == ["declared"]
    for label, truth in {"spread[parameter:gain]": 0.05, "time_constant[parameter:gain]": 100}.items():
        assert result.estimates[label] == pytest.approx(truth, abs=3 * result.standard_errors[label])


def test_parameters_that_the_logs_cannot_separate_are_not_trusted_where_they_matter():
    start = BARE.replace(params={"gain": 3.0, "loss": 1.2}, P0=1e-6, Q=1e-12)
    # At one steady point only their ratio shows.
    steady = fdd.Log(y=np.random.default_rng(0).normal(2, 0.01, 500), u=np.ones((500, 2)))
    moving = recording(powers(200))

    def misfit(**options):
        plant = fdd.tune(start, steady, fit=("gain", "loss"), **options).plant
        return plant, float(np.mean(fdd.run(fdd.EKF(plant.replace(Q=BARE.Q)), moving.y, moving.u).nis[50:]))

    plant, doubting = misfit()
    [found] = plant.uncertainty
    assert (found.targets, found.cause) == (("parameter:gain", "parameter:loss"), "fit")
    assert float(found.spread[0]) == pytest.approx(float(found.spread[1]), rel=0.01)
    assert doubting < 2 < misfit(uncertainty=False)[1]


@pytest.mark.slow
def test_the_tuned_monitor_is_quiet_on_other_days_and_still_names_a_fault(tuning):
    monitor = fdd.Monitor(tuning.plant)
    for seed in range(1, 6):
        log = wandering(seed)
        assert not fdd.diagnose(monitor, log).events
        biased = fdd.Log(y=log.y + 0.5 * (np.arange(ROWS) >= 2000)[:, None], u=log.u)
        assert [event.fault for event in fdd.diagnose(monitor, biased).events] == ["sensor:probe"]
    without, allowing = tuning.uncertainty_costs["parameter:loss"]
    assert 0 < allowing < 0.4
    assert without > 0


@pytest.mark.slow
def test_a_stored_tuning_has_all_of_it(tuning, tmp_path):
    fdd.save_tuning(path := tmp_path / "tuning.json", tuning)
    loaded = fdd.load_tuning(path, heater.plant)
    log = wandering(1, 50)
    assert loaded.levels.to_dict() == tuning.plant.levels.to_dict()
    assert np.array_equal(*(fdd.run(fdd.EKF(plant), log.y, log.u).mean for plant in (loaded, tuning.plant)))
    stored = json.loads(path.read_text())
    stored["values"]["uncertainty"][0]["spread"] = "wide"
    path.write_text(json.dumps(stored))
    with pytest.raises(fdd.InputError, match="spread of parameter:gain"):
        fdd.load_tuning(path, heater.plant)


@pytest.mark.slow
def test_new_logs_widen_a_tuning_and_leave_its_model(tuning, tmp_path):
    old = tuning.plant.replace(x0=2.1)
    result = fdd.tune(old, wandering(1, low=1.0, high=3.0), extend=True, sensitivity=False, fit="x0")
    assert any("fit had no effect" in warning for warning in result.warnings)
    fdd.save_tuning(tmp_path / "wider.json", result)
    save_tuning_report(tmp_path / "wider.html", result)
    new = fdd.load_tuning(tmp_path / "wider.json", heater.plant)
    assert new.levels.ranges["power"].tolist() == pytest.approx([0.5, 3.0], abs=0.02)
    assert all(np.all(new.levels.peaks[name] >= old.levels.peaks[name]) for name in old.fault_names)
    assert new.alarm_level >= old.alarm_level
    assert (new.x0, new.Q, new.uncertainty[0].spread) == (old.x0, old.Q, old.uncertainty[0].spread)
    with pytest.raises(fdd.InputError, match="Only a tuned plant"):
        fdd.tune(heater.plant, wandering(1), extend=True)


@pytest.mark.slow
def test_a_steady_error_raises_a_default_min_size_and_no_other():
    faults = fdd.SensorFault("probe", 0.5), fdd.ParameterFault("loss", 0.4, min_size=0.05)
    logs = [recording(powers(1000, seed), seed, bias=0.15 * (-1) ** seed) for seed in range(6)]
    result = fdd.tune(heater.plant.replace(faults=faults), logs, fit="R", sensitivity=False)
    [(name, size)] = result.plant.levels.min_sizes.items()
    assert name == "sensor:probe"
    assert 0.15 <= size <= 0.25
    assert "The min_size of sensor:probe is raised from 0.1" in str(result)
    assert fdd.Monitor(result.plant).plant.fault(name).min_size == size


def test_a_stored_linear_plant_keeps_its_uncertainty(tmp_path):
    wind = fdd.Uncertainty("state:x1", 0.1, time_constant=5.0)
    system = ([[-1.0]], [[1.0, 0.0]], [[1.0]], [[0.0, 0.0]])
    plant = fdd.from_system(system, dt=1.0, Q=1e-4, R=1e-2, uncertainty=wind, running="u2")
    fdd.save_plant(path := tmp_path / "plant.json", plant)
    loaded = fdd.load_plant(path)
    assert json.loads(path.read_text())["version"] == 2
    assert eqx.tree_equal((loaded.uncertainty, loaded.running), ((wind,), "u2"))


def test_rows_in_which_the_plant_is_off_are_not_fitted():
    on = np.arange(ROWS) // 500 % 2 == 0
    log = recording(powers(ROWS), on=on)
    result = fdd.tune(BARE.replace(running="on"), fdd.Log(y=np.where(on[:, None], log.y, 7.0), u=log.u))
    assert result.estimates["R[probe]"] == pytest.approx(0.01**2, rel=0.1)
