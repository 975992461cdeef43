import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfdd.numerics.linearity import is_affine

A = np.arange(9.0).reshape(3, 3)

AFFINE = {
    "identity": lambda x: x,
    "constant": lambda x: jnp.ones(2),
    "matrix": lambda x: jnp.sin(A) @ x + 1,
    "entries": lambda x: jnp.array([x[0] - 2 * x[2], x.sum() / 3]),
    "gather": lambda x: x[np.array([2, 0])],
    "nested": jax.jit(lambda x: -x),
}
CURVED = {
    "square": lambda x: x * x,
    "inner product": lambda x: x @ x,
    "reciprocal": lambda x: 1 / x,
    "kink": lambda x: jnp.maximum(x, 0),
    "choice": lambda x: jnp.where(x > 0, x, 2 * x),
    "rounding": lambda x: x.astype(int).astype(float),
    "lookup": lambda x: x[jnp.argmax(x)],
    "nested": lambda x: jax.jit(lambda a, b: a * b)(x, x + 1),
    "custom rule": jax.nn.relu,
}


@pytest.mark.parametrize("name", AFFINE)
def test_affine_functions_are_recognised(name):
    assert is_affine(AFFINE[name], np.ones(3))


@pytest.mark.parametrize("name", CURVED)
def test_nothing_else_is(name):
    assert not is_affine(CURVED[name], np.ones(3))
