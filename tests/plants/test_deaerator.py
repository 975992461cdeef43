"""Expected values are from a separate NumPy model of the same plant."""

import functools

import jax
import numpy as np
import pytest

import jaxfdd as fdd
from jaxfdd.plants.deaerator_loop import physics
from jaxfdd.simulation.simulate import bind, record

PLANT, SCENARIO = fdd.plants.deaerator(), fdd.plants.deaerator_scenario()
table, parts = functools.cache(fdd.plants.deaerator_table), functools.cache(fdd.plants.deaerator_parts)


def simulated(*faults, **changes):
    """Bound with all the cases, so that every call shares one program."""
    truth = bind(PLANT, SCENARIO.replace(**changes), [*([case] for case in SCENARIO.cases), faults])[-1]
    return record(truth, 500, 0, 0)


def stepped(level, *faults, at=0.0, **changes):
    return simulated(*faults, setpoints={"L": {at: level}}, R=0.0, **changes)


def test_the_published_values_are_an_equilibrium():
    np.testing.assert_allclose(stepped(120.0).y[-1], [120, 100, 3.65e6, 4.5e6, 386.7, 100, 0.6, 0.6], rtol=1e-9)
    rates = jax.jit(physics.vessel_rates)(PLANT.x0[:2], 3e6, 8.5e5, 4.5e6)
    np.testing.assert_allclose(rates, [0.10525323, 0.13156357], atol=1e-6)


@pytest.mark.parametrize(
    ("level", "at_50", "lowest", "settled"),
    [
        (118.0, (119.136836, 101.396802, 3402966.9), 117.895274, 259),
        (115.0, (117.764596, 103.603135, 3040925.9), 114.775886, 253),
    ],
)
def test_set_point_steps(level, at_50, lowest, settled):
    y = stepped(level).y
    np.testing.assert_allclose(y[50, :3], at_50, rtol=1e-6)
    assert y[:, 0].min() == pytest.approx(lowest, abs=1e-3)
    assert np.flatnonzero(abs(y[:, 0] - level) > 0.02 * (120 - level))[-1] == pytest.approx(settled, abs=3)


@pytest.mark.parametrize(("k_a", "highest"), [(10, 140.993595), (0, 150.780076)])
def test_anti_windup(k_a, highest):
    assert stepped(140.0, params={"k_a": k_a}).y[:, 0].max() == pytest.approx(highest, abs=0.01)


@pytest.mark.slow
def test_the_controller_acts_on_the_logged_readings_and_survives_a_dropout():
    log = simulated(fdd.Step("sensor:w_p", 0.1))
    error = 0.05 * (np.where(log.t < 120, 120, 115) - log.y[:, 0]) + log.y[:, 3] / 4.5e6 - log.y[:, 2] / 3.65e6
    np.testing.assert_allclose(log.u[:, 0], error, atol=1e-12)
    log = simulated(fdd.Dropout("sensor:L", duration=10))
    assert not log.status.any() and table().verdict(fdd.run(table(), log.y, log.u)).outcome == "healthy"


@pytest.mark.parametrize(
    ("name", "start", "after"),
    [
        ("line", 2e4, {1: 23100.0, 5: 28394.581, 6: 28747.658, 10: 29223.687}),
        ("flow", 4.3e6, {1: 3976392.5, 5: 3676091.9, 10: 3651082.7}),
        ("steam", 7.5e5, {1: 756254.07, 10: 827472.00, 20: 846929.50}),
    ],
)
def test_static_filters(name, start, after):
    part = parts()[name]
    out = fdd.run(fdd.EKF(part.replace(x0=(part.x0[0], start))), np.full(20, part.x0[0]))
    np.testing.assert_allclose([out.mean[rows - 1, 1] for rows in after], list(after.values()), rtol=1e-6)


def test_the_integral_gain_shows_only_after_a_step():
    log = stepped(115.0, fdd.Step("parameter:k_I", 1.0, onset=34), at=53.0)
    gain = np.asarray(fdd.run(fdd.EKF(parts()["integral"]), log.y[:, 6], log.u).mean)[:, 1]
    np.testing.assert_allclose(gain[[52, 60, 70]], [0.05, 0.094348, 0.100097], atol=1e-4)


@pytest.mark.parametrize(("start", "expected"), [(2e6, (3540486.2, 4495418.9)), (6e6, (5084134.7, 4502662.5))])
def test_outflow_filter(start, expected):
    part = parts()["outflow"]
    out = fdd.run(fdd.EKF(part.replace(x0=(*part.x0[:2], start))), np.tile([120.0, 100.0], (51, 1)))
    np.testing.assert_allclose(np.asarray(out.mean)[[10, 50], 2], expected, rtol=1e-3)


def test_the_pressure_does_not_reveal_the_level():
    report = fdd.check(parts()["level"])
    assert report.state_rank == 1 and [list(direction.states) for direction in report.invisible] == [["h"]]


@pytest.mark.parametrize("case", [None, *SCENARIO.cases], ids=lambda case: case and case.fault)
def test_each_fault_is_named(case):
    log = simulated(*[case] if case else [])
    verdict = table().verdict(fdd.run(table(), log.y, log.u))
    assert (verdict.outcome, verdict.fault) == (("named", case.fault) if case else ("healthy", None))
