import jax
import numpy as np
import pytest
from scipy.signal import lfilter
from support import ROWS, assert_close

import jaxfdd as fdd

DT = 0.1


@jax.jit
def _commands(pid, errors):
    def step(state, error):
        return pid.step(state, 1 - error[None], np.ones(1), np.full(1, 0.25), DT)

    return jax.lax.scan(step, pid.init(), errors)[1][:, 0] - 0.25


def commands(errors, **settings):
    """What one loop adds to a feed-forward of 0.25."""
    return np.asarray(_commands(fdd.PID("y", "u", **settings), np.asarray(errors, dtype=float)))


@pytest.mark.parametrize(("asked", "used"), [(2.0, 2.0), (100.0, 1 / DT), (None, 0.5 / DT)])
def test_an_unsaturated_loop_is_its_transfer_function(asked, used):
    errors = np.random.default_rng(0).normal(size=ROWS)
    integral, slope = lfilter([0, DT], [1, -1], errors), lfilter([used, -used], [1, used * DT - 1], errors)
    assert_close(commands(errors, kp=2, ki=3, kd=-0.5, derivative_filter=asked), 2 * errors + 3 * integral - slope / 2)


@pytest.mark.parametrize("direction", [1, -1], ids=["direct", "reverse"])
@pytest.mark.parametrize("side", [1, -1], ids=["high", "low"])
def test_a_saturated_loop_does_not_wind_up(direction, side):
    errors = side * direction * np.array([5.0] * (ROWS - 1) + [-0.5])
    out = commands(errors, kp=direction, ki=direction, limits=(-0.75, 1.25))
    assert_close(side * out, [1] * (ROWS - 1) + [-0.5])


def test_the_integral_waits_while_the_measurement_is_missing():
    errors = np.where(np.arange(ROWS) % 2, np.nan, 1)
    assert_close(commands(errors, kp=0, ki=1 / DT), (np.arange(ROWS) + 1) // 2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"drives": ("a", "b")}, "as many of each"),
        ({"kp": [1, 2]}, "kp needs 1 values"),
        ({"limits": (1, 0)}, "low < high"),
        ({"limits": 1.0}, r"\(low, high\)"),
        ({"derivative_filter": -2.0}, "derivative_filter must be positive"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.PID(**{"measures": "y", "drives": "u", "kp": 1.0, **settings})


def test_an_infinite_limit_is_an_open_side():
    assert_close(commands(np.linspace(-5, 5, ROWS), kp=1, limits=(0.25, np.inf)), np.linspace(-5, 5, ROWS).clip(0))


# From a separate NumPy simulation of the loops of El Sayed et al. (2021), ten seconds after the fault.
@pytest.mark.parametrize(
    ("sizes", "levels", "command"),
    [
        ((0.03, 0, 0, 0), (0.378737585, 0.199974265, 0.298838792), (0, 3.1937369e-5)),
        ((0, -0.04, 0, 0), (0.400060339, 0.237772050, 0.302546788), None),
        ((0, 0, 1.75e-5, 0), (0.403244771, 0.200007164, 0.300281056), (1.5748573e-5, 3.1808056e-5)),
        ((0, 0, 0, -7.5e-6), (0.399996917, 0.198655534, 0.299882023), None),
    ],
)
def test_the_three_tank_loops_reach_the_known_levels(sizes, levels, command):
    # Faults of size zero let the four cases share one compiled program.
    names = ("sensor:L1", "sensor:L2", "actuator:q1", "actuator:q2")
    faults = [fdd.Step(name, size, onset=250.0) for name, size in zip(names, sizes, strict=True)]
    log = fdd.simulate(fdd.plants.three_tank(), fdd.plants.three_tank_scenario().replace(R=0, faults=faults))
    assert_close(log.x[2600], levels, 1e-8)
    if command is not None:
        assert_close(log.u[2600], command, 1e-7)
