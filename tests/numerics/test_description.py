"""The description of a pytree misses nothing, and depends on nothing but what it holds."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfdd as fdd
from jaxfdd.numerics.description import Opaque, arguments_of, describe, exact_text, first_difference


class Lag(eqx.Module):
    gain: jax.Array
    order: int = eqx.field(static=True, default=1)


def differs(old, new):
    return first_difference(describe({"it": old}).entries, describe({"it": new}).entries)


@pytest.mark.parametrize(
    ("old", "new", "path"),
    [
        (Lag(jnp.ones(9)), Lag(jnp.ones(9), order=2), "it.order"),
        (Lag(jnp.ones(9)), Lag(jnp.ones(9).at[4].add(1e-8)), "it.gain"),
        (np.ones((2, 3)), np.ones((3, 2)), "it"),
        ((None, 5.0), (5.0, None), "it[0]"),
        ({"a b": 1}, {"a b": 2}, "it[a b]"),
        (fdd.RK4(), fdd.Euler(4), "it"),
        (fdd.RK4(), fdd.RK4(5), "it.substeps"),
        (jax.random.key(0), jax.random.key(1), "it"),
        (jax.tree_util.Partial(jnp.add, 1.0), jax.tree_util.Partial(jnp.add, 2.0), "it.leaves"),
        (pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 1.0, "a": 2.0}), "it.b"),
    ],
)
def test_any_change_is_found_by_its_path(old, new, path):
    assert differs(old, old) is None
    assert differs(old, new) == path


def test_rounding_and_the_form_of_numbers_do_not_count():
    numbers = np.linspace(-3, 5, 9) / 7
    assert differs(numbers, jnp.asarray(np.nextafter(numbers, 9) * (numbers != 0))) is None
    assert differs({"a": [1, 2], "b": 0.1 + 0.2}, {"b": jnp.asarray(0.3), "a": np.array([1.0, 2.0])}) is None
    assert differs(np.full(9, np.nan), -np.full(9, np.nan)) is None


def own_class(module, *fields):
    kind = dataclasses.make_dataclass("Settings", fields)
    kind.__module__ = module
    return kind


def test_a_class_may_move_and_gain_arguments_that_have_defaults():
    old = own_class("jaxfdd.here", "gain")
    new = own_class("jaxfdd.there", ("gain", float), ("window", int, 8), ("limits", tuple, ()))
    assert differs(old(2.0), new(2.0)) is None
    assert differs(old(2.0), new(2.0, window=9)) == differs(old(2.0), new(2.0, window=None)) == "it.window"
    assert exact_text(old(2.0)) != exact_text(own_class("jaxfdd.there", "gain")(2.0))


def test_an_argument_cannot_be_left_out():
    with pytest.raises(AttributeError, match="alpha"):
        arguments_of(fdd.UKF(fdd.plants.leak_rig()), fdd.UKF)


def test_code_that_is_only_named_is_reported():
    assert describe({"a": fdd.RK4(), "b": Lag(jnp.ones(1)), "c": lambda: 0}).unseen == {"b", "c"}
    for node in (Lag(np.ones(1)), lambda: 0, object()):
        with pytest.raises(Opaque):
            exact_text([node])


def test_an_exact_text_tells_all_apart():
    nodes = [None, (), [], {}, 1, 1.0, True, "1", (1,), [1], {0: 1}, 1 + 1e-15, np.ones(1), np.ones(1, np.float32)]
    assert len(set(map(exact_text, nodes))) == len(nodes)
