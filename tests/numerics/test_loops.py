"""`repeat` against a Python loop, which JAX differentiates by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

from jaxfdd.numerics.loops import repeat

START = np.array([0.3, -0.8, 1.2])


def unrolled(body, x, count):
    for i in range(count):
        x = body(x, float(i))
    return x


def final(loop, numbers, count):
    # The body captures a float that moves and an integer that cannot.
    pick = jnp.argmax(numbers[:2])
    return jnp.sum(
        loop(lambda x, i: jnp.sin(numbers[2] * x[::-1]) + 0.1 * i * jnp.take(x, pick), numbers[:2], count) ** 2
    )


@pytest.mark.parametrize(
    "transform",
    [lambda f: f, jax.jacfwd, jax.grad, lambda f: jax.jacrev(jax.jacfwd(f))],
    ids=["value", "forward", "reverse", "reverse over forward"],
)
def test_each_run_loops_its_own_number_of_times(transform):
    ours = jax.jit(jax.vmap(lambda count: transform(lambda at: final(repeat, at, count))(START)))
    expected = jax.jit(lambda: [transform(lambda at, n=n: final(unrolled, at, n))(START) for n in (0, 3)])
    assert_close(ours(np.array([0.0, 3.0])), expected(), 1e-12)
