"""Asking for all the digits of a matrix product."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_products() -> Iterator[None]:
    """A context, or a decorator, in which float32 products are traced at full precision.

    By default a GPU rounds their factors to three digits and a TPU to two, which no covariance survives.
    """
    with jax.default_matmul_precision("highest"):
        yield
