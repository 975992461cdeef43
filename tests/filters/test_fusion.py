import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROWS, assert_close, assert_same_fields, kalman_filter, linear_plant, random_log, walk

import jaxfdd as fdd
from jaxfdd.filters.gaussian import Belief
from jaxfdd.numerics.combination import combine

GROUPS = {"fast": ("y0", "y2"), "slow": "y1"}
MEMBERS = np.array([[True, False, True], [False, True, False]])
INDEPENDENT = np.array([[0.5, 0, 0.2], [0, 0.3, 0], [0.2, 0, 0.4]])
PLANT = linear_plant().replace(R=INDEPENDENT)


def log():
    y, u = random_log(PLANT)
    y[np.arange(ROWS) % 3 > 0, 1] = y[4, 0] = y[7] = np.nan
    return y, u


def by_information(plant, y, u, inflations, weights):
    """Separate textbook filters, combined with explicit inverses."""
    parts = [
        kalman_filter(plant.replace(P0=factor * plant.P0, Q=factor * plant.Q), np.where(member, y, np.nan), u)
        for factor, member in zip(inflations, MEMBERS, strict=True)
    ]
    informations = [weight * np.linalg.inv(part.cov) for weight, part in zip(weights, parts, strict=True)]
    cov = np.linalg.inv(sum(informations))
    mean = cov @ sum(each @ part.mean[..., None] for each, part in zip(informations, parts, strict=True))
    return mean[..., 0], cov, np.stack([part.mean for part in parts], axis=1)


def test_federated_with_reset_is_the_central_filter():
    out = fdd.run(fdd.Federated(fdd.EKF(PLANT), GROUPS, shares={"fast": 3, "slow": 1}), *log())
    assert_same_fields(out, kalman_filter(PLANT, *log()))


def test_federated_without_reset_adds_the_information_of_inflated_filters():
    out = fdd.run(fdd.Federated(fdd.EKF(PLANT), GROUPS, reset=False, shares={"fast": 3, "slow": 1}), *log())
    expected = by_information(PLANT, *log(), (4 / 3, 4), (1, 1))
    for found, wanted in zip((out.mean, out.cov, out.local_mean), expected, strict=True):
        assert_close(found, wanted)


def test_covariance_intersection_averages_information_and_spares_the_other_runs_of_a_batch():
    plant, (y, u) = linear_plant(), log()
    broken = y.copy()
    broken[6, 1] = np.inf
    block = fdd.CovarianceIntersection(fdd.CKF(plant), GROUPS, weights={"fast": 3, "slow": 1})
    out = fdd.run_batch(block, [y, broken], u, save=("mean", "cov"))
    mean, cov, _ = by_information(plant, y, u, (1, 1), (0.75, 0.25))
    assert_close(out.mean[0], mean)
    assert_close(out.cov[0], cov)
    assert out.status.tolist() == [[0] * ROWS, [0] * 6 + [fdd.Status.INPUT] * 6]
    assert np.isnan(out.mean[1, 6:]).all() and np.isnan(out.cov[1, 6:]).all()


@pytest.mark.parametrize("direction", [(1.0, 0.0, 0.0), (1.0, -2.0, 0.5), (0.0, 0.0, 0.0)])
def test_singular_covariances_and_units_do_not_matter(direction):
    thin, units = np.outer(direction, direction), np.array([1e8, 1.0, 1e-8])
    plant = PLANT.replace(params={"A": 0.9 * np.eye(3)}, P0=thin, Q=0.1 * thin)
    scaled = plant.replace(
        params={"B": units[:, None] * plant.params["B"], "C": np.asarray(plant.params["C"]) / units},
        x0=units * plant.x0,
        P0=np.outer(units, units) * plant.P0,
        Q=np.outer(units, units) * plant.Q,
    )
    out, expected = fdd.run(fdd.Federated(fdd.EKF(scaled), GROUPS), *log()), kalman_filter(plant, *log())
    assert_close(np.asarray(out.mean) / units, expected.mean)
    assert_close(np.asarray(out.cov) / np.outer(units, units)[None], expected.cov)


def test_combining_singular_estimates_has_finite_gradients():
    def fused(variance):
        covs = jnp.array([[[variance, 0], [0, 0]], [[1, 0], [0, 0]]])
        return combine(jnp.array([[0.0, 5], [2, 5]]), covs, jnp.ones(2), jnp.ones(2, bool))[0][0]

    assert_close(jax.jit(jax.grad(fused))(3.0), 2 / (3 + 1) ** 2)


