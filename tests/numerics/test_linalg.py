import functools

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, central_difference, random_covariance

from jaxfdd.numerics import linalg

cholesky, whitener = jax.jit(linalg.cholesky), jax.jit(linalg.inverse_cholesky)

# Either side of the size at which unrolled code gives way to a loop.
every_size = pytest.mark.parametrize("size", [1, 4, linalg.LARGEST_UNROLLED + 1])
quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)


@every_size
@quick
@given(seed=st.integers(0, 10_000))
def test_factors_equal_lapacks_in_any_units(size, seed):
    rng = np.random.default_rng(seed)
    matrix, units = random_covariance(rng, size), 10.0 ** rng.integers(-30, 30, size)
    expected = np.linalg.cholesky(matrix)
    lower, pivots = jax.device_get(cholesky(matrix * np.outer(units, units)))
    assert_close(lower / units[:, None], expected, 1e-12)
    assert_close(pivots / units**2, np.diag(expected) ** 2, 1e-12)
    whitening, pivots = jax.device_get(whitener(matrix * np.outer(units, units)))
    assert_close(whitening * units, np.linalg.inv(expected), 1e-11)
    assert_close(np.prod(pivots / units**2), np.linalg.det(matrix), 1e-11)


@every_size
@quick
@given(seed=st.integers(0, 10_000))
def test_singular_matrices_are_factorised(size, seed):
    rng = np.random.default_rng(seed)
    kept = rng.random(size) < 0.8
    matrix = random_covariance(rng, size, rank=rng.integers(size)) * np.outer(kept, kept)
    lower = np.asarray(cholesky(matrix)[0])
    assert np.array_equal(lower, np.tril(lower))
    assert_close(lower @ lower.T, matrix)


@pytest.mark.parametrize("size", [4, linalg.LARGEST_UNROLLED + 1])
def test_a_pivot_that_is_only_rounding_gives_a_column_of_zeros(size):
    lower = cholesky(np.ones((size, size)) + np.finfo(float).eps * np.diag(np.arange(size) > 0))[0]
    assert not np.asarray(lower)[:, 1:].any()


@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("unit_diagonal", [True, False])
def test_substitution_equals_scipys(lower, unit_diagonal):
    matrix, right = np.random.default_rng(0).normal(size=(2, 4, 4))
    options = {"lower": lower, "unit_diagonal": unit_diagonal}
    found = jax.jit(functools.partial(linalg.substituted, **options))(matrix, right)
    assert_close(found, scipy.linalg.solve_triangular(matrix, right, **options))


@every_size
def test_an_indefinite_matrix_shows_in_the_pivots(size):
    matrix = np.diag([*np.ones(size - 1), -2.0])
    assert cholesky(matrix)[1][-1] == whitener(matrix)[1][-1] == -2


@every_size
def test_gradients_with_a_zero_variance_equal_differences(size):
    matrix, kept = random_covariance(np.random.default_rng(0), size), np.arange(size) != 1

    @jax.jit
    @jax.value_and_grad
    def evaluate(extra):
        return linalg.cholesky((matrix + linalg.diagonal_matrix(extra)) * np.outer(kept, kept))[0].sum()

    assert_close(evaluate(np.ones(size))[1], central_difference(lambda at: evaluate(at)[0], np.ones(size)), 1e-7)


def test_diagonal_and_symmetric_part():
    matrix = np.array([[1.0, 2.0], [4.0, 8.0]])
    assert linalg.diagonal(matrix).tolist() == [1, 8]
    assert linalg.symmetric(matrix).tolist() == [[1, 3], [3, 8]]
