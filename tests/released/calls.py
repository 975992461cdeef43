"""The calls with which release 0.2 wrote the files in `0.2/`. Never make those anew, nor change what the calls ask."""

import jax.numpy as jnp
import two_tanks

import jaxfdd as fdd

SHORT = two_tanks.scenario.replace(duration=119)
BIAS = fdd.Step("sensor:lower", 0.1, onset=60)


def plain(out, **changes):
    """Stored with `runs=8, chunk=4`. The unfinished folder lacks its second chunk."""
    return fdd.campaign(**{"plant": two_tanks.plant, "scenario": SHORT, "runs": 8, "chunk": 4, "out": out} | changes)


def detector(out, threshold=12.0):
    block = fdd.ChiSquare(fdd.EKF(two_tanks.plant), threshold=threshold)
    return fdd.campaign(block, SHORT, runs=4, faults=[BIAS], out=out)


def recordings(out, seed=0):
    return fdd.campaign(two_tanks.plant, logs=two_tanks.recording(seed)[:120], runs=3, faults=[BIAS], out=out)


def featured(out, tuning, ramp=0.3):
    """A forecaster in a closed loop, on a tuned plant with most of what can be declared."""
    plant = fdd.load_tuning(tuning, two_tanks.plant).replace(
        limits={"lower": (None, 2.2)},
        delays={"pump": 2.0, "lower": 1.0},
        saturation={"upper": (0, 5)},
        resolution={"upper": 0.001},
        faults=[fdd.SensorFault("lower", 0.08, bounds=(0, 1)), fdd.ActuatorFault("pump", 0.1, kind="stuck")],
    )
    scenario = fdd.Scenario(
        duration=59,
        inputs={"pump": lambda t: 1 + 0.05 * jnp.sin(0.2 * t)},
        controller=fdd.PID("upper", "pump", kp=0.5),
        setpoints={"upper": {0: 1.0, 20: 1.05}},
    )
    monitor = fdd.Monitor(plant, filter=fdd.UKF, window=64, confidence=0.95, priors=fdd.Priors(ramp=ramp))
    forecaster = fdd.Forecaster(monitor, 10, scenario=scenario, paths=4)
    return fdd.campaign(forecaster, scenario, runs=2, faults=[fdd.Stuck("stuck:pump")], out=out)
