import equinox as eqx
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm
from support import ROWS, assert_close, kalman_filter, linear_plant, random_log, walk

import jaxfdd as fdd

SIZES, ONSET = {"actuator:u1": 0.7, "sensor:y0": -1.1}, 4
BITS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
U_FAULT, Y_FAULT = BITS[:, :1] * [0, 0.7], BITS[:, 1:] * [-1.1, 0]


@pytest.fixture(scope="module")
def plant():
    return linear_plant(states=2, outputs=2).replace(faults=(fdd.ActuatorFault("u1", 1), fdd.SensorFault("y0", 1)))


@pytest.fixture(scope="module")
def log(plant):
    y, u = random_log(plant)
    y[[0, 5], 0] = y[7] = np.nan
    return y, u


def level():
    """A known level whose sensor may read one too high."""
    return walk(P0=0.0, Q=0.0, R=0.04, faults=fdd.SensorFault("y", 1.0))


def matrices(plant):
    return *(np.asarray(plant.params[name]) for name in "ABCD"), np.asarray(plant.Q), np.asarray(plant.R)


def test_the_likelihood_bank_is_bayes_rule_over_kalman_filters(plant, log):
    (y, u), on = log, (np.arange(ROWS) >= ONSET)[:, None]
    out = fdd.run(
        fdd.LikelihoodBank(plant, sizes=SIZES, onset=ONSET, filter=fdd.UKF, prior=0.2, switch_probability=0), y, u
    )
    members = [kalman_filter(plant, y - on * dy, u + on * du) for du, dy in zip(U_FAULT, Y_FAULT, strict=True)]
    terms = np.array([member.log_likelihood for member in members]).T
    joint = np.exp(terms.cumsum(axis=0)) * [0.64, 0.16, 0.16, 0.04]
    weights = joint / joint.sum(axis=1, keepdims=True)
    assert_close(out.log_likelihoods, terms)
    assert_close(out.probabilities, weights)
    assert_close(out.fault_probabilities, weights @ BITS)
    assert_close(out.best, weights.argmax(axis=1))
    assert_close(out.log_likelihood.cumsum(), np.log(joint.sum(axis=1)))
    assert_close(out.mean, np.einsum("kh,hki->ki", weights, [member.mean for member in members]))
    assert_close(out.statistic, np.log(joint[:, 1:].max(axis=1) / joint[:, 0]))
    assert_close(out.named, BITS[weights.argmax(axis=1)])
    assert_close(out.alarm, weights.argmax(axis=1) > 0)


def textbook_imm(plant, y, u, switch):
    A, B, C, D, Q, R = matrices(plant)
    flip = np.array([[1 - switch, switch], [switch, 1 - switch]])
    chain, weights = np.kron(flip, flip), np.kron([0.99, 0.01], [0.99, 0.01])
    means, covs = np.tile(plant.x0, (4, 1)), np.tile(plant.P0, (4, 1, 1))

    def mix(shares):
        mean = shares @ means
        return mean, sum(w * (P + np.outer(x - mean, x - mean)) for w, x, P in zip(shares, means, covs, strict=True))

    for k in range(len(y)):
        if k:
            mixed = [mix(chain[j] * weights / (chain[j] @ weights)) for j in range(4)]
            means = np.array([A @ x + B @ (u[k - 1] + du) for (x, _), du in zip(mixed, U_FAULT, strict=True)])
            covs, weights = np.array([A @ P @ A.T + Q for _, P in mixed]), chain @ weights
        seen = ~np.isnan(y[k])
        for j in range(4 * seen.any()):
            error = (y[k] - C @ means[j] - D @ (u[k] + U_FAULT[j]) - Y_FAULT[j])[seen]
            S = (C @ covs[j] @ C.T + R)[np.ix_(seen, seen)]
            gain = covs[j] @ C[seen].T @ np.linalg.inv(S)
            means[j], covs[j] = means[j] + gain @ error, covs[j] - gain @ S @ gain.T
            weights[j] *= multivariate_normal(cov=S).pdf(error)
        weights = weights / weights.sum()
        yield weights, *mix(weights)


