"""Plants, data and reference filters that many tests share.

New numbers compile nothing, but a new function or shape does. So the plants here take their matrices as
parameters, and logs have `ROWS` rows wherever the length does not matter.
"""

import contextlib
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfdd as fdd
from jaxfdd.codegen import machine

ROWS = 12

every_filter = pytest.mark.parametrize("kind", [fdd.EKF, fdd.UKF, fdd.CKF], ids=["EKF", "UKF", "CKF"])


def assert_close(actual, expected, tolerance=1e-9):
    """Equal shapes, NaN in the same places, and errors below `tolerance` times the largest expected entry."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert expected.ndim == 0 or actual.shape == expected.shape
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def assert_same_fields(actual, expected, tolerance=1e-9):
    """Every field of `expected` is matched by the field of that name in `actual`."""
    for name in expected._fields:
        assert_close(getattr(actual, name), getattr(expected, name), tolerance)


def central_difference(function, at, step=1e-6):
    """The gradient of a scalar function of a vector."""
    at = np.asarray(at, dtype=float)
    return np.array([(function(at + shift) - function(at - shift)) / (2 * step) for shift in step * np.eye(len(at))])


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for every program that XLA or LLVM compiles inside the block."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    def compiled(*arguments, original=machine.compiled):
        seen.append("generated")
        return original(*arguments)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch.object(machine, "compiled", compiled):
            yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def whole_state(x, u, p, t):
    return x


def _add_input(x, u, p, t):
    return x + u


def walk(**changes):
    """x' = x + u, y = x, with unit variances."""
    declared = {"transition": _add_input, "measure": whole_state, "dt": 1.0, "x0": [0.0], "P0": 1.0, "Q": 1.0, "R": 1.0}
    return fdd.Plant(**{"states": ("x",), "inputs": ("u",), "outputs": ("y",), **declared, **changes})


def _linear_step(x, u, p, t):
    return p["A"] @ x + p["B"] @ u


def _linear_measure(x, u, p, t):
    return p["C"] @ x + p["D"] @ u


def random_covariance(rng, size, rank=None):
    """A dense covariance of order one; singular if `rank` is below `size`."""
    root = rng.normal(size=(size, 2 * size if rank is None else rank))
    return root @ root.T / max(1, root.shape[1])


def linear_plant(seed=0, states=3, outputs=3):
    """A random stable linear plant with two inputs, feed-through and dense covariances."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states))
    return fdd.Plant(
        states=[f"x{i}" for i in range(states)],
        inputs=("u0", "u1"),
        outputs=[f"y{i}" for i in range(outputs)],
        params={
            "A": 0.9 * A / np.abs(np.linalg.eigvals(A)).max(),
            "B": rng.normal(size=(states, 2)),
            "C": rng.normal(size=(outputs, states)),
            "D": rng.normal(size=(outputs, 2)),
        },
        transition=_linear_step,
        measure=_linear_measure,
        dt=1.0,
        x0=rng.normal(size=states),
        P0=random_covariance(rng, states),
        Q=0.1 * random_covariance(rng, states),
        R=0.5 * random_covariance(rng, outputs),
    )


def _swing(x, u, p, t):
    return jnp.array([x[1], -p["gravity"] * jnp.sin(x[0]) - 0.3 * x[1] + u[0] + 0.2 * t])


def _sight(x, u, p, t):
    return jnp.array([jnp.sin(x[0]) + 0.1 * t, x[1] + 0.3 * x[0] * x[1] + 0.5 * u[0]])


def pendulum(**changes):
    """A continuous plant whose dynamics and outputs are both nonlinear, and both depend on u and t."""
    plant = fdd.Plant(
        states=("angle", "speed"),
        inputs=("torque",),
        outputs=("offset", "rate"),
        params={"gravity": 2.0},
        derivative=_swing,
        measure=_sight,
        integrator=fdd.Euler(),
        dt=0.1,
        x0=[0.6, -0.2],
        P0=[[0.2, 0.05], [0.05, 0.3]],
        Q=[[0.01, 0.002], [0.002, 0.02]],
        R=[[0.1, 0.03], [0.03, 0.2]],
    )
    return plant.replace(**changes) if changes else plant


def random_log(plant, seed=0, runs=()):
    """(y, u) of order one. Filters must agree on any data, so it need not come from the plant."""
    rng = np.random.default_rng(seed)
    return tuple(0.5 * rng.normal(size=(*runs, ROWS, len(names))) for names in (plant.outputs, plant.inputs))


class Reference(NamedTuple):
    """The fields of a filter's output that reference filters compute."""

    mean: np.ndarray
    cov: np.ndarray
    innovation: np.ndarray
    innovation_cov: np.ndarray
    log_likelihood: np.ndarray
    nis: np.ndarray
    dof: np.ndarray


def textbook_filter(plant, y, predict, observe):
    """A Gaussian filter in NumPy that deletes missing channels.

    `predict(k, mean, cov)` gives the prior of row k; `observe(k, mean, cov)` gives ŷ, Cov(ŷ) and Cov(x, ŷ).
    """
    mean, cov, rows = np.asarray(plant.x0), np.asarray(plant.P0), []
    for k, measured in enumerate(y):
        if k:
            mean, cov = predict(k, mean, cov)
        expected, spread, cross = observe(k, mean, cov)
        innovation, S = measured - expected, spread + np.asarray(plant.R)
        seen = ~np.isnan(measured)
        v, kept = innovation[seen], S[np.ix_(seen, seen)]
        gain = cross[:, seen] @ np.linalg.inv(kept)
        mean, cov = mean + gain @ v, cov - gain @ kept @ gain.T
        nis = v @ np.linalg.inv(kept) @ v
        density = -(nis + np.linalg.slogdet(2 * np.pi * kept)[1]) / 2
        rows.append((mean, cov, innovation, S, density, nis, seen.sum()))
    return Reference(*map(np.array, zip(*rows, strict=True)))


def kalman_filter(plant, y, u, **matrices):
    """The exact filter for a `linear_plant`, or for other matrices A, B, C and D."""
    A, B, C, D = (np.asarray({**plant.params, **matrices}[name]) for name in "ABCD")
    return textbook_filter(
        plant,
        y,
        lambda k, mean, cov: (A @ mean + B @ u[k - 1], A @ cov @ A.T + np.asarray(plant.Q)),
        lambda k, mean, cov: (C @ mean + D @ u[k], C @ cov @ C.T, cov @ C.T),
    )
