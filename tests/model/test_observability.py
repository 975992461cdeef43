import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from support import walk

import jaxfdd as fdd
from jaxfdd.model.analysis.linearise import linearise
from jaxfdd.model.analysis.observability import FaultModel, fault_model, invisible_directions
from jaxfdd.model.variants.augment import append_faults


def model(A, C, B=None, D=None):
    A, C = np.array(A, float), np.array(C, float)
    B = np.zeros((len(A), 0)) if B is None else np.array(B, float)
    D = np.zeros((len(C), B.shape[1])) if D is None else np.array(D, float)
    # A goes through F, as it does when a plant is linearised.
    return FaultModel(np.eye(len(A)) + A - np.eye(len(A)), B, C, D, np.eye(len(A)), np.eye(len(C)))


def in_other_units(given, seed):
    random = np.random.default_rng(seed)
    x, f, y = (10.0 ** random.choice([-8, 0, 8], size) for size in (*given.B.shape, len(given.C)))
    A, B, C, D, Q, R = given
    return FaultModel(x[:, None] * A / x, x[:, None] * B / f, y[:, None] * C / x, y[:, None] * D / f, Q, R * y**2)


CHAIN = np.eye(25, k=-1) + np.eye(25, k=1) - 2 * np.eye(25)
CLOSED = np.array([[-1, 1], [0.3, -0.3]])


@pytest.mark.parametrize(
    ("given", "missing"),
    [
        (model(0.01 * CHAIN, np.eye(25)[:1]), 0),
        (model(0.01 * CHAIN, np.eye(25)[12:13]), 12),
        (model(np.diag([-1e-9, -2e-9]), [[1, 1]]), 0),
        (model(np.diag([-1e-9, -1e-9]), [[1, 1]]), 1),
        (model(np.diag([-0.9, -1e-7, -2e-7]), [[1, 1, 1]], [[1], [0], [0]]), 0),
        (model(np.diag([-0.9, -1e-7, -1e-7]), [[1, 2, 3]], [[0], [1], [0]]), 1),
        (model([[0, 1e-6], [0, 0]], [[1, 0]], [[0], [1]]), 0),
        (model([[0, 1e-6], [0, 0]], [[0, 1]], [[1], [0]]), 2),
        (model(1e-8 * CLOSED, [[1, 0]], [[0], [0]], [[1]]), 1),
        (model(1e-8 * (CLOSED - np.diag([0, 0.01])), [[1, 0]], [[0], [0]], [[1]]), 0),
        (model([[-0.5]], [[0]], [[1]]), 2),
    ],
    ids=[
        "long chain seen at its end",
        "long chain seen at its centre",
        "slow unequal twins",
        "slow equal twins",
        "stiff",
        "stiff with equal twins",
        "double integrator",
        "only its speed measured",
        "bias on closed tanks",
        "bias on leaking tanks",
        "nothing measured",
    ],
)
def test_rank_in_any_units(given, missing):
    assert len(invisible_directions(given)) == missing
    for seed in range(5):
        np.testing.assert_array_equal(
            invisible_directions(in_other_units(given, seed)) != 0, invisible_directions(given) != 0
        )


@pytest.mark.parametrize("seed", range(40))
def test_directions_span_the_null_space_of_the_textbook_matrix(seed):
    random = np.random.default_rng(seed)
    A, C, B, D = (random.integers(-1, 2, s) * (random.random(s) < 0.6) for s in ((4, 4), (2, 4), (4, 3), (2, 3)))
    F, H = np.block([[np.eye(4) + A, B], [np.zeros((3, 4)), np.eye(3)]]), np.hstack([C, D])
    null = linalg.null_space(np.vstack([H @ np.linalg.matrix_power(F, k) for k in range(7)]))
    found = invisible_directions(model(A, C, B, D))
    assert len(found) == np.linalg.matrix_rank(found) == null.shape[1]
    np.testing.assert_allclose(found @ null @ null.T, found, atol=1e-8)
    assert len(invisible_directions(in_other_units(model(A, C, B, D), seed))) == len(found)


def test_augment_names_only_the_faults_at_fault():
    plant = walk(u0=[0.0], faults=(fdd.SensorFault("y", 1.0), fdd.ActuatorFault("u", 1.0)))
    with pytest.warns(UserWarning, match=r"rank 2 of 3.*sensor:y cannot be told from a shift of x") as caught:
        fdd.augment(plant)
    assert "actuator" not in str(caught[0].message)
    # The checker of shapes puts frames of its own between a warning and its caller.
    assert caught[0].filename == __file__ or os.environ.get("JAXFDD_CHECK_SHAPES")
    with pytest.warns(UserWarning, match="actuator:u has no effect at the operating point"):
        fdd.augment(plant, fdd.ActuatorFault("u", 1.0, kind="gain"))
    with warnings.catch_warnings(action="error"):
        fdd.augment(plant, "actuator:u")
        jax.eval_shape(fdd.augment, plant)


def _cancelling_terms(x, u, p, t):
    return jnp.array([-0.5 * x[0] + 0.1 * x[1] + 0.2 * x[1] - 0.3 * x[1] + p["path"] * x[1], 0.0])


def _balance_at_rest(x, u, p, t):
    return jnp.array([-0.5 * x[0] + (p["inflow"] + 0.2 - 0.3 + p["path"]) * x[1], 0.0])


@pytest.mark.parametrize("derivative", [_cancelling_terms, _balance_at_rest])
@pytest.mark.parametrize(("path", "missing"), [(0.0, 1), (1e-11, 0)])
def test_rounding_is_not_a_path_but_a_weak_path_is(derivative, path, missing):
    plant = walk(
        states=("seen", "behind"),
        params={"inflow": 0.1, "path": path},
        transition=None,
        derivative=derivative,
        measure=_first,
        x0=[0.0, 1.0],
    )
    assert linearise(plant).F[0, 1] != 0
    assert len(invisible_directions(fault_model(plant))) == missing


def _first(x, u, p, t):
    return x[:1]


def _level_tanks(x, u, p, t):
    between = 0.1 * fdd.signed_sqrt(x[0] - x[1])
    return jnp.array([u[0] - between - 0.1 * x[0], between - 0.1 * x[1] + 0.1])


def test_a_kink_at_the_operating_point_loses_no_entry():
    plant = walk(states=("a", "b"), transition=None, derivative=_level_tanks, measure=_first, x0=[1.0, 1.0], u0=[0.1])
    wide = append_faults(plant, [fdd.ActuatorFault("u", 1.0)])
    model = fault_model(wide)
    assert model.B[0, 0] == pytest.approx(10 * (1 - np.exp(-0.1)), rel=1e-6)
    np.testing.assert_allclose(np.diag(model.A), np.exp(-0.1) - 1, rtol=1e-6)
