"""Generated code and C against JAX, in every type; and what must be left to JAX."""

import shutil

import expressions
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from generated import assert_same, in_c, needs_cc, over_runs
from jax import lax

from jaxfdd.codegen.calls import Arrays, Call
from jaxfdd.codegen.graph import Unsupported
from jaxfdd.codegen.routines import Routine
from jaxfdd.codegen.standalone import standalone


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_random_expressions(tmp_path, seed):
    expressions.compare(seed, folder=tmp_path if shutil.which("cc") else None)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: lax.broadcast_in_dim(x.reshape(2, 3), (3, 2), (1, 0)).ravel(), [0.0, 3.0, 1.0, 4.0, 2.0, 5.0]),
        (lambda x: jnp.arange(256.0)[(50 * x).astype(np.uint8)], 50.0 * np.arange(6)),
        (lambda x: jnp.arctan2(0.0 - x[0], -1.0), np.pi),
    ],
)
def test_a_permuted_broadcast_an_unsigned_index_and_the_sign_of_zero(function, expected):
    assert_same(over_runs(function, np.arange(6.0)[None])[0], np.array(expected))


@pytest.mark.parametrize(
    ("function", "setting"),
    [
        (lambda x: x.at[0].apply(jnp.cos), "update_jaxpr"),
        (lambda x: lax.mul(x.astype(np.int8), x.astype(np.int8), out_dtype=np.int32), "out_dtype"),
        (lambda x: jnp.dot(x, x, precision=lax.DotAlgorithmPreset.F32_F32_F32), "precision"),
        (lambda x: x.at[jnp.argsort(x)].get(mode=lax.GatherScatterMode.ONE_HOT), "mode"),
    ],
)
def test_a_setting_that_no_rule_reads_is_left_to_jax(function, setting):
    with pytest.raises(Unsupported, match=f"the setting '{setting}'"):
        over_runs(function, np.arange(6.0)[None])


def test_a_parameter_divides_exactly_although_it_is_built_into_c():
    routine = Routine(lambda shared, own: (), lambda period, state, row: ((), row[0] / period))
    program = standalone(routine, np.float64(49), np.float64(0)).step
    assert [node.op for node in program.nodes if node.op in ("mul", "div")] == ["div"]
    call = Call(Routine(lambda period, own: own / period), Arrays(np.float64(49)), np.array([49.0]), 1)
    assert call.results(1)[0].tolist() == [1]


def test_a_number_in_the_program_divides_as_under_jit():
    t = 49.0 * np.arange(20)
    with jax.default_device(jax.devices("cpu")[0]):
        assert_same(over_runs(lambda t: t / 49.0, t), jax.jit(lambda t: t / 49.0)(t), 0)


@needs_cc
def test_c_keeps_the_sign_of_a_zero(tmp_path):
    assert in_c(tmp_path, lambda x: 1 / x, np.array([0.0, -0.0]))[0].tolist() == [np.inf, -np.inf]
