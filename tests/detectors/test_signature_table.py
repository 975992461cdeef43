import math

import jax
import numpy as np
import pytest
from support import assert_close, walk

import jaxfdd as fdd

WHOLE = walk(states=("a", "b", "c"), outputs=("a", "b", "c"), x0=[0, 0, 0])
FED = walk(inputs=("c",), outputs=("a",), u0=0.5)
PLAIN = walk(outputs=("b",))
LOCAL = fdd.LocalFilters(WHOLE, {"fed": fdd.EKF(FED), "plain": fdd.ChiSquare(fdd.EKF(PLAIN))})
SYMPTOMS = {
    "a": fdd.Symptom(lambda row: row.logged("a"), 1.0),
    "b": fdd.Symptom(lambda row: row.logged("b"), 1.0, hold=3.0, after=2.0),
    "c": fdd.Symptom(lambda row: row.logged("c"), 1.0, time_constant=2.0, hold=math.inf),
    "estimate": fdd.Symptom(lambda row: row.estimate("plain", "x"), 1e9),
    "innovation": fdd.Symptom(lambda row: row.innovation("fed", "a"), 1e9),
}
SIGNATURES = {
    "up": {"a": "+"},
    "any": [{"a": "-"}, {"a": "+", "b": "+"}],
    "twin": {"a": "-", "b": "?"},
    "c": {"c": "+-"},
}
TABLE = fdd.SignatureTable(LOCAL, SYMPTOMS, SIGNATURES, patience=1.0)


def live(y):
    state, rows = TABLE.init(), []
    for number, row in enumerate(np.asarray(y, float)):
        state, output = TABLE.step(state, row, t=50.0 + number)
        rows.append(output)
    return jax.tree.map(lambda *each: np.stack(each), *rows)


def random_walk_filter(y, u):
    """The estimates and the normalised innovations of `walk`."""
    mean, variance, rows = 0.0, 1.0, []
    for reading, push in zip(y, u, strict=True):
        normal = (reading - mean) / np.sqrt(variance + 1)
        if not np.isnan(reading):
            mean, variance = (mean + variance * reading) / (variance + 1), variance / (variance + 1)
        rows.append((mean, normal))
        mean, variance = mean + push, variance + 1
    return np.array(rows).T


def outcomes(a=0.0, b=0.0, c=0.0):
    out = live(np.stack(np.broadcast_arrays(a, b, c), axis=1))
    verdicts = [TABLE.verdict(out, row) for row in range(len(out.alarm))]
    return [verdict.fault or verdict.outcome for verdict in verdicts], verdicts


def test_local_filters_read_their_own_columns_and_hold_a_missing_input():
    y = np.random.default_rng(0).normal(size=(12, 3))
    y[0, 2] = y[5, 2] = y[7, 0] = np.nan
    held = y[:, 2].copy()
    held[0], held[5] = 0.5, held[4]
    out, (means, normals) = live(y), random_walk_filter(y[:, 0], held)
    assert_close(out.parts["fed"].mean[:, 0], means)
    assert_close(out.values[:, 3], random_walk_filter(y[:, 1], np.zeros(12))[0])
    normals[7] = normals[6]
    assert_close(out.values[:, 4], normals)


def test_named_ambiguous_unknown_and_healthy_again():
    words, verdicts = outcomes(a=[0, 0, 0, 2, 2, -2, -2, 0, 0, 0], b=[0] * 8 + [2, 2])
    assert words == [*["healthy"] * 3, "pending", "up", "pending", "ambiguous", "healthy", "pending", "unknown"]
    assert verdicts[4].evidence == {"a": 2.0}
    assert [str(verdicts[row]) for row in (0, 4, 6)] == ["healthy", "up: a +2", "ambiguous (any or twin): a -2"]
    assert outcomes(a=[2] * 5, b=2.0)[0][-1] == "any"


def test_a_symptom_waits_holds_and_averages():
    assert [bool(each.evidence) for each in outcomes(b=[5, 5, 0, 5, 0, 0, 0, 0])[1]] == [0, 0, 0, 1, 1, 1, 0, 0]
    words, verdicts = outcomes(c=[2, 2, 2, *[0] * 30])
    assert words[:3] == ["healthy", "pending", "c"]
    assert verdicts[-1].evidence == {"c": pytest.approx(2 * (1 - np.exp(-3 / 2)))}


def test_a_symptom_that_was_never_measured_rules_nothing_out():
    assert outcomes(a=[2] * 5, b=np.nan)[1][-1].candidates == ("up", "any")


def test_live_and_batch_agree_and_a_failure_is_not_health():
    ys, t = np.zeros((2, 6, 3)), 50.0 + np.arange(6)
    ys[:, 2:, 0], ys[1, 4, 1] = 2, np.inf
    batch, state = fdd.run_batch(TABLE, ys, t=t), TABLE.init()
    for row in range(6):
        state, output = TABLE.step(state, ys[0, row], t=t[row])
        assert TABLE.verdict(output) == TABLE.verdict(batch, (0, row))
    assert TABLE.verdict(output).fault == "up"
    broken = TABLE.verdict(batch, (1, -1))
    assert (broken.outcome, broken.status) == ("failed", fdd.Status.INPUT)
    assert batch.alarm[1, -1] and not batch.named[1, -1].any() and not batch.parts["fed"].status.any()
    with pytest.raises(fdd.InputError, match=r"\(run, row\)"):
        TABLE.verdict(batch)


def first_row(function):
    return fdd.run(fdd.SignatureTable(LOCAL, {"s": fdd.Symptom(function, 1)}, {"f": {"s": "+"}}), np.zeros((1, 3)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fdd.LocalFilters(WHOLE, {"part": fdd.EKF(walk())}), "Unknown column for the local filter 'part'"),
        (lambda: fdd.LocalFilters(WHOLE, {"part": PLAIN}), "must be a block"),
        (lambda: fdd.LocalFilters(WHOLE, {"part": fdd.EKF(PLAIN.replace(dt=2))}), "same rows"),
        (lambda: fdd.LocalFilters(WHOLE, {}), "is empty"),
        (lambda: fdd.Symptom("a", 1), "needs a function"),
        (lambda: fdd.SignatureTable(LOCAL, SYMPTOMS, {"f": {"d": "+"}}), "Unknown symptom"),
        (lambda: fdd.SignatureTable(LOCAL, SYMPTOMS, {"f": {"a": 1}}), "Unknown mark"),
        (lambda: fdd.SignatureTable(LOCAL, SYMPTOMS, {"f": {"a": "?"}}), "fits a healthy plant"),
        (lambda: first_row(lambda row: row.estimate("fed", "z")), "Unknown state of 'fed'"),
        (lambda: first_row(lambda row: [row.logged("a"), row.logged("b")]), "one number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fdd.InputError, match=message):
        call()
