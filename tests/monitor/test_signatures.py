import jax
import numpy as np
from jaxfdd.monitor.signatures import slot_periods
from two_tanks import A, B, during, plant, recording

import jaxfdd as fdd


def test_scores_equal_generalised_least_squares_on_the_whole_log():
    rows, log = 45, recording(pump=during(0.03, 20))
    monitor = fdd.Monitor(plant, threshold=1e9, window=32)
    data = (log.y[:rows], log.u[:rows])
    bank = jax.lax.scan(lambda state, row: monitor.step(state, *row), monitor.init(), data)[0].bank

    # The stacked outputs are Gaussian; their covariance follows from the powers of A.
    reach = np.block([[np.linalg.matrix_power(A, max(k - j, 0)) * (j <= k) for j in range(rows)] for k in range(rows)])
    cov = reach @ np.diag([1e-4] * 2 + [1e-6] * (2 * rows - 2)) @ reach.T + 1e-4 * np.eye(2 * rows)
    residual = (log.y[:rows] - [1.0, 2.0]).ravel()
    for onset, scores in zip(np.asarray(bank.onset), np.asarray(bank.scores), strict=True):
        on = np.arange(rows) >= onset
        effects = [np.kron(on, [1, 0]), np.kron(on, [0, 1]), reach @ np.kron(np.arange(rows) > onset, B)]
        weighted = [np.linalg.solve(cov, effect) for effect in effects]
        expected = [(w @ residual) ** 2 / (2 * w @ e) if e.any() else 0 for w, e in zip(weighted, effects, strict=True)]
        np.testing.assert_allclose(scores, expected, rtol=1e-7, atol=1e-10)


def test_onsets_cover_every_age_within_a_factor_of_three():
    offsets, cycles = slot_periods(8)
    for row in range(128, 400):
        ages = np.sort((row - offsets) % cycles)
        assert ages[0] == 0 and ages[-1] >= 64
        assert np.all(ages[1:] <= 3 * ages[:-1] + 2)
