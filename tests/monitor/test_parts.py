"""The dead zone, the noise level and the undeclared cause, each against an independent reference."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import random_covariance
from two_tanks import A, B, during, plant, recording

import jaxfdd as fdd
from jaxfdd.monitor.dead_zone import joint_excess
from jaxfdd.monitor.faults.kind import Row
from jaxfdd.monitor.noise import NoiseModel

excess = jax.jit(joint_excess)


def enumerated_excess(mean, cov, zones):
    """The least cost over every way to hold each fault at an edge of its zone, or to leave it free."""
    least = np.inf
    for sides in map(np.array, itertools.product((-1, 0, 1), repeat=len(mean))):
        held = sides != 0
        pull = np.linalg.solve(cov[np.ix_(held, held)], (mean - sides * zones)[held])
        if np.all(np.abs(mean - cov[:, held] @ pull) <= zones + 1e-9):
            least = min(least, pull @ cov[np.ix_(held, held)] @ pull / 2)
    return least


def test_the_joint_dead_zone_is_the_least_cost_over_all_active_sets_and_never_more():
    random, ratios = np.random.default_rng(0), []
    for _ in range(200):
        mean, cov, zones = random.normal(0, 3, 4), random_covariance(random, 4), random.uniform(0, 2, 4)
        tested = random.permutation([True, True, True, random.random() < 0.5])
        exact = enumerated_excess(mean[tested], cov[np.ix_(tested, tested)], zones[tested])
        ratios.append((excess(mean, cov, zones, tested) + 1e-9) / (exact + 1e-9))
    assert max(ratios) < 1 + 1e-6
    assert np.mean(np.array(ratios) > 1 - 1e-6) >= 0.95


def test_twins_whose_sum_is_known_cannot_both_hide_in_their_zones():
    cov = 100 * np.array([[1.0, -1], [-1, 1]]) + 0.25 * np.ones((2, 2))  # The sum has a variance of one.
    assert excess(np.array([5.0, 5]), cov, np.array([2.0, 2]), np.ones(2, bool)) == pytest.approx((10 - 4) ** 2 / 2)


@jax.jit
def levels_in_use(white):
    noise = NoiseModel(jnp.ones(1), 1.0, 30.0, None)

    def step(tracker, row):
        correction = SimpleNamespace(white=row, innovation=row, blur=None, belief=SimpleNamespace(status=0))
        return noise.track(tracker, correction), tracker.level(1)[0]

    return jax.lax.scan(step, noise.start(), white[:, None])[1]


def test_the_noise_level_follows_the_variance_and_ignores_a_shift_or_a_glitch():
    white = np.random.default_rng(0).normal(size=2000)
    late = np.arange(2000) >= 1000
    assert np.mean(levels_in_use(white) == 1) > 0.9
    assert np.mean(levels_in_use(white * np.where(late, 3, 1))[1200:]) == pytest.approx(9, rel=0.15)
    assert np.max(levels_in_use(white + 50 * late + 1000 * (np.arange(2000) == 500))) < 2


def test_beyond_the_knee_an_innovation_counts_in_proportion_to_its_size():
    white, level, knee = jnp.array([1.0, -3.0, 40.0]), jnp.array([1.0, 4.0, 4.0]), jnp.asarray(2.0)
    np.testing.assert_allclose(NoiseModel(level, 1.0, 30.0, knee).weights(white, level) * white, [1, -0.75, 1])
    assert NoiseModel(level, 1.0, 30.0, None).misfit(white, level) == pytest.approx((1 + 9 / 4 + 400) / 2)


@pytest.mark.parametrize("site", range(4))
def test_an_undeclared_cause_is_estimated_and_weighed_as_by_a_filter_that_carries_it(site):
    """Friedland's separation against a textbook Kalman filter with the cause as a third state."""
    monitor, log, direction = fdd.Monitor(plant), recording(lower=during(0.02, 0))[:30], np.eye(4)[site] / 100
    start, clock = monitor.init(), monitor.filter.clock
    healthy = start.mixture.leader
    first, _ = clock.tick(plant, start.detection.tick, log.u[0], None)
    cause = healthy.estimate.memory["unknown_input"]._replace(
        direction=jnp.asarray(direction), variance=jnp.asarray(4.0)
    )

    def step(carry, row):
        tick, gap = clock.tick(plant, carry[1], row[1], None)
        passed = monitor.mixture.filter_row(
            healthy._replace(estimate=carry[0]), Row(*row, tick.t, gap, jnp.ones(2), {})
        )
        return (passed.estimate, tick), passed.log_likelihood

    (last, _), fits = jax.lax.scan(step, (healthy.estimate.remembering("unknown_input", cause), first), (log.y, log.u))
    belief, cause = last.belief, last.memory["unknown_input"]

    F, H = np.block([[A, direction[:2, None]], [np.eye(3)[2:]]]), np.c_[np.eye(2), direction[2:]]
    x, P, expected = np.array([1.0, 2, 0]), np.diag([1e-4, 1e-4, 4]), []
    for y in log.y:
        x, P = F @ x + np.r_[B, 0], F @ P @ F.T + np.diag([1e-6, 1e-6, 0])
        S = H @ P @ H.T + 1e-4 * np.eye(2)
        expected.append(stats.multivariate_normal.logpdf(y, H @ x, S))
        gain = P @ H.T @ np.linalg.inv(S)
        x, P = x + gain @ (y - H @ x), P - gain @ H @ P
    np.testing.assert_allclose([*belief.mean[:2], cause.size, cause.variance], [*x, P[2, 2]], rtol=1e-8)
    np.testing.assert_allclose(fits, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fdd.Priors(ramp=0), "ramp must be positive"),
        (lambda: fdd.Priors(noise_memory=0.5), "at least 1"),
        (lambda: fdd.Monitor(plant, priors={"ramp": 0.1}), "like Priors"),
        (lambda: fdd.SensorFault("upper", 1, bounds=(0.5, 1)), "must hold 0"),
        (lambda: plant.replace(levels={"peaks": {}}), "a tuned plant's"),
    ],
)
def test_bad_priors_bounds_and_levels_are_refused(make, message):
    with pytest.raises(fdd.InputError, match=message):
        make()
