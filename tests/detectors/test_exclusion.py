import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, walk

import jaxfdd as fdd

# Each group measures something else, in its own unit. Any two of them still reveal the state.
H = np.array([[1.0, 0], [0, 1], [1e6, 1e6], [1e6, -1e6], [1e-6, 2e-6], [3e-6, 1e-6]])
SD = 0.1 * np.array([1, 1, 1.5e6, 1.5e6, 2e-6, 3e-6])
GROUPS = {"a": ("a1", "a2"), "b": ("b1", "b2"), "c": ("c1", "c2")}
PLANT = fdd.Plant(
    states=("x1", "x2"),
    outputs=sum(GROUPS.values(), ()),
    transition=lambda x, u, p, t: x,
    measure=lambda x, u, p, t: jnp.asarray(H) @ x,
    **{"dt": 1, "x0": [0, 0], "P0": 1, "Q": 1e-4, "R": SD**2},
)
BLOCK = fdd.Exclusion(fdd.EKF(PLANT), GROUPS)


def readings(rows=250, bias_on=None, size=20):
    y = SD * np.random.default_rng(0).normal(size=(rows, 6))
    if bias_on is not None:
        y[50:150, bias_on] += size * SD[bias_on]
    return y


@pytest.mark.parametrize(("channel", "size"), [(0, 20), (3, 20), (5, 1e6)])
def test_a_biased_group_is_named_withheld_and_taken_back(channel, size):
    y = readings(bias_on=channel, size=size)
    out = fdd.run(BLOCK, y)
    [(group, start, end)] = BLOCK.episodes(out)
    assert group == "abc"[channel // 2] and 50 <= start <= 51 and 160 < end < 200
    withheld = fdd.run(fdd.EKF(PLANT), np.where(np.repeat(out.excluded, 2, axis=1), np.nan, y))
    assert_close(out.mean, withheld.mean)
    assert np.abs(out.mean[20:]).max() < 0.1


def test_a_change_in_the_plant_is_blamed_on_no_group():
    y = readings()
    y[50:] += H @ [30.0, -10.0]
    out = fdd.run(BLOCK, y)
    assert out.nis[50] > 1e4 and not out.alarm.any()


def test_disagreement_is_the_surprise_of_the_leave_one_group_out_residual():
    y, design = readings(), H / SD[:, None]
    others = np.linalg.inv(design[2:].T @ design[2:])
    residual = (y[0] / SD)[:2] - design[:2] @ others @ design[2:].T @ (y[0] / SD)[2:]
    expected = residual @ np.linalg.solve(np.eye(2) + design[:2] @ others @ design[:2].T, residual) / 2
    assert_close(fdd.run(BLOCK, y).disagreement[0, 0], expected)
    # While all is well, a surprise is exponential with mean one. These rows hold about 250 independent ones.
    assert np.mean(fdd.run(BLOCK, readings(5000)).disagreement) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("channel", [0, 4])
def test_a_slow_group_is_judged_and_judges_in_its_own_rows(channel):
    y = readings(bias_on=channel, size=100)
    y[np.arange(len(y)) % 25 > 0, 4:] = np.nan
    [(group, start, end)] = BLOCK.episodes(fdd.run(BLOCK, y))
    assert (group, start) == ("abc"[channel // 2], 50) and 150 < end <= 225


def test_two_groups_disagree_without_a_verdict_unless_the_model_votes():
    y = readings(bias_on=0)
    y[:, 4:] = np.nan
    out = fdd.run(BLOCK, y)
    assert out.alarm[51:150].all() and not out.excluded.any()
    trusting = fdd.Exclusion(fdd.EKF(PLANT), GROUPS, trust_model=True)
    assert [episode[:2] for episode in trusting.episodes(fdd.run(trusting, y))] == [("a", 50)]


def test_a_local_filter_is_left_out_with_its_group_and_returns_clean():
    y = readings(bias_on=0, size=5)
    block = fdd.Exclusion(fdd.Federated(fdd.EKF(PLANT), GROUPS, reset=False))
    out, without = fdd.run(block, y), fdd.run(block, np.where(np.arange(6) == 0, readings(bias_on=0, size=4), y))
    [(_, _, end)] = block.episodes(out)
    assert out.excluded[70:150, 0].all()
    assert_close(out.mean[70:150], without.mean[70:150])
    central = fdd.run(fdd.EKF(PLANT), readings())
    assert np.linalg.eigvalsh(out.cov - central.cov).min() > -1e-15 and np.abs(out.mean[int(end) :]).max() < 0.1

    # With reset, the rest take over the excluded group's share, and nothing is lost.
    out = fdd.run(fdd.Exclusion(fdd.Federated(fdd.EKF(PLANT), GROUPS)), y)
    assert_close(out.cov, fdd.run(BLOCK, y).cov)


def test_a_failed_run_alarms():
    y = readings()
    y[9, 0] = np.inf
    out = fdd.run(BLOCK, y)
    assert (out.status[9:] == fdd.Status.INPUT).all() and out.alarm[9:].all() and not out.alarm[:9].any()


def test_what_cannot_be_compared_is_refused():
    apart = PLANT.replace(outputs=("p", "q"), measure=lambda x, u, p, t: x, R=1.0)
    with pytest.raises(fdd.InputError, match="trust_model"):
        fdd.Exclusion(fdd.EKF(apart), {"p": "p", "q": "q"})
    with pytest.raises(fdd.InputError, match="other groups"):
        fdd.Exclusion(fdd.Federated(fdd.EKF(PLANT), GROUPS), {"a": GROUPS["a"], "rest": PLANT.outputs[2:]})
    with pytest.raises(fdd.InputError, match="two or more groups"):
        fdd.Exclusion(fdd.EKF(walk()))
