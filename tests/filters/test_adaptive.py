import jax
import numpy as np
import pytest
from scipy.special import erf
from support import (
    ROWS,
    assert_close,
    assert_same_fields,
    central_difference,
    compilations,
    linear_plant,
    random_log,
    walk,
)

import jaxfdd as fdd

PLANT = linear_plant(states=2, outputs=2)
FUZZY = {"normal_mean": np.array([0.2, -0.1]), "normal_cov": np.array([2.0, 3.0])}


def gappy_log():
    y, u = random_log(PLANT)
    y = 6 * y
    y[2, 0] = y[5] = y[6, 1] = np.nan
    return y, u


def by_hand(y, u, ceiling=2.0, forgetting=0.95, softening=1.0, normal_mean=None, normal_cov=None, normalise=False):
    """Means, covariances and inflations of the paper's recursion, with missing channels deleted."""
    A, B, C, D = (np.asarray(PLANT.params[name]) for name in "ABCD")
    x, P, Q, R = map(np.asarray, (PLANT.x0, PLANT.P0, PLANT.Q, PLANT.R))
    earlier, rows = np.full(2, np.nan), []
    for k, seen in enumerate(~np.isnan(y)):
        if k:
            x, P = A @ x + B @ u[k - 1], A @ P @ A.T + Q
        g = 1.0
        if seen.any():
            H, noise, e = C[seen], R[np.ix_(seen, seen)], (y[k] - C @ x - D @ u[k])[seen]
            V = (forgetting * np.where(np.isnan(earlier[seen]), e**2, earlier[seen]) + e**2) / (1 + forgetting)
            earlier[seen] = e**2
            w = 1 / np.diag(noise) if normalise else np.ones(len(e))
            g = np.clip(w @ (V - softening * np.diag(noise)) / (w @ np.diag(H @ P @ H.T)), 1, ceiling)
            if normal_mean is not None:
                g = 1 + np.prod(erf(np.abs(y[k] - normal_mean) / np.sqrt(2 * normal_cov))[seen]) * (g - 1)
            K = g * P @ H.T @ np.linalg.inv(g * H @ P @ H.T + noise)
            x, P = x + K @ e, g * (P - K @ H @ P)
        rows.append((x, P, g))
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("kind", [fdd.EKF, fdd.CKF])  # The UKF has the check values of its paper.
def test_every_setting_matches_the_recursion_with_one_program(kind):
    y, u = gappy_log()
    fdd.run(fdd.StrongTracking(kind(PLANT)), y, u)
    wide = {"ceiling": 50.0, "forgetting": 0.5, "softening": 2.0}
    for settings in ({}, {"ceiling": 1.0}, wide, {**wide, **FUZZY}, {**wide, "normalise": True}):
        block = fdd.StrongTracking(kind(PLANT), **settings)
        with compilations() as compiled:
            out = fdd.run(block, y, u)
        assert not compiled
        for found, expected in zip((out.mean, out.cov, out.inflation), by_hand(y, u, **settings), strict=True):
            assert_close(found, expected)
    assert ((out.inflation > 1) & (out.inflation < 50)).any()
    assert out.membership.tolist() == [0 if k == 5 else 1 for k in range(ROWS)]


def test_membership():
    plant = fdd.plants.cstr()
    settings = {"normal_mean": (0.1, 383.78), "normal_cov": np.array([0.002, 0.46]) ** 2}
    membership = jax.jit(fdd.StrongTracking._membership)
    assert_close(membership(fdd.StrongTracking(fdd.EKF(plant), **settings), np.array([0.102, 384.24])), 0.466064943)
    # Outputs that move almost as one leave a box of equal sides almost the probability of one side.
    tied = fdd.StrongTracking(fdd.EKF(PLANT), normal_mean=(0, 0), normal_cov=[[1, 0.99], [0.99, 1]])
    assert 0.65 < membership(tied, np.array([1.0, -1.0])) < erf(0.5**0.5)
    assert_close(membership(tied, np.array([np.nan, -1.0])), erf(0.5**0.5))


def test_batch_live_and_uneven_rows():
    block, t = fdd.StrongTracking(fdd.EKF(walk()), ceiling=10.0), np.array([0.0, 0.5, 3.5])
    ys = np.array([[np.nan, 3.0, np.nan], [0.0, np.inf, 0.0]])[..., None]
    out = fdd.run_batch(block, ys, t=t)
    # P⁻ = 1.5 and ν² - R = 8, so P⁻ is raised to 8; three more dt then add 3.
    assert_close(out.inflation[0], [1, 8 / 1.5, 1])
    assert_close(out.cov[0, :, 0, 0], [1, 8 / 9, 3 + 8 / 9])
    assert out.status.tolist() == [[0, 0, 0], [0, fdd.Status.INPUT, fdd.Status.INPUT]]
    assert np.isnan(out.inflation[1, 1:]).all()
    state = block.init()
    for k in range(2):
        state, row = block.step(state, ys[0, k], t=t[k])
    assert_same_fields(row, jax.tree.map(lambda leaf: np.asarray(leaf)[0, 1], out))


def test_a_broken_model_is_named_and_a_known_state_is_left_alone():
    y, u = gappy_log()
    u[3] = 1e308
    broken = fdd.run(fdd.StrongTracking(fdd.EKF(PLANT.replace(params={"D": np.full((2, 2), 10.0)}))), y, u)
    assert broken.status[2:5].tolist() == [0, fdd.Status.MODEL, fdd.Status.MODEL]
    known = fdd.run(fdd.StrongTracking(fdd.EKF(PLANT.replace(P0=0.0, Q=0.0))), *gappy_log())
    assert not known.status.any()
    assert_close(known.inflation, 1)


def test_gradient():
    y = np.array([0.1, 3.0, np.nan, 1.0, 9.0, 7.0])

    def score(numbers):
        plant = walk(Q=numbers[0], P0=0.0)
        block = fdd.StrongTracking(fdd.EKF(plant), ceiling=numbers[1], normal_mean=0.0, normal_cov=numbers[2])
        return fdd.run(block, y).log_likelihood.sum()

    both, at = jax.jit(jax.value_and_grad(score)), np.array([0.5, 9.0, 16.0])
    assert_close(both(at)[1], central_difference(lambda numbers: both(numbers)[0], at), 1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ceiling": 0.5}, "ceiling must be 1 or more"),
        ({"forgetting": 2}, "from 0 to 1"),
        ({"normal_mean": (0, 0)}, "both normal_mean and normal_cov"),
        ({"normal_mean": 0, "normal_cov": 1}, "normal_mean needs 2 values"),
        ({"normal_mean": (0, 0), "normal_cov": (1, 0)}, "normal_cov gives 'y1'"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.StrongTracking(fdd.EKF(PLANT), **settings)
