"""`repeat` against a Python loop, which JAX differentiates by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

from jaxfdd.numerics.loops import repeat

START = np.array([0.3, -0.8, 1.2])


def unrolled(step, shared, state, count):
    for number in range(1, count + 1):
        state, output = step(shared, state, float(number))
    return state, output


def final(loop, numbers, count):
    def step(shared, x, number):
        # One shared value is a float that moves, the other an integer that cannot.
        rate, pick = shared
        x = jnp.sin(rate * x[::-1]) + 0.1 * number * jnp.take(x, pick)
        return x, x[0] * number

    state, output = loop(step, (numbers[2], jnp.argmax(numbers[:2])), numbers[:2], count)
    return jnp.sum(state**2) + output


@pytest.mark.parametrize(
    "transform",
    [lambda f: f, jax.jacfwd, jax.grad, lambda f: jax.jacrev(jax.jacfwd(f))],
    ids=["value", "forward", "reverse", "reverse over forward"],
)
def test_each_run_loops_its_own_number_of_times(transform):
    ours = jax.jit(jax.vmap(lambda count: transform(lambda at: final(repeat, at, count))(START)))
    expected = jax.jit(lambda: [transform(lambda at, n=n: final(unrolled, at, n))(START) for n in (1, 4)])
    assert_close(ours(np.array([1.0, 4.0])), expected(), 1e-12)