def test_imm_matches_the_textbook_in_a_batch_where_one_run_fails(plant, log):
    y, u = log
    spoilt = y.copy()
    spoilt[3, 1] = np.inf
    out = fdd.run_batch(fdd.IMM(plant, sizes=SIZES, filter=fdd.CKF, switch_probability=0.1), [y, spoilt], u)
    for actual, expected in zip(
        (out.probabilities, out.mean, out.cov), zip(*textbook_imm(plant, y, u, 0.1), strict=True), strict=True
    ):
        assert_close(actual[0], expected)
        assert np.isnan(actual[1, 3:]).all()
    assert out.status.tolist() == [[0] * ROWS, [0] * 3 + [fdd.Status.INPUT] * (ROWS - 3)]
    assert (out.best[1, 3:] == -1).all()
    assert out.alarm[1, 3:].all() and not out.named[1, 3:].any()


def test_the_rmse_bank_compares_filtered_outputs_live(plant, log):
    (y, u), on = log, (np.arange(ROWS) >= ONSET)[:, None]
    (A, B, C, D, _, _), missing = matrices(plant), np.isnan(y)

    def filtered(readings):
        return np.where(missing, 0, kalman_filter(plant, np.where(missing, np.nan, readings), u).mean @ C.T)

    def noise_free(du, dy):
        real, x = u + on * du, [np.asarray(plant.x0)]
        for held in real[:-1]:
            x.append(A @ x[-1] + B @ held)
        return np.array(x) @ C.T + real @ D.T + on * dy

    squares = [(filtered(y) - filtered(noise_free(*fault))) ** 2 for fault in zip(U_FAULT, Y_FAULT, strict=True)]
    expected = np.sqrt(np.sum(squares, axis=2).cumsum(axis=1) / (~missing).sum(axis=1).cumsum()).T
    bank = fdd.RMSEBank(plant, sizes=SIZES, onset=ONSET)
    state = bank.init()
    for k in range(ROWS):
        state, row = bank.step(state, y[k], u[k])
        assert_close(row.rmse, expected[k])
        assert_close(row.statistic, np.log(expected[k, 0] / expected[k, 1:].min()))
        assert_close(row.named, BITS[row.best])
    assert row.best == expected[-1].argmin()
    row = bank.step(state, y[0], [np.nan, 0])[1]
    assert (row.status, row.best, row.alarm, row.named.any()) == (fdd.Status.INPUT, -1, True, False)
    assert bank.fault_names == ("actuator:u1", "sensor:y0")
    assert bank.hypotheses == ((), ("actuator:u1",), ("sensor:y0",), ("actuator:u1", "sensor:y0"))


@pytest.mark.parametrize("kind", [fdd.LikelihoodBank, fdd.IMM])
def test_weights_do_not_collapse_in_a_long_healthy_run(kind):
    y = np.zeros(100_020)
    y[100:110] = y[100_000:100_010] = 0.6
    best = np.asarray(fdd.run(kind(level()), y, save=("best",)).best)
    assert best[100:110].any()
    assert not best[120:100_000].any()
    assert best[100_000:100_020].tolist() == best[100:120].tolist()


@pytest.mark.parametrize(
    ("kind", "settings", "statistic"),
    [
        (fdd.IMM, {"prior": 0.5}, lambda y: (y**2 - (y - 1) ** 2) / 0.08),
        (fdd.RMSEBank, {}, lambda y: np.log(abs(y) / abs(y - 1))),
    ],
)
def test_the_threshold_decides_the_alarm_and_the_name(kind, settings, statistic):
    for y, threshold in [(0.6, 0.0), (0.6, 3.0), (0.4, 0.0), (0.4, -3.0)]:
        bank = kind(level().replace(P0=1.0 if kind is fdd.RMSEBank else 0.0), threshold=threshold, **settings)
        row = bank.step(bank.init(), [y])[1]
        assert_close(row.statistic, statistic(y))
        assert row.alarm == row.named[0] == (statistic(y) > threshold)
    unmeasured = bank.step(bank.init(), [np.nan])[1]
    assert unmeasured.statistic == 0