def test_an_exact_curved_constraint_is_not_taken_for_certainty():
    common = {"outputs": ("a", "b"), "dt": 1, "R": [0.1, 0.2], "transition": lambda x, u, p, t: 0.9 * x[:1]}
    common["measure"] = lambda x, u, p, t: jnp.stack([x[0], x[0]])
    curved = fdd.Plant(
        states=("x", "square"),
        algebraic="square",
        constraint=lambda x, u, p, t: x[1:] - x[:1] ** 2,
        **{"x0": [1, 1], "P0": [1, 0], "Q": [0.1, 0], **common},
    )
    # Two local estimates of variance one, each on its own tangent to the parabola.
    tangents = np.array([[1.0, 2.0], [1.0, 2.4]])
    local = Belief(np.array([[1, 1], [1.2, 1.44]]), tangents[:, :, None] * tangents[:, None, :], np.zeros(2, np.int8))
    block = fdd.CovarianceIntersection(fdd.EKF(curved), {"a": "a", "b": "b"})
    fused = jax.jit(type(block)._combined)(block, local, np.ones(2, bool), block.filter.init().tick)
    assert_close(fused.mean[0], 1.1)
    assert_close(fused.cov[0, 0], 1.0)


def test_weighted_fusion_is_stacking_when_the_sensors_are_alike():
    plant = linear_plant()
    plant = plant.replace(params={name: np.asarray(plant.params[name])[[0, 0, 2]] for name in "CD"})
    out = fdd.run(fdd.WeightedFusion(fdd.EKF(plant), {"level": ("y0", "y1")}), *log())
    assert_same_fields(out, kalman_filter(plant, *log()))


def test_weighted_fusion_of_unlike_sensors_uses_their_average_output():
    plant, (y, u) = linear_plant().replace(R=[1.0, 3.0, 0.5]), random_log(PLANT)
    y[-1, :2] = np.inf, -np.inf
    out = fdd.run(fdd.WeightedFusion(fdd.EKF(plant), {"level": ("y0", "y1")}), y, u)
    weights = np.array([[0.75, 0.25, 0], [0, 0, 0], [0, 0, 1]])
    averages = np.where([True, False, True], y[:-1] @ weights.T, np.nan)
    matrices = {name: weights @ plant.params[name] for name in "CD"}
    assert_close(out.mean[:-1], kalman_filter(plant.replace(R=[0.75, 1, 0.5]), averages, u, **matrices).mean)
    assert out.status[-1] == fdd.Status.INPUT


def test_a_live_federated_ukf_on_uneven_rows_follows_the_central_one():
    plant = walk(outputs=("a", "b"), measure=lambda x, u, p, t: jnp.concatenate([x, x]), R=[1.0, 2.0])
    (y, u), t = random_log(plant), np.cumsum(np.resize([1, 0.3, 3.5], ROWS))
    block = fdd.Federated(fdd.UKF(plant), {"a": "a", "b": "b"})
    state, mean, variance = block.init(), 0.0, 1.0
    for k in range(ROWS):
        state, row = block.step(state, y[k], u[k], t[k])
        if k:
            mean, variance = mean + (t[k] - t[k - 1]) * u[k - 1, 0], variance + t[k] - t[k - 1]
        mean, variance = np.array([mean / variance + y[k] @ [1, 0.5], 1]) / (1 / variance + 1.5)
    assert_close(row.mean[0], mean)
    assert_close(row.cov[0, 0], variance)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda f: fdd.Federated(f.plant, GROUPS), "needs an EKF"),
        (lambda f: fdd.Federated(f, {"all": f.plant.outputs}), "two or more"),
        (lambda f: fdd.Federated(f, {"a": "y0", "b": "y1"}), "No group holds y2"),
        (lambda f: fdd.Federated(f, {"a": "y0", "b": ("y0", "y1", "y2")}), "count twice"),
        (lambda f: fdd.Federated(f, {"a": (), "b": f.plant.outputs}), "no outputs"),
        (lambda f: fdd.Federated(f, {"a": "y0", "b": ("y1", "y2")}), "correlates 'y0' with 'y2'"),
        (lambda f: fdd.Federated(f, GROUPS, shares={"fast": 1}), "none for slow"),
        (lambda f: fdd.CovarianceIntersection(f, GROUPS, weights={"fast": 1, "slow": 0}), "positive"),
        (lambda f: fdd.WeightedFusion(f, {"level": ("y0", "y9")}), "Unknown output"),
        (lambda f: fdd.WeightedFusion(fdd.EKF(walk()), {}), "Name the outputs"),
    ],
)
def test_bad_groups_are_refused(make, message):
    with pytest.raises(fdd.InputError, match=message):
        make(fdd.EKF(PLANT))
