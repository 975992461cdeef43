import numpy as np
import pytest
from support import ROWS, assert_close, linear_plant, random_log, textbook_filter, walk

import jaxfdd as fdd

PLANT = linear_plant().replace(Q=[0.1, 0.02, 0.03])
A, B, C, D = (np.asarray(PLANT.params[name]) for name in "ABCD")


@pytest.mark.parametrize("scheme", ["fixed", "annealed", "forgetting", "robbins-monro"])
def test_each_scheme_follows_its_recursion(scheme):
    (y, u), factor = random_log(PLANT), 0.8
    y[3, 0] = y[6] = np.nan
    noise, prior = np.array(PLANT.Q), np.asarray(PLANT.x0)

    def predict(k, mean, cov):
        nonlocal prior
        rows = 2 if k == 8 else 1  # Row 7 is the first measured one in two.
        moves = np.diag((mean - prior)[1:] ** 2) / rows
        if k != 7:
            noise[1:, 1:] = {
                "fixed": noise[1:, 1:],
                "annealed": factor**rows * noise[1:, 1:],
                "forgetting": (1 / factor - 1) * cov[1:, 1:],
                "robbins-monro": factor**rows * noise[1:, 1:] + (1 - factor**rows) * moves,
            }[scheme]
        prior = A @ mean + B @ u[k - 1]
        return prior, A @ cov @ A.T + noise

    expected = textbook_filter(PLANT, y, predict, lambda k, mean, cov: (C @ mean + D @ u[k], C @ cov @ C.T, cov @ C.T))
    settings = {"states": ("x2", "x1"), "factor": None if scheme == "fixed" else factor}
    out = fdd.run(fdd.ParameterEstimator(fdd.CKF(PLANT), scheme, **settings), y, u)
    assert_close(out.mean, expected.mean)
    assert_close(out.cov, expected.cov)
    assert_close(out.noise[-2], np.diag(noise)[[2, 1]])


def test_the_observer_corrects_with_its_gain_and_skips_missing_channels():
    (y, u), gain = random_log(PLANT), 0.5 * np.linalg.inv(C)
    y[3, 0], y[-1, 1] = np.nan, np.inf
    observer = fdd.Observer(PLANT, gain)
    out, x = fdd.run(observer, y, u), np.asarray(PLANT.x0)
    for k in range(ROWS - 1):
        residual = y[k] - C @ x - D @ u[k]
        assert_close(out.residual[k], residual)
        x = A @ (x + gain @ np.nan_to_num(residual)) + B @ u[k]
    assert observer.spectral_radius() == pytest.approx(0.45)
    assert out.status[-1] == fdd.Status.INPUT and np.isnan(out.mean[-1]).all()


def test_drift_scores_are_shifts_in_standard_deviations():
    plant, y = walk(x0=[1.0], Q=0.0), np.append(np.full(ROWS - 1, -1.0), np.inf)
    seen = np.arange(1, ROWS)
    scores = np.append(-2 * seen / np.sqrt(seen + 1), np.nan)
    for direction, watched in (("both", -scores), ("down", -scores), ("up", scores)):
        out = fdd.run(fdd.DriftDetector(fdd.EKF(plant), states="x", direction=direction), y)
        assert_close(out.scores[:, 0], scores)
        assert (out.drifting[:, 0] == (watched > 4)).all() and (out.alarm == ~(watched <= 4)).all()
    assert not fdd.run(fdd.DriftDetector(fdd.EKF(plant.replace(P0=0)), states="x"), y).scores[:-1].any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        # 1 - K = -2 satisfies the continuous-time Lyapunov equation, and diverges.
        (lambda plant: fdd.Observer(plant, 3.0), "spectral radius of 2"),
        (lambda plant: fdd.Observer(plant, 0.0), "spectral radius of 1"),
        (lambda plant: fdd.Observer(plant, [0.1, 0.1]), "a row per state"),
        (lambda plant: fdd.ParameterEstimator(fdd.EKF(plant)), "nothing to estimate"),
        (lambda plant: fdd.ParameterEstimator(fdd.EKF(plant), "anealed", states="x"), "Did you mean 'annealed'"),
        (lambda plant: fdd.ParameterEstimator(fdd.EKF(plant), "forgetting", factor=1.1, states="x"), "at most 1"),
        (lambda plant: fdd.ParameterEstimator(fdd.EKF(plant), factor=0.9, states="x"), "no factor"),
        (lambda plant: fdd.DriftDetector(plant), "wraps a filter"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(fdd.InputError, match=message):
        make(walk())
