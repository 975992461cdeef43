"""Finding dead times, and tuning plants that declare other features."""

import jax.numpy as jnp
import pytest

import jaxfdd as fdd
from benchmarks.monitor.declared_features import heater, tank


def recorded_with(delays):
    plant, scenario = heater(delays)
    steps = {"heat": lambda t: jnp.sin(t / 7) * jnp.sin(t / 17) > 0}
    return fdd.simulate(plant, scenario.replace(inputs=steps))


@pytest.mark.parametrize(("name", "delay"), [("heat", 37.4), pytest.param("T", 5.5, marks=pytest.mark.slow)])
def test_an_undeclared_delay_is_found_to_a_share_of_a_row_and_stored(name, delay, tmp_path):
    plain = heater({})[0].replace(faults=())
    tuning = fdd.tune(plain, recorded_with({name: delay}), fit=("R", f"delay:{name}"))
    error = tuning.standard_errors[f"delay:{name}"]
    assert tuning.converged and error < 0.05 and abs(tuning.plant.delays[name] - delay) < 3 * error
    fdd.save_tuning(tmp_path / "tuned.json", tuning)
    assert fdd.load_tuning(tmp_path / "tuned.json", plain).delays[name] == tuning.plant.delays[name]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fit": "delay:cold"}, "signal to find the delay of"),
        ({"fit": "delays", "bounds": {"delay:heat": (0, 5000)}}, "Narrow its bounds"),
    ],
)
def test_a_delay_that_cannot_be_sought_is_refused(settings, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.tune(heater({})[0], recorded_with({}), **settings)


@pytest.mark.slow
def test_the_noise_behind_a_coarse_saturating_sensor_is_recovered():
    plant, scenario = tank(noise=0.01, resolution={"level": 0.03}, saturation={"level": (None, 0.45)})
    tuning = fdd.tune(plant.replace(R=1e-3), fdd.simulate(plant, scenario), fit="R", sensitivity=False)
    assert abs(tuning.estimates["R[level]"] - 1e-4) < 3 * tuning.standard_errors["R[level]"] < 4e-5
