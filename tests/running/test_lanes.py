"""`map_lanes` against `jax.vmap`. Each case takes a shared matrix and one run's vector."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import assert_close

from jaxfdd.numerics.branches import in_any_run
from jaxfdd.running.lanes import map_lanes

SHARED = np.random.default_rng(0).normal(size=(3, 3))
# As many runs as entries, so that a mixed-up axis gives wrong numbers and not merely an error.
RUNS = np.array([[0.5, -1.0, 2.0], [-0.7, 0.3, 1.1], [1.5, 2.5, -0.2]])


@jax.custom_jvp
def doubled_slope(x):
    return jnp.sin(x)


doubled_slope.defjvp(lambda primals, tangents: (jnp.sin(primals[0]), 2 * tangents[0]))


def elementwise(a, x):
    return jnp.where(x > 0, jnp.exp(x) ** 2, jnp.tanh(x)) / a[0] + x[0], jnp.clip(x, -0.5, 1), x.astype(int) % 2, a


def shapes(a, x):
    wide = jnp.outer(x, a[0]).T.reshape(-1)[::2]
    return jnp.pad(wide, (1, 2))[::-1], jnp.split(jnp.concatenate([x, a[1]]), 2), jnp.pad(x, 1, constant_values=x[0])


def reductions(a, x):
    grid = a * x[None, :]
    return grid.sum(0), grid.max(1), grid.prod(), grid.argmin(0), jnp.cumsum(grid, 1), (grid > 0).any(0), jnp.sort(x)


def products(a, x):
    cube, long = a[:, :, None] * x[None, None, :], jnp.tile(x, 20)
    sums = jnp.einsum("bij,bjk->bki", cube, cube), jnp.einsum("ijk,kj->i", cube, a), jnp.einsum("ibj,jb->bi", cube, a)
    return a @ x, x @ a, long @ long, sums


def indexing(a, x):
    i = jnp.argmax(x)
    fixed = lax.dynamic_slice(x, (jnp.argmax(a[0]) // 2,), (2,))
    return a[i], x[np.array([2, 0])], x[jnp.argsort(x)], x.at[i].set(0.0), x.at[1].add(a[0, 0]), fixed


def linear_algebra(a, x):
    return jnp.linalg.solve(a + jnp.diag(x), x)


def branches(a, x):
    own = lax.cond(x[0] > 0, lambda: (a @ x, 1.0), lambda: (a[0], 2.0))
    shared = lax.cond(a[0, 0] > 0, lambda: (a[1], x), lambda: (x, x))
    never, always = (lax.cond(x[0] > edge, jnp.sin, jnp.cos, x) for edge in (9, -9))
    return own, shared, never, always, lax.switch(jnp.argmax(x), [jnp.sin, jnp.cos, jnp.tanh], x)


def guarded_root(a, x):
    return lax.cond(x[0] > 0, lambda: jnp.sqrt(x[0] * a[0, 0] ** 2), lambda: jnp.log(-x[0] * a[0, 1] ** 2))


def scans(a, x):
    def body(carry, row):
        # The run's numbers reach `second` only on the second pass, and `count` never.
        first, second, count = carry
        return (first + row[0] @ x, second + first * row[1], count + 1), (second, count)

    return lax.scan(body, (0.0, 0.0, 0), (a, a[0]), reverse=True), lax.scan(lambda c, v: (c * v, c), 1.0, x)


def while_loop(a, x):
    return lax.while_loop(lambda at: at[0] < 9, lambda at: (2 * at[0], at[1] + a[0]), (jnp.abs(x[0]), x))


def random(a, x):
    def draw(key, _):
        key, other = jax.random.split(key)
        return key, jax.random.normal(other, (2,))

    return lax.scan(draw, jax.random.fold_in(jax.random.key(0), jnp.argmax(x)), length=2)[1]


def custom_rules(a, x):
    return doubled_slope(x) * doubled_slope(a[0]), jax.nn.relu(x), jax.checkpoint(lambda v: jnp.sin(a @ v))(x)


def by_vmap(function, shared, runs):
    return jax.vmap(function, (None, 0))(shared, runs)


DIFFERENTIATED = [products, branches, guarded_root, scans, custom_rules]


def assert_same_trees(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert ours.dtype == theirs.dtype
        assert np.isfinite(theirs).all()
        assert_close(ours, theirs, 1e-13)


@pytest.mark.parametrize(
    "function", [elementwise, shapes, reductions, indexing, linear_algebra, while_loop, random, *DIFFERENTIATED]
)
def test_values_equal_vmap(function):
    assert_same_trees(*jax.jit(lambda *given: [f(function, *given) for f in (map_lanes, by_vmap)])(SHARED, RUNS))


@pytest.mark.parametrize("function", DIFFERENTIATED)
def test_gradients_equal_vmap(function):
    def gradient(mapper, *given):
        def total(*given):
            return sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(mapper(function, *given)))

        return jax.grad(total, (0, 1))(*given)

    assert_same_trees(*jax.jit(lambda *given: [gradient(f, *given) for f in (map_lanes, by_vmap)])(SHARED, RUNS))


@pytest.mark.parametrize("mapper", [map_lanes, by_vmap])
def test_in_any_run_is_shared_by_a_batch(mapper):
    def exceeds(edge, x):
        return in_any_run(x[0] > edge)

    assert mapper(exceeds, 1.0, RUNS).tolist() == [True, True, True]
    assert mapper(exceeds, 9.0, RUNS).tolist() == [False, False, False]
