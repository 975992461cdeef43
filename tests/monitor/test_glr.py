"""The test for a change, and the odds of each jump, against sums over the whole log for every onset."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from two_tanks import A, B, during, plant, recording

import jaxfdd as fdd
from jaxfdd.monitor.faults.jumps import magnitude_priors, shift_of, weigh_jumps
from jaxfdd.monitor.glr import slot_periods
from jaxfdd.monitor.hypotheses import pick
from jaxfdd.tuning.healthy_scores import HealthyScores

ROWS = 45
SIZES = np.array([0.08, 0.08, 0.15])
# The stacked outputs are Gaussian; their covariance follows from the powers of A.
REACH = np.block([[np.linalg.matrix_power(A, max(k - j, 0)) * (j <= k) for j in range(ROWS)] for k in range(ROWS)])
COV = REACH @ np.diag([1e-4] * 2 + [1e-6] * (2 * ROWS - 2)) @ REACH.T + 1e-4 * np.eye(2 * ROWS)


@jax.jit
def final_state(test, y, u):
    return jax.lax.scan(lambda state, row: test.step(state, *row), test.init(), (y, u))[0][0].steps[0]


def glr_after(log, watched=plant):
    test = HealthyScores(watched, fdd.EKF)
    steady = eqx.tree_at(lambda whole: whole.detection.mixture.context.noise.memory, test, jnp.asarray(1e12))
    return final_state(steady, log.y[:ROWS], log.u[:ROWS])


@functools.cache
def effects(onset):
    """What a unit step adds to the stacked outputs: in each fault, then in each state's equation."""
    on, later = np.arange(ROWS) >= onset, np.arange(ROWS) > onset
    pushes = [REACH @ np.kron(later, direction) for direction in (B, [1, 0], [0, 1])]
    return np.array([np.kron(on, [1, 0]), np.kron(on, [0, 1]), *pushes])


def sums(log, onset):
    """The correlation d and the information J of each cause, by generalised least squares."""
    weighted = np.linalg.solve(COV, effects(onset).T).T
    return weighted @ (log.y[:ROWS] - [1.0, 2.0]).ravel(), np.sum(weighted * effects(onset), axis=1)


def test_scores_equal_generalised_least_squares_on_the_whole_log():
    log = recording(pump=during(0.03, 20))
    glr = glr_after(log).sums
    for slot, cause in np.ndindex(glr.onset.shape):
        d, J = (part[cause] for part in sums(log, float(glr.onset[slot, cause])))
        assert glr.scores[slot, cause] == pytest.approx(d**2 / (2 * J) if J else 0, rel=1e-7, abs=1e-10)


def test_a_bounded_score_is_the_best_of_all_steps_within_the_bounds():
    bounds = [(0, None), (-0.004, 0.002), (-0.01, 0)]
    faults = [type(f)(f.target, f.size, bounds=own) for f, own in zip(plant.faults, bounds, strict=True)]
    log = recording(upper=during(-0.03, 30), lower=during(0.03, 10))
    glr = glr_after(log, plant.replace(faults=faults)).sums
    for slot, fault in np.ndindex(len(glr.onset), 3):
        d, J = (part[fault] for part in sums(log, float(glr.onset[slot, fault])))
        steps = np.linspace(bounds[fault][0], 0.05 if fault == 0 else bounds[fault][1], 100_001)
        assert glr.scores[slot, fault] == pytest.approx(np.max(steps * d - J * steps**2 / 2), abs=1e-6)


@pytest.mark.parametrize("onset", range(5, 44, 3))
def test_the_likeliest_of_all_onsets_survives(onset):
    log = recording(onset, lower=during(0.06, onset))
    glr = glr_after(log).sums
    scores = [d[1] ** 2 / (2 * J[1]) for d, J in (sums(log, row) for row in range(ROWS))]
    assert glr.onset[np.argmax(glr.scores[:, 1]), 1] == np.argmax(scores)


def test_onsets_cover_every_age_within_a_factor_of_three():
    offsets, cycles = slot_periods(8)
    for row in range(128, 400):
        ages = np.sort((row - offsets) % cycles)
        assert ages[0] == 0 and ages[-1] >= 64
        assert np.all(ages[1:] <= 3 * ages[:-1] + 2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("name", "fault", "size"), [("upper", 0, 0.04), ("lower", 1, -0.04), ("pump", 2, 0.12)])
def test_the_odds_and_size_of_a_step_are_those_of_enumerating_every_onset(name, fault, size, seed):
    log = recording(seed, **{name: during(size, 39)})
    d, J = np.array([sums(log, onset) for onset in range(ROWS)])[:, :, fault].T[..., None]
    prior, shares = (SIZES[fault] * np.array([[1, 5, 25]])) ** 2, np.array([[400, 20, 1]]) / 421
    means = d * prior / (1 + J * prior)
    odds = np.log(shares) + (d * means - np.log(1 + J * prior)) / 2

    magnitudes = magnitude_priors(plant, fdd.Priors())
    glr = glr_after(log)
    jump = pick(weigh_jumps(glr.sums, magnitudes, None), fault)
    # Onsets that were merged keep the odds that they had then, so this is close, not exact. A name needs 6.
    assert jump.log_odds == pytest.approx(special.logsumexp(odds), abs=1)
    mean = np.sum(special.softmax(odds) * means)
    # One Gaussian stands for all onsets. Its 95 % interval must hold their mean.
    shift = shift_of(jump, jnp.full((1, len(jump.size)), SIZES[fault]), jnp.zeros(1), jnp.zeros(1))
    assert abs(shift.mean[0] - mean) < 1.96 * np.linalg.norm(shift.factor)
