"""Filters, moment rules and detectors that a user writes from the public bases."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blocks import PLANT
from support import assert_same_fields, walk

import jaxfdd as fdd

LOG = fdd.simulate(PLANT, fdd.Scenario(duration=39 * PLANT.dt), seed=2)


class PlainEKF(fdd.Filter):
    def prior(self, mean, cov):
        return mean, cov

    def time_update(self, belief, gap):
        x, P = belief
        F, G = jax.jacfwd(self.propagate, (0, 2))(x, gap, jnp.zeros_like(x))
        return self.propagate(x, gap, jnp.zeros_like(x)), F @ P @ F.T + G @ self.process_noise(gap) @ G.T

    def measurement_update(self, belief, y, u, t):
        (x, P), seen = belief, ~jnp.isnan(y)
        H, predicted = jax.jacfwd(self.plant.observe)(x, u, t), self.plant.observe(x, u, t)
        row = self.make_estimate(x, P, y, u, predicted, H @ P @ H.T)
        S = jnp.where(jnp.outer(seen, seen), row.innovation_cov, jnp.eye(len(y)))
        K = jnp.where(seen[None], P @ H.T, 0) @ jnp.linalg.inv(S)
        x, P = x + K @ jnp.where(seen, row.innovation, 0), P - K @ S @ K.T
        return (x, P), row._replace(mean=x, cov=P)


class Tangent(fdd.MomentRule):
    def transform(self, function, mean, cov):
        J = jax.jacfwd(function)(mean)
        return fdd.Moments(function(mean), J @ cov @ J.T, J @ cov)


class Spherical(fdd.SigmaPointRule):
    def unit_points(self, size):
        return np.sqrt(size) * np.r_[np.eye(size), -np.eye(size)], np.full(2 * size, 0.5 / size)


class GaussHermite(fdd.SigmaPointRule):
    def unit_points(self, size):
        nodes, weights = np.polynomial.hermite_e.hermegauss(3)
        grid = np.array(list(itertools.product(range(3), repeat=size)))
        return nodes[grid], np.prod(weights[grid] / weights.sum(), axis=1)


class Gated(fdd.EKF):
    def measurement_update(self, belief, y, u, t):
        _, trial = super().measurement_update(belief, y, u, t)
        return super().measurement_update(belief, jnp.where(trial.nis > 50, jnp.nan, y), u, t)


class Sum(fdd.Detector):
    def initial_memory(self):
        return jnp.zeros(())

    def statistic(self, memory, white, measured):
        return (memory + white @ white,) * 2


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        (PlainEKF(PLANT), fdd.EKF(PLANT)),
        (fdd.GaussianFilter(PLANT, Tangent()), fdd.EKF(PLANT)),
        (fdd.GaussianFilter(PLANT, Spherical()), fdd.CKF(PLANT)),
    ],
    ids=["filter", "rule", "points"],
)
def test_a_textbook_method_gives_the_built_in_numbers_across_gaps_and_missing_values(own, built_in):
    y, kept = LOG.y.copy(), np.r_[:10, 17:40]
    y[3, 0] = y[5] = np.nan
    got, expected = (fdd.run(block, y[kept], LOG.u[kept], LOG.t[kept]) for block in (own, built_in))
    for name in expected._fields:
        np.testing.assert_allclose(getattr(got, name), getattr(expected, name), rtol=1e-8, atol=1e-11, err_msg=name)


def test_gauss_hermite_points_give_the_exact_moments_of_a_square():
    moments = GaussHermite().transform(lambda x: x**2, jnp.array([1.0, 2.0]), jnp.diag(jnp.array([0.5, 0.0])))
    np.testing.assert_allclose(moments.mean, [1.5, 4.0])
    np.testing.assert_allclose(moments.cov, [[4 * 0.5 + 2 * 0.5**2, 0], [0, 0]], atol=1e-12)


@pytest.mark.parametrize(("column", "value"), [("y", np.inf), ("u", np.nan)])
def test_a_failure_of_an_own_filter_stays(column, value):
    rows = {"y": LOG.y.copy(), "u": LOG.u.copy()}
    rows[column][4] = value
    out = fdd.run(PlainEKF(PLANT), **rows)
    assert out.status.tolist() == [0] * 4 + [fdd.Status.INPUT] * 36
    assert np.isnan(out.mean[4:]).all() and np.isfinite(out.mean[:4]).all()


def test_an_own_detector_sums_what_a_gate_lets_through():
    y = LOG.y.copy()
    y[7] += 100
    out = fdd.run(Sum(Gated(PLANT), threshold=30.0), y, LOG.u)
    y[7] = np.nan
    expected = np.cumsum(fdd.run(fdd.EKF(PLANT), y, LOG.u).nis)
    np.testing.assert_allclose(out.statistic, expected)
    assert out.alarm.tolist() == (expected > 30).tolist() and 0 < out.alarm.sum() < len(y)


@pytest.mark.parametrize(
    "use",
    [
        lambda: fdd.Monitor(PLANT, filter=Gated, threshold=9.0),
        lambda: fdd.smooth(Gated(PLANT), LOG.y),
        lambda: fdd.NonAdditive(Gated(PLANT), process={"gravity": 0.5}),
    ],
)
def test_a_hook_that_would_be_passed_over_is_refused(use):
    with pytest.raises(fdd.InputError, match=r"would not use Gated\.measurement_update"):
        use()


class Fading(fdd.EKF):
    factor: float
    power: int
    label: str = eqx.field(static=True)

    def __init__(self, plant, factor, power):
        super().__init__(plant)
        self.factor, self.power, self.label = factor, power, "fading"

    def time_update(self, belief, gap):
        predicted = super().time_update(belief, gap)
        return predicted._replace(cov=self.factor**self.power * predicted.cov)


def test_a_time_update_with_plain_settings_starts_at_the_second_row_in_a_batch_and_live():
    block, y = Fading(walk(Q=0.0), 2.0, 2), np.array([[1.0], [np.nan], [2.0]])
    variances = [1 / 2, 4 / 2, 8 / 9]
    np.testing.assert_allclose(fdd.run_batch(block, np.stack([y, -y])).cov[:, :, 0, 0], [variances] * 2)
    state = block.init()
    for reading, variance in zip(y, variances, strict=True):
        state, row = block.step(state, reading)
        assert row.cov[0, 0] == pytest.approx(variance)


@pytest.mark.parametrize("variance", [0.0, 0.3], ids=["solved for", "as given"])
def test_an_own_filter_treats_the_first_algebraic_state_as_the_ekf_does(variance):
    plant = walk(
        states=("x", "flow"),
        algebraic="flow",
        transition=lambda x, u, p, t: 0.5 * x[:1],
        constraint=lambda x, u, p, t: x[1] - 2 * x[0] - u[0],
        measure=lambda x, u, p, t: x[1],
        x0=[1.0, 0.0],
        P0=[1.0, variance],
        Q=[0.1, 0.2],
    )
    rows = [3.0, 2.5, 1.0], [0.5, 1.0, 0.0]
    assert_same_fields(fdd.run(PlainEKF(plant), *rows), fdd.run(fdd.EKF(plant), *rows))


@pytest.mark.slow
def test_a_monitor_takes_an_own_rule():
    plant = walk(Q=0.0, P0=0.01, R=0.01, faults=fdd.SensorFault("y", 1.0))
    y = np.where(np.arange(30) < 20, 0.0, 1.0)
    own = fdd.run(fdd.Monitor(plant, filter=lambda plant: fdd.GaussianFilter(plant, Spherical()), threshold=9.0), y)
    assert own.named[-1, 0] and not own.alarm[:20].any()
    assert own.size[-1, 0] == pytest.approx(1.0, abs=0.02)


def test_a_field_or_a_helper_that_cannot_work_is_refused():
    class Worded(Spherical):
        kind: str

    class Noisier(fdd.EKF):
        def process_noise(self, gap):
            return 2 * super().process_noise(gap)

    with pytest.raises(fdd.InputError, match=r"Worded\.kind is not made of numbers.*static=True"):
        Worded("third degree")
    with pytest.raises(fdd.InputError, match=r"would not use Noisier\.process_noise"):
        Noisier(PLANT)


def test_mistakes_in_hooks_are_named():
    class Shrinking(PlainEKF):
        def time_update(self, belief, gap):
            return belief[0][:1], belief[1]

    class Unweighted(Spherical):
        def unit_points(self, size):
            return super().unit_points(size)[0], np.ones(2 * size)

    class PerOutput(fdd.Detector):
        def statistic(self, memory, white, measured):
            return memory, white

    class Counting(Sum):
        def initial_memory(self):
            return 0

    for block, message in [
        (Counting(fdd.EKF(PLANT), 3.0), "Counting.statistic gave floats where the memory began with whole"),
        (Shrinking(PLANT), "Shrinking.time_update must keep"),
        (fdd.GaussianFilter(PLANT, Unweighted()), "weights that sum to 1"),
        (PerOutput(fdd.EKF(PLANT), 3.0), "PerOutput.statistic must give one number"),
    ]:
        with pytest.raises(fdd.InputError, match=message):
            fdd.run(block, LOG.y)