def test_mixture_covariance_and_the_weights_across_a_gap():
    bank = fdd.IMM(walk(faults=fdd.ActuatorFault("u", 2.0)), prior=0.25, switch_probability=0.1)
    state, first = bank.step(bank.init(), [0.3], t=0.0)
    assert_close(first.cov, [[0.5]])  # The filters are still identical.
    later = bank.step(state, [np.nan], t=3.0)[1]
    faulty = (np.linalg.matrix_power([[0.9, 0.1], [0.1, 0.9]], 3) @ [0.75, 0.25])[1]
    assert_close(later.fault_probabilities, [faulty])
    # The fault adds 2 in each of the three steps in which it is present: a sum over a Markov chain.
    chain, paths = np.array([[0.9, 0.1], [0.1, 0.9]]), np.array(list(np.ndindex(2, 2, 2)))
    chances = (chain @ [0.75, 0.25])[paths[:, 0]] * chain[paths[:, 0], paths[:, 1]] * chain[paths[:, 1], paths[:, 2]]
    assert_close(later.cov, [[0.5 + 3 + np.cov(2 * paths.sum(1), aweights=chances, bias=True)]])


def test_a_fault_that_acts_through_a_constraint_shows_in_its_own_row():
    plant = walk(
        states=("x", "flow"),
        algebraic="flow",
        transition=lambda x, u, p, t: x[:1],
        constraint=lambda x, u, p, t: x[1] - x[0] - u[0],
        measure=lambda x, u, p, t: x[1],
        x0=[1.0, 0.0],
        P0=0.0,
        Q=0.0,
        faults=fdd.ActuatorFault("u", 2.0),
    )
    weighed, ranked = (bank.step(bank.init(), [3.0])[1] for bank in (fdd.LikelihoodBank(plant), fdd.RMSEBank(plant)))
    assert_close(weighed.log_likelihoods, norm.logpdf([2.0, 0.0]))
    assert ranked.status == 0


def test_the_cap_and_bad_arguments_are_refused():
    many = walk(faults=[fdd.SensorFault("y", 1.0, name=f"f{i}") for i in range(9)])
    assert len(fdd.IMM(many, many.fault_names[:8]).hypotheses) == 256
    for kind in (fdd.RMSEBank, fdd.LikelihoodBank, fdd.IMM):
        with pytest.raises(fdd.InputError, match="512 filters; the most is 8"):
            kind(many)
    for arguments, message in [
        ({"faults": "sensor:z"}, "Unknown fault"),
        ({"faults": ()}, "at least one"),
        ({"sizes": {"sensor:z": 1}}, "fault in sizes"),
        ({"sizes": 0}, "same as no fault"),
        ({"onset": np.nan}, "onset"),
        ({"filter": fdd.EKF(level())}, "filter must be"),
        ({"threshold": np.nan}, "threshold"),
        ({"prior": 1}, "prior"),
        ({"switch_probability": 0.5}, "switch_probability"),
    ]:
        with pytest.raises(fdd.InputError, match=message):
            fdd.LikelihoodBank(level(), **arguments)
    with pytest.raises(fdd.InputError, match="lists what can go wrong"):
        fdd.RMSEBank(walk())


@pytest.mark.parametrize(("bounds", "size"), [((-1, 0), -0.5), ((-0.25, 0), -0.25), ((-1, None), 0.5)])
def test_the_default_size_is_within_the_faults_bounds(bounds, size):
    plant = walk(faults=fdd.SensorFault("y", 0.5, bounds=bounds))
    assert eqx.tree_equal(fdd.IMM(plant), fdd.IMM(plant, sizes=size))
